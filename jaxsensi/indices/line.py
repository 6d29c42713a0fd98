"""The space of all indicators 1{y ≤ z} of a scalar. There D = ½ |u(y) − u(y')|, with the score u(y) = Q(Z < y)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.space import (
    Average,
    Features,
    InOrder,
    Nodes,
    Space,
    Statistic,
    float_type,
    pick_runs,
    telling_nodes,
)
from jaxsensi.kernels import screening, sorting, sums
from jaxsensi.kernels.backend import dot, fence
from jaxsensi.kernels.derivatives import no_derivative, safe
from jaxsensi.kernels.geometry import Absolute
from jaxsensi.kernels.sorting import locate, take
from jaxsensi.term import Term

QUADRATURE = 64  # indicators that stand for a continuous Q where a smoother regresses them one by one


class _Quadrature(NamedTuple):
    """A midpoint rule on the scores, for a Q without a short list of nodes."""

    left: Array  # the left end of each cell. It is a score that some row has, so atoms are exact.
    nodes: Nodes

    @classmethod
    def of(cls, ascending: Array, count: Array) -> "_Quadrature":
        u, last = jax.lax.stop_gradient(ascending), count - 1
        rank = jnp.arange(len(u), dtype=jnp.int32)
        # Cells are even in rank plus score, so that none holds much of either Y's mass or Q's.
        progress = rank.astype(u.dtype) / safe(last.astype(u.dtype)) + (u - u[0]) / safe(u[last] - u[0])
        cuts = locate(jnp.where(rank <= last, progress, 3), jnp.linspace(0, 2, QUADRATURE, dtype=u.dtype))
        left = u[jnp.minimum(cuts, last).at[-1].set(last)]
        width = jnp.diff(left, append=jnp.ones(1, u.dtype))
        return cls(left, Nodes(left + width / 2, width))


class _Line(Space):
    geometry = Absolute()
    scores: Array  # (runs, n)

    def __init__(self, y: Array, keep: Array | None) -> None:
        self.keep = keep
        self.pooled_count = jnp.maximum(len(y[:2]) * sums.count(y.shape[1], keep), 1)

    def _indicators(self, y: Array, nodes: Nodes, spread: Average | None = None) -> Features:
        return Features(lambda z: (y <= z).astype(self.scores.dtype), nodes, self.keep, y.size, spread)


class Continuous(_Line):
    """A known, continuous Q, given the scores `(runs, n)`."""

    def __init__(self, scores: Array, keep: Array | None) -> None:
        super().__init__(scores, keep)
        self.scores, self.nodes = scores, Nodes(None, jnp.zeros(0, scores.dtype))
        pooled = scores[:2].ravel()
        order = sorting.sort_pooled(scores, keep).order
        self.ascending = take(pooled, order)
        self.spread = self._spread(self.ascending, order)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return without_nodes(statistic(self.geometry, self.scores), self.keep)

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(1 - self.scores), 1 - self.scores, self.nodes.weights)

    def _spread(self, u: Array, order: Array) -> Average:
        count = self.pooled_count
        position = jnp.arange(len(u), dtype=jnp.int32)
        middle = jax.lax.stop_gradient(u[count // 2])
        rank = sorting.unsort(position, order).reshape(self.scores[:2].shape)
        if len(self.scores) > 2:
            rank = jnp.concatenate([rank, locate(jnp.where(position < count, u, 2), self.scores[2:])])
        below = sums.pad(sums.cumsum(jnp.where(position < count, u - middle, 0)), 1, 0)
        total = (2 * rank - count).astype(u.dtype) * (self.scores - middle) - 2 * take(below, rank) + below[-1]
        rows = total / (2 * count.astype(u.dtype))
        return Average(self.pooled_mean(rows), rows, self.nodes.weights)

    def sketch(self, size: int, order: Array) -> Array:
        # Between two neighbouring scores, all nodes have one indicator.
        u, count = jax.lax.stop_gradient(self.ascending), self.pooled_count
        rank = jnp.arange(1, len(u), dtype=jnp.int32)
        variances = rank.astype(u.dtype) * jnp.maximum(count - rank, 0).astype(u.dtype) / count.astype(u.dtype) ** 2
        chosen, factors = telling_nodes(jnp.where(rank < count, jnp.diff(u), 0), variances, size)
        return jnp.where(take(self.scores[0], order) <= u[chosen, None], factors[:, None], 0)

    def features(self) -> Features:
        message = "With a Known q, a smoother that regresses has no derivative. Give the index `smoothing`."
        nodes = _Quadrature.of(self.ascending, self.pooled_count).nodes
        spoilt = jnp.where(jnp.isnan(self.scores).any(), jnp.nan, nodes.weights)
        return self._indicators(no_derivative(self.scores, message), nodes._replace(weights=spoilt))


class _Steps(_Line):
    """A discrete Q. Its nodes are sorted, and a row's bin is the number of nodes below its output."""

    bins: Array  # (runs, n)
    gaps: Array  # (m,) twice the mean distance to the sample from the bin above each node, less the first bin's

    def _cumulate(self, values: Array, runs: Any = None) -> Array:
        """At each node z, the sum of `values` over the outputs y ≤ z of some runs, by default the first two."""
        bins = self.bins[:2] if runs is None else self.bins[runs]
        return sums.cumsum(sums.scatter(values, bins, len(self.nodes.weights) + 1)[:-1])

    def _counts(self) -> Array:
        return self._cumulate(sums.masked(jnp.ones(self.bins[:2].shape, jnp.int32), self.keep))

    def _cdf(self) -> tuple[Array, Array]:
        """P(Y ≤ z) and P(Y > z) at each node, both from exact counts."""
        below, count, dtype = self._counts(), self.pooled_count, self.scores.dtype
        return below.astype(dtype) / count.astype(dtype), (count - below).astype(dtype) / count.astype(dtype)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return self.average_at(self.scores, self._cumulate, statistic, rough)

    def average_at(
        self, scores: Array, cumulate: Callable[[Array], Array], statistic: Statistic, rough: Statistic | None
    ) -> Average:
        # The statistic is linear in Q, and a node's weight is in the score of every output above it. So the share of
        # node z is the sum of the derivatives in those scores, and as all of them add up to 0, minus that of the rest.
        def total(scores: Array) -> Array:
            return sums.masked((rough or statistic)(self.geometry, scores), self.keep).sum()

        rows = statistic(self.geometry, scores)
        count = safe(sums.count(rows.shape[-1], self.keep).astype(rows.dtype))
        slopes = jax.grad(total)(jax.lax.stop_gradient(scores))
        return Average(sums.mean(rows, self.keep), rows, -cumulate(slopes) / count)

    def between(self, pairs: np.ndarray) -> Average:
        def one(pair: Array | None) -> Average:
            u, bins = (self.scores, self.bins) if pair is None else (self.scores[pair], self.bins[pair])
            rows = self.geometry.distance(u[0], u[1])
            rising = sums.masked(jnp.sign(bins[1] - bins[0]), self.keep)
            straddling = self._cumulate(jnp.stack([rising, -rising]), pair).astype(rows.dtype)
            return Average(sums.mean(rows, self.keep), rows, straddling / self.pooled_count.astype(rows.dtype))

        if len(self.scores) == 2:
            return jax.tree.map(lambda part: part[None], one(None))
        return jax.lax.map(one, jnp.asarray(pairs))

    def moment(self, power: int) -> Average:
        return Average(self.pooled_mean(1 - self.scores), 1 - self.scores, self._cdf()[0])

    def _spread(self) -> Average:
        (below, above), q = self._cdf(), self.nodes.weights
        self.gaps = sums.cumsum(q * (below - above))
        return Average(dot(below * above, q), (dot(above, q) + self._gap(self.bins)) / 2, below * above)

    def _gap(self, bins: Array) -> Array:
        return jnp.where(bins > 0, sums.look_up(self.gaps, jnp.maximum(bins - 1, 0)), 0)


