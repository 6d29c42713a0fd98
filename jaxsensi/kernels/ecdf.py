"""Empirical distribution functions."""

import functools

import chex
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import dominance, sorting, sums


def below(columns: Array, z: Array) -> Array:
    """Whether each point of `columns` `(k, ...)` is at most `z` `(k,)` in every coordinate."""
    if len(columns) > 8:
        return (columns <= z.reshape(-1, *[1] * (columns.ndim - 1))).all(0)
    return functools.reduce(jnp.logical_and, map(jnp.less_equal, columns, z))  # fuses, where a reduction does not


def count_below(sample: Array, z: Array, weights: Array | None = None) -> Array:
    """How many rows of `sample` `(n, k)` are at most each row of `z` `(m, k)`, or the total of their `weights`."""
    chex.assert_shape([sample, z], (None, sample.shape[-1]))
    n, m = len(sample), len(z)
    if sample.shape[1] == 1:
        # One stable sort of both: a node comes after the values that equal it.
        order = sorting.sort(sorting.order_words(jnp.concatenate([sample[:, 0], z[:, 0]]))).order
        counts = (order < n).astype(jnp.int32) if weights is None else sorting.take(sums.pad(weights, 0, m), order)
        return sorting.unsort(sums.cumsum(counts), order)[n:]
    if weights is None and dominance.pays(n, *z.shape):
        tables = dominance.Dominance(z)
        return tables.count_below(tables.place(tables.bins(sample.T)), None)

    def count(z: Array) -> tuple[Array, Array]:
        inside = below(sample.T, z)
        return jnp.zeros(()), inside.sum(dtype=jnp.int32) if weights is None else jnp.where(inside, weights, 0).sum()

    return sums.over_nodes(count, z, jnp.ones(m), n)[1]
