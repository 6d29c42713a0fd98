"""The spaces of the indicators 1{y ≤ z} of a vector."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.line import without_nodes
from jaxsensi.indices.space import Average, Features, Nodes, Space, Statistic
from jaxsensi.kernels import dominance, sums
from jaxsensi.kernels.backend import dot
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.ecdf import below
from jaxsensi.kernels.geometry import Orthants


def corners(y: Array, nodes: Nodes, keep: Array | None) -> Features:
    """The space of a Q on nodes `(m, k)`, for outputs `(runs, n, k)`."""
    columns = jnp.moveaxis(y, 2, 0)

    def test(z: Array) -> Array:
        return below(columns, z).astype(nodes.weights.dtype)

    if dominance.pays(y.shape[1], *nodes.z.shape):
        return _Tabulated(test, nodes, keep, columns)
    return Features(test, nodes, keep, columns[0].size)


class _Tabulated(Features):
    """The same space, with its sums over pairs by look-up. T(y) T(y') is T of the coordinatewise maximum."""

    def __init__(self, test: Callable[[Array], Array], nodes: Nodes, keep: Array | None, columns: Array) -> None:
        self.tables, self.keep, self.nodes = dominance.Dominance(nodes.z), keep, nodes
        self.bins = self.tables.bins(columns)
        runs = columns.shape[1]
        # The maximum of a lone pair goes along as a third run, so that each step is compiled once.
        points = jnp.concatenate([self.bins, self.bins.max(1, keepdims=True)], axis=1) if runs == 2 else self.bins
        places = jax.lax.map(self.tables.place, points.swapaxes(0, 1))
        self.cdf = jax.lax.map(self._cdf, places)
        cdf, q = self.cdf[:2].mean(0), nodes.weights
        # The spread is Σ q (T (1 − F) + (1 − T) F) / 2.
        weights = jax.lax.map(self.tables.tabulate, jnp.stack([q, q * (1 - 2 * cdf)]))
        tasks = np.array([(run, 0) for run in range(len(self.cdf))] + [(run, 1) for run in range(runs)], np.int32)
        above = jax.lax.map(lambda task: self.tables.weight_above(*map(sums.item, (places, weights), task)), tasks)
        self.above, self.weights = above[:-runs], sums.item(weights, 0)
        rows = (above[-runs:] + dot(cdf, q)) / 2
        by_node = cdf * (1 - cdf)
        super().__init__(test, nodes, keep, columns[0].size, Average(dot(by_node, q), rows, by_node))

    def _cdf(self, places: dominance.Places) -> Array:
        """The mean of T at each node."""
        dtype = self.nodes.weights.dtype
        count = safe(sums.count(len(places.cells), self.keep).astype(dtype))
        return self.tables.count_below(places, self.keep).astype(dtype) / count

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(self.above), self.above[: self.bins.shape[1]], self.cdf[:2].mean(0))

    def between(self, pairs: np.ndarray) -> Average:
        def distance(pair: Any, above_both: Array, below_both: Array) -> Average:
            by_node = sums.pool(self.cdf[pair]) - below_both
            return Average(dot(by_node, self.nodes.weights), sums.pool(self.above[pair]) - above_both, by_node)

        def one(pair: Array) -> Average:
            places = self.tables.place(jnp.maximum(self.bins[:, pair[0]], self.bins[:, pair[1]]))
            return distance(pair, self.tables.weight_above(places, self.weights), self._cdf(places))

        if self.bins.shape[1] == 2 and pairs.tolist() == [[0, 1]]:
            return jax.tree.map(lambda part: part[None], distance(slice(2), self.above[2], self.cdf[2]))
        return jax.lax.map(one, pairs)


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
