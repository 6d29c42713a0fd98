"""The index of metric balls."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.base.pytree import Function
from jaxsensi.indices.arguments import check_nodes, check_smoothing, scalar_function
from jaxsensi.kernels.backend import dot
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.metrics import euclidean
from jaxsensi.spaces import smoothing
from jaxsensi.spaces.features import Features, at_each_point, rows_last
from jaxsensi.spaces.index import Discrete, Index, Sample
from jaxsensi.spaces.nodes import own_nodes
from jaxsensi.spaces.space import Space
from jaxsensi.spaces.tallies import MomentTally, Tally

_STEP = f"Balls is built from steps, so its derivative in the outputs, nodes or metric would be 0. {smoothing.REMEDY}"


class Balls(Index):
    """The universal index for outputs in a metric space, with T_z(y) = 1{d(z1, y) ≤ d(z1, z2)}.

    Args:
        metric: `metric(a, b)` gives the distance of two points; see `js.metrics`.
        q: `Atoms` or `Sampled` of pairs of points, as `(m, 2, ...)` or a tuple of two `(m, ...)`. None takes the
            pairs from the outputs themselves.
        nodes: the most pairs to take from the outputs; None takes every pair, at a cost of O(n³).
        smoothing: replaces the step by a sigmoid of this width, in halves of the mean radius, to give a derivative.
        midpoint: `midpoint(z1, z2)` gives the point halfway. The ball is then the one whose diameter joins z1 and z2.

    Example:
        >>> x, *noise = np.random.default_rng(0).normal(size=(3, 500))
        >>> directions = np.stack([x, *noise], axis=1)
        >>> index = js.Balls(js.metrics.great_circle, midpoint=js.metrics.sphere_midpoint)
        >>> bool(js.given_data(x, directions, index).pvalue < 0.01)
        True
    """

    static = ("nodes",)

    def __init__(
        self,
        metric: Callable[[Array, Array], Any],
        q: Discrete | None = None,
        *,
        nodes: int | None = 4096,
        smoothing: Any = None,
        midpoint: Callable[[Array, Array], Array] | None = None,
    ) -> None:
        if not callable(metric) or not (midpoint is None or callable(midpoint)):
            raise TypeError(f"metric and midpoint must be functions of two points; got {metric!r} and {midpoint!r}.")
        if not isinstance(q, Discrete | None):
            raise TypeError(f"q must be js.Atoms, js.Sampled or None; got {type(q).__name__}.")
        self.metric, self.midpoint = Function(metric), None if midpoint is None else Function(midpoint)
        self.q, self.nodes, self.smoothing = q, check_nodes(nodes), check_smoothing(smoothing)

    @property
    def has_mean(self) -> bool:  # type: ignore[override]
        return self.metric.wrapped is euclidean

    def tally(self, first_batch: Sample) -> Tally:
        if self.q is None or self.smoothing is not None:
            return super().tally(first_batch)
        return MomentTally(self, first_batch)

    def embed(self, sample: Sample) -> Space:
        y, rows, dtype = sample.y, sample.rows, float_type(sample.y)
        nodes = own_nodes(y, rows, self.nodes, dtype, paired=True) if self.q is None else self.q.nodes(dtype)
        (centre, edge), metric, midpoint = _pairs(nodes.z, y), self.metric, self.midpoint
        if self.smoothing is None:
            y = no_derivative(y, _STEP)
        if midpoint is not None:
            centre = jax.vmap(midpoint)(centre, edge)
        # A metric may split off the work that it does once per point, such as sorting a sample.
        prepare = getattr(metric.wrapped, "prepare", None)
        if prepare is not None:
            y, centre, edge = jax.vmap(jax.vmap(prepare))(y), jax.vmap(prepare)(centre), jax.vmap(prepare)(edge)
            metric = Function(metric.wrapped.prepared)
        distance = scalar_function(metric, "metric(a, b)", centre[0], y[0, 0])
        radius = jax.vmap(distance)(centre, edge).astype(dtype)
        if self.smoothing is None:
            radius, width = no_derivative(radius, _STEP), None
        else:
            width = smoothing.width(self.smoothing, dot(radius, nodes.weights) / 2)

        def test(points: Array, ball: tuple[Array, Array]) -> Array:
            centre, radius = ball
            reach = at_each_point(lambda point: distance(centre, point), points).astype(dtype)
            if width is not None:
                return smoothing.soft_step(radius - reach, width)
            # A point on the boundary is inside, however the two distances were rounded.
            inside = (reach <= radius * (1 + 16 * jnp.finfo(dtype).eps)).astype(dtype)
            return jnp.where(jnp.isnan(reach + radius), jnp.nan, inside)

        kind = Features if width is None else smoothing.SmoothedSpace
        return kind(test, rows_last(y), rows, nodes._replace(z=(centre, radius)))


def _pairs(z: Any, y: Array) -> tuple[Array, Array]:
    """The two ends `(m, ...)` of each pair of points."""
    if isinstance(z, tuple) and len(z) == 2 and z[0].ndim == z[1].ndim == y.ndim - 1:
        return jnp.asarray(z[0]), jnp.asarray(z[1])
    if not isinstance(z, tuple | dict) and z.ndim == y.ndim and z.shape[1] == 2:
        return jnp.asarray(z[:, 0]), jnp.asarray(z[:, 1])
    raise ValueError(
        f"q of Balls must hold pairs of points, with shape {('m', 2, *y.shape[2:])} or as a tuple of two arrays; "
        f"got {jax.tree.map(jnp.shape, z)}."
    )
