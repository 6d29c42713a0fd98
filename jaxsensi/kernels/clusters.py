"""Rows that come in clusters. `clusters` `(n,)` numbers each row's cluster from 0, and None means a cluster a row."""

from typing import Any

import chex
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.hashing import permute


def cluster_sums(values: Array, clusters: Array | None) -> Array:
    """The sum of `values` `(..., n)` over each cluster. There are n slots, of which the last may be empty."""
    if clusters is None:
        return values
    chex.assert_shape(clusters, values.shape[-1:])
    return jnp.zeros_like(values).at[..., clusters].add(values)


def cluster_sizes(clusters: Array, keep: Array | None, dtype: Any) -> Array:
    """The number of kept rows in each of the n slots."""
    return cluster_sums(sums.masked(jnp.ones(len(clusters), jnp.int32), keep), clusters).astype(dtype)


def renumbered(labels: Array, keep: Array | None) -> Array:
    """Number the clusters of any `labels` `(w, n)` in a pseudo-random order that depends on no label's spelling."""
    order, fresh = sorting.sort_kept(labels, keep)
    first_row = sorting.unsort(sorting.take(order, sorting.run_bounds(fresh)[0]), order)
    order, fresh = sorting.sort_kept(permute(first_row.astype(jnp.uint32) + 1)[None], keep)
    return sorting.unsort(sums.cumsum(fresh.astype(jnp.int32)) - 1, order)


def clusters_in_order(clusters: Array | None, order: Array | None) -> Array | None:
    """The clusters of rows that have been put in `order`."""
    return clusters if clusters is None or order is None else sorting.take(clusters, order)
