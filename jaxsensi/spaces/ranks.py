"""The indicators 1{y ≤ z} of a scalar where Q is the law of Y: every output in the first two runs is a node."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.runs import pick_runs
from jaxsensi.kernels.sorting import take
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.index import Sample
from jaxsensi.spaces.line import Quadrature, Steps, by_value, indicators, pooled_count
from jaxsensi.spaces.nodes import Nodes, importance_sample_nodes
from jaxsensi.spaces.space import Average, Statistic


def rank_space(sample: Sample, dtype: Any) -> "Ranks":
    """The space of scalar outputs `(runs, n)`: those of a table, of a Pick-Freeze pair or of a design."""
    return {1: Ranks, 2: PairRanks}.get(len(sample.y), DesignRanks)(sample, dtype)


class Ranks(Steps):
    """An output's bin is its rank. It gives both its score and its own node, whose effect goes to its row."""

    def __init__(self, sample: Sample, dtype: Any) -> None:
        y, rows = sample.y, sample.rows
        pooled, count, self.y = y[:2].ravel(), pooled_count(y, rows), y
        self.by_value, fresh = sample.sorted or rows.sort_pooled(y)
        self.starts, self.stops = sorting.run_bounds(fresh)
        used = jnp.ones_like(fresh) if rows.mask is None else jnp.arange(len(pooled), dtype=jnp.int32) < count
        bins = sorting.unsort(self.starts, self.by_value).reshape(y[:2].shape)
        if len(y) > 2:
            others = sorting.locate(jnp.where(used, take(pooled, self.by_value), pooled.max()), y[2:])
            bins = jnp.concatenate([bins, jnp.minimum(others, count)])
        self.ties = take(self.stops - self.starts, bins[0])
        self.ascending = by_value(rows, y, self.by_value)
        weights = self.ascending.scaled(used.astype(dtype)) / count.astype(dtype)
        super().__init__(bins, rows, Nodes(None, weights, self._to_rows))

    def scores(self) -> Array:
        return self._below(self.points) / self.count.astype(self.dtype)

    def _below(self, ranks: Array) -> Array:
        """The total weight of the lowest outputs, so many of them."""
        if self.rows.weight is None:
            return ranks.astype(self.dtype)
        return take(sums.pad(sums.cumsum(self.ascending.weights(self.dtype)), 1, 0), ranks)

    def _to_rows(self, effect: Array) -> dict[str, Array]:
        return {"rows": sums.pool(take(effect, self.points[:2]))}

    def in_order(self, order: Array) -> Self:
        moved = super().in_order(order)
        moved.nodes = self.nodes._replace(attribution=moved._to_rows)  # one look-up, where the general way takes two
        return moved

    def variance(self) -> Average:
        # A row's share stays with its node, so that all work is in sorted order and one pass takes it to the rows.
        value, shares, nodes = self.spread
        return Average(value, jnp.zeros_like(shares[0]), nodes + self._gap(self.starts))

    def kurtosis(self) -> Array:
        # Each row is a node, so this too can be summed in sorted order.
        q, value = self.nodes.weights, jax.lax.stop_gradient(self.spread.value)
        twice_the_spread = backend.dot(self._cdf()[1], q) + self._gap(self.starts)
        squares = self.ascending.scaled((twice_the_spread / safe(value) - 1) ** 2)
        return backend.dot(squares, q) / self.rows.typical_weight(self.dtype)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        # Tied rows add their slopes to one bin, term by term. Those of `rough` are halves, whose sum is exact for long.
        if self.order is not None and rough is not None and len(self.order) * jnp.finfo(self.dtype).eps <= 1:
            return self._average(statistic, rough, self._cumulate)
        return self._average(statistic, rough or statistic, self._cumulate_by_value)

    def _cumulate_by_value(self, values: Array) -> Array:
        """`_cumulate`, as a running sum along the sorted outputs."""
        values = values if self.order is None else sorting.unsort(values, self.order)
        return take(sums.cumsum(take(values.ravel(), self.by_value)), self.stops - 1)

    def _counts(self) -> Array:
        ranks = jnp.minimum(self.stops, self.count)
        return ranks if self.rows.weight is None else self._below(ranks)

    def sketch(self, size: int) -> Array:
        chosen, factors = importance_sample_nodes(self.nodes.weights, self.spread.nodes, size)
        return jnp.where(self.points[0] <= chosen[:, None], factors[:, None], 0)

    def features(self) -> Features:
        scores = self.scores()
        left, nodes = Quadrature.of(self._below(self.starts) / self.count.astype(self.dtype), self.count)
        cell = jnp.searchsorted(left, scores[:2], side="right") - 1
        own = nodes._replace(attribution=lambda effect: {"rows": sums.pool(take(effect, cell))})
        return indicators(scores, self.rows, own)


class PairRanks(Ranks):
    """Two runs. All work is in sorted order, so their bins are never needed."""

    def between(self, pairs: np.ndarray) -> Average:
        """The paper's estimator. A pair's distance is half the score of its larger output less that of the other."""
        rising = self.rows.masked(sorting.compare(sorting.order_words(self.y[1]), sorting.order_words(self.y[0])))
        lower = take(backend.pair(rising, -rising).ravel(), self.by_value).astype(self.dtype)
        count = self.count.astype(self.dtype)
        straddling = take(sums.cumsum(self.ascending.scaled(lower)), self.stops - 1) / count
        own = -lower * self._below(self.starts) / count
        value, shares = backend.fence(self.ascending.total(straddling)) / count, jnp.zeros(self.y.shape[1], self.dtype)
        return Average(value[None], shares[None], (straddling + own)[None])

    def _to_rows(self, effect: Array) -> dict[str, Array]:
        n = self.y.shape[1]
        return {"rows": sums.scatter(effect / 2, jnp.where(self.by_value < n, self.by_value, self.by_value - n), n)}


class DesignRanks(Ranks):
    """The runs of a design. A row's own two nodes are left out of everything that compares its runs.

    Such a node parts two runs however close they are, which would swamp a small total index.
    """

    def between(self, pairs: np.ndarray) -> Average:
        distances, count = super().between(pairs), self.count.astype(self.dtype)
        a, b = (pick_runs(self.points, side) for side in pairs.T)
        own = sum(((a <= node) != (b <= node)).astype(self.dtype) for node in self.points[:2])
        shares = (count * distances.shares - own / 2) / safe(count - 2)
        return Average(self.rows.mean(shares), shares, distances.nodes)

    def moment(self, power: int) -> Average:
        moment = super().moment(power)
        own = sum((self.points > node).astype(self.dtype) for node in self.points[:2])
        return moment._replace(shares=moment.shares + own / self.count.astype(self.dtype))

    def _spread(self) -> Average:
        # On few values the spread repeats the first moment, and a fit on both would find whatever differs between them.
        spread, bins, count = super()._spread(), self.points, self.count.astype(self.dtype)
        gaps = take(self._counts(), bins[:2]).astype(self.dtype) / count - 0.5
        own = sum(jnp.where(bins > node, gap, 0) for node, gap in zip(bins[:2], gaps, strict=True))
        return spread._replace(shares=spread.shares - (own - self.pooled_mean(jnp.asarray(own))) / count)
