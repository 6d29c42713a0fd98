"""The estimators: pure functions from arrays and `Rows` to `Term`s. Numbers of formulas refer to docs/formulas.md."""
