"""Dependence on a single input that a smoother of several has missed.

A fine pattern in one input can pass as noise among many. It then stays in the residuals, and shows once those are put
in that input's order: rows that are next to each other have residuals that are alike.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.clusters import cluster_sums, clusters_in_order
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.columns import Columns

CHECKED = 2**16  # rows, which are the first of `sorting.shuffled_rows`
LAGS = 4  # later rows that each is compared with
EVIDENT = 4  # standard errors


class ByInput(NamedTuple):
    """The m rows that are checked."""

    orders: Array  # (d, m) their order in each input, with the kept rows first
    keep: Array | None  # (m,)
    clusters: Array | None  # (m,)

    @classmethod
    def of(cls, columns: Columns) -> "ByInput":
        rows = sorting.shuffled_rows(columns.words.shape[2], columns.keep)[:CHECKED]
        keep = None if columns.keep is None else columns.keep[rows]
        orders = sorting.sort_kept(sorting.take(columns.words, rows), keep).order
        clusters = clusters_in_order(columns.clusters, rows)
        return cls(orders, keep, None if clusters is None else clusters % len(rows))  # a few may then share a number

    @jax.jit
    def missed(self, residuals: Array, inputs: Array) -> Array:
        """The most of U that one of `inputs` still explains, given the `residuals` `(k, m)` of a sketch."""
        residuals = jax.lax.stop_gradient(residuals)
        residuals = sums.masked(residuals - sums.mean(residuals, self.keep)[:, None], self.keep)
        return loops.each(lambda order: self._explained(residuals, order), self.orders[inputs]).max()

    def _explained(self, residuals: Array, order: Array) -> Array:
        """The covariance of the residuals of nearby rows in `order`, or 0 if it is not evident."""
        residuals, clusters = sorting.take(residuals, order), clusters_in_order(self.clusters, order)
        products, pairs = jnp.zeros_like(residuals[0]), jnp.zeros((), residuals.dtype)
        for lag in range(1, LAGS + 1):
            # The rows of one cluster are alike for other reasons.
            counts = jnp.ones(len(order) - lag, bool) if self.keep is None else self.keep[lag:]
            counts &= True if clusters is None else clusters[lag:] != clusters[:-lag]
            product = jnp.where(counts, (residuals[:, lag:] * residuals[:, :-lag]).sum(0), 0)
            products, pairs = products + sums.pad(product, 0, lag), pairs + counts.sum(dtype=pairs.dtype)
        noise = jnp.sqrt((cluster_sums(products, clusters) ** 2).sum())
        return jnp.where(products.sum() > EVIDENT * noise, products.sum() / safe(pairs), 0)
