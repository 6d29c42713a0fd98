"""Empirical distribution functions."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import dominance, sorting, sums


def below(columns: Array, z: Array) -> Array:
    """Whether each point of `columns` `(k, ...)` is at most `z` `(k,)` in every coordinate."""
    if len(columns) > 8:
        return (columns <= z.reshape(-1, *[1] * (columns.ndim - 1))).all(0)
    return functools.reduce(jnp.logical_and, map(jnp.less_equal, columns, z))  # fuses, where a reduction does not


def count_below(sample: Array, z: Array) -> Array:
    """How many rows of `sample` `(n, k)` are at most each row of `z` `(m, k)`."""
    n, m = len(sample), len(z)
    if sample.shape[1] == 1:
        # One stable sort of both: a node comes after the values that equal it.
        order = sorting.sort(sorting.order_words(jnp.concatenate([sample[:, 0], z[:, 0]]))).order
        return sorting.unsort(sums.cumsum((order < n).astype(jnp.int32)), order)[n:]
    if dominance.pays(n, *z.shape):
        tables = dominance.Dominance(z)
        return tables.count_below(tables.place(tables.bins(sample.T)), None)
    return sums.over_nodes(lambda z: (jnp.zeros(()), below(sample.T, z).sum(dtype=jnp.int32)), z, jnp.ones(m), n)[1]


def joint_ranks(y: np.ndarray, z: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Replace host data `y` `(runs, n, ...)` and `z` `(m, ...)` by float32 with the same order in each column."""
    z = y[0, :0] if z is None else z
    # No common dtype of 64 bits holds both a wide integer and a float.
    common = y.dtype if y.dtype == z.dtype else np.longdouble
    values = np.concatenate([y.reshape(-1, y[0, 0].size), z.reshape(-1, y[0, 0].size)], dtype=common)
    ranks = np.empty(values.shape, np.float32)
    for j, column in enumerate(values.T):
        distinct, rank = np.unique(column, return_inverse=True)
        # Past 2²⁴, whole numbers run out in float32, but its bit patterns do not.
        ranks[:, j] = rank if len(distinct) <= 2**24 else (rank + 2**23).astype(np.int32).view(np.float32)
    ranks[np.isnan(values)] = np.nan
    return ranks[: len(values) - len(z)].reshape(y.shape), ranks[len(values) - len(z) :].reshape(z.shape)
