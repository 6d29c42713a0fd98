"""What can be wrong with data or a model. A check gives a `Finding`, or the clusters of a table's rows."""
