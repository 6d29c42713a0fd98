"""Cheap stand-ins for a model, learnt from its runs. They work on the host, in NumPy and float64."""
