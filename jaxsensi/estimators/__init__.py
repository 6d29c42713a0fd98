"""The estimators, each written once for all indices."""
