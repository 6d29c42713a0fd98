"""Distributions, sequences, the layouts of designs and their files."""
