"""What every folder may use: pytrees, names of inputs, warnings and optional imports."""
