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

EVIDENT = 4  # standard errors. Chance then gives an alarm in under 1% of tables, with up to 150 inputs.
PREDICTED = 0.02  # if the others explain this share of an input, its total is too small by about as much


def kind_of_totals(table: Table) -> Any:
    """The `Kind` of the table's total indices. Rows that are too few to tell count as dependent."""
    rows = sample_rows(table.n)
    if len(rows) < 4 * len(table.names):
        return np.int32(Kind.DEPENDENT_TOTAL)
    if is_readable(table):
        return _kind([column for block in table.blocks for column in np.asarray(block)[rows].T], np)
    return _traced([block[rows] for block in jax.lax.stop_gradient(table.blocks)])


@jax.jit
def _traced(blocks: list[Any]) -> Any:
    return _kind([column for block in blocks for column in block.T], jnp)


def _kind(columns: Any, xp: Any) -> Any:
    def ranks(column: Any) -> Any:
        return sum(xp.searchsorted(xp.sort(column), column, side=side) for side in ("left", "right"))

    def standardised(values: Any) -> Any:
        values = values - values.mean(1, keepdims=True)
        return values / xp.sqrt(xp.maximum((values**2).sum(1, keepdims=True), 1e-9))

    d, n = len(columns), len(columns[0])
    u = standardised(xp.stack([ranks(column) for column in columns]) / (2 * n))
    square = standardised(n * u**2)
    bend = square - (square * u).sum(1, keepdims=True) * u
    bend = xp.where((bend**2).sum(1, keepdims=True) > 1e-3, standardised(bend), 0)  # two levels have no bend
    features = xp.concatenate([u, bend])
    correlation = (np.einsum if xp is np else einsum)("in,jn->ij", features, features)
    explained = 1 - 1 / xp.diag(xp.linalg.inv(correlation + 1e-3 * xp.eye(2 * d)))
    # By chance, k regressors explain k / n. This is Paulson's normal score of the F statistic.
    k = max(2 * d - 2, 1)
    ratio = xp.cbrt(xp.maximum(explained, 0) / (1 - explained) * (n - k - 1) / k)
    score = (ratio - 1 + 2 / (9 * k)) / xp.sqrt(2 / (9 * k) + ratio**2 * 2 / (9 * (n - k - 1)))
    dependent = ((score > EVIDENT) & (explained - k / n > PREDICTED)).any()
    return xp.where(dependent, np.int32(Kind.DEPENDENT_TOTAL), np.int32(Kind.TOTAL))
