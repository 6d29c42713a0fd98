"""The general space, which evaluates the test function at every node."""

import copy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, loops, sums
from jaxsensi.spaces.geometry import Squared
from jaxsensi.spaces.nodes import Nodes, importance_sample_nodes
from jaxsensi.spaces.space import Average, Space, Statistic


class Features(Space):
    """Test functions at a list of nodes. They are evaluated a block of nodes at a time, and never all stored.

    Args:
        test: `test(points, z)` gives T_z `(runs, n)` of all the points, for one node z.
        points: the outputs `(..., runs, n)`, in whatever form `test` takes.
        size: about how many entries of work one node takes, if not those of `points`.
        spread: the space's `spread`, if the caller has it already.
    """

    def __init__(
        self,
        test: Callable[[Array, Any], Array],
        points: Array,
        rows: Rows,
        nodes: Nodes,
        *,
        size: int | None = None,
        spread: Average | None = None,
    ) -> None:
        self.test, self.size, self._given_spread = test, size or points.size, spread
        super().__init__(Squared(), points, rows, nodes)

    def at(self, z: Any) -> Array:
        """T_z `(runs, n)` for one node."""
        return self.test(self.points, z)

    def features(self) -> "Features":
        return self

    def over(self, rows: Rows, positions: Array | None = None) -> "Features":
        """This space, for a statistic that reads the rows at some `positions` and gives shares for the first of those.

        Its means go over `rows`, which are those first ones. A regression gains from taking many nodes together.
        """
        own = copy.copy(self)
        if positions is not None:
            own.rows = Rows(len(positions))
            own = own.in_order(positions)
        size = self.size * own.rows.n // self.rows.n
        own.rows, own.size = rows, min(size, max(size // 16, backend.LARGE // 4))
        own.spread = own.spread._replace(shares=own.spread.shares[:, : rows.n])
        return own

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return self._integrate(lambda t: (shares := statistic(self.geometry, t), self.rows.mean(shares)))

    def moment(self, power: int) -> Average:
        return self._integrate(lambda t: (t**power, self.pooled_mean(t**power)))

    def sketch(self, size: int) -> Array:
        chosen, factors = importance_sample_nodes(self.nodes.weights, self.spread.nodes, size)
        return loops.each(lambda z: self.at(z)[0], jax.tree.map(lambda z: z[chosen], self.nodes.z)) * factors[:, None]

    def _spread(self) -> Average:
        return self._given_spread or self._integrate(self._mean_distance)

    def _mean_distance(self, t: Array) -> tuple[Array, Array]:
        centre = self.pooled_mean(t)
        square = (t - centre) ** 2
        variance = self.pooled_mean(square)
        # A test function that is constant leaves the rounding of its mean behind.
        varies = jnp.where(variance < (4 * jnp.finfo(t.dtype).eps * centre) ** 2, 0, 1.0)
        return (square + variance) * (varies / 2), variance * varies

    def _integrate(self, f: Callable[[Array], tuple[Array, Array]]) -> Average:
        """`f` takes one node's test function to the rows' shares and to their mean."""
        shares, nodes = sums.over_nodes(
            lambda z: f(backend.barrier(self.at(z))), self.nodes.z, self.nodes.weights, self.size
        )
        return Average(backend.dot(nodes, self.nodes.weights), shares, nodes)


def rows_last(y: Array) -> Array:
    """Outputs `(runs, n, ...)` as points `(..., runs, n)`."""
    return jnp.moveaxis(y, (0, 1), (-2, -1))


def at_each_point(f: Callable[[Array], Array], points: Array) -> Array:
    """The numbers `(runs, n)` that `f` gives for each of `points` `(..., runs, n)`."""
    return jax.vmap(jax.vmap(f, -1), -2)(points)