class Thresholds(_Steps):
    """A Q on given nodes `(m,)`, for outputs `(runs, n)`."""

    def __init__(self, y: Array, nodes: Nodes, keep: Array | None) -> None:
        super().__init__(y, keep)
        order = sorting.sort(sorting.order_words(nodes.z)).order
        self.bins = locate(nodes.z[order], y)
        self.scores = sums.look_up(sums.pad(sums.cumsum(nodes.weights[order]), 1, 0), self.bins)
        given = nodes.attribution
        attribution = None if given is None else lambda effect: given(sorting.unsort(effect, order))
        self.nodes = Nodes(nodes.z[order], nodes.weights[order], attribution)
        self.spread = self._spread()
        self.listed = self._indicators(y, nodes, self.spread._replace(nodes=sorting.unsort(self.spread.nodes, order)))

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return super().average(statistic)  # few nodes would not average a rough statistic's noise away

    def features(self) -> Features:
        return self.listed


class Ranks(_Steps):
    """Q is the law of Y: every output in the first two runs of `y` `(runs, n)` is a node.

    A node's effect goes to its row in the end. So `total`, and `between` for a pair, leave a row's own share with its
    nodes too: all work stays in sorted order, and one pass takes it back to the rows.
    """

    def __init__(self, y: Array, keep: Array | None, dtype: jnp.dtype, ahead: sorting.Sorted | None = None) -> None:
        super().__init__(y, keep)
        pooled, count, self.y = y[:2].ravel(), self.pooled_count, y
        order, fresh = ahead or sorting.sort_pooled(y, keep)
        used = jnp.ones_like(fresh) if keep is None else jnp.arange(len(pooled), dtype=jnp.int32) < count
        self.order, (self.starts, self.stops) = order, sorting.run_bounds(fresh)
        self.bins = sorting.unsort(self.starts, order).reshape(y[:2].shape)
        if len(y) > 2:
            others = locate(jnp.where(used, take(pooled, order), pooled.max()), y[2:])
            self.bins = jnp.concatenate([self.bins, jnp.minimum(others, count)])
        self.scores = self.bins.astype(dtype) / count.astype(dtype)
        self.nodes = Nodes(None, used.astype(dtype) / count.astype(dtype), self._to_rows)
        self.spread = self._spread()
        untied = (fresh & jnp.roll(fresh, -1) & used).sum(dtype=dtype)
        self.self_distance = untied / (2 * count.astype(dtype) ** 2)

    def _to_rows(self, effect: Array) -> dict[str, Array]:
        runs, n = self.bins.shape
        if runs != 2:
            return {"rows": sums.pool(take(effect, self.bins[:2]))}
        return {"rows": sums.scatter(effect / 2, self._rows(), n)}

    def _rows(self) -> Array:
        """The row of each node."""
        return jnp.where(self.order < self.y.shape[1], self.order, self.order - self.y.shape[1])

    def term(self, average: Average, order: Array | None = None) -> Term:
        # Centring the rows centres the nodes too.
        rows = self._to_rows(average.nodes)["rows"]
        return self.term_of(average.value, average.rows + (rows if order is None else take(rows, order)))

    def total(self) -> Average:
        value, rows, nodes = self.spread
        return Average(value, jnp.zeros_like(rows[0]), nodes + self._gap(self.starts))

    def _pair(self) -> Average:
        """The paper's estimator. A pair's distance is half the score of its larger output less that of the other."""
        rising = sums.masked(sorting.compare(sorting.order_words(self.y[1]), sorting.order_words(self.y[0])), self.keep)
        rising = take(rising, self._rows()).astype(self.scores.dtype)
        lower = jnp.where(self.order < self.y.shape[1], rising, -rising)
        count = self.pooled_count.astype(lower.dtype)
        straddling = take(sums.cumsum(lower), self.stops - 1) / count
        own = -lower * self.starts.astype(lower.dtype) / count
        return Average(fence(straddling.sum()) / count, jnp.zeros_like(self.scores[0]), straddling + own)

    def between(self, pairs: np.ndarray) -> Average:
        if len(self.bins) == 2:
            return jax.tree.map(lambda part: part[None], self._pair())
        distances = super().between(pairs)
        # A row's own node parts two runs however close they are, which would swamp a small total index.
        a, b = (pick_runs(self.bins, side) for side in pairs.T)
        own = sum(((a <= node) != (b <= node)).astype(self.scores.dtype) for node in self.bins[:2])
        count = self.pooled_count.astype(self.scores.dtype)
        rows = (count * distances.rows - own / 2) / safe(count - 2)
        return Average(sums.mean(rows, self.keep), rows, distances.nodes)

    def moment(self, power: int) -> Average:
        moment = super().moment(power)
        if power == 2:
            return moment
        own = sum((self.bins > node).astype(self.scores.dtype) for node in self.bins[:2])
        return moment._replace(rows=moment.rows + own / self.pooled_count.astype(self.scores.dtype))

    def spread_by_run(self) -> Array:
        # On few values the spread repeats the first moment, and a fit on both would find whatever differs between them.
        count = self.pooled_count.astype(self.scores.dtype)
        gaps = take(self._counts(), self.bins[:2]).astype(count.dtype) / count - 0.5
        own = sum(jnp.where(self.bins > node, gap, 0) for node, gap in zip(self.bins[:2], gaps, strict=True))
        return self.spread.rows - (own - self.pooled_mean(jnp.asarray(own))) / count

    def _counts(self) -> Array:
        return jnp.minimum(self.stops, self.pooled_count)

    def _cumulate(self, values: Array, runs: Any = None) -> Array:
        if runs is not None:
            return super()._cumulate(values, runs)
        return take(sums.cumsum(take(values.ravel(), self.order)), self.stops - 1)  # gathers beat a scatter

    def sketch(self, size: int, order: Array) -> Array:
        return self.in_order(order).sketch(size)()

    def in_order(self, order: Array) -> InOrder:
        return _RanksInOrder(self, order)

    def features(self) -> Features:
        count, dtype = self.pooled_count, self.scores.dtype
        left, nodes = _Quadrature.of(self.starts.astype(dtype) / count.astype(dtype), count)
        cell = jnp.searchsorted(left, self.scores[:2], side="right") - 1
        own = nodes._replace(attribution=lambda effect: {"rows": sums.pool(take(effect, cell))})
        features = self._indicators(self.scores, own)
        features.self_distance = self.self_distance
        return features


