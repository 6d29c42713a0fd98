"""Input distributions, sampling designs, and running a model on one."""
