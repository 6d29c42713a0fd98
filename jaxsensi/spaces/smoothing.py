"""Sigmoids in place of steps, so that an index has a derivative."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.runs import pick_runs
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.geometry import Geometry
from jaxsensi.spaces.line import by_value, pooled_count
from jaxsensi.spaces.nodes import Nodes
from jaxsensi.spaces.space import Average, Statistic

STRATA = 128
REMEDY = (
    "Give the index `smoothing`, such as smoothing=0.05, or wrap what is not to be differentiated in stop_gradient."
)


class SmoothedSpace(Features):
    """Each test function is the probability of an indicator of the output plus noise, drawn anew for every run.

    Counting that noise's variance T (1 − T) in D makes this the index of the noisy output, whose bias is of second
    order in the width. Without it the bias is of first order.
    """

    def _noise(self, t: Array) -> Array:
        return t * (1 - t)

    def _mean_distance(self, t: Array) -> tuple[Array, Array]:
        (distance, mean), noise = super()._mean_distance(t), self.pooled_mean(self._noise(t))
        return jnp.where(distance > 0, distance + (self._noise(t) + noise) / 2, 0), jnp.where(mean > 0, mean + noise, 0)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return super().average(lambda geometry, t: statistic(geometry, t) + self._noise(t[0, : self.rows.n]))

    def between(self, pairs: np.ndarray) -> Average:
        def differ(geometry: Geometry, t: Array) -> Array:
            a, b = (pick_runs(t, side) for side in pairs.T)
            return (a + b) / 2 - a * b

        return super().average(differ)

    def moment(self, power: int) -> Average:
        return super().moment(1)


def soft_step(gap: Array, width: Array | float) -> Array:
    """A smooth 1{gap ≥ 0}."""
    return 0.5 + 0.5 * jnp.tanh(gap * (0.5 / width))


def width(smoothing: Any, scale: Array) -> Array:
    """The sigmoid's width, or NaN for a traced `smoothing` that is not positive."""
    smoothing = jnp.asarray(smoothing, scale.dtype)
    return jnp.where(smoothing > 0, smoothing * safe(scale), jnp.nan)


def strata(y: Array, rows: Rows, cap: int | None = None) -> Nodes:
    """The law of `y` `(runs, n)` as the means of equal strata of its sorted values.

    The derivative of a single quantile stays noisy at any n, and that of a stratum's mean does not.
    """
    pooled = y[:2].ravel()
    m, count = min(STRATA, cap or STRATA, len(pooled)), rows.pooled(len(y[:2])).size(y.dtype)
    order = rows.sort_pooled(y).order
    position, weights = jnp.arange(len(pooled), dtype=y.dtype) + 0.5, by_value(rows, y, order).weights(y.dtype)
    position = position if rows.weight is None else jax.lax.stop_gradient(sums.cumsum(weights) - weights / 2)
    stratum = (position * jax.lax.stop_gradient(m / count)).astype(jnp.int32)
    ascending = sorting.take(pooled, order)
    middle = jax.lax.stop_gradient(ascending[pooled_count(y, rows) // 2])
    size = jax.ops.segment_sum(weights, stratum, m)  # dropped rows fall past the last
    means = middle + jax.ops.segment_sum(weights * (ascending - middle), stratum, m) / safe(size)
    of_row = sorting.unsort(jnp.minimum(stratum, m - 1), order).reshape(y[:2].shape)
    return Nodes(means, size / count, lambda effect: {"rows": sums.pool(sorting.take(effect, of_row))})


def place(law: Nodes) -> tuple[Array, Array]:
    """An origin in the middle of `strata`, and their scale."""
    return jax.lax.stop_gradient(law.z[len(law.z) // 2]), robust_scale(law)


def robust_scale(law: Nodes) -> Array:
    """The standard deviation of the central 80% of `strata`, or of all of them where that part is one atom."""

    def deviation(weights: Array) -> Array:
        offset = law.z - jax.lax.stop_gradient(law.z[jnp.argmax(weights)])
        offset -= (weights * offset).sum() / safe(weights.sum())
        reach = safe(jax.lax.stop_gradient(jnp.where(weights > 0, jnp.abs(offset), 0).max()))
        return reach * norm((weights * jnp.where(weights > 0, offset / reach, 0) ** 2).sum() / safe(weights.sum()))

    level = jnp.cumsum(law.weights) - law.weights / 2
    central = deviation(jnp.where((level > 0.1) & (level < 0.9), law.weights, 0))
    return jnp.where(central > 0, central, deviation(law.weights))
