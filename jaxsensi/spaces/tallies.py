"""How an index is summarised one batch at a time.

A row's mean distance to the sample depends on rows still to come. So a tally gives a provisional one, and `features`
in which the correction is linear. The accumulator keeps their joint moments, and corrects at the end.
"""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.backend import dot, einsum
from jaxsensi.kernels.derivatives import no_derivative, safe
from jaxsensi.kernels.runs import pick_runs
from jaxsensi.kernels.sorting import locate, order_words, sort, take
from jaxsensi.spaces.index import Index, Sample, needs_moments
from jaxsensi.spaces.nodes import Nodes

EDGES = 4096  # of the histogram
DEGREE = 6  # of the polynomials in the rank that carry its corrections
_BINNED = "A histogram has no derivative. Estimate in memory, with `smoothing`, or wrap the outputs in stop_gradient."


class ByNode(NamedTuple):
    """Sums or means over rows, at each of m nodes. The test functions may be off by a constant."""

    between: list[Array]  # (pairs, m) of ½ (T − T')²
    first: Array  # (runs, m) of T
    second: Array  # (runs, m) of T²
    fourth: Any = None  # () of (∫ T² dQ)² in the first two runs, where the nodes' sums do not give it


class Batch(NamedTuple):
    between: list[Array]  # (pairs, n)
    spread: Array  # (runs, n)
    level: Array  # (runs, n)
    features: Array  # (runs, f, n)
    sums: ByNode


class Closing(NamedTuple):
    means: ByNode
    nodes: Nodes  # an attribution's "rows" are coefficients `(f,)` of the features of the first two runs
    correction: Array  # (f,) the coefficients to add to the provisional spread
    scale: Array  # the factor for the provisional `between` and `level`
    bound: Array  # on the error that binning leaves in a mean distance
    error: Array  # its likely size
    kurtosis: Array  # as `Space.kurtosis`
    own_share: Any = 0.0  # n times what a row adds to the distance of its runs by being among the nodes


class Tally(PyTree, abc.ABC):
    """What the first batch fixed."""

    index: Index | None
    ordinal = False  # whether, with no `index`, it reads only the order of the outputs

    @property
    def needs_moments(self) -> bool:
        return not self.ordinal if self.index is None else needs_moments(self.index)

    @abc.abstractmethod
    def batch(self, y: Array, rows: Rows, pairs: list[np.ndarray]) -> Batch:
        """Summarise outputs `(runs, n, ...)`."""

    @abc.abstractmethod
    def close(self, means: ByNode) -> Closing:
        """Interpret `Batch.sums`, once they are divided by the number of rows."""


class MomentTally(Tally):
    """An index whose nodes and test functions do not depend on the sample. This is exact."""

    def __init__(self, index: Index | None, first_batch: Sample) -> None:
        """With no index, the test functions are the output's columns."""
        y, rows = first_batch.y, first_batch.rows
        self.index, self.example = index, jnp.zeros((0, *y.shape[2:]), y.dtype)
        self.centre = rows.mean(self._tests(y[:2])).mean(1)

    def _nodes(self) -> Nodes:
        if self.index is None:
            return Nodes(None, jnp.ones(math.prod(self.example.shape[1:]), self.example.dtype))
        two_rows = Sample(jnp.ones((1, 2, *self.example.shape[1:]), self.example.dtype), Rows(2))
        return self.index.embed(two_rows).features().nodes

    def _tests(self, y: Array) -> Array:
        if self.index is None:
            return jnp.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0)
        space = self.index.embed(Sample(y, Rows(y.shape[1]))).features()
        return jax.vmap(space.at)(space.nodes.z)

    def batch(self, y: Array, rows: Rows, pairs: list[np.ndarray]) -> Batch:
        t, q = rows.masked(self._tests(y) - self.centre[:, None, None]), self._nodes().weights
        between = [(pick_runs(t, each[:, 0]) - pick_runs(t, each[:, 1])) ** 2 / 2 for each in pairs]
        by_node = jax.tree.map(lambda part: part.sum(-1).T, ByNode(between, t, t**2))
        between, spread, level = jax.tree.map(lambda part: sums.weighted_sum(q, part), (between, t**2 / 2, t))
        fourth = ((2 * jax.lax.stop_gradient(spread[:2])) ** 2).sum() / 2
        return Batch(between, spread, level, t.swapaxes(0, 1), by_node._replace(fourth=fourth))

    def close(self, means: ByNode) -> Closing:
        nodes, zero = self._nodes(), jnp.zeros((), means.first.dtype)
        # The first batch's mean stands in for the true one here.
        kurtosis = means.fourth / safe(dot(means.second[:2].mean(0), nodes.weights)) ** 2
        return Closing(means, nodes, -nodes.weights * means.first[:2].mean(0), zero + 1, zero, zero, kurtosis)


