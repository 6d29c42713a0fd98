"""The estimators: pure functions from arrays to `Term`s. Numbers of formulas refer to docs/formulas.md."""
