"""Indices from the outputs of a design that has been run."""

import contextlib
from functools import partial
from typing import Any

from jaxsensi.api.call import call, for_terms
from jaxsensi.api.ending import Outcome, conclude, named
from jaxsensi.api.from_runs import analyze_table_of_runs
from jaxsensi.base.settings import unchecked
from jaxsensi.checks import hidden_scores, proposal_points, rare_values, run_order
from jaxsensi.checks.base import Data
from jaxsensi.checks.laws import laws_of
from jaxsensi.checks.missing_values import FailedRuns
from jaxsensi.checks.suites import check_data
from jaxsensi.designs.design import Design, compared_runs, compared_weights
from jaxsensi.designs.planning import Inputs
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.weighted import estimate_weighted
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.labels import output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.running.surrogate import Surrogate, warn_if_unused
from jaxsensi.spaces.index import Index


def analyze_design(
    design: Design,
    y: Any,
    index: Index = DEFAULT,
    *,
    per_output: bool = False,
    nan_policy: str = "raise",
    surrogate: Any = None,
    inputs: Inputs | None = None,
    progress: bool = False,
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
        inputs: with a surrogate or for plain runs, the laws that the design was drawn from.
        progress: count the steps of a surrogate as they are made. It needs the `progress` extra.

    Returns:
        `Indices`, or for a design from `js.sample(..., shapley=True)` the `Estimate` of the Shapley effects.

    Example:
        >>> design = js.sample([js.Normal(0, 1), js.Normal(0, 2)], n=1024, key=jax.random.key(0))
        >>> js.analyze_design(design, design.x.sum(axis=1)).first.value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    return analyze_outputs(design, y, Request(index, per_output, nan_policy), surrogate, inputs, progress)


@unchecked()
@devices.on_any_mesh
def analyze_outputs(
    design: Design, y: Any, request: Request, surrogate: Any = None, inputs: Any = None, progress: bool = False
) -> Any:
    if isinstance(design, Design) and design.layout.plain:
        if inputs is None:
            raise TypeError("Plain runs are analysed with the laws that they were drawn from. Pass those as inputs=.")
        wanted = {"groups": None, "second_order": False, "shapley": False}
        return analyze_table_of_runs(design.x, y, inputs, None, wanted, surrogate, request, progress)
    warn_if_unused(surrogate, inputs=inputs)
    refuse_surrogate(design, surrogate)

    def analyse(y: Any, name: str) -> Any:
        runs = design_runs(design, y)
        helper = Surrogate.of(surrogate, partial(laws_of, design, inputs), output=name)
        unseen = rare_values.finding(rare_values.of_a_design(design, design.n))
        with helper.shown(progress) if helper else contextlib.nullcontext() as helper:
            outcome = analyze_runs(design, runs, request, y, helper)
        return outcome.with_findings(
            unseen, hidden_scores.check(design.a, design.correlation, design.names), *proposal_points.check(design)
        ).raise_or_warn()

    return each_leaf(analyse, y)


def refuse_surrogate(design: Any, surrogate: Any) -> None:
    if isinstance(design, Design) and design.layout.weighted and surrogate is not None and surrogate is not False:
        raise ValueError("A surrogate cannot be used on a design that is drawn from a proposal. Leave one of them out.")


def design_runs(design: Design, y: Any) -> Any:
    """The outputs of a whole design as runs `(runs, n, ...)`."""
    if not isinstance(design, Design):
        raise TypeError(f"design must come from js.sample; got {type(design).__name__}. For a table use js.given_data.")
    if design.layout.plain:
        raise TypeError("This design has plain runs. Use js.from_runs(design.x, y, inputs).")
    values, expected = arrays.as_outputs(y, "y"), design.n * design.layout.runs
    if len(values) != expected:
        raise ValueError(
            f"y has {len(values)} outputs, but the design has {expected} rows to run. Give one output per row of "
            "design.x, with NaN for a failed run. For runs that follow no design, use js.given_data."
        )
    return run_order.runs_of(values, design.layout, y)


def analyze_runs(
    design: Design,
    runs: Any,
    request: Request,
    given: Any = None,
    surrogate: Surrogate | None = None,
    *,
    ordered: bool = False,
) -> Outcome:
    """Analyse the `runs` `(runs, n, ...)` of a design, whose points are needed only for a surrogate.

    `given` is the object that the runs came in, with its labels, or just their axes. `ordered` says that their order
    needs no check.
    """
    arrays.check_rows(runs.shape[1], Scheme.least_rows, "The design")
    request = request.for_outputs(runs, given)
    missing = request.gaps(runs)
    runs = gaps.filled(runs, missing)

    scheme = design.layout.scheme(runs.shape[1])
    if design.layout.weighted:
        weights = compared_weights(design), design.beyond
        results = call(estimate_weighted, request, compared_runs(design, runs), *weights, scheme)
    elif surrogate is None:
        results = call(estimate_design, request, compared_runs(design, runs), scheme)
    else:
        results = surrogate.estimate(design, runs, request, missing, for_terms(request))
    data = Data(runs, request, layout=None if ordered else design.layout)
    findings = check_data(data)  # while the device estimates
    labels = output_labels(given, runs.shape[2:], request.per_output)

    def search() -> FailedRuns:
        return FailedRuns(outputs.failed_rows(request.index, runs))

    return conclude(named(results, design.layout), data, labels, runs.shape[1], missing, findings, search)
