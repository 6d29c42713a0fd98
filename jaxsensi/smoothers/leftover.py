"""Dependence on its inputs that a smoother of several has missed.

A fine pattern can pass as noise. It then stays in the residuals, and shows once those are put in an order that keeps
nearby rows together: rows that are next to each other have residuals that are alike. The orders are that of each input,
and one that goes through all of them at once. None depends on what the smoother has learnt.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.smoothers.columns import Columns

CHECKED = 2**16  # rows, the first of `Rows.shuffled`. `Ridge` fits just these, at about 3 kB each.
LAGS = 4  # later rows that each is compared with
EVIDENT = 4  # standard errors


class ByInput(NamedTuple):
    """The m rows that are checked."""

    orders: Array  # (d, m) their order in each input, with the kept rows first
    places: Array  # (d, m) uint32: the share of the rows that are below each, as a binary fraction
    rows: Rows

    @classmethod
    def of(cls, columns: Columns, rows: Rows) -> "ByInput":
        chosen = rows.shuffled()[:CHECKED]
        rows = rows.pick(chosen)
        orders, fresh = rows.sort(sorting.take(columns.words, chosen))
        below = sums.running_max(jnp.where(fresh, sums.counters(rows.n), 0)).astype(jnp.uint32)
        one_row = np.uint32(2**32 - 1) // jnp.maximum(rows.count, 1).astype(jnp.uint32)
        return cls(orders, jax.vmap(sorting.unsort)(below * one_row, orders), rows)

    @jax.jit
    def missed(self, residuals: Array, inputs: Array) -> Array:
        """The most of U that one of `inputs` or all still explain, given the `residuals` `(k, m)` of a sketch.

        `inputs` is one of `member_lists`.
        """
        residuals, orders = jax.lax.stop_gradient(self.rows.centred(residuals)), self.orders[inputs]
        if len(inputs) > 1:
            orders = jnp.concatenate([orders, self._z_order(inputs)[None]])
        return loops.each(lambda order: self._explained(residuals, order), orders).max()

    def _z_order(self, inputs: Array) -> Array:
        """The order from halving the rows along each of `inputs` in turn, then the halves likewise, and so on."""
        cuts, size = np.arange(32, dtype=np.uint32), inputs.argmax().astype(jnp.uint32) + 1  # the rest are repeats
        sides = (self.places[inputs[cuts % size]] << (cuts // size)[:, None]) >> 31
        return self.rows.sort((sides << cuts[::-1, None]).sum(0, dtype=jnp.uint32)[None]).order

    def _explained(self, residuals: Array, order: Array) -> Array:
        """The covariance of the residuals of nearby rows in `order`, or 0 if it is not evident.

        A weak pattern needs all the lags to show, and a fine one shows only at the first.
        """
        residuals, rows = sorting.take(residuals, order), self.rows.in_order(order)
        weights = jax.lax.stop_gradient(rows.weights(residuals.dtype))
        by_lag, pairs = [], []
        for lag in range(1, LAGS + 1):
            both = jnp.where(rows.independent_pairs(lag), weights[lag:] * weights[:-lag], 0)
            by_lag.append(sums.pad(both * (residuals[:, lag:] * residuals[:, :-lag]).sum(0), 0, lag))
            pairs.append(both.sum())
        products = jnp.stack([by_lag[0], sum(by_lag)])
        if rows.clusters is None:  # each product is uncorrelated with the others, so a few rows can show a pattern
            chance = norm(jnp.stack([by_lag[0] ** 2, sum(each**2 for each in by_lag)]).sum(1))
        else:
            chance = jax.vmap(rows.replace(weight=None).error_of_total)(products)
        covariance = products.sum(1) / safe(jnp.stack([pairs[0], sum(pairs)]))
        return jnp.where(products.sum(1) > EVIDENT * chance, covariance, 0).max()
