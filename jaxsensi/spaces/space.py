"""A sample of outputs, with the distance of an index between its rows.

The distance is D(y, y') = ½ ∫ (T_z(y) − T_z(y'))² dQ(z), formula (1) of docs/formulas.md. A sample has one or more
runs of n rows. Its first two runs, or its only one, stand for the law of Y.
"""

import abc
import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.runs import pick_runs
from jaxsensi.spaces.geometry import Geometry
from jaxsensi.spaces.nodes import Nodes

if TYPE_CHECKING:
    from jaxsensi.spaces.features import Features

# From a geometry and the points `(..., runs, n)` to one number per row `(..., n)`. It must be linear in the distance.
Statistic = Callable[[Geometry, Array], Array]


class Average(NamedTuple):
    """A mean over rows and over Q, with both of its margins."""

    value: Array  # (...)
    shares: Array  # (..., n) each row's share, integrated over Q
    nodes: Array  # (..., m) the mean over rows at each node


class Space(abc.ABC):
    """Each output as a point, and a `Geometry` that gives D between two points.

    Where Q is known and D has a closed form, a subclass passes the geometry and the points to `__init__`, and writes
    `features`. The other methods then work as they are, and a subclass overrides one only where it knows a faster way.
    """

    order: Array | None = None  # (n,) the row of the sample at each position, once `in_order` has moved them
    ties: Array | None = None  # (n,) where each row is a node on a line, how many rows have its output
    faults: tuple[
        tuple[Array, Status], ...
    ] = ()  # each status that the index may have on this sample, and whether it does
    unit: Any = 1.0  # D in the output's own units, over D as computed

    def __init__(self, geometry: Geometry, points: Array, rows: Rows, nodes: Nodes | None = None) -> None:
        """`points` is `(..., runs, n)`. A known Q needs no `nodes`."""
        chex.assert_shape(points, (..., None, rows.n))
        self.geometry, self.points, self.rows = geometry, points, rows
        self.nodes = Nodes(None, jnp.zeros(0, points.dtype)) if nodes is None else nodes
        self.spread = self._spread()

    @abc.abstractmethod
    def features(self) -> "Features":
        """This space as a list of test functions of `self.points`. A quadrature may stand in for Q.

        The smoothers are tuned on a few of these, and those that regress take all of them as their targets.
        """

    def _spread(self) -> Average:
        """V = E D(Y, Ỹ). Its `shares` `(runs, n)` are b(y), the mean distance to the sample. This way costs n²."""

        def to_point(point: Array) -> tuple[Array, Array]:
            return self.geometry.distance(self.points, point[..., None, None]), jnp.zeros(())

        sample = self.points[..., :2, :]
        weights = self.rows.weighted(jnp.ones(sample.shape[-2:], sample.dtype)).ravel()
        pooled = jnp.moveaxis(sample.reshape(*sample.shape[:-2], -1), -1, 0)
        shares = sums.over_nodes(to_point, pooled, weights / safe(weights.sum()), self.points.size)[0]
        return Average(self.pooled_mean(shares), shares, self.nodes.weights)

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        """Integrate a statistic over Q.

        `rough` is a cheaper statistic with the same mean, which takes each row's distance to just one other row. It may
        stand in where only the effect of each node is needed.
        """
        shares = statistic(self.geometry, self.points)
        return Average(self.rows.mean(shares), shares, jnp.zeros((*shares.shape[:-1], 0), shares.dtype))

    def between(self, pairs: np.ndarray) -> Average:
        """The distance between two runs of each row, for each of `pairs` `(p, 2)`. `shares` is `(p, n)`."""
        return self.average(lambda geometry, t: geometry.distance(*(pick_runs(t, side) for side in pairs.T)))

    def block_sums(self, pairs: list[np.ndarray], shares: Any) -> Any:
        """`Rows.by_block` of `shares`: those of `between` for each list of `pairs`, of `spread` and of `moment(1)`."""
        return jax.tree.map(self.rows.by_block, shares)

    def moment(self, power: int) -> Average:
        """∫ T_z(y)^power dQ for power 1 or 2. `shares` is `(runs, n)`; the power 1 may be off by an affine map."""
        return self.features().moment(power)._replace(nodes=self.nodes.weights)

    def sketch(self, size: int) -> Array:
        """At most `size` test functions `(size, n)` of the first run, whose distance is close to D."""
        return self.features().sketch(size)

    def in_order(self, order: Array) -> Self:
        """The same space, with row `order[i]` at position i. The kept rows must come first, before and after.

        A standard error does not depend on the order of the rows, so they are put back only for a user who asks.
        """
        moved = copy.copy(self)
        moved.order, moved.points, moved.nodes = order, sorting.take(self.points, order), self.nodes.in_order(order)
        moved.rows = self.rows.in_order(order)
        moved.spread = self.spread._replace(shares=sorting.take(self.spread.shares, order))
        return moved

    def variance(self) -> Average:
        """V, with each row's part in its influence function. A row is on both sides of D, so it counts twice."""
        value, shares, nodes = self.spread
        return Average(value, 2 * sums.pool(shares) - value, nodes)

    def kurtosis(self) -> Array:
        """How unevenly the rows carry V: 3 for a normal output, and 1/p for an event of probability p."""
        value, shares, _ = jax.lax.stop_gradient(self.spread)
        return self.pooled_mean(self.rows.scaled((2 * shares[:2] / safe(value) - 1) ** 2)) / self.rows.typical_weight(
            value.dtype
        )

    def pooled_mean(self, values: Array) -> Array:
        """The mean of `values` `(runs, n)` under the sample's law of Y."""
        return self.rows.mean(values[:2]).mean(0)
