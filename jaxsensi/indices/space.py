"""What an index offers the estimators.

An `Index` embeds a sample of outputs `(runs, n, ...)` in a `Space`, which has a distance
D(y, y') = ½ ∫ (T_z(y) − T_z(y'))² dQ(z). The first two runs, or the only one, stand for the law of Y.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.backend import dot
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.geometry import Geometry, Squared
from jaxsensi.pytree import PyTree
from jaxsensi.term import Term, centred

# From the coordinates `(..., runs, n)` of the sample to one number per row `(..., n)`. It must be linear in D.
Statistic = Callable[[Geometry, Array], Array]

# From the centred effect `(m,)` of each node on a value to the parts that an estimated Q adds to its `Term`.
Attribution = Callable[[Array], dict[str, Array]]


class Average(NamedTuple):
    """A mean over rows and over Q, with both of its margins."""

    value: Array  # (...)
    rows: Array  # (..., n) each row's share, integrated over Q
    nodes: Array  # (..., m) the mean over rows at each node


class Nodes(NamedTuple):
    """A discrete Q."""

    z: Any  # (m, ...), or a pytree of such arrays
    weights: Array  # (m,)
    attribution: Attribution | None = None  # None where Q is known
    own_share: Any = 0.0  # the most that nodes taken from a row add to the distance of its runs, on average


class Space(abc.ABC):
    """A sample, with a distance between its rows."""

    geometry: Geometry
    keep: Array | None  # (n,) the rows that count
    nodes: Nodes
    spread: Average  # E D(Y, Ỹ) = φ1 − φ2, whose `rows` `(runs, n)` are mean distances to the sample
    self_distance: Any = 0.0  # what a pair of rows adds to its own distance by being among the nodes
    unit: Any = 1.0  # D in the output's own units, over D as computed

    @abc.abstractmethod
    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        """Integrate a statistic over Q. A cheaper, noisier one with the same mean may stand in for `nodes`."""

    @abc.abstractmethod
    def moment(self, power: int) -> Average:
        """∫ T_z(y)^power dQ for power 1 or 2. `rows` is `(runs, n)`; the power 1 may be off by an affine map."""

    @abc.abstractmethod
    def features(self) -> "Features":
        """This space as a list of test functions, for smoothers that regress them. A quadrature may stand in for Q."""

    def in_order(self, order: Array) -> "InOrder":
        """This space of one run, with its rows in an `order` that has the kept ones first."""
        return InOrder(self, order)

    def between(self, pairs: np.ndarray) -> Average:
        """The distance between two runs of each row, for each of `pairs` `(p, 2)`. `rows` is `(p, n)`."""
        return self.average(lambda geometry, t: geometry.distance(*(pick_runs(t, side) for side in pairs.T)))

    def spread_by_run(self) -> Array:
        """The `rows` of `spread`, to be compared between runs. They must treat a row's own nodes as `moment` does."""
        return self.spread.rows

    def block_margins(self, pairs: list[np.ndarray], blocks: int) -> Any:
        """A short cut, if there is one, to the block sums of `between` each list of pairs, `spread` and `moment(1)`."""
        return None

    def total(self) -> Average:
        """E D(Y, Ỹ) with its influence function. A row is in both places of that mean, so it counts twice."""
        value, rows, nodes = self.spread
        return Average(value, 2 * sums.pool(rows) - value, nodes)

    def sketch(self, size: int, order: Array) -> Array:
        """At most `size` test functions `(size, n)` of the first run, in `order`. Their distance is close to D."""
        return self.features().sketch(size, order)

    @property
    def varies(self) -> Array:
        """Whether the index is defined. It is not where the spread is zero."""
        return ~(self.spread.value <= 0)

    def term(self, average: Average, order: Array | None = None) -> Term:
        """Turn the margins of a scalar's influence function into a `Term`, with what an estimated Q adds."""
        parts: dict[str, Array] = {}
        if self.nodes.attribution is not None:
            parts = self.nodes.attribution(sums.less_mean(average.nodes, self.nodes.weights))
        if order is not None and "rows" in parts:
            parts["rows"] = sorting.take(parts["rows"], order)
        return self.term_of(average.value, average.rows + parts.pop("rows", 0), **parts)

    def term_of(self, value: Array, rows: Array, **parts: Array) -> Term:
        return Term(value, centred(rows, self.keep), n=sums.count(len(rows), self.keep), **parts)

    def pooled_mean(self, values: Array) -> Array:
        """The mean of `values` `(runs, n)` under the sample's law of Y."""
        return sums.mean(values[:2], self.keep).mean(0)


