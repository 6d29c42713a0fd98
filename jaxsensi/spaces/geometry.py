"""Sums of a distance D within blocks and cells, for the three kinds of distance that the indices use.

`t` holds one coordinate per row, in its last axis. Both sums return `(near, inner)`: for each row, the sum of D from
it to the other rows of its block or cell, and the sum of D over all unordered pairs in there.
"""

import abc
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import safe, self_adjoint


class Segments(NamedTuple):
    """Consecutive cells. A row counts in every sum with its weight, and a pair with their product."""

    start: Array  # (n,) the first position of each row's cell
    stop: Array  # (n,) the position after its last
    weights: Array | None = None  # (n,)

    def weighted(self, values: Array) -> Array:
        return values if self.weights is None else values * self.weights.astype(values.dtype)

    def total(self, values: Array) -> Array:
        """The sum of `values` `(..., n)` over each row's cell."""
        # The transpose of the gather would add a whole cell into one float, term by term.
        values = self.weighted(values)
        return self_adjoint(lambda each: sorting.take(sums.segment_cumsum(each, self.start), self.stop - 1), values)

    def size(self, like: Array) -> Array:
        """The total weight of each row's cell."""
        if self.weights is None:
            return (self.stop - self.start).astype(like.dtype)
        return self.total(jnp.ones(len(self.start), like.dtype))


class EqualBlocks(NamedTuple):
    """Consecutive blocks of one length. A row counts in every sum with its weight, and a pair with their product."""

    length: Array  # () a power of two, from 4 to the width of a tile
    weights: Array  # (tiles, width) the rows stand in tiles, each of which holds one block or several

    @classmethod
    def of(cls, weights: Array, length: Array, width: int) -> "EqualBlocks":
        """For rows of these `weights` `(n,)`."""
        return cls(length, sums.pad(weights, 0, -len(weights) % width).reshape(-1, width))

    def tiled(self, values: Array) -> Array:
        """From `(k, n)` to `(k, tiles, width)`."""
        return sums.pad(values, 0, self.weights.size - values.shape[1]).reshape(len(values), *self.weights.shape)

    def total(self, values: Array) -> Array:
        """The weighted sum of `values` `(tiles, width)` over each row's block."""
        by_four = sums.group_sums(self.weights * values, 4)
        return jnp.repeat(sums.block_totals(by_four, self.length >> 2, by_four.shape[1]), 4, axis=1)


class Geometry(abc.ABC):
    """A distance. That is all a subclass must give; it overrides a sum where it knows a faster way."""

    longest_block = 64  # that is worth its cost: in general, each row takes as many distances

    @abc.abstractmethod
    def distance(self, a: Array, b: Array) -> Array:
        """D between paired rows."""

    def block_sums(self, t: Array, blocks: EqualBlocks, size: Array) -> tuple[Array, Array]:
        """`t` is `(..., tiles, width)`, and `size` is the total weight of each row's block."""
        weights, width = blocks.weights, t.shape[-1]
        together, at_once = sums.same_block(blocks.length, width).astype(weights.dtype), min(width, self.longest_block)

        @jax.checkpoint
        def add(near: Array, start: Array) -> tuple[Array, None]:
            others, weight = (lax.dynamic_slice_in_dim(each, start, at_once, -1) for each in (t, weights))
            kept = lax.dynamic_slice_in_dim(together, start, at_once)
            for j in range(at_once):  # unrolled, the distances fuse into one pass and are never stored
                near += kept[j][None] * weight[:, j, None] * self.distance(t, others[..., j, None])
            return near, None

        near = backend.stored(lax.scan(add, jnp.zeros_like(weights), at_once * sums.counters(width // at_once))[0])
        return near, blocks.total(near) / 2

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        n = t.shape[-1]

        def to_row(j: Array) -> tuple[Array, Array]:
            return jnp.where(cells.start == cells.start[j], self.distance(t, t[..., j, None]), 0), j

        near = sums.over_nodes(to_row, jnp.arange(n), cells.weighted(jnp.ones(n, t.dtype)), t.size)[0]
        return near, cells.total(near) / 2

    def inner_sum(self, t: Array) -> Array:
        """The sum of D over the unordered pairs in each of the n sets of `t` `(..., size, n)`."""
        size = t.shape[-2]
        lags = [self.distance(t, jnp.roll(t, lag, axis=-2)).sum(0) for lag in range(1, size // 2 + 1)]
        return sum(lags[:-1], lags[-1] / (2 - size % 2))  # Lag size/2 counts each pair twice.


class Squared(Geometry):
    """D = ½ (t − t')², for one test function. Its sums follow from those of t and t²."""

    longest_block = 2048

    def distance(self, a: Array, b: Array) -> Array:
        return (a - b) ** 2 / 2

    def block_sums(self, t: Array, blocks: EqualBlocks, size: Array) -> tuple[Array, Array]:
        square = (t - blocks.total(t) / safe(size)) ** 2
        scatter = blocks.total(square)
        return (size * square + scatter) / 2, size * scatter / 2

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        size = cells.size(t)
        square = (t - cells.total(t) / safe(size)) ** 2
        scatter = cells.total(square)
        return (size * square + scatter) / 2, size * scatter / 2

    def inner_sum(self, t: Array) -> Array:
        return len(t) * ((t - t.mean(0)) ** 2).sum(0) / 2


class Absolute(Geometry):
    """D = ½ |t − t'|, for all indicators of a scalar at once."""

    def distance(self, a: Array, b: Array) -> Array:
        return jnp.abs(a - b) / 2

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        words = jnp.concatenate([sorting.order_words(cells.start), sorting.order_words(lax.stop_gradient(t))])
        order = sorting.sort(words).order
        t = sorting.take(t, order)
        t -= lax.stop_gradient(sorting.take(t, (cells.start + cells.stop) // 2))
        if cells.weights is None:
            rank = (jnp.arange(1, len(t) + 1, dtype=jnp.int32) - cells.start).astype(t.dtype)
        else:
            cells = cells._replace(weights=sorting.take(cells.weights, order))
            rank = sums.segment_cumsum(cells.weighted(jnp.ones_like(t)), cells.start)
        below = sums.segment_cumsum(cells.weighted(t), cells.start)
        near = ((2 * rank - cells.size(t)) * t - 2 * below + cells.total(t)) / 2
        return sorting.unsort(near, order), cells.total(near) / 2


class Orthants(Geometry):
    """D = half the volume between the boxes from 0 to t and from 0 to t', with the coordinates in the first axis."""

    def distance(self, a: Array, b: Array) -> Array:
        return (a.prod(0) + b.prod(0)) / 2 - jnp.minimum(a, b).prod(0)
