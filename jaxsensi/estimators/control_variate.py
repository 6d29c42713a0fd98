"""A surrogate as a control variate: formula (12) of docs/formulas.md. It needs only `Term`s."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.few_rows import flag_out_of_range
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, condensed, rounding
from jaxsensi.kernels import backend
from jaxsensi.kernels.blocks import Blocks
from jaxsensi.kernels.derivatives import norm, safe


class Corrected(NamedTuple):
    term: Term  # condensed
    gain: Array  # the standard error without the surrogate, over that with it
    large_error: Array  # at most this much of the standard error is the large design's own


def correct(actual: Term, predicted: Term, large: Term, folds: Blocks) -> Corrected:
    """S(y) − β · (S(ŷ) − S(g)), from the indices of the outputs, of their predictions, and of a large design.

    The large design is replicated, and its k-th scramble was run with the surrogate of the k-th of the `folds`.
    """
    chex.assert_equal_shape([actual.rows, predicted.rows])
    chex.assert_equal_shape([actual.value, large.value])
    usable = jnp.isfinite(predicted.value) & jnp.isfinite(large.value)  # a constant surrogate has no index
    predicted, large = (_or_zero(term, usable) for term in (predicted, large))

    # β regresses one influence function on the other.
    slope = backend.dot(actual.rows, predicted.rows) / safe(backend.dot(predicted.rows, predicted.rows))
    beta = jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(slope), 0, 1))
    value = actual.value - beta * (predicted.value - large.value)

    # The folds' surrogates differ, and so do their indices. That cancels within a fold, but not between the designs.
    residual, scrambles = actual.rows - beta[..., None] * predicted.rows, Blocks(folds.number, interleaved=True)
    weight = beta[..., None] / safe(large.n.astype(value.dtype))
    by_fold = folds.sums(residual) + actual.n.astype(value.dtype) * weight * scrambles.sums(large.rows)
    parts = {
        name: getattr(actual, name) - beta[..., None] * (getattr(predicted, name) - getattr(large, name))
        for name in ("nodes", "drawn")
        if getattr(actual, name) is not None
    }
    left = norm(backend.dot(residual, residual) / safe(backend.dot(actual.rows, actual.rows)))
    floor = jnp.maximum(actual.floor * jnp.minimum(left, 1), 4 * rounding(value))
    status = jnp.where(actual.status == Status.OUT_OF_RANGE, 0, actual.status)
    term = actual.replace(value=value, rows=by_fold, blocks=folds, overlap=None, floor=floor, status=status, **parts)

    halves = (scrambles.sums(half) for half in jnp.split(large.rows, 2, axis=-1))
    large_error = norm(((weight * jnp.subtract(*halves)) ** 2).sum(-1))
    plain = actual.replace(blocks=folds).stderr
    return Corrected(flag_out_of_range(condensed(term)), plain / safe(term.stderr), large_error)


def _or_zero(term: Term, usable: Array) -> Term:
    term = term.map_parts(lambda part: jnp.where(usable[..., None], part, 0))
    return term.replace(value=jnp.where(usable, term.value, 0))
