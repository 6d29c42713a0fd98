"""What `analyze` and `shapley` share: run a model on a design, check it and analyse it, until the budget says stop."""

import contextlib
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from jax import Array

from jaxsensi.api.accumulator import analyze_state
from jaxsensi.api.analyze_design import analyze_runs, refuse_surrogate
from jaxsensi.api.ending import Outcome
from jaxsensi.api.plain_runs import CELLS, analyze_plain_runs, plain_surrogate
from jaxsensi.base import trees
from jaxsensi.base.extras import require
from jaxsensi.base.settings import unchecked, with_current_flags
from jaxsensi.base.warning import for_each_output
from jaxsensi.checks import hidden_scores, proposal_points, rare_values
from jaxsensi.checks.base import Data
from jaxsensi.checks.suites import check_data, check_model
from jaxsensi.designs.design import Design
from jaxsensi.designs.inputs import is_namedtuple_of_laws
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.planning import Inputs, check_fits, plan_design
from jaxsensi.designs.sequences import typed_key
from jaxsensi.designs.tabulated import tabulate
from jaxsensi.intake import devices
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.running import search
from jaxsensi.running.batches import Kept, Streamed
from jaxsensi.running.gradients import check_differentiable
from jaxsensi.running.model import ModelOptions, takes_fields
from jaxsensi.running.plain_runs import PlainRuns
from jaxsensi.running.runner import Runner
from jaxsensi.running.stopping import Budget
from jaxsensi.running.surrogate import Surrogate

# From a number of rows to the model's outputs, of which the structure is enough, and an outcome for each leaf.
Analysis = Callable[[int], tuple[Outputs, list[Outcome]]]


def analyze_model(
    model: Any,
    inputs: Inputs,
    key: Array,
    design: dict[str, Any],
    request: Request,
    budget: Budget,
    options: ModelOptions,
) -> Any:
    """The indices of a model, in the structure of its outputs. `design` holds the options of `sample`."""
    model = with_current_flags(model) if options.executor is None else model
    budget = budget._replace(surrogate=with_current_flags(budget.surrogate))
    options = options._replace(mesh=devices.automatic(options.mesh))
    with unchecked():
        fields = is_namedtuple_of_laws(inputs) and takes_fields(model, inputs, options)
        layout, laws = plan_design(inputs, n=budget.n, keep_fields=fields, plain=budget.plain, **design)
        budget.check()
        refuse_surrogate(Design(None, None, layout), budget.surrogate)
        if not isinstance(options.gradients, bool | np.bool_):
            raise TypeError("gradients must be True or False. An array of them goes to js.from_runs.")
        if options.gradients and not budget.plain:
            raise ValueError("gradients=True is for plain runs. Give runs= in place of n=.")
        run = Runner(model, layout.of_plain_runs() if budget.plain else layout, laws, typed_key(key), options)
        return _study(run, layout, request, budget)


