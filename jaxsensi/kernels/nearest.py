"""Nearest neighbours in bounded memory and linear time."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import loops, sorting

LEAF = 4096  # rows that are searched exhaustively
QUERIES = 256  # rows whose distances are held at once


def nearest(points: Array, axes: Array, count: Array, k: int) -> Array:
    """For each of `points` `(d, n)`, its `k` nearest others `(k, n)` among the first `count`.

    Past `LEAF` rows, the points are first halved at the medians of `axes` in turn, until each part is that small, and
    a row's neighbours come from its own part.
    """
    return _search(points, axes, count, lambda distance, part, row: part[jax.lax.top_k(-distance, k)[1]])


def nearest_clusters(points: Array, axes: Array, count: Array, k: int, clusters: Array) -> tuple[Array, Array]:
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

    found = _search(points, axes, jnp.maximum(count, 1), pick)
    return found[:k], found[k:]


def _search(points: Array, axes: Array, count: Array, pick: Callable[[Array, Array, Array], Array]) -> Array:
    """Stack `pick(distances, part, row)` over the rows, where `part` lists the rows that the distances are to."""
    chex.assert_rank([points, axes, count], [2, 1, 0])
    n = points.shape[1]
    depth = (-(-n // LEAF) - 1).bit_length()
    rows = jnp.arange(-(-n >> depth) << depth, dtype=jnp.int32)
    # Padding and dropped rows copy kept ones, so that they spread evenly over the parts.
    points = points[:, rows % jnp.maximum(count, 1)]
    for level in range(depth):
        rows = rows.reshape(1 << level, -1)
        words = sorting.order_words(points[axes[level % len(axes)]][rows])
        rows = sorting.take(rows, sorting.sort(words).order)

    def search(part: Array) -> Array:
        columns = points[:, part]

        def of_row(row: Array) -> Array:
            distance = sum((column - at) ** 2 for column, at in zip(columns, points[:, row], strict=True))
            return pick(jnp.where((part != row) & (part < count), distance, jnp.inf), part, row)

        padded = jnp.resize(part, (-(-len(part) // QUERIES), min(QUERIES, len(part))))
        return loops.each(jax.vmap(of_row), padded).reshape(padded.size, -1)[: len(part)]

    found = loops.each(search, rows.reshape(1 << depth, -1)).reshape(rows.size, -1)
    return sorting.unsort(found.T, rows.ravel())[:, :n]
