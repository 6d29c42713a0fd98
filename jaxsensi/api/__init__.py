"""The public functions. Each takes its data in, has them checked and estimated, and goes through `ending`."""
