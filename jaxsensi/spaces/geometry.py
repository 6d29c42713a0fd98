"""Sums of a distance D over windows and cells, for the three kinds of distance that the indices use.

`t` holds one coordinate per row, in its last axis. Both sums return `(near, inner)`: for each row, the sum of D from
it to the other rows of its window or cell, and the sum of D over all unordered pairs in there.
"""

import abc
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import self_adjoint


class Segments(NamedTuple):
    """Consecutive cells."""

    start: Array  # (n,) the first position of each row's cell
    stop: Array  # (n,) the position after its last

    def total(self, values: Array) -> Array:
        """The sum of `values` `(..., n)` over each row's cell."""
        # The transpose of the gather would add a whole cell into one float, term by term.
        return self_adjoint(lambda each: sorting.take(sums.segment_cumsum(each, self.start), self.stop - 1), values)

    def size(self, like: Array) -> Array:
        return (self.stop - self.start).astype(like.dtype)


def window_size(n: int, h: Array, count: Array) -> Array:
    """How many of the first `count` rows lie within `h` positions of each row, itself included."""
    i = jnp.arange(n, dtype=jnp.int32)
    return jnp.minimum(i, h) + h + 1 - jnp.clip(i + (h + 1 - count), 0, h)


class Geometry(abc.ABC):
    """A distance. That is all a subclass must give; it overrides a sum where it knows a faster way."""

    widest = 64  # the largest half-width worth its cost: the general window takes 4h distances per row

    @abc.abstractmethod
    def distance(self, a: Array, b: Array) -> Array:
        """D between paired rows."""

    def window_sums(self, t: Array, h: Array, widest: int, rows: Rows) -> tuple[Array, Array]:
        """Windows reach `h` rows to each side, a traced power of two up to `widest`. The kept rows come first."""
        n, chunk, count = t.shape[-1], min(widest, 16), rows.count
        # The sums run past both ends, so that each later shift is a plain slice.
        before, reach = 2 * widest + 1, 2 * widest + chunk
        tiles = backend.tiles(before + n + widest + sums.WIDTH)
        after = math.prod(tiles) - before - n
        i = jnp.arange(-before, n + after, dtype=jnp.int32)
        # The padding is a real point, since a distance need not be defined, or precise, far from the sample.
        filler = lax.stop_gradient(t[..., :1])
        ends = (jnp.broadcast_to(filler, (*t.shape[:-1], width + reach)) for width in (before, after))
        padded = jnp.concatenate(
            [next(ends), t if rows.mask is None else jnp.where(rows.mask, t, filler), next(ends)], axis=-1
        )

        def cut(values: Array, start: Any, size: int = len(i)) -> Array:
            return lax.dynamic_slice_in_dim(values, start, size, axis=-1, allow_negative_indices=False)

        to_padding = self.distance(cut(padded, reach), jnp.broadcast_to(filler, (*t.shape[:-1], len(i))))

        def lag_sum(first: Array) -> Array:
            @jax.checkpoint
            def add(total: Array, done: Array) -> Array:
                own, start = cut(padded, reach), reach + first + done

                # Unrolled, so that the lags of a chunk fuse into one pass, and pairwise, so that no addition waits.
                def lags(low: int, size: int) -> Array:
                    if size > 1:
                        upper = lags(low + size // 2, size // 2)
                        return lags(low, size // 2) + (upper if low else (size // 2 < h).astype(t.dtype) * upper)
                    return self.distance(own, cut(padded, start + low))

                return total + lags(0, chunk).reshape(tiles)

            def step(total: Array, done: Array) -> tuple[Array, None]:
                return lax.cond(backend.threaded(done, n) < h, add, lambda total, _: total, total, done), None

            return lax.scan(step, jnp.zeros(tiles, t.dtype), chunk * sums.counters(widest // chunk))[0]

        def without_padding(total: Array, *outside: Array) -> Array:
            lags = sum(jnp.maximum(each, 0) for each in outside)
            return jnp.where((i >= 0) & (i < count), total - jnp.asarray(lags, t.dtype) * to_padding, 0)

        firsts = jnp.stack([-2 * h, -h, jnp.ones_like(h), h + 1])
        far_back, back, ahead, far_ahead = lax.map(lag_sum, firsts).reshape(4, -1)
        near = without_padding(back + ahead, h - i, i + h + 1 - count)
        # Sliding by one row, the window gains the pairs of the row that enters and loses those of the row that leaves.
        entering = without_padding(far_back + back, 2 * h - i)
        leaving = without_padding(ahead + far_ahead, i + 2 * h + 1 - count)
        start, size = before - widest, (n + widest + sums.WIDTH) // sums.WIDTH * sums.WIDTH
        change = cut(entering, start + h, size) - cut(leaving, start - h - 1, size)
        return cut(near, before, n), cut(self._slide(change, t, h, widest, count), widest, n)

    def _slide(self, change: Array, t: Array, h: Array, widest: int, count: Array) -> Array:
        """The running sum of `change`, which starts `widest` rows early.

        Its derivative is a small difference of sums over all later rows, so a long one restarts from whole windows.
        """
        offsets = np.arange(-widest, widest + 1, dtype=np.int32)
        stretch = 1 << (4 * len(offsets) ** 2).bit_length()
        if len(change) <= 16 * stretch:
            return sums.cumsum(change)
        at = np.arange(0, len(change), stretch, dtype=np.int32)[:, None] - widest - 1 + offsets
        window, inside = jnp.take(t, at, -1, mode="clip"), (at >= 0) & (at < count) & (np.abs(offsets) <= h)
        pairs = self.distance(window[..., None], window[..., None, :])
        first = jnp.where(inside[..., None] & inside[:, None], pairs, 0).sum(2).sum(1, keepdims=True) / 2
        return (first + sums.cumsum(sums.pad(change, 0, -len(change) % stretch).reshape(-1, stretch))).ravel()

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        n = t.shape[-1]

        def to_row(j: Array) -> tuple[Array, Array]:
            return jnp.where(cells.start == cells.start[j], self.distance(t, t[..., j, None]), 0), j

        near = sums.over_nodes(to_row, jnp.arange(n), jnp.ones(n, t.dtype), t.size)[0]
        return near, cells.total(near) / 2

    def inner_sum(self, t: Array) -> Array:
        """The sum of D over the unordered pairs in each of the n sets of `t` `(..., size, n)`."""
        size = t.shape[-2]
        lags = [self.distance(t, jnp.roll(t, lag, axis=-2)).sum(0) for lag in range(1, size // 2 + 1)]
        return sum(lags[:-1], lags[-1] / (2 - size % 2))  # Lag size/2 counts each pair twice.


class Squared(Geometry):
    """D = ½ (t − t')², for one test function. Its sums follow from those of t and t²."""

    widest = 1024

    def distance(self, a: Array, b: Array) -> Array:
        return (a - b) ** 2 / 2

    def window_sums(self, t: Array, h: Array, widest: int, rows: Rows) -> tuple[Array, Array]:
        t = rows.centred(t)
        size = window_size(len(t), h, rows.count).astype(t.dtype)
        first, second = (backend.stored(sums.window_sum(each, h, widest)) for each in (t, t**2))
        return (size * t**2 - 2 * t * first + second) / 2, (size * second - first**2) / 2

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        size = cells.size(t)
        square = (t - cells.total(t) / size) ** 2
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
        below = sums.segment_cumsum(t, cells.start)
        rank = (jnp.arange(1, len(t) + 1, dtype=jnp.int32) - cells.start).astype(t.dtype)
        near = ((2 * rank - cells.size(t)) * t - 2 * below + cells.total(t)) / 2
        return sorting.unsort(near, order), cells.total(near) / 2


class Orthants(Geometry):
    """D = half the volume between the boxes from 0 to t and from 0 to t', with the coordinates in the first axis."""

    def distance(self, a: Array, b: Array) -> Array:
        return (a.prod(0) + b.prod(0)) / 2 - jnp.minimum(a, b).prod(0)
