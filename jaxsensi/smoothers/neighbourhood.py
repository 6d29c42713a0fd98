"""Formula (5) for neighbours that are listed row by row, and the choice of how many of them to use."""

import itertools
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, loops, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers import leftover
from jaxsensi.smoothers.base import SKETCH, Fit, bias_of_weights, count_as_unexplained, one_step
from jaxsensi.spaces.geometry import Geometry
from jaxsensi.spaces.space import Space, Statistic

SIZES = (2, 4, 8, 16, 32)  # the last only shows how the bias grows


class Neighbourhood(NamedTuple):
    """The k neighbours of each of the first m of n rows, nearest first. Mostly, m is n."""

    positions: Array  # (k, m)
    weights: Array | None = None  # (k, m) how many rows of its cluster a neighbour stands for; 0 where there is none
    clusters: Array | None = None  # (n,)

    def own(self, t: Array) -> Array:
        """From `(..., n)` to the m rows that have neighbours."""
        return t[..., : self.positions.shape[1]]

    def weighted_by(self, rows: Rows) -> "Neighbourhood":
        """With each neighbour counting as much more as its row's weight says."""
        if rows.weight is None:
            return self
        weights = rows.weights(rows.weight.dtype)[self.positions]
        weights /= safe(jax.lax.stop_gradient(weights.max(0)))  # or the products of small ones would underflow
        weights = weights if self.weights is None else weights * self.weights.astype(weights.dtype)
        return Neighbourhood(
            self.positions, weights, jnp.arange(rows.n, dtype=jnp.int32) if self.clusters is None else self.clusters
        )

    def of_first(self, k: Any) -> Array:
        """The `weights`, with 0 after the first k neighbours."""
        return jnp.where(
            sums.counters(len(self.positions))[:, None] < k, 1 if self.weights is None else self.weights, 0
        )

    def errors(self, t: Array, k: Any) -> Array:
        """Test functions `(tests, n)`, less their weighted mean over the first k neighbours."""
        weights = self.of_first(k).astype(t.dtype)
        return loops.each(lambda t: (weights * (self.own(t) - t[self.positions])).sum(0) / safe(weights.sum(0)), t)

    def shares(self, geometry: Geometry, t: Array, k: int) -> Array:
        """The a_i of formula (5) for points `(..., n)`, from the first k neighbours."""
        others = t[..., self.positions[:k]]
        to_others = geometry.distance(jnp.broadcast_to(self.own(t)[..., None, :], others.shape), others)
        if self.weights is None or self.clusters is None:
            count = jnp.asarray(k, to_others.dtype)
            return one_step(to_others.sum(0), count, geometry.inner_sum(others), count * (count - 1) / 2)
        weights, clusters = self.weights[:k].astype(to_others.dtype), self.clusters[self.positions[:k]]

        # Both means of the formula weigh the neighbours alike, pair by pair. Any difference would be a bias.
        def add(so_far: tuple[Array, Array], lag: Array) -> tuple[tuple[Array, Array], None]:
            # Two neighbours from one cluster are too much alike to count as a pair. Lag k/2 counts each pair twice.
            weight = jnp.where(clusters != jnp.roll(clusters, lag, 0), weights * jnp.roll(weights, lag, 0), 0)
            weight = jnp.where(2 * lag == k, weight / 2, weight)
            apart = geometry.distance(others, jnp.roll(others, lag, -2))
            shares = to_others + jnp.roll(to_others, lag, 0) - apart
            return (so_far[0] + (weight * shares).sum(0), so_far[1] + weight.sum(0)), None

        zeros = jnp.zeros_like(to_others[0])
        total, pairs = jax.lax.scan(jax.checkpoint(add), (zeros, zeros), sums.counters(k // 2) + 1)[0]
        return jnp.where(pairs > 0, total / safe(pairs), (weights * to_others).sum(0) / safe(weights.sum(0)))

    def trial_shares(self, t: Array, sizes: tuple[int, ...]) -> Array:
        """`shares` `(sizes, m)` of one test function, in time linear in k. It counts pairs within a cluster too."""
        totals: list[Any] = [0] * 5
        shares = []
        for start, stop in itertools.pairwise((0, *sizes)):
            gaps = t[self.positions[start:stop]] - self.own(t)[None]
            weights = jnp.ones_like(gaps[:, :1]) if self.weights is None else self.weights[start:stop].astype(t.dtype)
            terms = weights, weights**2, weights * gaps, (weights * gaps) ** 2, weights * gaps**2
            totals = [total + term.sum(0) for total, term in zip(totals, terms, strict=True)]
            # For a squared distance, a pair of neighbours gives the product of their gaps.
            pairs, products = totals[0] ** 2 - totals[1], totals[2] ** 2 - totals[3]
            shares.append(jnp.where(pairs > 0, products / safe(pairs), totals[4] / safe(2 * totals[0])))
        return jnp.stack(shares)

    def fit(self, shares: Statistic, space: Space, k: Any, bias: Any = 0.0) -> Fit:
        """U from the rows' `shares`, which read the first k neighbours."""
        rough = None if space.rows.clusters is not None else lambda geometry, t: self.shares(geometry, t[..., 0, :], 2)
        if self.weights is None:
            return Fit(space.average(shares, rough), space, bias)
        alone = self.of_first(k).max(0) == 0
        unexplained, lost = count_as_unexplained(space.average(shares, rough), alone, space)
        if space.rows.weight is None:
            return Fit(unexplained, space, bias + lost)
        errors = self.errors(space.sketch(SKETCH), k)
        return Fit(unexplained, space, bias + lost, floor=bias_of_weights(errors, space.rows))


def fit_neighbours(near: Neighbourhood, dimension: Array, sketch: Array, space: Space) -> tuple[Fit, Array]:
    """Use the most neighbours whose bias, extrapolated from how the estimate grows with their number, is negligible.

    Also returns the noise `(m,)` that using fewer than 16 adds to the rows' shares, as far as `sketch` shows it. The
    neighbours are already `weighted_by` their rows, and the means of `space` go over the m rows that have some.
    """
    rows, n = space.rows, space.rows.n

    def add(total: Array, t: Array) -> tuple[Array, None]:
        return total + near.trial_shares(t, SIZES), None

    def stderr(shares: Array) -> Array:
        return rows.error_of_total(shares if rows.clusters is None else rows.centred(shares)) / rows.size(shares.dtype)

    trials = jax.lax.scan(add, jnp.zeros((len(SIZES), n), sketch.dtype), sketch)[0]
    means = rows.mean(trials)
    squares = (rows.centred(near.own(sketch)) ** 2).sum(0)
    influence = trials - means[:, None] / safe(rows.mean(squares)) * squares[None]
    # The bias grows as the squared radius, k^(2/d). In few dimensions it comes from sharp edges, and grows more slowly.
    growth = jnp.array(SIZES, sketch.dtype) ** jnp.minimum(2 / dimension.astype(sketch.dtype), 0.7)
    # The choice rests on the larger sizes, so that it does not favour a small one that is low by chance.
    rise, noise = means[4] - means[2], stderr(trials[4] - trials[2])
    likely, evident = (jnp.maximum(each, 0) * growth / (growth[4] - growth[2]) for each in (rise, rise - noise))
    choice = jnp.clip((likely < 0.3 * stderr(influence)).sum() - 1, 0, 3)
    if rows.weight is not None:  # the neighbours must be worth two of equal weight
        choice = jnp.maximum(choice, (np.array(SIZES[:3]) < 1.5 * rows.typical_weight(sketch.dtype)).sum())

    def chosen(geometry: Geometry, t: Array) -> Array:
        each_size = [partial(near.shares, geometry, t[..., 0, :], k) for k in SIZES[:-1]]
        if backend.accelerated():  # where a branch would wait for the host
            return jax.lax.select_n(choice.astype(jnp.int32), *(shares() for shares in each_size))
        return jax.lax.switch(choice, each_size)

    fit = near.fit(chosen, space, 2 << choice, jnp.where(rise > 3 * noise, evident[choice], 0))
    fit = fit._replace(
        likely_bias=likely[choice],
        residuals=sketch[:, : leftover.CHECKED] - sketch[:, near.positions[:2, : leftover.CHECKED]].mean(1),
    )
    return fit, trials[choice] - evident[choice] - (trials[3] - evident[3])
