"""Whether the inputs of a table are independent, as a sum of total indices needs if it is to bound their joint total.

Each input's rank, and its square, is regressed on those of all the others. That finds an input which many others
predict together, as with shares that add up to 1, although no pair shows it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks.excerpts import sample_rows
from jaxsensi.inference.decisions import Kind
from jaxsensi.intake.table import Table
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.sorting import ascending

EVIDENT = 4  # standard errors. Chance then gives an alarm in under 1% of tables, with up to 150 inputs.
PREDICTED = 0.02  # if the others explain this share of an input, its total is too small by about as much


def kind_of_totals(table: Table, labels: Table | None, weights: Any) -> Any:
    """The `Kind` of a table's total indices. One row stands for a cluster. Rows too few to tell count as dependent."""
    rows = sample_rows(table.n)
    if labels is not None and is_readable(labels):
        rows = rows[np.unique(np.asarray(labels.blocks[0])[rows, 0], return_index=True)[1]]
    weights = np.ones(table.n, np.float32) if weights is None else weights
    if is_readable(table, weights):
        return _kind([np.asarray(block)[rows] for block in table.blocks], np.asarray(weights)[rows], np)
    return _traced(*jax.tree.map(lambda each: jax.lax.stop_gradient(each[rows]), (table.blocks, weights)), jnp)


def _kind(blocks: list[Any], weights: Any, xp: Any) -> Any:
    weights = xp.nan_to_num(weights) / xp.maximum(xp.nansum(weights), 1e-30)

    def ranks(column: Any) -> Any:
        return sum(xp.searchsorted(ascending(column), column, side=side) for side in ("left", "right")) / len(column)

    def mean(values: Any) -> Any:
        return (values * weights).sum(1, keepdims=True)

    def standardised(values: Any) -> Any:
        """A feature that hardly varies becomes 0."""
        values = values - mean(values)
        return xp.where(mean(values**2) > 1e-6, values / xp.sqrt(mean(values**2) + 1e-12), 0)

    by_block = (jax.vmap(ranks, 1)(block) if xp is jnp else np.stack([*map(ranks, block.T)]) for block in blocks)
    u = standardised(xp.concatenate(list(by_block)))
    features = xp.concatenate([u, standardised(u**2 - mean(u**3) * u)])
    correlation = (np.einsum if xp is np else einsum)("in,jn->ij", features * weights, features)
    explained = 1 - 1 / xp.maximum(xp.diag(xp.linalg.inv(correlation + 1e-3 * xp.eye(len(features)))), 1)
    explained = xp.where(xp.diag(correlation) > 0, explained, 0)
    # By chance, k regressors explain k / n. This is Paulson's normal score of their F statistic.
    k, n = max(len(features) - 2, 1), 1 / xp.maximum((weights**2).sum(), 1e-30)
    left = xp.maximum(n - k - 1, 1)
    ratio = xp.cbrt(explained / (1 - explained) * left / k)
    score = (ratio * (1 - 2 / (9 * left)) - 1 + 2 / (9 * k)) / xp.sqrt(2 / (9 * k) + ratio**2 * 2 / (9 * left))
    dependent = ((score > EVIDENT) & (explained - k / n > PREDICTED)).any() | (n < 2 * len(features))
    return xp.where(dependent, np.int32(Kind.DEPENDENT_TOTAL), np.int32(Kind.TOTAL))


_traced = jax.jit(_kind, static_argnums=2)
