"""Efficient influence functions: read them, combine them and check them."""

from jaxsensi.influence.calculus import autodiff, check, compare, covariance, delta
from jaxsensi.influence.estimators import analyze_design, given_data, given_data_total, pick_freeze
from jaxsensi.term import Influence, Term

__all__ = [
    "Influence",
    "Term",
    "analyze_design",
    "autodiff",
    "check",
    "compare",
    "covariance",
    "delta",
    "given_data",
    "given_data_total",
    "pick_freeze",
]
