"""Sums over the nodes that lie above a point in every coordinate, by table look-up instead of m comparisons.

Each coordinate cuts the nodes into slabs of equal size. The nodes that are in a higher slab than the point, in every
coordinate, are one entry of a cumulated grid. Any other node above the point shares a slab with it. The nodes of that
slab that count form a bit mask, and each byte of the mask is one entry of a table of the sums over 8 nodes.
"""

from functools import reduce
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend, loops, sorting, sums
from jaxsensi.kernels.backend import einsum

GRID = 2**18  # cells
_BITS = (np.arange(256) >> np.arange(8)[:, None]) & 1


def pays(n: int, m: int, k: int) -> bool:
    """Whether the tables beat comparing n points with m nodes in k coordinates. They grow as k² m²."""
    return 2 <= k <= 4 and 256 < m <= 8192 and n >= 4096


class Places(NamedTuple):
    masks: Array  # (k * words, n) uint32, of the slab in each coordinate
    slabs: Array  # (k, n)
    cells: Array  # (n,) of the grid


class Weights(NamedTuple):
    by_byte: Array  # (k * words, 4 * 256 * slabs) the sum over the nodes that a byte of a mask picks
    by_cell: Array  # the sum over the nodes from each cell of the grid upwards


class Dominance:
    """The tables for nodes `z` `(m, k)`."""

    def __init__(self, z: Array) -> None:
        chex.assert_rank(z, 2)
        self.m, k = z.shape
        self.width = 32 * -(-self.m // (32 * round(GRID ** (1 / k))))
        self.slabs = -(-self.m // self.width)
        order = sorting.sort(sorting.order_words(z.T)).order
        self.ascending = sorting.take(z.T, order)
        # Padding nodes have weight 0, and come last.
        extra = jnp.broadcast_to(
            jnp.arange(self.m, self.slabs * self.width, dtype=jnp.int32), (k, -self.m % self.width)
        )
        self.order = jnp.concatenate([order, extra], axis=1)
        self.ranks = jax.vmap(lambda order: sorting.unsort(jnp.arange(len(order), dtype=jnp.int32), order))(self.order)
        self.grid = (self.slabs + 1,) * k
        self.cells = self._cell(sums.divide(self.ranks, self.width)[0])
        self.masks = self._masks()

    def _cell(self, slabs: Array) -> Array:
        return reduce(lambda cell, slab: cell * (self.slabs + 1) + slab, slabs)

    def _masks(self) -> Array:
        """Which of a word's 32 nodes, in the order of a, have at least some rank in the j-th other coordinate.

        It is `(width, slabs + 1, k * (k - 1) * words)`: the rank within its slab, that slab, and (a, j, word).
        """
        k, size = self.order.shape
        pairs = np.array([(a, b) for a in range(k) for b in range(k) if b != a])
        place = sorting.take(self.ranks[pairs[:, 0]], self.order[pairs[:, 1]])  # in a, of the nodes in the order of b
        columns = len(pairs) * size // 32
        slab, pair = sums.counters(size) // self.width, sums.counters(len(pairs))[:, None]
        word, bit = sums.divide(place, 32)
        entries, bits = slab * columns + pair * (size // 32) + word, np.uint32(1) << bit.astype(jnp.uint32)
        within = sums.scatter(bits, entries, (self.slabs + 1) * columns).reshape(-1, columns)
        higher = jax.lax.scan(lambda total, each: (total + each, total), 0 * within[0], within, reverse=True)[1]

        def add(masks: Array, nodes: list[Array]) -> tuple[Array, Array]:
            return (masks.at[nodes[0]].add(nodes[1], mode="promise_in_bounds", wrap_negative_indices=False),) * 2

        by_rank = [each.reshape(-1, self.width).T for each in (entries, bits)]
        return jax.lax.scan(add, higher.ravel(), by_rank, reverse=True)[1].reshape(self.width, -1, columns)

    def bins(self, columns: Array) -> Array:
        """How many nodes lie below each of the points `(k, ...)`, in each coordinate."""
        return loops.each(lambda pair: sorting.locate(*pair), (self.ascending, columns))

    def place(self, bins: Array) -> Places:
        """Where to look up the nodes above each point, from its `bins` `(k, n)`."""
        chex.assert_shape(bins, (len(self.order), None))
        k, words = len(bins), self.width // 32
        whole, rest = sums.divide(bins, self.width)
        slab, rows = jnp.minimum(whole, self.slabs - 1), rest * (self.slabs + 1) + whole

        def mask_of(number: Array) -> Array:
            a, word = sums.divide(backend.threaded(number, bins.size), words)
            word += sums.item(slab, a) * words
            below = jnp.clip(sums.item(bins, a) - 32 * word, 0, 32).astype(jnp.uint32)
            mask = jnp.where(below == 32, 0, ~jnp.uint32(0) << below)
            for j in range(k - 1):
                # A node that shares several slabs with the point counts under the first of them.
                b = j + (j >= a).astype(jnp.int32)
                row = jnp.where(b < a, sums.item(slab, b) + 1, sums.item(rows, b))
                column = (a * (k - 1) + j) * self.slabs * words + word
                mask &= sorting.read(self.masks.ravel(), row * self.masks.shape[2] + column)
            return backend.stored(mask)

        masks = loops.each(mask_of, sums.counters(k * words))
        return Places(masks, slab, self._cell(slab + 1))

    def _entries(self, places: Places, word: Array, byte: Any) -> Array:
        """The entries of a byte of one word of the masks, in a table `(256, slabs)`.

        The slab varies fastest, or the commonest entries would all compete for one line of the cache.
        """
        mask, slab = sums.item(places.masks, word), sums.item(places.slabs, sums.divide(word, self.width // 32)[0])
        return (mask >> jnp.asarray(8 * byte, jnp.uint32) & 255).astype(jnp.int32) * self.slabs + slab

    def tabulate(self, weights: Array) -> Weights:
        """The tables for `weights` `(m,)` on the nodes."""
        weights = sums.pad(weights, 0, -self.m % self.width)
        grid = self._cumulate(jnp.zeros(np.prod(self.grid), weights.dtype).at[self.cells].add(weights), reverse=True)
        by_bit = weights[self.order].reshape(len(self.order), self.slabs, -1, 8).transpose(0, 2, 3, 1)
        by_byte = einsum("bv,gbs->gvs", _BITS.astype(weights.dtype), by_bit.reshape(-1, 8, self.slabs))
        return Weights(by_byte.reshape(-1, 4 * 256 * self.slabs), grid)

    def weight_above(self, places: Places, weights: Weights) -> Array:
        """For each point, the weight of the nodes above it."""

        def add(total: Array, item: tuple[Array, Array]) -> tuple[Array, None]:
            word = backend.threaded(item[0], len(total))
            entries = (256 * self.slabs * byte + self._entries(places, word, byte) for byte in range(4))
            return sum((sorting.read(item[1], each) for each in entries), total), None

        words = sums.counters(len(places.masks)), weights.by_byte
        return jax.lax.scan(add, sorting.read(weights.by_cell, places.cells), words)[0]

    def count_below(self, places: Places, mask: Array | None) -> Array:
        """For each node, how many of the points within `mask` lie below it. This is the transpose of `weight_above`."""

        def histogram(entries: Array, size: Any) -> Array:
            ones = jnp.ones_like(entries) if mask is None else mask.astype(jnp.int32)
            return sums.scatter(ones, entries, size)

        def by_bit(byte: Array) -> Array:
            counts = histogram(self._entries(places, *sums.divide(byte, 4)), 256 * self.slabs)
            return (counts.reshape(256, -1) * _BITS.astype(np.int32)[..., None]).sum(1, dtype=jnp.int32)

        by_slab = loops.each(by_bit, sums.counters(4 * len(places.masks)))
        in_order = by_slab.reshape(len(self.order), self.width, self.slabs).swapaxes(1, 2).reshape(self.order.shape)
        exact = jnp.float32 if len(places.cells) <= 2**24 else jnp.int32  # floats multiply faster
        grid = self._cumulate(histogram(places.cells, np.prod(self.grid)).astype(exact), reverse=False)
        counts = sorting.take(in_order, self.ranks).sum(0, dtype=jnp.int32) + grid[self.cells].astype(jnp.int32)
        return counts[: self.m]

    def _cumulate(self, grid: Array, *, reverse: bool) -> Array:
        side = self.slabs + 1
        triangle = np.tri(side, dtype=grid.dtype)
        for _ in self.grid:  # each product sums along the first axis, and makes it the last
            grid = einsum("ir,ij->rj", grid.reshape(side, -1), triangle if reverse else triangle.T)
        return grid.ravel()
