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
    sampling_error: Array  # the standard error, but for the doubt about extrapolation
    large_error: Array  # at most this much of that is the large design's own


def correct(actual: Term, predicted: Term, large: Term, within_range: Term, folds: Blocks) -> Corrected:
    """S(y) − β · (S(ŷ) − S(g)), from the indices of the outputs, of their predictions, and of a large design.

    The large design is replicated, and its k-th scramble was run with the surrogate of the k-th of the `folds`.
    `within_range` is its index once its outputs are cut to the range of the predictions that the runs have tested.
    """
    chex.assert_equal_shape([actual.rows, predicted.rows])
    chex.assert_equal_shape([actual.value, large.value])
    usable = jnp.isfinite(predicted.value + large.value + within_range.value)  # a constant surrogate has no index
    predicted, large, within_range = (_or_zero(term, usable) for term in (predicted, large, within_range))

    # No run has tested the surrogate beyond that range. The more its index owes to that part, the less the part counts.
    plain = jnp.maximum(actual.replace(blocks=folds).stderr, 4 * rounding(actual.value))
    untested = jax.lax.stop_gradient(jnp.abs(large.value - within_range.value))
    doubt = jax.lax.stop_gradient(untested**2 / safe(untested**2 + plain**2 / 4))
    large = _between(large, within_range, doubt)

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
    widened = term.replace(floor=norm(term.stderr**2 + jnp.minimum(beta * untested / 1.5, plain) ** 2))
    return Corrected(flag_out_of_range(condensed(widened)), plain / safe(widened.stderr), term.stderr, large_error)


def _between(a: Term, b: Term, weight: Array) -> Term:
    """The weighted mean of two terms, with `weight` on the second."""
    parts = ({name: getattr(term, name) for name in Term.parts} for term in (a, b))
    mixed = jax.tree.map(lambda x, y: x + weight[..., None] * (y - x), *parts)
    return a.replace(value=a.value + weight * (b.value - a.value), **mixed)


def _or_zero(term: Term, usable: Array) -> Term:
    term = term.map_parts(lambda part: jnp.where(usable[..., None], part, 0))
    return term.replace(value=jnp.where(usable, term.value, 0))
