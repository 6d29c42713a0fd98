"""The space of the Sobol' index."""

import copy
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.kernels.runs import pick_runs
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.nodes import Nodes
from jaxsensi.spaces.space import Average


class ColumnSpace(Features):
    """Each column of the output is one test function, with weight 1. So a node is a column, centred and scaled."""

    def __init__(self, columns: Array, rows: Rows, bounds: Array | None = None) -> None:
        """`columns` is `(k, runs, n)`, and `bounds` is as in `Sample`."""
        dtype = float_type(columns)
        self.raw = columns.astype(dtype)
        if bounds is None:
            bounds = jnp.stack([columns[:, :2].min((1, 2)), columns[:, :2].max((1, 2))])
        # The index depends on neither origin nor scale, so they carry no derivative.
        low, high = jax.lax.stop_gradient(bounds).reshape(2, -1, 1, 1)
        if jnp.issubdtype(columns.dtype, jnp.integer):
            middle = low // 2 + high // 2
            moved = (jnp.maximum(columns, middle) - jnp.minimum(columns, middle)).astype(dtype)
            moved = jnp.where(columns < middle, -moved, moved)
        else:
            moved = self.raw - jnp.clip(0, low.astype(dtype), high.astype(dtype))
        # A power of two has an exact inverse, and keeps fourth powers from overflow and underflow.
        reach = safe(jnp.max(high.astype(dtype) / 2 - low.astype(dtype) / 2))
        scale = jnp.ldexp(jnp.ones((), dtype), jnp.minimum(jnp.frexp(reach)[1] - 1, -jnp.finfo(dtype).minexp))
        self.unit, self.scale = scale**2, scale
        nodes = Nodes(moved * (1 / scale), jnp.ones(len(columns), dtype))
        super().__init__(lambda _, column: column, nodes.z, rows, nodes, size=columns[0].size)

    def moment(self, power: int) -> Average:
        if power == 1:
            return super().moment(1)
        uncentred = self.nodes._replace(z=self.raw / self.scale)
        return Features(self.test, self.points, self.rows, uncentred, size=self.size).moment(2)

    def block_sums(self, pairs: list[np.ndarray], shares: Any) -> Any:
        """A short cut for one column: with the rows split first, the compiler sums each square as it makes it."""
        blocks = self.rows.blocks
        if len(self.points) > 1 or not blocks or self.rows.n % blocks.number or self.rows.mask is not None:
            return super().block_sums(pairs, shares)

        t, axis = blocks.split(self.points[0]), -1
        if t.shape[-1] <= 16:  # a CPU is slow to sum along so short a last axis
            t, axis = backend.stored(t.swapaxes(1, 2)), -2

        def summed_distances(a: Array, b: Array) -> Array:
            return ((a - b) ** 2).sum(axis) / 2  # halved before the sum, the ½ would be stored once for every run

        between = [summed_distances(pick_runs(t, a, 0), pick_runs(t, b, 0)) for a, b in map(np.transpose, pairs)]
        level = t.sum(axis)
        to_mean = summed_distances(t, backend.fence(level[:2].sum() / t[:2].size))
        return between, to_mean + to_mean[:2].mean(), level

    def sketch(self, size: int) -> Array:
        return self.points[:, 0] if len(self.points) <= size else super().sketch(size)

    def in_order(self, order: Array) -> Self:
        moved = copy.copy(self)
        moved.order, moved.rows, moved.raw = order, self.rows.in_order(order), sorting.take(self.raw, order)
        moved.points = backend.stored(sorting.take(self.points, order))
        moved.nodes = self.nodes._replace(z=moved.points)
        # Computing each row's share again is quicker than fetching it.
        centres, varies = (each[:, None, None] for each in (self.moment(1).nodes, self.spread.nodes > 0))
        squares = sums.add_up(jnp.where(varies, (moved.points - centres) ** 2, 0))
        moved.spread = self.spread._replace(shares=(squares + self.spread.value) / 2)
        return moved
