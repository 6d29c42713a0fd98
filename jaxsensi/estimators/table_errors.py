"""The floors and the status of a Given-Data index: all that its influence function alone does not tell.

A smoother leaves two errors that are not of first order. One is of order 1/n, and is all that there is at an index of
0. The other is its bias. Each is a floor, and a bias that is large against the sampling error makes the index a bound.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.dependence import Dependence, within_cells
from jaxsensi.estimators.few_rows import allow_for_few_rows, allow_for_weights, few_carriers, flag_out_of_range
from jaxsensi.estimators.terms import flag_undefined
from jaxsensi.inference.estimate import Remainder
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status, flagged
from jaxsensi.inference.term import Term, over_units, rounding, with_floors
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.smoothers import leftover
from jaxsensi.smoothers.base import Fit, Smoother
from jaxsensi.smoothers.block_length import SHORTEST
from jaxsensi.smoothers.choice import Plan

TOLERANCE = 0.005  # a smaller bias sets no status
UNEXPLAINED = 0.02  # nor does a smaller share that no fit explains
# A bias is extrapolated for smooth test functions. That of indicators falls at half the rate, and is 4 times as large.
UNDERSTATED = 5
TUNING = 0.075  # the share of its likely bias by which the chances of tuning move a fit, as bench/importance.py sets it


class OutputFacts(NamedTuple):
    """What the groups of one output share."""

    plan: Plan
    dependence: Dependence
    kurtosis: Array
    failed: Array  # whether the output has failed in a row that counts


def assess(term: Term, fit: Fit, variance: Array, facts: OutputFacts, smoother: Smoother, inputs: Array) -> Term:
    """Give the index of a group of that many `inputs` its status and its floors."""
    count = facts.dependence.effective_rows
    term = flag_undefined(term, fit.space.spread.value <= 0, facts.failed, smoother.least_rows)
    term = term if fit.block is None else _count_pairs_once(term, fit.block)
    term = over_independent_units(term, fit.space.rows, facts.plan)
    if smoother.plug_in:  # It has no bias. At an index of 0, the noise of a grid's repeated runs gives a centred χ².
        chi_square = facts.dependence.within * norm(2 * (fit.levels - 1)) / fit.space.rows.size(variance.dtype)
        return with_floors(term, rounding=4 * rounding(variance), second_order=chi_square)
    term = term.flag((inputs > 1) & (smoother.rows_per_input * inputs > count), Status.BIASED)
    term = allow_for_weights(allow_for_few_rows(term, facts.kurtosis, count), fit.space.rows)
    bias, floor, per_row = (part / safe(variance) for part in (fit.bias, fit.floor, fit.per_row))
    # Of a long table, the rows that are checked may hold too few of those that carry the variance to show any bias.
    unchecked = smoother.learns and fit.space.rows.n > leftover.CHECKED
    possible = jnp.where(few_carriers(facts.kurtosis, leftover.CHECKED), 1, bias) if unchecked else bias
    is_bound = jnp.minimum(possible, 1 - term.value) > jnp.maximum(term.stderr / 2, TOLERANCE)  # no index is above 1
    bound = Status.UPPER_BOUND if facts.plan.complements else Status.LOWER_BOUND
    # On quasi-random rows, some inputs can stand in for another, so a fit may also explain too much.
    term = term.flag(is_bound, Status.BIASED if facts.plan.even else bound)
    if facts.plan.importance:  # a difference of two indices reads their biases
        likely = jax.lax.stop_gradient(jnp.maximum(fit.likely_bias, 0) / safe(variance))
        above = jax.lax.stop_gradient(jnp.maximum(likely, bias))
        term = term.replace(remainder=Remainder(jnp.zeros_like(above), above))
        return with_floors(term, second_order=1.5 * (1 - term.value) / count, bias=floor, tuning=TUNING * likely)
    bias = jnp.maximum(floor, jnp.minimum(bias, TOLERANCE) / 2)
    return flag_out_of_range(with_floors(term, second_order=jnp.maximum(per_row, 0.5) / count, bias=bias))


def _count_pairs_once(term: Term, block: Array) -> Term:
    """The noise of a pair is in the shares of both its rows, so their variance has the second-order error twice.

    At an index of 0 that is all of it, and at S the first-order part is about S · block times as much. The noise of the
    trend, which is counted once, makes up for it in the shortest blocks.
    """
    first_order = jnp.fmax(jax.lax.stop_gradient(term.value), 0) * block
    surplus = 0.45 * (1 - SHORTEST / block) / (1 + first_order)  # just under half, as bench/accuracy.py sets it
    return term.replace(rows=term.rows * jnp.sqrt(1 - surplus))


def allow_for_leftover(fit: Fit, missed: Array, even: bool) -> Fit:
    """The inputs still explain `missed` of the residuals. On quasi-random rows, that may be another's effect."""
    return (
        fit._replace(floor=jnp.maximum(fit.floor, 0.6 * missed))
        if even
        else fit._replace(bias=jnp.maximum(fit.bias, missed))
    )


def flag_unexplained(totals: Any, bias: Array) -> Any:
    """Take off the last of the `totals`, that of no input, which is the share that a fit to all inputs leaves.

    It is in every total. The part `bias` shrinks as rows are added, and each total has its own check for that.
    """
    share, stderr = jnp.min(totals.value), totals.stderr[-1]
    is_clear = share - UNDERSTATED * bias > jnp.maximum(4 * stderr, UNEXPLAINED)
    totals = flagged(jax.tree.map(lambda leaf: leaf[:-1], totals), is_clear, Status.UNEXPLAINED)
    # Where that is not clear, it may as well be what the fits have not learnt, by which every total is too large.
    unlearnt = jnp.full_like(totals.value, jax.lax.stop_gradient(jnp.where(is_clear, 0, jnp.fmax(share, 0))))
    totals = totals.replace(remainder=Remainder(unlearnt, jnp.zeros_like(unlearnt)))
    unexplained = jnp.full_like(totals.value, jnp.where(is_clear, share, 0))
    return totals if isinstance(totals, Term) else totals.replace(unexplained=unexplained)


def over_independent_units(term: Term, rows: Rows, plan: Plan) -> Term:
    """Take the variance from clusters, or on a grid from repeated runs, in place of rows."""
    return within_cells(term, rows) if plan.on_grid else over_units(term, rows)
