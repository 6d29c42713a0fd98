"""Efficient influence functions: read them, combine them and check them."""

from jaxsensi.api.influence import (
    analyze_design,
    from_runs,
    given_data,
    given_data_importance,
    given_data_shapley,
    given_data_total,
    pick_freeze,
    shapley,
)
from jaxsensi.inference.calculus import autodiff, check, compare, covariance, delta
from jaxsensi.inference.term import Influence, Term

__all__ = [
    "Influence",
    "Term",
    "analyze_design",
    "autodiff",
    "check",
    "compare",
    "covariance",
    "delta",
    "from_runs",
    "given_data",
    "given_data_importance",
    "given_data_shapley",
    "given_data_total",
    "pick_freeze",
    "shapley",
]
