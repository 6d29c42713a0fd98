"""The standard error and the status of a Given-Data index: all that its influence function alone does not tell."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.dependence import Dependence, count_clusters, within_cells
from jaxsensi.estimators.few_rows import allow_for_few_rows, flag_out_of_range
from jaxsensi.estimators.terms import set_status
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term
from jaxsensi.kernels.clusters import clusters_in_order
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.smoothers.base import Fit, Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.crossfit import CrossFit
from jaxsensi.smoothers.ridge import Ridge

TOLERANCE = 0.005  # a smaller bias sets no status
ROWS_PER_INPUT = 8  # with fewer, a smoother that learns which inputs matter can fit chance patterns


class OutputFacts(NamedTuple):
    """What the groups of one output share."""

    plan: Plan
    clusters: Array | None
    dependence: Dependence
    kurtosis: Array
    failed: Array  # whether the output has failed in a row that counts


def assess(term: Term, fit: Fit, variance: Array, facts: OutputFacts, smoother: Smoother, inputs: Array) -> Term:
    """Give the index of a group of that many `inputs` its status, and the allowances in its interval."""
    rows = facts.dependence.effective_rows
    term = set_status(term, fit.space.spread.value <= 0, facts.failed, smoother.least_rows)
    term = count_independent_units(term, fit, facts)
    if facts.plan.plug_in:
        return _allow_for_noise(term, fit, facts.dependence)
    if isinstance(smoother, Ridge | CrossFit):
        term = term.flag((inputs > 1) & (ROWS_PER_INPUT * inputs.astype(rows.dtype) > rows), Status.BIASED)
    term = allow_for_few_rows(term, facts.kurtosis, rows)
    return flag_out_of_range(_allow_for_bias(term, fit, variance, rows, facts.plan.complements))


def count_independent_units(term: Term, fit: Fit, facts: OutputFacts) -> Term:
    """Take the variance from clusters, or on a grid from repeated runs, in place of rows."""
    clusters = clusters_in_order(facts.clusters, fit.space.order)
    if clusters is None:
        return term
    return (within_cells if facts.plan.on_grid else count_clusters)(term, clusters, fit.space.keep)


def _allow_for_noise(term: Term, fit: Fit, dependence: Dependence) -> Term:
    """At an index of 0, the noise of a grid's repeated runs gives a centred χ², which has no first-order term."""
    n = safe(term.n.astype(term.value.dtype))
    chi_square = jax.lax.stop_gradient(dependence.within * norm(2 * (fit.levels - 1)) / n)
    return term.replace(floor=jnp.maximum(4 * term.floor, chi_square))


def _allow_for_bias(term: Term, fit: Fit, variance: Array, rows: Array, total: bool) -> Term:
    """A large bias of the smoother makes the index a bound. A small one only puts a floor under the standard error."""
    bias, floor, per_row = (jax.lax.stop_gradient(part / safe(variance)) for part in (fit.bias, fit.floor, fit.per_row))
    is_bound = jnp.minimum(bias, 1 - term.value) > jnp.maximum(term.stderr / 2, TOLERANCE)  # no index is above 1
    floors = term.floor, floor, jnp.maximum(per_row, 0.5) / rows, jnp.minimum(bias, TOLERANCE) / 2
    term = term.replace(floor=reduce(jnp.maximum, floors))
    return term.flag(is_bound, Status.UPPER_BOUND if total else Status.LOWER_BOUND)
