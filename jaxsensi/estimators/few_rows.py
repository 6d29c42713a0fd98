"""Outputs whose variance a few rows carry, such as rare events and heavy tails: formula (11) of docs/formulas.md.

With kurtosis κ, about n / κ of n rows carry the variance, and one more such row would move an index by about κ / n.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import LEAST_KEPT, Status
from jaxsensi.inference.term import Term, with_floors
from jaxsensi.kernels.derivatives import norm, safe

ORDINARY = 5  # kurtosis. Up to here, the influence function shows all that matters.
HEAVY = 10  # kurtosis. Up to here, rows that are few only widen the interval.
LEAST_CARRIERS = 25  # rows that carry a heavy output, for an interval to be trusted
AMPLE_DOF = 150  # from which Student's t is as good as normal
FAR = 0.25  # outside [0, 1], an index gets a status whatever its standard error


def allow_for_few_rows(term: Term, kurtosis: Array, n: Array, slopes: int = 0) -> Term:
    """Widen the interval of an index from n independent rows, or flag it where they are too few.

    Each of the `slopes` that were fitted to those rows skews the estimate as one more unit of kurtosis would.
    """
    kurtosis, n = jax.lax.stop_gradient(jnp.nan_to_num(kurtosis)), safe(n.astype(term.value.dtype))
    inverse_dof = jnp.clip((jnp.maximum(kurtosis, 3) + 3 + slopes) / n - 1 / AMPLE_DOF, 0, 0.5)
    # The sample can miss an extreme row or two altogether, and then its influence function says nothing of them.
    term = with_floors(term, unseen_rows=2 * jnp.maximum(kurtosis - ORDINARY, 0) / n)
    term = term.replace(inverse_dof=jnp.maximum(term.inverse_dof, inverse_dof))
    return term.flag(few_carriers(kurtosis, n), Status.FEW_ROWS)


def few_carriers(kurtosis: Array, n: Array | int) -> Array:
    """Whether too few of n rows carry the variance."""
    return (kurtosis > HEAVY) & (n < LEAST_CARRIERS * kurtosis)


def allow_in_variance(term: Term, kurtosis: Array, n: Array) -> Term:
    """For the last entry of a design's `term`, which is V in units of itself.

    An index is a ratio, in which much of an extreme row cancels. V takes all of it, and is resolved only to one row.
    """
    kurtosis, n = jax.lax.stop_gradient(jnp.nan_to_num(kurtosis)), safe(n.astype(term.value.dtype))
    floor = (norm(kurtosis - 1) + 6 * jnp.maximum(kurtosis - ORDINARY, 0)) / n
    return with_floors(term, one_row=jnp.zeros_like(term.value).at[-1].set(floor))


def allow_for_weights(term: Term, rows: Rows) -> Term:
    """A few large weights make the standard error uncertain. Too few rows, or much lost weight, get a status."""
    if rows.weight is None:
        return term
    squares = jax.lax.stop_gradient(rows.weights(term.value.dtype)) ** 2
    count = safe(rows.count.astype(squares.dtype))
    inverse_dof = jnp.clip(((squares / safe(squares.sum())) ** 2).sum() - 1 / count, 0, 0.5)  # Satterthwaite's
    term = term.replace(inverse_dof=jnp.maximum(term.inverse_dof, inverse_dof))
    # The sample may lack one more of the heavy rows. That counts as far as the weights are uneven.
    with_one_more = term.replace(floors={}).stderr + typical_extreme(term.rows[None], term.n)
    term = with_floors(term, unseen_weights=(1 - 1 / rows.typical_weight(squares.dtype)) * with_one_more)
    if rows.mask is not None:
        term = term.flag(rows.size(squares.dtype) < LEAST_KEPT * rows.weight.sum(), Status.MANY_DROPPED)
    return term.flag(rows.effective(squares.dtype) < jnp.minimum(LEAST_CARRIERS, count / 2), Status.FEW_ROWS)


def typical_extreme(residual: Array, n: Array, ordinary: float = ORDINARY) -> Array:
    """How far one of the rows that carry `residual` moves an index. It fades to 0 as their kurtosis gets ordinary.

    The indices `(k, ...)` of an output share those rows, so each row counts with its largest influence on any of them.
    """
    squares, n = (residual**2).max(0), safe(n.astype(residual.dtype))
    carried = ((squares / safe(squares.sum(-1, keepdims=True))) ** 2).sum(-1)  # 1 over the number of rows that carry it
    return norm(carried * squares.sum(-1)) * jnp.maximum(1 - ordinary / safe(n * carried), 0) / n


def flag_out_of_range(term: Term) -> Term:
    """Flag an index that is far outside [0, 1], or further than its sampling error can explain."""
    outside = jnp.abs(term.value - 0.5) - 0.5
    return term.flag(outside > jnp.clip(8 * term.stderr, 0.05, FAR), Status.OUT_OF_RANGE)
