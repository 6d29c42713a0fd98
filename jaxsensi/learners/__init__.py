"""Regressions: each learns to predict some targets from some inputs. One cross-fit serves them all."""
