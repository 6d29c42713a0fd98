"""The public functions. Each takes its data in, calls one estimator, labels the result and warns."""
