"""Disjoint blocks along one sorted input."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.loops import SortAhead
from jaxsensi.smoothers.base import (
    RESOLVED,
    Fit,
    Smoother,
    Weighted,
    bias_of_weights,
    one_step_within,
    weighted_one_step_within,
)
from jaxsensi.smoothers.block_length import SHORTEST, choose_blocks
from jaxsensi.smoothers.clustered_window import fit_across_clusters
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.geometry import EqualBlocks, Geometry
from jaxsensi.spaces.space import Space

LOCAL = 256  # rows over which the mean weight is taken
MANY_FITS = 256  # inputs times outputs, from which the length is chosen on 8 test functions and not up to 64


class Window(Smoother):
    """The rows are sorted by one input and cut into blocks. A row's neighbours are the others of its block.

    It is the default for one column.

    Args:
        half_width: h, a power of two. A block has 2h rows, and at least 4. By default h is chosen for each input from
            the data, up to √n. With clusters, the neighbours lie within h rows on each side, and consecutive rows of
            one cluster count as one.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=4000)
        >>> round(float(js.given_data(x, np.sin(100 * x), smoother=js.Window()).value), 2)
        1.0
    """

    static = ("half_width", "many")
    one_input = True

    def __init__(self, half_width: int | None = None) -> None:
        if half_width is not None and (half_width not in 2 ** np.arange(11) or isinstance(half_width, bool)):
            raise ValueError(f"half_width must be a power of two from 1 to 1024, or None; got {half_width!r}.")
        self.half_width = None if half_width is None else int(half_width)
        self.many = False  # whether it makes `MANY_FITS`

    def for_fits(self, count: int) -> Self:
        return self.replace(many=count >= MANY_FITS)

    @property
    def ignores_filler(self) -> bool:  # type: ignore[override]
        return self.half_width is None and not self.many

    def size(self, n: int) -> int | None:
        return max(8 * n, backend.LARGE) if self.many else None

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        def orders(inputs: Array) -> Array:
            # Tables often come sorted by the output, so ties in row order would look like dependence.
            return sorting.sort(_dropped_last(columns.words[:, inputs], rows), shuffle_ties=True).order

        inputs = members.argmax(1)
        if columns.orders is None:
            return None, SortAhead(orders, inputs, columns.words.shape[2])
        is_all = np.array_equal(inputs, np.arange(len(columns.orders)))  # picking them would copy them
        return None, columns.orders if is_all else columns.orders[inputs]

    def fit(self, shared: None, own: Array, space: Space) -> Fit:
        space, n = space.in_order(own), len(own)
        if self.half_width is not None and 2 * self.half_width >= n:
            raise ValueError(f"half_width={self.half_width} needs more than {2 * self.half_width} rows; got {n}.")
        fit = self._in_blocks(space) if space.rows.clusters is None else fit_across_clusters(space, self.half_width)
        # Where the output is nearly a function of the input, the resolution of n rows can exceed the sampling error.
        return fit._replace(per_row=1.5 * space.spread.value)

    def _in_blocks(self, space: Space) -> Fit:
        rows, n, dtype = space.rows, space.rows.n, space.spread.value.dtype
        tests = min(max(2**20 >> (n - 1).bit_length(), 4), 8 if self.many else 64)
        if self.half_width is None:
            longest, length, bias = choose_blocks(space.sketch(tests), rows, space.geometry.longest_block)
        else:
            longest = max(2 * self.half_width, SHORTEST)
            length, bias = jnp.int32(longest), jnp.zeros((), dtype)
        blocks = EqualBlocks.of(rows.weights(dtype), length, longest)
        weight = None
        if rows.weight is None:
            start = jnp.arange(blocks.weights.size, dtype=jnp.int32).reshape(-1, longest) & -length
            size = jnp.clip(rows.count - start, 0, length).astype(dtype)
            paired = size > 1
        else:
            # Only their ratios within a block count, and the squares of small ones would underflow.
            ones = jnp.ones_like(blocks.weights)
            weight = blocks.weights / safe(lax.stop_gradient(blocks.total(ones)))
            blocks = blocks._replace(weights=weight)
            size = blocks.total(ones)
            paired = size - weight > RESOLVED * size
            bias = jnp.maximum(bias, bias_of_weights(_errors(space.sketch(tests), blocks, size, paired), rows))
        relative = None if weight is None else _over_local_mean(rows, dtype)  # of the second row of a pair

        def in_block(geometry: Geometry, t: Array) -> Array:
            t = t[..., 0, :]
            tiles = _extended(t, -n % longest).reshape(*t.shape[:-1], -1, longest)
            near, inner = geometry.block_sums(tiles, blocks, size)
            if weight is None:
                shares = one_step_within(near, inner, size)
            else:
                squares = blocks.total(weight)
                squared = Weighted(geometry.block_sums(tiles, blocks._replace(weights=weight**2), squares)[0], squares)
                shares = weighted_one_step_within(near, inner, size, weight, squared)
            shares = backend.stored(shares).ravel()[:n]
            if rows.mask is not None or weight is not None or n % SHORTEST == 1:  # a row may be alone in its block
                others = rows.only(paired.ravel()[:n])
                shares = jnp.where(others.mask, shares, others.mean(shares))
            return shares - _trend(geometry, t, shares, rows, length, longest, relative)

        def next_row(geometry: Geometry, t: Array) -> Array:
            t = t[..., 0, :]  # The derivative of a split is a concatenation, which is quicker than a slice's padding.
            steps = geometry.distance(jnp.split(t, [n - 1], -1)[0], jnp.split(t, [1], -1)[1])
            steps = steps if relative is None else steps * relative[1:]
            return sums.pad(jnp.where(rows.independent_pairs(1), steps, 0), 0, 1)

        return Fit(space.average(in_block, next_row), space, floor=bias, block=length.astype(dtype))


def _over_local_mean(rows: Rows, dtype: Any) -> Array:
    """Each row's weight `(n,)` over the mean of many around it. Over that of a few, it would lean towards 1."""
    weights, counted = (
        sums.pad(each, 0, -rows.n % LOCAL).reshape(-1, LOCAL)
        for each in (rows.weights(dtype), rows.counted.astype(dtype))
    )
    return (weights * (counted.sum(1) / safe(weights.sum(1)))[:, None]).ravel()[: rows.n]


