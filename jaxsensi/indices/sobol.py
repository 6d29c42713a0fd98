"""The Sobol' index."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.space import (
    Average,
    Features,
    Index,
    InOrder,
    Nodes,
    Statistic,
    float_type,
    pick_runs,
    standardise,
)
from jaxsensi.indices.tallies import Listed, Tally
from jaxsensi.kernels import backend, sorting
from jaxsensi.kernels.derivatives import safe


class Sobol(Index):
    """The share of the output's variance that an input explains: Var E[Y | X] / Var Y.

    For a vector or a curve, both variances are summed over its columns, so put the columns on one scale.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> round(float(js.given_data(x, x + noise, js.Sobol()).value), 1)
        0.5
    """

    @property
    def scale_free(self) -> bool:
        return True

    def tally(self, pilot: Array, keep: Array) -> Tally:
        return Listed(None, pilot, keep)

    def narrow(self, y: np.ndarray, axes: tuple[int, ...]) -> tuple[Index, np.ndarray]:
        return self, standardise(y, axes)[0]

    def embed(self, y: Array, keep: Array | None) -> Features:
        return _Columns(jnp.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0), keep)


class _Columns(Features):
    """Each column of the output is one test function, with weight 1."""

    def __init__(self, columns: Array, keep: Array | None) -> None:
        """`columns` is `(k, runs, n)`."""
        dtype = float_type(columns)
        self.raw = columns.astype(dtype)
        # The index depends on neither origin nor scale, so they carry no derivative.
        low, high = (jax.lax.stop_gradient(f(columns[:, :2], axis=(1, 2), keepdims=True)) for f in (jnp.min, jnp.max))
        if jnp.issubdtype(columns.dtype, jnp.integer):
            middle = low // 2 + high // 2
            moved = (jnp.maximum(columns, middle) - jnp.minimum(columns, middle)).astype(dtype)
            moved = jnp.where(columns < middle, -moved, moved)
        else:
            moved = self.raw - jnp.clip(0, low.astype(dtype), high.astype(dtype))
        # A power of two divides exactly, and keeps fourth powers from overflow and underflow.
        reach = safe(jnp.max(high.astype(dtype) / 2 - low.astype(dtype) / 2))
        scale = jnp.ldexp(jnp.ones((), dtype), jnp.frexp(reach)[1] - 1)
        self.unit, self.scale = scale**2, scale
        super().__init__(
            lambda column: column, Nodes(moved / scale, jnp.ones(len(columns), dtype)), keep, columns[0].size
        )

    def block_margins(self, pairs: list[np.ndarray], blocks: int) -> Any:
        columns, runs, n = self.nodes.z.shape
        if columns > 1 or n % blocks or self.keep is not None:
            return None
        # With the rows split first, the compiler sums each square as it makes it.
        t = self.nodes.z.reshape(runs, blocks, -1)
        between = [((pick_runs(t, a, 0) - pick_runs(t, b, 0)) ** 2).sum(-1) / 2 for a, b in map(np.transpose, pairs)]
        level = t.sum(-1)
        squares = ((t - backend.fence(level[:2].sum() / (2 * n))) ** 2).sum(-1)
        return between, (squares + squares[:2].mean()) / 2, level

    def in_order(self, order: Array) -> InOrder:
        return _ColumnInOrder(self, order) if len(self.nodes.weights) == 1 else InOrder(self, order)

    def moment(self, power: int) -> Average:
        if power == 1:
            return super().moment(1)
        return Features(self.test, self.nodes._replace(z=self.raw / self.scale), self.keep, self.size).moment(2)


class _ColumnInOrder(InOrder):
    """A single column is moved once, and all else follows from that."""

    def __init__(self, space: _Columns, order: Array) -> None:
        super().__init__(space, order)
        nodes = space.nodes._replace(z=backend.stored(sorting.take(space.nodes.z[0, 0], order))[None, None])
        self.moved = Features(space.test, nodes, space.keep, space.size)

    def sketch(self, size: int) -> Callable[[], Array]:
        return lambda: self.moved.nodes.z[0]

    def average(self, statistic: Statistic, rough: Statistic | None = None) -> Average:
        return self.moved.average(lambda geometry, t: statistic(geometry, t[0]))

    def total(self) -> Average:
        return self.moved.total()
