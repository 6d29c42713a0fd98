"""Dependence on a single input that a smoother of several has missed.

A fine pattern in one input can pass as noise among many. It then stays in the residuals, and shows once those are put
in that input's order: rows that are next to each other have residuals that are alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.columns import Columns

CHECKED = 2**16  # rows, which are the first of `Rows.shuffled`
LAGS = 4  # later rows that each is compared with
EVIDENT = 4  # standard errors


class ByInput(NamedTuple):
    """The m rows that are checked."""

    orders: Array  # (d, m) their order in each input, with the kept rows first
    rows: Rows

    @classmethod
    def of(cls, columns: Columns, rows: Rows) -> "ByInput":
        chosen = rows.shuffled()[:CHECKED]
        rows = rows.pick(chosen)
        return cls(rows.sort(sorting.take(columns.words, chosen)).order, rows)

    @jax.jit
    def missed(self, residuals: Array, inputs: Array) -> Array:
        """The most of U that one of `inputs` still explains, given the `residuals` `(k, m)` of a sketch."""
        residuals = jax.lax.stop_gradient(self.rows.centred(residuals))
        return loops.each(lambda order: self._explained(residuals, order), self.orders[inputs]).max()

    def _explained(self, residuals: Array, order: Array) -> Array:
        """The covariance of the residuals of nearby rows in `order`, or 0 if it is not evident."""
        residuals, rows = sorting.take(residuals, order), self.rows.in_order(order)
        weights = jax.lax.stop_gradient(rows.weights(residuals.dtype))
        products, pairs = jnp.zeros_like(residuals[0]), jnp.zeros((), residuals.dtype)
        for lag in range(1, LAGS + 1):
            both = jnp.where(rows.independent_pairs(lag), weights[lag:] * weights[:-lag], 0)
            product = both * (residuals[:, lag:] * residuals[:, :-lag]).sum(0)
            products, pairs = products + sums.pad(product, 0, lag), pairs + both.sum()
        chance = rows.replace(weight=None).error_of_total(products)
        return jnp.where(products.sum() > EVIDENT * chance, products.sum() / safe(pairs), 0)