class HistogramTally(Tally):
    """All indicators of a scalar, through counts on and between the quantiles of the first batch.

    Bin 2k is the open interval below edge k, and bin 2k + 1 is the edge itself, so atoms are exact. Q is the law of Y,
    or with `index` a known one.
    """

    ordinal = True

    def __init__(self, index: Index | None, first_batch: Sample) -> None:
        y, rows = first_batch.y, first_batch.rows
        self.index = index
        values = self._values(y[:2]).ravel()
        usable = rows.masked(~jnp.isnan(values).reshape(2, -1)).ravel().astype(bool)
        ascending = take(values, sort(order_words(jnp.where(usable, values, jnp.inf))).order)
        last = jnp.maximum(usable.sum(dtype=jnp.int32) - 1, 1).astype(values.dtype)
        # A short batch gets edges between its values too, and each of its values stays an edge.
        steps = jnp.floor((EDGES - 1) / last)
        k = jnp.arange(EDGES, dtype=values.dtype)
        position = jnp.where(steps >= 1, jnp.minimum(k / safe(steps), last), jnp.round(k * last / (EDGES - 1)))
        low, high = ascending[jnp.floor(position).astype(jnp.int32)], ascending[jnp.ceil(position).astype(jnp.int32)]
        inside = low + (position % 1) * (high - low)
        edges = jnp.where(jnp.isfinite(inside), jnp.clip(inside, low, high), low)
        self.edges = edges if index is None else jnp.minimum(edges, 1)
        self.ranks = jnp.append(position / last, 1)
        # An atom stands in the middle of its ranks, so that a polynomial can tell a rare one from its neighbour.
        first, after = (jnp.searchsorted(self.edges, self.edges, side=side) for side in ("left", "right"))
        self.middles = self.ranks.repeat(2)[:-1].at[1::2].set((self.ranks[first] + self.ranks[after - 1]) / 2)

    def _values(self, y: Array) -> Array:
        if self.index is None:
            return y.reshape(y.shape[:2])
        return 1 - self.index.embed(Sample(y, Rows(y.shape[1]))).moment(1).shares

    def _polynomials(self, rank: Array) -> Array:
        """Chebyshev's, from degree 1, in a new second-last axis. They are 0 at the median, where most rows may lie."""

        def chebyshev(rank: Array) -> Array:
            terms = [jnp.ones_like(rank), 2 * rank - 1]
            while len(terms) <= DEGREE:
                terms.append(2 * terms[1] * terms[-1] - terms[-2])
            return jnp.stack(terms[1:], axis=-2)

        median = self.edges[(self.ranks < 0.5).sum()]
        return chebyshev(rank) - chebyshev(self.middles[2 * (self.edges < median).sum() + 1][None])

    def batch(self, y: Array, rows: Rows, pairs: list[np.ndarray]) -> Batch:
        values = no_derivative(self._values(y), _BINNED)
        edge = locate(self.edges, values)
        bins = 2 * edge + (values == jnp.append(self.edges, jnp.nan)[edge]).astype(jnp.int32)
        rank = take(self.ranks, edge)
        scores = rank if self.index is None else values

        def counts(bins: Array, weights: Array | int) -> Array:
            return (
                jnp.zeros(2 * EDGES + 1, jnp.int32).at[bins].add(weights * rows.weights(jnp.int32)).astype(rank.dtype)
            )

        def straddling(pair: Array) -> Array:
            a, b = bins[pair]
            return jnp.cumsum(counts(a, jnp.sign(b - a)) + counts(b, jnp.sign(a - b))) / 2

        mass = jnp.where(jnp.isnan(values).any(), jnp.nan, jax.vmap(counts, (0, None))(bins, 1))
        between = [jnp.abs(pick_runs(scores, each[:, 0]) - pick_runs(scores, each[:, 1])) / 2 for each in pairs]
        by_node = ByNode([loops.each(straddling, each) for each in pairs], mass, mass[:, :0])
        return Batch(between, 0 * scores, 1 - scores, self._polynomials(take(self.middles, bins)), by_node)

    def close(self, means: ByNode) -> Closing:
        mass = means.first[:2].mean(0)
        inside = jnp.where(jnp.arange(len(mass)) % 2 == 0, mass, 0)
        widths = jnp.diff(jnp.pad(self.edges, 1, constant_values=(0, 1)))
        q_inside = inside if self.index is None else jnp.zeros_like(mass).at[::2].set(widths)
        # The trapezoid rule: half of an interval's weight goes to the node before it.
        weights = (mass - inside if self.index is None else 0) + (q_inside + jnp.append(q_inside[1:], 0)) / 2
        below = jnp.cumsum(means.first, axis=1)
        above = sums.pad(jnp.cumsum(means.first[:, :0:-1], axis=1)[:, ::-1], 0, 1)
        t = jnp.where(below[:2].mean(0) < 0.5, below, -above)  # T or T − 1, whichever is mostly 0

        features = sums.less_mean(self._polynomials(self.middles), mass)
        gram = einsum("fb,gb->fg", features * mass, features)
        # One ridge for all, or a polynomial that hardly varies would get a huge coefficient.
        gram += (1e-5 * jnp.diag(gram).mean() + 1e-20) * jnp.eye(DEGREE, dtype=gram.dtype)

        def fit(by_bin: Array) -> Array:
            return jnp.linalg.solve(gram, einsum("fb,b->f", features, mass * by_bin))

        spread = sums.pad(jnp.cumsum(weights * (below - above)[:2].mean(0))[:-1], 1, 0) / 2
        attribution = (lambda effect: {"rows": fit(effect)}) if self.index is None else None
        closed = ByNode(means.between, t, jnp.abs(t)), Nodes(None, weights, attribution), fit(spread)
        variances = below[:2].mean(0) * above[:2].mean(0)
        scale, twice_the_spread = self._scale(weights, variances), 2 * spread + (weights * above[:2].mean(0)).sum()
        kurtosis = (mass * (twice_the_spread / safe((weights * variances).sum()) - 1) ** 2).sum()
        # No node parts two runs that are on one atom.
        own_share = jnp.minimum(1 / 8, (1 - mass[1::2].max()) / 2) if self.index is None else 0.0
        return Closing(*closed, scale, (q_inside * inside).sum(), (q_inside * inside**2).sum(), kurtosis, own_share)

    def _scale(self, weights: Array, variances: Array) -> Array:
        """The index's denominator, over what the first batch's ranks make of it.

        That batch misjudges the mass of a rare lowest value, to which all distances are then proportional.
        """
        if self.index is not None:
            return jnp.ones((), weights.dtype)
        return (weights * variances).sum() / safe((jnp.diff(self.ranks) * variances[1::2]).sum())
