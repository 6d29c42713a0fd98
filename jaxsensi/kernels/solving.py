"""Linear systems."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve, solve_triangular

from jaxsensi.kernels import backend, sums


def cholesky(matrix: Array) -> Array:
    """The lower Cholesky factor. LAPACK stores columns, so it takes the transpose without a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def inverse_cholesky(matrix: Array) -> Array:
    return solve_triangular(cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def solve_positive(matrix: Array, right: Array) -> Array:
    """matrix⁻¹ right, for a positive definite `matrix` `(k, k)`. For any other it is NaN.

    On a CPU a small one takes Gauss-Jordan elimination: LAPACK is slower to import than most analyses are to run.
    """
    if not len(matrix):
        return right
    if len(matrix) > 16 or backend.accelerated():
        return solve(matrix, right, assume_a="pos")

    def eliminate(table: Array, j: Array) -> tuple[Array, None]:
        column = sums.item(table.T, j)
        pivot = sums.item(column, j)
        row = sums.item(table, j)[None] / jnp.where(pivot > 0, pivot, jnp.nan)
        return jnp.where(rows[:, None] == j, row, table - column[:, None] * row), None

    rows = sums.counters(len(matrix))
    table = jax.lax.scan(eliminate, jnp.hstack([matrix, right]), rows)[0]
    return table[:, len(matrix) :]
