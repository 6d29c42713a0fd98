"""The spaces of all indicators 1{y ≤ z} of a scalar. There D = ½ |u(y) − u(y')|, with the score u(y) = Q(Z < y)."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.backend import dot
from jaxsensi.kernels.derivatives import no_derivative, safe
from jaxsensi.kernels.sorting import locate, take
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.geometry import Absolute
from jaxsensi.spaces.nodes import Nodes, importance_sample_nodes
from jaxsensi.spaces.space import Average, Space, Statistic

QUADRATURE = 64  # indicators that stand for a continuous Q where a smoother regresses them one by one


class Quadrature(NamedTuple):
    """A midpoint rule on the scores, for a Q without a short list of nodes."""

    left: Array  # the left end of each cell. It is a score that some row has, so atoms are exact.
    nodes: Nodes

    @classmethod
    def of(cls, ascending: Array, count: Array) -> "Quadrature":
        u, last = jax.lax.stop_gradient(ascending), count - 1
        rank = jnp.arange(len(u), dtype=jnp.int32)
        # Cells are even in rank plus score, so that none holds much of either Y's mass or Q's.
        progress = rank.astype(u.dtype) / safe(last.astype(u.dtype)) + (u - u[0]) / safe(u[last] - u[0])
        cuts = locate(jnp.where(rank <= last, progress, 3), jnp.linspace(0, 2, QUADRATURE, dtype=u.dtype))
        left = u[jnp.minimum(cuts, last).at[-1].set(last)]
        width = jnp.diff(left, append=jnp.ones(1, u.dtype))
        return cls(left, Nodes(left + width / 2, width))


def indicators(points: Array, rows: Rows, nodes: Nodes, spread: Average | None = None) -> Features:
    """The test functions 1{point ≤ z} of scalar `points` `(runs, n)`."""
    return Features(lambda points, z: (points <= z).astype(nodes.weights.dtype), points, rows, nodes, spread=spread)


def pooled_count(points: Array, rows: Rows) -> Array:
    """How many outputs stand for the law of Y."""
    return jnp.maximum(len(points[:2]) * rows.count, 1)


def by_value(rows: Rows, points: Array, order: Array) -> Rows:
    """The rows of the outputs that stand for the law of Y, in their ascending `order`. Only their weights are kept."""
    pooled = rows.pooled(len(points[:2]))
    return Rows(pooled.n, weight=None if rows.weight is None else take(pooled.weights(rows.weight.dtype), order))


class KnownLine(Space):
    """A known, continuous Q. The points `(runs, n)` are the scores."""

    def __init__(self, scores: Array, rows: Rows) -> None:
        self.count, self.by_score = pooled_count(scores, rows), rows.sort_pooled(scores).order
        self.ascending = take(scores[:2].ravel(), self.by_score)
        super().__init__(Absolute(), scores, rows)

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(1 - self.points), 1 - self.points, self.nodes.weights)

    def _spread(self) -> Average:
        u, scores, count = self.ascending, self.points, self.count
        position = jnp.arange(len(u), dtype=jnp.int32)
        middle = jax.lax.stop_gradient(u[count // 2])
        rank = sorting.unsort(position, self.by_score).reshape(scores[:2].shape)
        if len(scores) > 2:
            rank = jnp.concatenate([rank, locate(jnp.where(position < count, u, 2), scores[2:])])
        pooled = by_value(self.rows, scores, self.by_score)
        below = sums.pad(sums.cumsum(pooled.scaled(jnp.where(position < count, u - middle, 0))), 1, 0)
        balance = 2 * rank - count  # of the outputs below, over those above
        if pooled.weight is not None:
            balance = 2 * take(sums.pad(sums.cumsum(pooled.scaled(jnp.ones_like(u))), 1, 0), rank) - count.astype(
                u.dtype
            )
        total = balance.astype(u.dtype) * (scores - middle) - 2 * take(below, rank) + below[-1]
        shares = total / (2 * count.astype(u.dtype))
        return Average(self.pooled_mean(shares), shares, self.nodes.weights)

    def sketch(self, size: int) -> Array:
        # Between two neighbouring scores, all nodes have one indicator.
        u, count = jax.lax.stop_gradient(self.ascending), self.count
        rank = jnp.arange(1, len(u), dtype=jnp.int32)
        variances = rank.astype(u.dtype) * jnp.maximum(count - rank, 0).astype(u.dtype) / count.astype(u.dtype) ** 2
        chosen, factors = importance_sample_nodes(jnp.where(rank < count, jnp.diff(u), 0), variances, size)
        return jnp.where(self.points[0] <= u[chosen, None], factors[:, None], 0)

    def features(self) -> Features:
        message = "With a Known q, a smoother that regresses has no derivative. Give the index `smoothing`."
        nodes = Quadrature.of(self.ascending, self.count).nodes
        weights = jnp.where(jnp.isnan(self.points).any(), jnp.nan, nodes.weights)
        return indicators(no_derivative(self.points, message), self.rows, nodes._replace(weights=weights))


class Steps(Space):
    """A discrete Q with sorted nodes. An output's point is its bin: the number of nodes that lie below it."""

    gaps: Array  # (m,) twice the mean distance to the sample from the bin above each node, less the first bin's

    def __init__(self, bins: Array, rows: Rows, nodes: Nodes) -> None:
        self.count, self.dtype = pooled_count(bins, rows), nodes.weights.dtype
        super().__init__(Absolute(), bins, rows, nodes)

    @abc.abstractmethod
    def scores(self) -> Array:
        """u(y) `(runs, n)`."""

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return self._average(statistic, statistic, self._cumulate)

    def _average(self, statistic: Statistic, for_nodes: Statistic, cumulate: Callable[[Array], Array]) -> Average:
        # The statistic is linear in Q, and a node's weight is in the score of every output above it. So the share of
        # node z is the sum of the derivatives in those scores, and as all of them add up to 0, minus that of the rest.
        def total(scores: Array) -> Array:
            return self.rows.total(for_nodes(self.geometry, scores)).sum()

        scores = self.scores()
        shares = statistic(self.geometry, scores)
        count = self.rows.size(shares.dtype)
        slopes = jax.grad(total)(jax.lax.stop_gradient(scores))
        return Average(self.rows.mean(shares), shares, -cumulate(slopes) / count)

    def between(self, pairs: np.ndarray) -> Average:
        scores = self.scores()

        def one(pair: Any) -> Average:
            u, bins = scores[pair], self.points[pair]
            shares = self.geometry.distance(u[0], u[1])
            rising = self._weighted(jnp.sign(bins[1] - bins[0]))
            straddling = self._cumulate(jnp.stack([rising, -rising]), pair).astype(shares.dtype)
            return Average(self.rows.mean(shares), shares, straddling / self.count.astype(shares.dtype))

        if len(scores) == 2:
            return jax.tree.map(lambda part: part[None], one(slice(2)))
        return loops.each(one, jnp.asarray(pairs))

    def moment(self, power: int) -> Average:
        above = 1 - self.scores()
        return Average(self.pooled_mean(above), above, self._cdf()[0])

    def _cumulate(self, values: Array, runs: Any = slice(2)) -> Array:
        """At each node z, the sum of `values` over the outputs y ≤ z of some runs."""
        return sums.cumsum(self._by_bin(values, runs)[:-1])

    def _by_bin(self, values: Array, runs: Any = slice(2)) -> Array:
        return sums.scatter(values, self.points[runs], len(self.nodes.weights) + 1)

    def _weighted(self, counts: Array) -> Array:
        """Whole numbers `(..., n)` stay exact, unless the rows have weights."""
        return self.rows.weighted(counts if self.rows.weight is None else counts.astype(self.dtype))

    def _counts(self) -> Array:
        return self._cumulate(self._weighted(jnp.ones(self.points[:2].shape, jnp.int32)))

    def _counts_above(self) -> Array:
        """Weights are summed from above, as a difference would lose a rare event."""
        if self.rows.weight is None:
            return self.count - self._counts()
        return sums.cumsum(self._by_bin(self._weighted(jnp.ones(self.points[:2].shape, jnp.int32)))[:0:-1])[::-1]

    def _cdf(self) -> tuple[Array, Array]:
        """P(Y ≤ z) and P(Y > z) at each node."""
        count = self.count.astype(self.dtype)
        return self._counts().astype(self.dtype) / count, self._counts_above().astype(self.dtype) / count

    def _spread(self) -> Average:
        (below, above), q = self._cdf(), self.nodes.weights
        self.gaps = sums.cumsum(q * (below - above))
        return Average(dot(below * above, q), (dot(above, q) + self._gap(self.points)) / 2, below * above)

    def _gap(self, bins: Array) -> Array:
        return jnp.where(bins > 0, sums.look_up(self.gaps, jnp.maximum(bins - 1, 0)), 0)


class Thresholds(Steps):
    """A Q on given nodes `(m,)`, for outputs `(runs, n)`."""

    def __init__(self, y: Array, rows: Rows, nodes: Nodes) -> None:
        self.given, self.by_node = nodes, sorting.sort(sorting.order_words(nodes.z)).order
        z, weights, given = nodes.z[self.by_node], nodes.weights[self.by_node], nodes.attribution
        attribution = None if given is None else lambda effect: given(sorting.unsort(effect, self.by_node))
        super().__init__(locate(z, y), rows, Nodes(z, weights, attribution))

    def scores(self) -> Array:
        return sums.look_up(sums.pad(sums.cumsum(self.nodes.weights), 1, 0), self.points)

    def features(self) -> Features:
        # An output is at most a node if its bin is at most that node's rank.
        ranks = sorting.unsort(jnp.arange(len(self.by_node), dtype=jnp.int32), self.by_node)
        spread = self.spread._replace(nodes=sorting.unsort(self.spread.nodes, self.by_node))
        return indicators(self.points, self.rows, self.given._replace(z=ranks), spread)
