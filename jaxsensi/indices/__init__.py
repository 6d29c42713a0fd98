"""What is measured: the indices, the measures Q and the metrics."""
