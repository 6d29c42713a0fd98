"""Nearest neighbours in bounded memory and linear time."""

import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend, loops, sorting
from jaxsensi.kernels.sizes import shared_size

LEAF = 4096  # rows that are searched exhaustively
SET = 8  # rows of which the nearest is found first
QUERIES = 256  # rows whose distances are held at once
SHARE = 32  # a search takes this part of an accelerator's memory, so that several groups can run together


def nearest(points: Array, axes: Array, count: Array, k: int, asked: int | None = None) -> Array:
    """For each of `points` `(d, n)`, or the first few `asked`, its `k` nearest others `(k, n)` among the first `count`.

    Past `LEAF` rows, the search is approximate. The points are first halved at the medians of `axes` in turn, until
    each part is that small, and a row's neighbours come from its own part. There, each set of `SET` rows offers only
    its nearest one, which loses one to three of 32 neighbours. If only some rows ask, all must be in random order.
    """

    def pick(distances: Array, part: Array, rows: Array) -> Array:
        keys = _keys(distances)
        return part[_least(keys if points.shape[1] <= LEAF else _in_sets(keys).min(1), k) % LEAF]

    return _search(points, axes, count, pick, asked)


def _keys(distances: Array) -> Array:
    """Each distance to three digits, with its position in the last bits. So a plain minimum finds both."""
    bits = jax.lax.bitcast_convert_type(distances.astype(jnp.float32), jnp.uint32)
    return backend.stored(bits // LEAF * LEAF + jnp.arange(distances.shape[1], dtype=jnp.uint32))


def _in_sets(keys: Array) -> Array:
    return keys.reshape(len(keys), SET, -1)


def _least(keys: Array, k: int) -> Array:
    """The `k` least of each row of `keys`, in order. On a CPU, repeated minima are thrice as fast as `top_k`."""
    if backend.accelerated():
        return _least_by_top_k(keys, k)

    def one_by_one(keys: Array) -> Array:
        by_column = backend.stored(keys.T)

        def take_next(floor: Array, _: None) -> tuple[Array, Array]:
            least = floor + (by_column - floor[None]).min(0)  # the keys below the floor wrap round to the top
            return least + 1, least

        return jax.lax.scan(take_next, jnp.zeros(len(keys), keys.dtype), length=k)[1].T

    def in_two_rounds(keys: Array) -> Array:
        # The k least keys lie in the k sets with the least minima.
        sets = _in_sets(keys)
        best = one_by_one(sets.min(1)) % LEAF % sets.shape[2]
        return one_by_one(jnp.take_along_axis(sets, best[:, None], 2, mode="promise_in_bounds").reshape(len(keys), -1))

    return in_two_rounds(keys) if keys.shape[1] > LEAF // SET else one_by_one(keys)


def _least_by_top_k(keys: Array, k: int) -> Array:
    """XLA has a GPU kernel for `top_k` of a float32 matrix with rows of 1024 or more. Anything else it sorts."""

    @jax.custom_batching.custom_vmap
    def largest(values: Array) -> Array:
        # No keys are equal, and to keep equal ones in order XLA would widen them all to 64 bits.
        options: dict[str, Any] = {"is_stable": False} if jax.__version_info__ >= (0, 12) else {}
        return jax.lax.top_k(values, k, **options)[0]

    @largest.def_vmap
    def as_one_matrix(size: int, batched: Any, values: Array) -> tuple[Array, bool]:
        return largest(jax.lax.collapse(values, 0, 2)).reshape(size, -1, k), True

    # Keys are read as floats that are neither subnormal, which may count as 0, nor infinite or NaN.
    normal, huge = np.uint32(2**23), np.uint32(2**31 - 2**25)
    values = -jax.lax.bitcast_convert_type(jnp.minimum(keys, huge + keys % LEAF) + normal, jnp.float32)
    values = jnp.pad(values, [(0, 0), (0, max(1024 - keys.shape[1], 0))], constant_values=-np.inf)
    return jax.lax.bitcast_convert_type(-largest(values), jnp.uint32) - normal


def nearest_clusters(
    points: Array, axes: Array, count: Array, k: int, clusters: Array, asked: int | None = None
) -> tuple[Array, Array]:
    """As `nearest`, with one row from each of the `k` nearest other clusters. Where those run out, they come again.

    The second result `(k, n)` counts the rows of each neighbour's cluster that are just as near. It is 0 for no row.
    """

    def pick(distance: Array, part: Array, row: Array) -> Array:
        labels = clusters[part % count]
        distance = jnp.where(labels == clusters[row % count], jnp.inf, distance)
        a_round = 2 * jnp.where(distance < jnp.inf, distance, 0).max() + 1e-6

        def take_next(distance: Array, _: None) -> tuple[Array, Array]:
            best = jnp.argmin(distance)
            kin = labels == labels[best]
            as_near = kin & (distance <= distance[best] + 1e-8) & (distance < jnp.inf)
            later = jnp.where(as_near, jnp.inf, jnp.where(kin, distance + a_round, distance))
            return later, jnp.stack([part[best] % count, as_near.sum(dtype=jnp.int32)])

        return jax.lax.scan(take_next, distance, length=k)[1].T.ravel()

    found = _search(points, axes, jnp.maximum(count, 1), jax.vmap(pick, (0, None, 0)), asked)
    return found[:k], found[k:]


def _search(
    points: Array, axes: Array, count: Array, pick: Callable[[Array, Array, Array], Array], asked: int | None
) -> Array:
    """Join `pick(distances, part, rows)` over blocks of `rows`, given their distances to the rows of their `part`."""
    chex.assert_rank([points, axes, count], [2, 1, 0])
    n = points.shape[1]
    asked = asked or n
    depth = (-(-n // LEAF) - 1).bit_length()
    size = shared_size(n) if depth else n  # so that a table is cut alike, whether or not it has been filled up
    rows = jnp.arange(size + -size % (SET << depth), dtype=jnp.int32)
    # Padding and dropped rows copy kept ones, so that they spread evenly over the parts.
    points = points[:, rows % jnp.maximum(count, 1)]
    for level in range(depth):
        rows = rows.reshape(1 << level, -1)
        words = sorting.order_words(points[axes[level % len(axes)]][rows])
        rows = sorting.take(rows, sorting.sort(words, shuffle_ties=asked < n).order)
    parts = askers = rows.reshape(1 << depth, -1)
    if asked < n:  # their number in a part is binomial, and under one part in 10⁹ has more than this
        expected = asked / len(parts)
        askers = sorting.ascending(parts)[:, : math.ceil(expected + 6.5 * expected**0.5)]

    def search(part: Array, askers: Array) -> Array:
        columns = points[:, part]

        def distances_from(row: Array) -> Array:
            distance = sum((column - at) ** 2 for column, at in zip(columns, points[:, row], strict=True))
            return jnp.where((part != row) & (part < count), distance, jnp.inf)

        def of_block(rows: Array) -> Array:
            return pick(jax.vmap(distances_from)(rows), part, rows)

        blocks = -(-len(askers) // QUERIES)
        padded = jnp.resize(askers, (blocks, -(-len(askers) // (16 * blocks)) * 16))
        return loops.each(of_block, padded, share=SHARE).reshape(padded.size, -1)[: len(askers)]

    found = loops.each(search, parts, askers, share=SHARE).reshape(askers.size, -1)
    if not depth and asked == n:
        return found[:n].T
    return jnp.zeros_like(found[:asked]).at[askers.ravel()].set(found, mode="drop", unique_indices=True).T