def screened_ranks(pair: Array, keep: Array | None, pooled: sorting.Sorted) -> tuple[Ranks, Array]:
    """The space of a `pair` `(2, n)` that was sorted first, and whether it failed. Its two extremes tell."""
    order, fresh = pooled
    count = 2 * sums.count(pair.shape[1], keep)
    ends = jnp.stack([order[0], order[count - 1]])
    n = pair.shape[1]
    extremes, failed = screening.neutralise(jnp.where(ends < n, pair[0][ends % n], pair[1][ends % n])[None], False)
    position = jnp.arange(len(order), dtype=jnp.int32)
    low, high = sorting.order_words(extremes[0]).T  # as floats, subnormal numbers all equal 0
    fresh &= (low != high).any() | (position == 0) | (position >= count)
    return Ranks(pair, keep, float_type(pair), sorting.Sorted(order, fresh)), failed & (keep is None)


class _RanksInOrder(InOrder):
    """A row's bin gives its score and its node, so one look-up of the bins serves everything."""

    space: Ranks

    def __init__(self, space: Ranks, order: Array) -> None:
        super().__init__(space, order)
        self.bins, self.count = take(space.bins[0], order), space.pooled_count.astype(space.scores.dtype)

    def sketch(self, size: int) -> Callable[[], Array]:
        chosen, factors = telling_nodes(self.space.nodes.weights, self.space.spread.nodes, size)
        return lambda: jnp.where(self.bins <= chosen[:, None], factors[:, None], 0)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        # Tied rows add their slopes to one bin, term by term. Those of `rough` are halves, whose sum is exact for long.
        if rough is None or len(self.bins) * jnp.finfo(self.count.dtype).eps > 1:
            return super().average(statistic, rough)

        def cumulate(slopes: Array) -> Array:
            return sums.cumsum(sums.scatter(slopes, self.bins, len(slopes)))

        return self.space.average_at(self.bins.astype(self.count.dtype) / self.count, cumulate, statistic, rough)

    def total(self) -> Average:
        return self.space.total()

    def term(self, average: Average) -> Term:
        return self.space.term_of(average.value, average.rows + take(average.nodes, self.bins))


def without_nodes(rows: Array, keep: Array | None) -> Average:
    """The average of `rows` `(..., n)` where Q is known, so that no node has an effect."""
    return Average(sums.mean(rows, keep), rows, jnp.zeros((*rows.shape[:-1], 0), rows.dtype))
