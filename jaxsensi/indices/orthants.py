"""The spaces of the indicators 1{y ≤ z} of a vector."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.line import without_nodes
from jaxsensi.indices.space import Average, Features, Nodes, Space, Statistic
from jaxsensi.kernels import sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.ecdf import below
from jaxsensi.kernels.geometry import Orthants


class Corners(Features):
    """A Q on nodes `(m, k)`, for outputs `(runs, n, k)`."""

    def __init__(self, y: Array, nodes: Nodes, keep: Array | None) -> None:
        columns = jnp.moveaxis(y, 2, 0)
        super().__init__(lambda z: below(columns, z).astype(nodes.weights.dtype), nodes, keep, columns[0].size)


class Boxes(Space):
    """Q is uniform on the unit cube, for outputs `(runs, n, k)` in it. This is exact, and costs O(n²)."""

    geometry = Orthants()

    def __init__(self, u: Array, keep: Array | None, features: Callable[[], Features]) -> None:
        self.sides, self.keep, self._features = jnp.moveaxis(1 - u, 2, 0), keep, features
        self.nodes = Nodes(None, jnp.zeros(0, u.dtype))
        self.spread = self._spread()

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return without_nodes(statistic(self.geometry, self.sides), self.keep)

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(self.sides.prod(0)), self.sides.prod(0), self.nodes.weights)

    def _spread(self) -> Average:
        def to_point(point: Array) -> tuple[Array, Array]:
            return self.geometry.distance(self.sides, point[:, None, None]), point[0]

        sample = self.sides[:, :2]
        weights = sums.masked(jnp.ones_like(sample[0]), self.keep).ravel()
        points = sample.reshape(len(sample), -1).T
        rows = sums.over_nodes(to_point, points, weights / safe(weights.sum()), self.sides.size)[0]
        return Average(self.pooled_mean(rows), rows, self.nodes.weights)

    def features(self) -> Features:
        return self._features()


def cube_nodes(m: int, k: int, dtype: Any) -> Nodes:
    """A fixed quadrature of the unit cube: midpoints, or scrambled Sobol' points.

    The latter count as a random sample in the standard error, which overstates their error.
    """
    if k == 1:
        return Nodes((jnp.arange(m, dtype=dtype)[:, None] + 0.5) / m, jnp.full(m, 1 / m, dtype))
    from scipy.stats import qmc  # slow to import

    z = qmc.Sobol(k, rng=np.random.default_rng(0)).random_base2((m - 1).bit_length())[:m]
    return Nodes(jnp.asarray(z, dtype), jnp.full(m, 1 / m, dtype), lambda effect: {"drawn": effect})
