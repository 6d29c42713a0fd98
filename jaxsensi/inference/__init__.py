"""Values with their influence functions, and the standard errors, statuses and intervals that follow."""
