"""Indices from pairs of runs."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsensi.api.call import call
from jaxsensi.api.ending import conclude
from jaxsensi.base.settings import unchecked
from jaxsensi.checks.base import Data, Finding
from jaxsensi.checks.suites import check_data
from jaxsensi.estimators.pick_freeze import LEAST_ROWS, estimate_pairs
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status
from jaxsensi.intake import arrays, devices, outputs
from jaxsensi.intake.labels import check_aligned, output_labels
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import pair_runs
from jaxsensi.intake.weights import as_row_weights
from jaxsensi.spaces.index import Index


def pick_freeze(
    y: Any,
    y_frozen: Any,
    index: Index = DEFAULT,
    *,
    names: Iterable[str] | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    weights: Any = None,
) -> Estimate:
    """Estimate an index from pairs of runs that share an input and are otherwise independent.

    Args:
        y: `(n,)`, or `(n, ...)` for a vector, a curve or a point of a metric space per row.
        y_frozen: the second run of each pair, shaped as `y`. For several inputs, one more leading axis, or a dict.
        index: what to measure.
        names: one per input.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: for rows with NaN, or infinity if the index needs moments: "raise", "omit" or "propagate".
        weights: the sampling weight of each pair, `(n,)`, or `(inputs, n)` where each input's pairs have their own.

    Returns:
        An `Estimate` whose value is `()` or `(inputs,)`.

    Example:
        >>> x, w, w_again = np.random.default_rng(0).normal(size=(3, 10_000))
        >>> round(float(js.pick_freeze(x + w, x + w_again).value), 1)
        0.5
    """
    return analyze_pairs(y, y_frozen, names, weights, Request(index, per_output, nan_policy))


@unchecked()
@devices.on_any_mesh
def analyze_pairs(y: Any, y_frozen: Any, names: Any, weights: Any, request: Request) -> Any:
    check_aligned(y, weights if np.ndim(weights) == 1 else None)
    runs, names = pair_runs(y, y_frozen, names)
    arrays.check_rows(runs[0].shape[1], LEAST_ROWS, "y")
    request = request.for_outputs(runs[0], y)
    shape = sum(map(len, runs[1:])), runs[0].shape[1]
    weights, faulty = as_row_weights(weights, shape, omit=request.nan_policy == "omit")
    data = Data(runs[0], request, weights=weights)
    findings = [*check_data(data), Finding(Status.NOT_FINITE, where=faulty)]
    result = call(estimate_pairs, request, runs, weights, single=names is None, keep_units=request.influence)
    labels = {"names": names, **output_labels(y, runs[0].shape[2:], request.per_output)}

    def search() -> dict[str, Any]:
        bad = outputs.failed_rows(request.index, runs)
        return {"y": bad[0], "y_frozen": bad[1:].any(0)}

    return conclude(result, data, labels, runs[0].shape[1], None, findings, search).raise_or_warn()
