"""The warning for a status, with the remedy that fits the data at hand."""

from typing import Any

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks.base import Data
from jaxsensi.estimators.few_rows import AMPLE_DOF, LEAST_CARRIERS
from jaxsensi.inference.status import Status
from jaxsensi.spaces.index import needs_moments

_NO_EVENT = "No run had the event, or every run did, so the output is constant. For a probability p, use 50 / p rows."
_FLOAT32 = " If float32 has rounded its variation away, subtract its offset in the model, or turn on jax_enable_x64."
_UNEVEN = (
    "A few rows carry the weights or the output's variance, so the interval cannot be trusted. With these weights, the "
    "{1:,} rows are worth {0:,.0f}. Add rows, or draw them from a law that is closer to the one that the weights give."
)
_HEAVY_TAIL = " For a heavy tail, js.CramerVonMises() or the output's logarithm needs far fewer."


def message(status: Status, results: list[Any], data: Data) -> str:
    """For the `results` that have the status. A stream's `data` have no runs."""
    values = (
        np.unique(data.runs)
        if data.runs is not None and is_readable(data.runs) and status in (Status.CONSTANT, Status.FEW_ROWS)
        else None
    )
    if status == Status.CONSTANT:
        return _NO_EVENT if values is not None and values.tolist() in ([0], [1]) else status.message + _FLOAT32
    if status != Status.FEW_ROWS:
        return status.message
    if data.weights is not None and is_readable(data.weights):
        weights = np.nan_to_num(np.asarray(data.weights, float))
        return _UNEVEN.format(np.min(weights.sum(-1) ** 2 / (weights**2).sum(-1)), weights.shape[-1])
    # The degrees of freedom count the rows that carry the output. Twice the least number leaves room for chance.
    share = max(np.max(np.where(np.asarray(each.status) == status, each.inverse_dof, 0)) for each in results)
    rows = 2 * LEAST_CARRIERS * (share + 1 / AMPLE_DOF) * int(results[0].n)
    amount = f"{'at least' if share >= 0.5 else 'about'} {float(f'{rows:.2g}'):,.0f}"
    has_tail = values is not None and np.count_nonzero(values == values) > 2 and needs_moments(data.request.index)
    return status.message.replace("Add rows.", f"Use {amount} rows.") + _HEAVY_TAIL * bool(has_tail)
