"""Indices from the outputs of a design that has been run."""

from functools import partial
from typing import Any

from jaxsensi.api import faults, ordering
from jaxsensi.api.call import Request
from jaxsensi.api.sample import Inputs
from jaxsensi.api.schemes import as_result, estimate_runs
from jaxsensi.api.surrogate import Surrogate, laws_of
from jaxsensi.base.settings import unchecked
from jaxsensi.designs.design import Design
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.status import Status
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.labels import output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.spaces.index import Index


def analyze_design(
    design: Design,
    y: Any,
    index: Index = Sobol(),
    *,
    per_output: bool = False,
    nan_policy: str = "raise",
    surrogate: Any = None,
    inputs: Inputs | None = None,
) -> Any:
    """Estimate first-order, total and, if the design has them, second-order indices from a model's outputs.

    Args:
        design: from `js.sample`.
        y: `(runs,)` or `(runs, ...)`, the output at each row of `design.x`, in that order. A dict or
            another pytree of those gives that structure of results.
        index: what to measure.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: "raise", "omit" or "propagate". A failed run takes all the runs of its row with it.
        surrogate: cut the error with a cheap stand-in for the model, as in `analyze`.
        inputs: with a surrogate, the laws that the design was drawn from.

    Returns:
        `Indices`, or for a design from `js.sample(..., shapley=True)` the `Estimate` of the Shapley effects.

    Example:
        >>> design = js.sample([js.Normal(0, 1), js.Normal(0, 2)], n=1024, key=jax.random.key(0))
        >>> js.analyze_design(design, design.x.sum(axis=1)).first.value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    return analyze_outputs(design, y, Request(index, per_output, nan_policy), surrogate, inputs)


@unchecked()
@devices.on_any_mesh
def analyze_outputs(design: Design, y: Any, request: Request, surrogate: Any = None, inputs: Any = None) -> Any:
    def analyse(y: Any, name: str) -> Any:
        runs = design_runs(design, y)
        helper = Surrogate.of(surrogate, partial(laws_of, design, inputs), output=name)
        return analyze_runs(design, runs, request, y, helper).told()

    return each_leaf(analyse, y)


def design_runs(design: Design, y: Any) -> Any:
    """The outputs of a whole design as runs `(runs, n, ...)`."""
    if not isinstance(design, Design):
        raise TypeError(f"design must come from js.sample; got {type(design).__name__}. For a table use js.given_data.")
    values, expected = arrays.as_numbers(y, "y"), design.n * design.layout.runs
    if len(values) != expected:
        raise ValueError(
            f"y has {len(values)} outputs, but the design has {expected} rows to run. Give one output per row of "
            "design.x, with NaN for a failed run. For runs that follow no design, use js.given_data."
        )
    return ordering.runs_of(values, design.layout, y)


def analyze_runs(
    design: Design,
    runs: Any,
    request: Request,
    given: Any = None,
    surrogate: Surrogate | None = None,
    misfit: str | None = None,
) -> faults.Findings:
    """Analyse the `runs` `(runs, n, ...)` of a design, whose points are needed only for a surrogate.

    `given` is the object that the runs came in, with its labels, or just their axes. `misfit` says why they are not
    the outputs of that design, or is empty if they are. By default the runs themselves are checked.
    """
    arrays.check_rows(runs.shape[1], Scheme.least_rows, "The design")
    missing = request.gaps(runs)
    runs = gaps.filled(runs, missing)
    results = (
        estimate_runs(design, runs, request)
        if surrogate is None
        else surrogate.estimate(design, runs, request, missing)
    )
    result = as_result(results, design.layout, output_labels(given, runs.shape[2:], request.per_output))
    result, messages = faults.flag_dropped(result, runs.shape[1], request.nan_policy)
    if reason := ordering.misfit(design.layout, runs) if misfit is None else misfit:  # while the device estimates
        result, messages[Status.MISMATCHED] = faults.flag(result, Status.MISMATCHED), reason

    def search() -> faults.FailedRuns:
        return faults.FailedRuns(outputs.failed_rows(request.index, runs))

    return faults.Findings(faults.flag_gaps(result, missing, request.per_output), request.nan_policy, search, messages)