class InOrder:
    """A space as a smoother sees it. Statistics take the one run `(..., n)` in `order`, and rows stay in that order.

    A standard error does not depend on the order of the rows, so they need never be put back.
    """

    def __init__(self, space: Space, order: Array) -> None:
        self.space, self.order = space, order

    def sketch(self, size: int) -> Callable[[], Array]:
        """Gives `Space.sketch`. Where that is cheap, each call makes it anew, so that it need not be stored."""
        sketch = self.space.sketch(size, self.order)
        return lambda: sketch

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        """As `Space.average`. Here `rough` may only take a row's distance to one other row."""

        def moved(f: Statistic) -> Statistic:
            return lambda geometry, t: f(geometry, sorting.take(t[..., 0, :], self.order))

        return self.space.average(moved(statistic), rough and moved(rough))

    def total(self) -> Average:
        total = self.space.total()
        return total._replace(rows=sorting.take(total.rows, self.order))

    def term(self, average: Average) -> Term:
        return self.space.term(average, self.order)


def pick_runs(t: Array, runs: np.ndarray, axis: int = -2) -> Array:
    """Some `runs` of `t`, up to broadcasting, as a slice where possible, since that fuses and a gather does not."""
    step = np.unique(np.diff(runs))
    if len(step) > 1 or step.sum() not in (0, 1):
        return jnp.take(t, runs, axis, mode="clip")
    return jax.lax.slice_in_dim(t, runs[0], runs[-1] + 1, axis=axis)


def telling_nodes(weights: Array, variances: Array, size: int) -> tuple[Array, Array]:
    """At most `size` nodes that stand for all of them, and a factor for each one's test function.

    Drawing nodes by their share of the spread finds the few that matter among many that do not.
    """
    if len(weights) <= size:
        return sums.counters(len(weights)), norm(weights)
    mass = sums.cumsum(weights * variances)
    levels = (np.arange(size, dtype=mass.dtype) + 0.5) / size
    chosen = jnp.minimum(sorting.locate(mass, levels * mass[-1]), len(weights) - 1)
    return chosen, norm(mass[-1] / size / safe(variances[chosen]))


class Features(Space):
    """The general space: a test function evaluated at each node, a block of nodes at a time."""

    geometry = Squared()

    def __init__(
        self, test: Callable[[Any], Array], nodes: Nodes, keep: Array | None, size: int, spread: Average | None = None
    ) -> None:
        """`test(z)` is `(runs, n)` for one node, and takes about `size` entries of work."""
        self.test, self.nodes, self.keep, self.size = test, nodes, keep, size
        self.spread = spread or self._integrate(self._mean_distance, self.pooled_mean)

    def _integrate(self, f: Callable[[Array], Array], over_rows: Callable[[Array], Array]) -> Average:
        def at_node(z: Any) -> tuple[Array, Array]:
            rows = f(jax.lax.optimization_barrier(self.test(z)))
            return rows, over_rows(rows)

        rows, nodes = sums.over_nodes(at_node, self.nodes.z, self.nodes.weights, self.size)
        return Average(dot(nodes, self.nodes.weights), rows, nodes)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return self._integrate(lambda t: statistic(self.geometry, t), lambda rows: sums.mean(rows, self.keep))

    def moment(self, power: int) -> Average:
        return self._integrate(lambda t: t**power, self.pooled_mean)

    def noise(self, t: Any) -> Any:
        """The variance that a row has on top of its test function's."""
        return 0 * t

    def _mean_distance(self, t: Array) -> Array:
        centre = self.pooled_mean(t)
        square = (t - centre) ** 2
        variance = self.pooled_mean(square)
        # A test function that is constant leaves the rounding of its mean behind.
        return (square + variance) * jnp.where(variance < (4 * jnp.finfo(t.dtype).eps * centre) ** 2, 0, 0.5)

    def features(self) -> "Features":
        return self

    def sketch(self, size: int, order: Array) -> Array:
        chosen, factors = telling_nodes(self.nodes.weights, self.spread.nodes, size)
        t = jax.lax.map(lambda z: self.test(z)[0], jax.tree.map(lambda z: z[chosen], self.nodes.z))
        return sorting.take(t, order) * factors[:, None]


