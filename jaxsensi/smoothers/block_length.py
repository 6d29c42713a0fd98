"""How many consecutive rows a block along one input may hold.

Take the means of the test functions over groups of g rows. Where E[T | X] is linear over three such groups, their
second difference is noise, whose energy per row is the same for every g. The first g where it is clearly more shows
curvature that a block would smooth away, and the length is a quarter of that g.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, sums
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.spaces.geometry import EqualBlocks

SHORTEST = 4  # rows. In a block of two, the rows' shares would be equal, and so hide their variance.
STRETCH = 4  # how many times as long the longest block may be where the rows have weights


def longest_length(n: int) -> int:
    """The power of two between √n and 2 √n."""
    return max(1 << (n.bit_length() + 1) // 2, SHORTEST)


def choose_blocks(sketch: Array, rows: Rows, limit: int) -> tuple[int, Array, Array]:
    """The longest that the blocks may be, their length, and its likely bias in E D(Y, Y').

    `sketch` `(k, n)` has test functions in the input's order. Blocks of equal weights have at most `limit` rows.
    """
    longest = min(longest_length(rows.n), limit)
    if rows.weight is None:
        return longest, *choose_length(sketch, rows, longest)
    # Uneven weights make a block worth fewer rows, so it is longer by as much.
    sketch, rows = jax.lax.stop_gradient((sketch, rows))
    unevenness = jnp.maximum(rows.typical_weight(sketch.dtype), 1)
    stretch = 1 << jnp.minimum(jnp.round(jnp.log2(unevenness)).astype(jnp.int32), 16)
    # To first order, a weighted mean is the plain mean of these.
    wide = EqualBlocks.of(rows.weights(sketch.dtype), longest * jnp.minimum(stretch, STRETCH), longest * STRETCH)
    sketch, totals = rows.centred(sketch), wide.total(jnp.ones_like(wide.weights)).ravel()[: rows.n]
    around = jax.vmap(wide.total)(wide.tiled(sketch)).reshape(len(sketch), -1)[:, : rows.n] / safe(totals)
    linearised = jnp.minimum(totals, 1) * around + rows.scaled(sketch - around)  # a block of no weight shows nothing
    length, bias = choose_length(
        linearised, rows.replace(weight=None), longest * STRETCH, unevenness, SHORTEST * stretch, wide.length
    )
    return longest * STRETCH, length, bias / unevenness


def choose_length(
    sketch: Array, rows: Rows, longest: int, unevenness: Any = 1.0, least: Any = None, most: Any = None
) -> tuple[Array, Array]:
    """The length and its likely bias, where `unevenness` rows are worth one. `least` and `most` are traced limits."""
    t, count, size = jax.lax.stop_gradient(sketch), rows.count, rows.size(sketch.dtype) / unevenness
    step = 1 if rows.n <= 2**13 else SHORTEST  # a long table measures the noise on some of its rows
    first, middle, last = (t[:, j : rows.n - 2 + j : step] for j in range(3))
    triples = rows.pick(slice(2, None, step))
    bends = triples.masked(middle - (first + last) / 2)
    baseline = backend.fence(bends**2).sum() / 1.5 / triples.size(t.dtype)
    products = gram(bends[:, :2048]) if len(t) > 1 else jnp.ones((1, 1), t.dtype)
    concentration = ((products / safe(jnp.trace(products))) ** 2).sum()  # less than 1 if noise averages out

    sizes = SHORTEST * sums.powers_of_two(2 * longest // SHORTEST)
    excess = _energies(rows.masked(t), count, sizes) - baseline
    # Neighbouring second differences are correlated, which gives the mean of m squares the variance 3.9 / m.
    # The last term keeps a chance pattern in a short table from shortening the blocks, which would then fit it.
    allowed = 0.15 + 2 * jnp.sqrt(3.9 * concentration * sizes.astype(t.dtype) / size) + 12 / jnp.sqrt(size)
    curved = (excess > allowed * baseline) | (3 * sizes > count)
    reach = (
        count if most is None else jnp.round(jnp.minimum(count.astype(t.dtype) * unevenness, 2.0**30)).astype(jnp.int32)
    )
    curved |= (sizes // 4) ** 2 > reach
    length = jnp.where(curved, np.maximum(sizes // 4, SHORTEST), longest).min()
    length = length if most is None else jnp.clip(length, least, most)
    # A step of height Δ has an excess of about (Δ g)² / 4n, and moves U by up to Δ² · length / 3n. Where even the
    # shortest blocks are too long, most of the larger size's excess is curvature that they do follow.
    own, next_up = jnp.maximum(excess, 0) * 0.6, jnp.minimum(excess, allowed * baseline) / 3
    bias = jnp.where(sizes == length, own, jnp.where(sizes == 2 * length, next_up, 0)).max()
    return length, bias / length.astype(t.dtype)


def _energies(t: Array, count: Array, sizes: np.ndarray) -> Array:
    """For groups of each of `sizes`, the mean square of their means' second differences, in units of a row's noise."""
    totals = [sums.group_sums(t, SHORTEST)]
    for _ in sizes[1:]:
        totals.append(sums.group_sums(totals[-1], 2))
    # The groups of all sizes stand in one list. The last of a size may be short.
    lengths, empty = [each.shape[1] for each in totals], jnp.zeros((len(t), 1), t.dtype)
    size = jnp.concatenate([jnp.full(m, each, jnp.int32) for each, m in zip(sizes, lengths, strict=True)])
    place = jnp.concatenate([jnp.arange(m, dtype=jnp.int32) for m in lengths])
    held, in_next = (jnp.clip(count - each * size, 0, size).astype(t.dtype) for each in (place, place + 1))
    means = backend.stored(jnp.concatenate([empty, *totals, empty], 1) / safe(sums.pad(held, 1, 1)))
    # At an end a group has one neighbour, so a steep slope there counts as well.
    before, after = ((place > 0) & (held > 0)).astype(t.dtype), (in_next > 0).astype(t.dtype)
    bends = after * (means[:, 2:] - means[:, 1:-1]) - before * (means[:, 1:-1] - means[:, :-2])
    variance = (before + after) ** 2 / safe(held) + before / size.astype(t.dtype) + after / safe(in_next)
    squares = sums.add_up(bends**2) / safe(variance)
    return sums.piece_sums(squares, lengths) / safe(((count + sizes - 1) // sizes).astype(t.dtype))
