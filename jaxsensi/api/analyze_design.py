"""Indices from the outputs of a design that has been run."""

import itertools
from typing import Any

from jaxsensi.api import faults, ordering
from jaxsensi.api.call import Request, call
from jaxsensi.base.settings import unchecked
from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Indices
from jaxsensi.inference.status import Status
from jaxsensi.intake import arrays, devices, outputs
from jaxsensi.intake.labels import output_labels
from jaxsensi.spaces.index import Index


def analyze_design(
    design: Design, y: Any, index: Index = Sobol(), *, per_output: bool = False, nan_policy: str = "raise"
) -> Indices:
    """Estimate first-order, total and, if the design has them, second-order indices from a model's outputs.

    Args:
        design: from `js.sample`.
        y: `(runs,)` or `(runs, ...)`, the output at each row of `design.x`, in that order.
        index: what to measure.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: "raise", "omit" or "propagate". A failed run takes all the runs of its row with it.

    Example:
        >>> design = js.sample([js.Normal(0, 1), js.Normal(0, 2)], n=1024, key=jax.random.key(0))
        >>> js.analyze_design(design, design.x.sum(axis=1)).first.value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    return analyze_outputs(design, y, Request(index, per_output, nan_policy))


@unchecked()
@devices.on_any_mesh
def analyze_outputs(design: Design, y: Any, request: Request) -> Indices:
    if not isinstance(design, Design):
        raise TypeError(f"design must come from js.sample; got {type(design).__name__}. For a table use js.given_data.")
    values, expected = arrays.as_numbers(y, "y"), design.n * design.layout.runs
    if len(values) != expected:
        raise ValueError(
            f"y has {len(values)} outputs, but the design has {expected} rows to run. Give one output per row of "
            "design.x, with NaN for a failed run. For runs that follow no design, use js.given_data."
        )
    runs = ordering.runs_of(values, design.layout, y)
    return analyze_runs(design.layout, runs, request, given=y, misfit=ordering.misfit(design.layout, runs))


def analyze_runs(layout: Layout, runs: Any, request: Request, given: Any = None, misfit: str | None = None) -> Indices:
    """Analyse the `runs` `(runs, n, ...)` of a layout. `given` is the object that they came in, with its labels.

    `misfit` says why they are not the outputs of that design, if they are not.
    """
    arrays.check_rows(runs.shape[1], Scheme.least_rows, "The design")
    scheme = scheme_of(layout, runs.shape[1])
    results = call(estimate_design, request, runs, scheme)
    indices = as_indices(results, layout, output_labels(given, runs.shape[2:], request.per_output))
    indices, messages = faults.flag_dropped(indices, scheme.n, request.nan_policy)
    if misfit:
        indices, messages[Status.MISMATCHED] = faults.flag(indices, Status.MISMATCHED), misfit

    def search() -> dict[str, Any]:
        return {f"the design, at {scheme.runs} runs a row,": outputs.failed_rows(request.index, runs).any(0)}

    faults.report([each for each in indices if each is not None], request.nan_policy, search, messages)
    return indices


def scheme_of(layout: Layout, n: int) -> Scheme:
    """The estimator's view of n rows of a layout."""
    return Scheme(len(layout.groups), layout.second_order, n, layout.sampler)


def as_indices(results: dict[str, Any], layout: Layout, of_outputs: dict[str, Any]) -> Indices:
    """Name the estimator's results."""
    names = tuple(name for name, _ in layout.groups)
    couples = tuple(f"{a}:{b}" for a, b in itertools.combinations(names, 2)) if layout.second_order else ()
    labels = {"first": names, "total": names, "second": couples}
    return Indices(**{kind: each.replace(names=labels[kind], **of_outputs) for kind, each in results.items()})