class Index(PyTree, abc.ABC):
    """A family of test functions T_z and a measure Q on z."""

    @property
    def needs_moments(self) -> bool:
        """Whether an infinite output is a fault."""
        return True

    @property
    def scale_free(self) -> bool:
        """Whether the index is the same for a + b · y, with b > 0."""
        return False

    @property
    def ordinal(self) -> bool:
        """Whether the index is the same after any increasing map of each column."""
        return False

    @property
    def visits_host(self) -> bool:
        """Whether `on_host` has work to do."""
        return False

    def map_pairs(self, f: Callable[[Space, Array], Any], y: Array, keep: Array | None) -> Any:
        """A short cut, if there is one, to `f(space, failed)` for the first run of `y` paired with each other one.

        Here `y` `(runs, n, ...)` has not been screened.
        """
        return None

    def tally(self, pilot: Array, keep: Array) -> Any:
        """The `Tally` that streams this index, given a first batch `(runs, n, ...)`."""
        raise TypeError(
            f"This {type(self).__name__} is smoothed, or takes its nodes from the whole sample, so it cannot be "
            "streamed. Give it fixed nodes, such as js.Sampled of outputs of a separate run, or use no batches."
        )

    def narrow(self, y: np.ndarray, axes: tuple[int, ...]) -> tuple["Index", np.ndarray]:
        """Rewrite the index and 64-bit host outputs `(runs, n, ...)` so that 32 bits hold them without loss.

        One output spans `axes`, together with the runs and the rows. NaN must stay NaN. Outputs that are left as they
        are, and that 32 bits would spoil, are analysed in 64.
        """
        return self, y

    def on_host(self, y: Any, axes: tuple[int, ...]) -> tuple["Index", Any]:
        """Apply whatever part of the index JAX cannot trace."""
        return self, y

    @abc.abstractmethod
    def embed(self, y: Array, keep: Array | None) -> Space:
        """The space of the outputs `(runs, n, ...)`. They are all valid: a dropped row holds a copy of another."""


def float_type(y: Any) -> Any:
    """The dtype to compute in: that of `y`, but at least float32, or the default one for integers."""
    if jnp.issubdtype(y.dtype, jnp.floating):
        return y.dtype if y.dtype.itemsize >= 4 else jnp.dtype(jnp.float32)
    return jnp.result_type(float)


def common_type(a: Array, b: Array) -> Any:
    """The dtype in which to compare two arrays."""
    return a.dtype if a.dtype == b.dtype else max(float_type(a), float_type(b), key=lambda dtype: dtype.itemsize)


def standardise(y: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centre each column of host data `(runs, n, ...)`, and divide by a scale common to `axes`. Returns all three."""
    finite = np.isfinite(y)
    some = y[0, :: max(y.shape[1] // 1001, 1)]
    if not finite.all():
        some = np.where(finite, y, np.nan).reshape(-1, *y.shape[2:])
    # A middle value, not a mean: it is exact for integers, and an outlier does not move it.
    middle = np.maximum(np.isfinite(some).sum(0, keepdims=True) - 1, 0) // 2
    centre = np.nan_to_num(np.take_along_axis(np.sort(some, axis=0), middle, axis=0)[0])
    if y.dtype.kind in "iu":  # differences of 64-bit integers are exact modulo 2⁶⁴
        gap = (np.maximum(y, centre) - np.minimum(y, centre)).astype(np.uint64).astype(float)
        moved = np.where(y < centre, -gap, gap)
    else:
        moved = y - centre
    scale = np.abs(moved).max(axis=(0, 1, *axes), keepdims=True, where=finite, initial=0)[0, 0]
    scale = np.where(scale > 0, scale, 1)
    return (moved / scale).astype(np.float32), centre, scale
