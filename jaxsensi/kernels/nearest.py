"""Nearest neighbours in bounded memory and linear time."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import sorting

LEAF = 4096  # rows that are searched exhaustively
QUERIES = 256  # rows whose distances are held at once


def nearest(points: Array, axes: Array, count: Array, k: int) -> Array:
    """For each of `points` `(d, n)`, its `k` nearest others `(k, n)` among the first `count`.

    Past `LEAF` rows, the points are first halved at the medians of `axes` in turn, until each part is that small, and
    a row's neighbours come from its own part.
    """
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
            return part[jax.lax.top_k(jnp.where((part != row) & (part < count), -distance, -jnp.inf), k)[1]]

        padded = jnp.resize(part, (-(-len(part) // QUERIES), min(QUERIES, len(part))))
        return jax.lax.map(jax.vmap(of_row), padded).reshape(-1, k)[: len(part)]

    found = jax.lax.map(search, rows.reshape(1 << depth, -1)).reshape(-1, k)
    return sorting.unsort(found.T, rows.ravel())[:, :n]
