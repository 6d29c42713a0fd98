"""A surrogate g as a control variate: formula (12) of docs/formulas.md.

The design's indices are estimated from the model's outputs y, and again from g's predictions ŷ of them. A far larger
design on g shows the sampling error of the second estimate, and as far as ŷ follows y, the first has the same error.
"""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.few_rows import flag_out_of_range, typical_extreme
from jaxsensi.estimators.large_design import SCRAMBLES, own_error, usable_or_zero
from jaxsensi.estimators.moments import KINDS, in_unit
from jaxsensi.inference.blocks import Blocks
from jaxsensi.inference.estimate import Estimate, SurrogateEffect
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status, cleared
from jaxsensi.inference.term import Term, over_units, pick_inputs, rounding, with_floors
from jaxsensi.kernels import backend
from jaxsensi.kernels.derivatives import norm, safe

AMPLE_GAIN = 100  # once the large design's error is this much below that without a surrogate, it is large enough


class Terms(NamedTuple):
    """The four estimates of the same indices."""

    actual: Term  # from y
    predicted: Term  # from ŷ
    large: Term  # from the large design, as in `large_design.py`
    within_range: Term  # from the same, with its outputs cut to the range of ŷ


class _Corrected(NamedTuple):
    term: Term
    plain_error: Array  # the standard error without the surrogate
    sampling_error: Array  # with it, but for the doubts about extrapolation and about rows that were missed
    large_error: Array  # at most this much of that is the large design's own


@partial(jax.jit, static_argnums=3)
def estimate_with_surrogate(terms: dict[str, Terms], r2: Array, precise: Any, folds: Blocks) -> tuple[Any, Array]:
    """The estimates of each kind, and the factor by which the large design's error is too large not to matter.

    That error is to be below half of the whole, or else below both `precise` and the share `AMPLE_GAIN` allows.
    """
    found = {kind: _correct(*each, folds) for kind, each in terms.items() if kind not in KINDS}
    moments = {kind: _correct_moment(each, folds) for kind, each in terms.items() if kind in KINDS}

    def largest(errors: Any) -> Array:
        return jnp.nanmax(jnp.concatenate([each.ravel() for each in errors]))

    widest = largest(each.sampling_error for each in found.values())
    precise = jnp.minimum(precise, largest(each.plain_error for each in found.values()) / AMPLE_GAIN)
    excess = largest(
        each.large_error / jnp.maximum(jnp.maximum(each.sampling_error, widest / 2) / 2, precise)
        for each in found.values()
    )

    def estimate(each: _Corrected) -> Estimate:
        effect = SurrogateEffect(r2, each.plain_error / safe(each.term.stderr))
        return flag_out_of_range(each.term).estimate().replace(surrogate=effect)

    return {kind: estimate(each) for kind, each in found.items()} | moments, excess


def _correct_moment(terms: Terms, folds: Blocks) -> Estimate:
    """The mean or V, as the one index of its kind."""
    as_indices = [jax.tree.map(lambda leaf: leaf[None], in_unit(each, terms.actual.unit)) for each in terms]
    term = _correct(*(each.replace(n=each.n[0]) for each in as_indices), folds).term  # type: ignore[call-arg]
    return pick_inputs(term.estimate().replace(sketch=None), 0)


def _correct(actual: Term, predicted: Term, large: Term, within_range: Term, folds: Blocks) -> _Corrected:
    """S(y) − β · (S(ŷ) − S(g))."""
    chex.assert_equal_shape([actual.rows, predicted.rows])
    chex.assert_equal_shape([actual.value, large.value])
    predicted, large, within_range = usable_or_zero(predicted, large, within_range)
    rows = Rows(actual.rows.shape[-1], blocks=folds)

    # No run has tested the surrogate beyond the range of ŷ. The more its index owes to that part, the less that counts.
    plain = jnp.maximum(over_units(actual, rows).stderr, 4 * rounding(actual.value))
    untested = jax.lax.stop_gradient(jnp.abs(large.value - within_range.value))
    doubt = jax.lax.stop_gradient(untested**2 / safe(untested**2 + plain**2 / 4))
    large = _between(large, within_range, doubt)

    # β regresses one influence function on the other.
    slope = backend.dot(actual.rows, predicted.rows) / safe(backend.dot(predicted.rows, predicted.rows))
    beta = jax.lax.stop_gradient(jnp.clip(jnp.nan_to_num(slope), 0, 1))
    value = actual.value - beta * (predicted.value - large.value)

    # The folds' surrogates differ, and so do their indices. That cancels within a fold, but not between the designs.
    residual = actual.rows - beta[..., None] * predicted.rows
    weight = beta[..., None] / safe(large.n.astype(value.dtype))
    by_fold = rows.by_block(residual) + actual.n.astype(value.dtype) * weight * SCRAMBLES.sums(large.rows)
    parts = {
        name: getattr(actual, name) - beta[..., None] * (getattr(predicted, name) - getattr(large, name))
        for name in ("nodes", "drawn")
        if getattr(actual, name) is not None
    }
    term = cleared(actual, Status.OUT_OF_RANGE).replace(value=value, rows=by_fold, overlap=None, **parts)
    left = jnp.minimum(norm(backend.dot(residual, residual) / safe(backend.dot(actual.rows, actual.rows))), 1)
    floors = {name: left * floor for name, floor in actual.floors.items()} | {"rounding": 4 * rounding(value)}
    floors["large_design"] = beta * large.floor
    term = with_floors(over_units(term, Rows(folds.number, blocks=folds)), **floors)
    sampling = term.stderr
    # A few rows can carry what a surrogate leaves, whatever the output's kurtosis. As in `few_rows`, the sample
    # can then have missed one or two.
    one_row = jax.lax.stop_gradient(typical_extreme(residual, actual.n))
    term = with_floors(term, few_residuals=jnp.minimum(sampling + 2 * one_row, plain))

    large_error = beta * norm((own_error(large) ** 2).sum(-1))
    widened = with_floors(term, extrapolation=jnp.minimum(beta * untested, 2**0.5 * plain))
    return _Corrected(widened, plain, sampling, large_error)


def _between(a: Term, b: Term, weight: Array) -> Term:
    """The weighted mean of two terms, with `weight` on the second."""
    parts = ({name: getattr(term, name) for name in Term.parts} for term in (a, b))
    mixed = jax.tree.map(lambda x, y: x + weight[..., None] * (y - x), *parts)
    return a.replace(value=a.value + weight * (b.value - a.value), **mixed)
