"""The spaces of the indicators 1{y ≤ z} of a vector."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import dominance, loops, sorting, sums
from jaxsensi.kernels.backend import dot
from jaxsensi.kernels.ecdf import below
from jaxsensi.spaces.features import Features, rows_last
from jaxsensi.spaces.geometry import Orthants
from jaxsensi.spaces.nodes import Nodes
from jaxsensi.spaces.space import Average, Space


def corners(y: Array, rows: Rows, nodes: Nodes) -> Features:
    """The space of a Q on nodes `(m, k)`, for outputs `(runs, n, k)`."""
    columns = rows_last(y)

    def test(columns: Array, z: Array) -> Array:
        return below(columns, z).astype(nodes.weights.dtype)

    if rows.weight is None and dominance.pays(y.shape[1], *nodes.z.shape):
        return _Tabulated(test, columns, rows, nodes)
    return Features(test, columns, rows, nodes, size=columns[0].size)


class _Tabulated(Features):
    """The same space, with its sums over pairs by look-up. T(y) T(y') is T of the coordinatewise maximum."""

    def __init__(self, test: Callable[..., Array], columns: Array, rows: Rows, nodes: Nodes) -> None:
        self.tables, self.rows, self.nodes = dominance.Dominance(nodes.z), rows, nodes
        self.bins = self.tables.bins(columns)
        runs = columns.shape[1]
        # The maximum of a lone pair goes along as a third run, so that each step is compiled once.
        points = jnp.concatenate([self.bins, self.bins.max(1, keepdims=True)], axis=1) if runs == 2 else self.bins
        places = loops.each(self.tables.place, points.swapaxes(0, 1))
        self.cdf = loops.each(self._cdf, places)
        cdf, q = self.cdf[:2].mean(0), nodes.weights
        # The spread is Σ q (T (1 − F) + (1 − T) F) / 2.
        weights = loops.each(self.tables.tabulate, jnp.stack([q, q * (1 - 2 * cdf)]))
        tasks = np.array([(run, 0) for run in range(len(self.cdf))] + [(run, 1) for run in range(runs)], np.int32)
        above = loops.each(lambda task: self.tables.weight_above(*map(sums.item, (places, weights), task)), tasks)
        self.above, self.weights = above[:-runs], sums.item(weights, 0)
        shares = (above[-runs:] + dot(cdf, q)) / 2
        by_node = cdf * (1 - cdf)
        super().__init__(
            test, columns, rows, nodes, size=columns[0].size, spread=Average(dot(by_node, q), shares, by_node)
        )

    def in_order(self, order: Array) -> Self:
        moved = super().in_order(order)
        moved.bins, moved.above = sorting.take(self.bins, order), sorting.take(self.above, order)
        return moved

    def _cdf(self, places: dominance.Places) -> Array:
        """The mean of T at each node."""
        dtype = self.nodes.weights.dtype
        return self.tables.count_below(places, self.rows.mask).astype(dtype) / self.rows.size(dtype)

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
        return loops.each(one, pairs)


class Boxes(Space):
    """Q is uniform on the unit cube, for outputs `(runs, n, k)` in it. This is exact, and costs O(n²).

    An output's point holds the sides of the box above it.
    """

    def __init__(self, u: Array, rows: Rows, on_nodes: Callable[[], Features]) -> None:
        self._on_nodes = on_nodes
        super().__init__(Orthants(), rows_last(1 - u), rows)

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(self.points.prod(0)), self.points.prod(0), self.nodes.weights)

    def features(self) -> Features:
        return self._on_nodes() if self.order is None else self._on_nodes().in_order(self.order)
