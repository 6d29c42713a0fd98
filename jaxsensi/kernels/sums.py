"""Running sums and blocked sums along the last axis."""

import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.kernels import backend

WIDTH = 32  # of the blocks of a long running sum


def pool(values: Array) -> Array:
    """The mean of the first two runs of `values` `(runs, ...)`, or the only one."""
    return values[0] if len(values) == 1 else (values[0] + values[1]) / 2


def scatter(values: Array, bins: Array, size: int) -> Array:
    """Sum `values` `(..., n)` by their `bins`, of the same shape and known to be below `size`."""
    copies, slots = _spread_out(bins, size) if jnp.issubdtype(values.dtype, jnp.floating) else (1, bins)
    totals = jnp.zeros(copies * size, values.dtype).at[slots]
    return (
        totals.add(backend.stored(values), mode="promise_in_bounds", wrap_negative_indices=False)
        .reshape(copies, size)
        .sum(0, values.dtype)
    )


def look_up(table: Array, bins: Array) -> Array:
    """`table[bins]`, whose derivative in the table is a `scatter`."""
    copies, slots = _spread_out(bins, len(table))
    return backend.stored(jnp.tile(table, copies)).at[slots].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _spread_out(bins: Array, size: int) -> tuple[int, Array]:
    """A bin adds term by term, and so loses digits. Each stretch of a long list gets its own copy of the bins."""
    n, stretch = bins.shape[-1], max(2**12, 8 * size)
    if n <= stretch:
        return 1, bins
    return -(-n // stretch), bins + divide(jnp.arange(n, dtype=jnp.int32), stretch)[0] * size


def less_mean(values: Array, weights: Array) -> Array:
    """`values` `(..., n)` less their mean under `weights` `(n,)`, which sum to 1."""
    return values - backend.dot(values, weights)[..., None]


def pad(values: Array, before: int, after: int) -> Array:
    """Add zeros at both ends of the last axis."""
    left, right = (jnp.zeros((*values.shape[:-1], width), values.dtype) for width in (before, after))
    return jnp.concatenate([left, values, right], axis=-1)  # thrice as fast as `jnp.pad` on the CPU


def cumsum(values: Array) -> Array:
    """The running sum of `values` `(..., n)`."""

    def by_products(values: Array) -> Array:
        # A product with a triangle of ones is twice as fast as the CPU's general scan, which also compiles slowly.
        *lead, n = values.shape
        blocks = pad(values, 0, -n % WIDTH).reshape(*lead, -1, WIDTH)
        sums = backend.einsum("...i,ij->...j", blocks, np.triu(np.ones((WIDTH, WIDTH), values.dtype)))
        before = segment_cumsum(pad(sums[..., :-1, -1], 1, 0))
        return backend.stored(sums + before[..., None]).reshape(*lead, -1)[..., :n]

    def scan(values: Array) -> Array:
        return jnp.cumsum(values, axis=-1, dtype=values.dtype)

    if values.shape[-1] < 2**14 or not jnp.issubdtype(values.dtype, jnp.floating):
        return scan(values)
    return backend.on_cpu(by_products, scan, values)


def segment_cumsum(values: Array, start: Array | None = None) -> Array:
    """The running sum of `values` `(..., n)` that begins again at each position's `start` `(n,)`, or never.

    It adds pairwise, so a short segment keeps its precision at the end of a long array.
    """

    def add(sums: Array, earlier: Array, reach: Array) -> Array:
        if start is None:
            return sums + earlier
        depth = jnp.arange(sums.shape[-1], dtype=jnp.int32) - pad(start, 0, sums.shape[-1] - len(start))
        return sums + jnp.where(depth >= reach, earlier, 0)

    return _doubling(add, values)


def running_max(values: Array) -> Array:
    """The running maximum of `values` `(..., n)`, which are not negative. On a CPU, `lax.cummax` compiles slowly."""
    if backend.accelerated():
        return lax.cummax(values, values.ndim - 1)
    return _doubling(lambda most, earlier, _: jnp.maximum(most, earlier), values)


def _doubling(join: Callable[[Array, Array, Array], Array], values: Array) -> Array:
    """Join `values` `(..., n)` with those 1, 2, 4, … places earlier, which are zeros before the first."""
    *lead, n = values.shape
    tiles = backend.tiles(n)
    size = math.prod(tiles)

    def double(tiled: Array, reach: Array) -> tuple[Array, None]:
        flat = tiled.reshape(*lead, size)
        earlier = lax.dynamic_slice_in_dim(pad(flat, n, 0), n - backend.threaded(reach, n), size, axis=-1)
        return join(flat, earlier, reach).reshape(tiled.shape), None

    tiled = pad(values, 0, size - n).reshape(*lead, *tiles)
    return lax.scan(jax.checkpoint(double), tiled, powers_of_two(n - 1))[0].reshape(*lead, size)[..., :n]


def counters(n: int) -> Any:
    """0, 1, … n − 1. Made by NumPy they are a constant, and by JAX one more kernel to compile."""
    return np.arange(n, dtype=np.int32)


def divide(numbers: Array, by: int) -> tuple[Array, Array]:
    """`divmod` of integers that are not negative. Handling signs takes several times as long to compile."""
    divisor = np.asarray(by, numbers.dtype)
    return lax.div(numbers, divisor), lax.rem(numbers, divisor)


def item(tree: Any, number: Any) -> Any:
    """`leaf[number]` of each leaf, for a traced `number` that is not negative."""
    return jax.tree.map(
        lambda leaf: lax.dynamic_index_in_dim(leaf, number, 0, False, allow_negative_indices=False), tree
    )


def powers_of_two(most: int) -> Any:
    """1, 2, 4, … up to `most`."""
    return 1 << counters(most.bit_length())


def group_sums(values: Array, size: int) -> Array:
    """The sums of each few consecutive `values` `(..., n)`. A CPU adds slices ten times as fast as it sums an axis."""
    values = pad(values, 0, -values.shape[-1] % size)
    return sum((values[..., j::size] for j in range(1, size)), values[..., ::size])


def add_up(values: Array) -> Array:
    """The sum along the first axis. A few slices are added as they are made, where a CPU's sum would store them."""
    return values.sum(0) if len(values) > 8 else sum(values[1:], values[0])


def piece_sums(values: Array, lengths: list[int]) -> Array:
    """The sums of consecutive pieces of `values` `(n,)`. An accelerator takes them all in one launch."""
    stops = np.cumsum(lengths, dtype=np.int32)
    if not backend.accelerated():
        return jnp.stack([piece.sum() for piece in jnp.split(values, stops[:-1])])
    position = jnp.arange(len(values), dtype=jnp.int32)[None]
    inside = (position < stops[:, None]) & (position >= (stops - np.array(lengths, np.int32))[:, None])
    return jnp.where(inside, values[None], 0).sum(1)


def same_block(length: Array, n: int) -> Array:
    """`(n, n)`: whether two positions lie in one block, for a `length` that is a power of two."""
    return (counters(n)[:, None] ^ counters(n)) < length


def block_totals(values: Array, length: Array, longest: int) -> Array:
    """The sum over each entry's block of consecutive ones. The traced `length` is a power of two, up to `longest`."""
    width = longest if longest <= 32 else 16
    tiles = values.reshape(-1, width)
    totals = backend.einsum("ti,ij->tj", tiles, same_block(length, width).astype(values.dtype))
    if longest > width:
        totals = jnp.where(
            length > width,
            block_totals(totals[:, 0], length >> width.bit_length() - 1, longest // width)[:, None],
            totals,
        )
    return backend.stored(totals).reshape(values.shape)


def weighted_sum(weights: Array, values: Array) -> Array:
    """Sum `values` `(m, ...)` with `weights` `(m,)`."""
    return weights[0] * values[0] if len(weights) == 1 else backend.einsum("z,z...->...", weights, values)


def over_nodes(f: Callable[[Any], tuple[Array, Array]], z: Any, weights: Array, size: int) -> tuple[Array, Array]:
    """Sum `f(z)[0]` over weighted nodes, and list `f(z)[1]` in a last axis, with `size` entries of work per node.

    Nodes are `vmap`ped in blocks, and the backward pass recomputes each block instead of storing it.
    """
    m = len(weights)
    chex.assert_tree_shape_prefix(z, (m,))
    alone = size >= backend.LARGE and not backend.accelerated()  # a long node keeps a CPU busy, and fits its cache
    blocks = m if alone else -(-m // max(backend.block_entries() // size, 1))
    width = -(-m // blocks)

    def block(z: Any, weights: Array) -> tuple[Array, Array]:
        if len(weights) == 1:  # axes of length 1 lead the CPU's compiler to slow loops
            summed, listed = f(jax.tree.map(lambda array: array[0], z))
            return weights[0] * summed, listed[None]
        summed, listed = jax.vmap(f)(z)
        return weighted_sum(weights, summed), listed

    def step(total: Array, nodes: tuple[Any, Array]) -> tuple[Array, Array]:
        # Tying the nodes to the total keeps an outer loop from hoisting, and so storing, every block's test functions.
        total, nodes = lax.optimization_barrier((total, nodes))
        part, listed = jax.checkpoint(block, prevent_cse=False)(*nodes)
        return total + part, listed

    def split(array: Array, mode: str) -> Array:
        padding = [(0, blocks * width - m)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode=mode).reshape(blocks, width, *array.shape[1:])

    if blocks == 1:
        total, listed = block(z, weights)
    else:
        nodes = jax.tree.map(lambda array: split(array, "edge"), z), split(weights, "constant")
        like = jax.eval_shape(block, *jax.tree.map(lambda array: array[0], nodes))[0]
        total, listed = lax.scan(step, jnp.zeros(like.shape, like.dtype), nodes)
        listed = listed.reshape(blocks * width, *listed.shape[2:])[:m]
    return total, jnp.moveaxis(listed, 0, -1)
