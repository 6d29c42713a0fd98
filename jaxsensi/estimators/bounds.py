"""Bounds on total Sobol' indices from gradients: formula (18) of docs/formulas.md.

    (E[τ · ∂f])² / Var(X_j)  ≤  total_j · Var(Y)  ≤  E[τ · (∂f)²] − (E[κ · ∂f])²

τ is the Stein kernel of input j, and κ takes out what the first term counts too often of a parabola. A group's bounds
are the sums of its inputs'. Run i is in block i mod 8. The blocks are independent, and only their sums are kept.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.few_rows import allow_for_few_rows
from jaxsensi.estimators.moments import Scale, mean_from_sums, moments
from jaxsensi.estimators.terms import flag_undefined
from jaxsensi.inference.blocks import REPLICATES, Blocks
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status, flagged
from jaxsensi.inference.term import Term, rounding, with_floors
from jaxsensi.kernels.derivatives import safe

BLOCKS = Blocks(REPLICATES, interleaved=True)
LEAST_RUNS = 16


class Sums(NamedTuple):
    """Over the runs of each block, which is the last axis."""

    runs: Array  # (blocks,)
    failed: Array  # (blocks,) runs with NaN or infinity, which are in no other sum
    powers: Array  # (4, k, blocks) of the outputs, from the first
    slope: Array  # (d, k, blocks) τ · ∂f / √Var(X_j)
    square: Array  # (d, k, blocks) τ · (∂f)²
    bend: Array  # (d, k, blocks) κ · ∂f


@partial(jax.jit, static_argnums=1)
def scale_of(y: Array, per_output: bool) -> Scale:
    """From some outputs `(n, k)`."""
    y = jax.lax.stop_gradient(jnp.where(jnp.isfinite(y), y, jnp.nan))
    origin = jnp.nan_to_num(jnp.nanmedian(y, 0))
    reach = jnp.nan_to_num(jnp.nanmax(jnp.abs(y - origin[None]), 0))
    return Scale(origin, safe(reach if per_output else jnp.full_like(reach, reach.max())))


def usable(y: Array, gradients: Array) -> Array:
    """Which runs `(n,)` are finite in their outputs `(n, k)` and their gradients `(n, d, k)`."""
    return jnp.isfinite(y).all(1) & jnp.isfinite(gradients).all((1, 2))


@jax.jit
def sums_of(y: Array, gradients: Array, kernels: Array, variance: Array, scale: Scale) -> Sums:
    """`kernels` `(2, d, n)` are τ and κ at each run, and `variance` `(d,)` is the mean of τ."""
    good = usable(y, gradients)
    y = jnp.where(good[:, None], (y - scale.origin[None]) / scale.unit[None], 0).T
    slopes = jnp.moveaxis(jnp.where(good[:, None, None], gradients / scale.unit[None, None], 0), 0, -1)
    weighted, bend = kernels[:, :, None] * slopes[None]
    by_run = (
        good,
        ~good,
        jnp.stack([y, y**2, y**3, y**4]),
        weighted / jnp.sqrt(safe(variance))[:, None, None],
        weighted * slopes,
        bend,
    )
    return Sums(*(BLOCKS.sums(each.astype(y.dtype)) for each in by_run))


@partial(jax.jit, static_argnums=(4, 5, 6, 7))
def estimate_bounds(
    sums: Sums,
    scale: Scale,
    inputs: Array,
    groups: Array,
    count: int,
    cells: tuple[int, ...],
    per_output: bool,
    omit: bool,
) -> dict[str, Estimate]:
    """The bounds `(count,)` or `(count, *cells)`, and the moments. Input `inputs[i]` is in group `groups[i]`."""

    def shaped(estimate: Estimate, axis: int) -> Any:
        """With the cells in place of the axis of k outputs."""
        return jax.tree.map(
            lambda a: a.reshape((*a.shape[:axis], *cells, *a.shape[axis + 1 :])) if a.ndim else a, estimate
        )

    def over_outputs(values: Array) -> Array:
        return values if per_output else values.sum(-2)

    def by_group(values: Array) -> Array:
        return jax.ops.segment_sum(over_outputs(values)[inputs], groups, count, indices_are_sorted=True)

    def with_and_without_each(by_block: Array) -> Array:
        total = by_block.sum(-1, keepdims=True)
        return jnp.concatenate([total, total - by_block], -1)

    n = with_and_without_each(sums.runs)
    pairs = safe(n**2 - with_and_without_each(sums.runs**2))[None]  # of runs in different blocks

    def squared_mean(by_block: Array) -> Array:
        """Products of different blocks alone, as the square of a mean is too large by its variance."""
        return (with_and_without_each(by_block) ** 2 - with_and_without_each(by_block**2)) / pairs

    variance = over_outputs(with_and_without_each(sums.powers[1]) / safe(n)[None] - squared_mean(sums.powers[0]))
    numerators = {
        "lower": squared_mean(sums.slope),
        "upper": with_and_without_each(sums.square) / safe(n) - squared_mean(sums.bend),
    }
    kurtosis, failed = _kurtosis(sums, per_output), (sums.failed.sum() > 0) & (not omit)

    def estimate(ratio: Array) -> Any:
        # The jackknife: how far each block moves the ratio is its influence.
        moves = ratio[..., 1:].mean(-1, keepdims=True) - ratio[..., 1:]
        term = Term(ratio[..., 0], moves * n[0] * (1 - 1 / REPLICATES) ** 0.5, n=n[0].astype(jnp.int32))
        term = with_floors(term.replace(dof=REPLICATES - 1), rounding=rounding(ratio) * ratio[..., 0])
        term = flag_undefined(term, variance[..., 0] <= 0, failed, LEAST_RUNS)
        few = allow_for_few_rows(term, kurtosis, term.n)  # its floor is in units of the index, and a bound's of itself
        return with_floors(few, unseen_rows=few.floors["unseen_rows"] * ratio[..., 0]).estimate()

    found = {name: estimate(by_group(each) / safe(variance)) for name, each in numerators.items()}
    found["variance"] = estimate(variance[None]).replace(unit=(scale.unit if per_output else scale.unit[0])[None] ** 2)
    found = {name: shaped(each, 1) if per_output else each for name, each in found.items()}
    mean = flagged(mean_from_sums(sums.powers, sums.runs, scale, BLOCKS), failed, Status.NOT_FINITE)
    return found | moments(shaped(mean, 0), found["variance"])


def _kurtosis(sums: Sums, per_output: bool) -> Array:
    """Of each output, or their mean as weighted by their squared variances."""
    mean, second, third, fourth = sums.powers.sum(-1) / safe(sums.runs.sum())
    central, squared = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4, (second - mean**2) ** 2
    return central / safe(squared) if per_output else central.sum() / safe(squared.sum())