def _errors(sketch: Array, blocks: EqualBlocks, size: Array, paired: Array) -> Array:
    """Test functions `(k, n)`, less their mean over the other rows of each block."""
    from_mean = jax.vmap(lambda t: size * t - blocks.total(t))(blocks.tiled(sketch))
    return jnp.where(paired, from_mean / safe(size - blocks.weights), 0).reshape(len(sketch), -1)[:, : sketch.shape[1]]


def _dropped_last(words: Array, rows: Rows) -> Array:
    """Give the dropped rows the largest key, which spares the second sort of `Rows.sort`.

    Only a column that spans all 2³² keys has no spare one. Its two largest then tie, and stay neighbours.
    """
    if rows.mask is None:
        return words
    largest = np.uint32(2**32 - 1)
    kept = jnp.minimum(words[0] - jnp.where(rows.mask, words[0], largest).min(-1, keepdims=True), largest - 1)
    return words.at[0].set(jnp.where(rows.mask, kept, largest))


def _trend(
    geometry: Geometry, t: Array, shares: Array, rows: Rows, length: Array, longest: int, relative: Any
) -> Array:
    """Terms `(n,)` whose mean is the part of U that is due to a slope within the blocks.

    A slope adds to the distance at lag k in proportion to k (k + 1), so one longer lag shows how much it adds within a
    block. That lag grows faster than the blocks, which keeps its noise small beside theirs.
    """
    b, dtype = sums.powers_of_two(longest).astype(float), shares.dtype
    k, in_block = np.round(b * np.cbrt(b / 8)), (b + 1) * (b + 2) / 6  # the mean of k (k + 1) over a block's pairs
    by_length = k.astype(np.int32), (in_block / np.maximum(k * (k + 1) - in_block, 1)).astype(dtype)
    lag, factor = sums.item(by_length, 31 - lax.clz(length))
    pairs = rows.count - lag
    factor = jnp.where(pairs >= lag, factor * rows.size(dtype) / safe(pairs.astype(dtype)), 0)

    def later(values: Array) -> Array:
        return lax.dynamic_slice_in_dim(_extended(values, int(k[-1])), lag, rows.n, -1, allow_negative_indices=False)

    # Each pair is compared with the shares of its own two rows, as the noise may differ along the input.
    rise = geometry.distance(t, later(t)) - (shares + later(shares)) / 2
    rise = rise if relative is None else rise * later(relative)
    return jnp.where(jnp.arange(rows.n, dtype=jnp.int32) < pairs, backend.barrier(factor) * rise, 0)


def _extended(t: Array, more: int) -> Array:
    """The filler is a real point, since a distance need not be defined, or precise, far from the sample."""
    return jnp.concatenate([t, jnp.broadcast_to(lax.stop_gradient(t[..., :1]), (*t.shape[:-1], more))], axis=-1)