def _study(run: Runner, wanted: Layout, request: Request, budget: Budget) -> Any:
    n = int(budget.n)
    size = int(min(budget.batch_size or n, n))
    processes = 1 if run.mesh is None else len(run.mesh.devices.flat) // len(run.mesh.local_devices)
    faults = cache(lambda leaf: check_model(run.first_runs(leaf, batched=size < n)))
    with (
        _progress(run, n) if budget.progress else contextlib.nullcontext(),
        _surrogate(run, budget) as surrogate,
        run.resumed(request.usable),
    ):
        searched = search.propose(run, request) if wanted.weighted and run.laws.proposal is None else []
        streamed = size < n and surrogate is None and not request.influence and not wanted.weighted
        if budget.plain:
            analyse = _of_plain_runs(run, wanted, request, surrogate, size)
        else:
            analyse = _in_a_stream(run, request, n, size) if streamed else _in_memory(run, request, surrogate, size)
        for rows in budget.steps(size * streamed):
            check_fits(run.layout, min(rows, rows if surrogate else size) // processes)
            outputs, outcomes = analyse(rows)
            unseen = rare_values.of_a_study(run.design, run.laws, rows)
            points = run.design(0, min(rows, size)).a if wanted.dependent else None
            hidden = hidden_scores.check(points, run.laws.correlation, wanted.names)
            drawn = proposal_points.check(run.design(0, rows)) if wanted.weighted else []
            outcomes = [
                each.with_findings(*faults(leaf), unseen, hidden, *searched, *drawn)
                for leaf, each in enumerate(outcomes)
            ]
            for_each_output(Outcome.raise_errors, outputs.names, outcomes)
            shortfalls = [budget.shortfall(each.members) for each in outcomes]
            if not any(shortfalls):
                break
    outcomes = list(map(Outcome.with_findings, outcomes, shortfalls))
    return trees.unflatten(outputs.structure, for_each_output(Outcome.raise_or_warn, outputs.names, outcomes))


def _surrogate(run: Runner, budget: Budget) -> contextlib.AbstractContextManager[Any]:
    if budget.plain:
        options = {"key": run.key, "width": budget.width}
        return plain_surrogate(budget.surrogate, run.laws, run.options.gradients, **options).shown(budget.progress)
    surrogate = Surrogate.of(budget.surrogate, lambda: run.laws, run.key, budget.width)
    return surrogate.shown(budget.progress) if surrogate else contextlib.nullcontext()


def _in_memory(run: Runner, request: Request, surrogate: Surrogate | None, size: int) -> Analysis:
    kept = Kept(run, size)

    def analyse(n: int) -> tuple[Outputs, list[Outcome]]:
        outputs = kept.up_to(n)
        design = kept.design() if surrogate is None else run.design(0, n)

        def of_leaf(y: Any, name: str, axes: Any) -> Outcome:
            helper = surrogate and surrogate.replace(output=name, vectorized=run.options.vectorized)
            return analyze_runs(design, by_run(y, run.layout.runs), request, axes, helper, ordered=True)

        return outputs, for_each_output(of_leaf, outputs.names, outputs.parts, outputs.names, outputs.axes)

    return analyse


def _of_plain_runs(run: Runner, wanted: Layout, request: Request, surrogate: Surrogate, size: int) -> Analysis:
    if run.options.gradients:
        check_differentiable(run.model)
    kept, table = Kept(run, size), tabulate(run.laws, CELLS)
    surrogate.check_learnable(run.laws, run.key)

    def analyse(n: int) -> tuple[Outputs, list[Outcome]]:
        outputs, points = kept.up_to(n), run.design(0, n).a
        gradients = (
            kept.gradients() if run.options.gradients and surrogate.given is True else [None] * len(outputs.parts)
        )

        def of_leaf(y: Any, slopes: Any, name: str, axes: Any) -> Outcome:
            helper = surrogate.replace(output=name, vectorized=run.options.vectorized)
            return analyze_plain_runs(PlainRuns(wanted, table, points, y[None], slopes, None), helper, request, axes)

        return outputs, for_each_output(of_leaf, outputs.names, outputs.parts, gradients, outputs.names, outputs.axes)

    return analyse


def _in_a_stream(run: Runner, request: Request, most: int, size: int) -> Analysis:
    batches = cache(partial(Streamed, run, request, most, size))  # it runs the first batch, so not before it is needed

    def of_leaf(state: Any, first: Any) -> Outcome:
        runs = by_run(first, run.layout.runs)
        return analyze_state(state, run.layout, request, runs).with_findings(*check_data(Data(runs, request)))

    def analyse(n: int) -> tuple[Outputs, list[Outcome]]:
        first = batches().first
        return first, for_each_output(of_leaf, first.names, batches().up_to(n), first.parts)

    return analyse


def _progress(run: Runner, n: int) -> Any:
    bar = require("tqdm.auto", "progress").tqdm(total=n * run.layout.runs, unit="run")
    run.advance = bar.update
    return bar
