"""Every index from plain runs whose laws are known."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.api.call import for_terms
from jaxsensi.api.ending import Outcome, conclude, named
from jaxsensi.base.names import input_names, resolve_groups
from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.base.settings import unchecked, with_current_flags
from jaxsensi.base.warning import some, warn
from jaxsensi.checks import missing_values, rare_values
from jaxsensi.checks.base import Data, Finding
from jaxsensi.checks.plain_runs import check_laws, check_rows
from jaxsensi.checks.suites import check_data
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.planning import MIN_ROWS, Inputs, plan_design
from jaxsensi.designs.reading import read_gradients, read_points
from jaxsensi.designs.tabulated import Tabulated, tabulate
from jaxsensi.indices.sobol import Sobol
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.labels import check_aligned, column_names, is_tree, output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.running import plain_runs
from jaxsensi.running.surrogate import Surrogate
from jaxsensi.spaces.index import Index

CELLS = 512  # of each input's table of quantiles


def from_runs(
    x: Any,
    y: Any,
    inputs: Inputs,
    index: Index = Sobol(),
    *,
    gradients: Any = None,
    groups: Mapping[Any, Any] | None = None,
    second_order: bool = False,
    shapley: bool = False,
    surrogate: Any = True,
    per_output: bool = False,
    nan_policy: str = "raise",
    progress: bool = False,
) -> Any:
    """Estimate every index from plain runs, such as a Latin hypercube, where the laws of the inputs are known.

    A surrogate is fitted to the runs, and its indices are corrected by its errors at runs that it has not seen. The
    interval includes a bound on what it missed, so a poor fit gives a wide interval.

    Args:
        x: `(n, d)`, a data frame, or a pytree shaped as `inputs` with leaves `(n, ...)`. Named columns are matched with
            named inputs, and others by position. The rows may be random, a Latin hypercube or quasi-random.
        y: `(n,)` or `(n, ...)`. A dict or another pytree of those gives that structure of results.
        inputs, groups, second_order, shapley: as in `sample`.
        index, per_output, nan_policy, progress: as in `analyze_design`.
        gradients: of each run's output in its inputs: `(n, d)`, or `(n, ..., d)` for outputs `(n, ...)`. For named
            inputs it may have their structure, as `jax.vmap(jax.jacobian(f))` gives it, and for a dict `y` it is a dict
            of those. NaN means unknown. Those of discrete inputs are not read.
        surrogate: True for the built-in learner, a `js.CrossFit`, or a cheap model of your own, as in `analyze`. With
            a JAX function, the call works under `jit` and `grad`.

    Returns:
        `Indices`, or with `shapley` an `Estimate`. Their `surrogate.r2` says how well the surrogate predicts.

    Example:
        >>> inputs = [js.Normal(0, 1), js.Normal(0, 2)]
        >>> x = np.random.default_rng(0).normal(size=(64, 2)) * [1, 2]
        >>> js.from_runs(x, x.sum(axis=1), inputs).total.value.round(2)
        Array([0.2, 0.8], dtype=float32)
    """
    wanted = {"groups": groups, "second_order": second_order, "shapley": shapley}
    return analyze_table_of_runs(
        x, y, inputs, gradients, wanted, surrogate, Request(index, per_output, nan_policy), progress
    )


@unchecked()
@devices.on_any_mesh
def analyze_table_of_runs(
    x: Any,
    y: Any,
    inputs: Inputs,
    gradients: Any,
    wanted: dict[str, Any],
    surrogate: Any,
    request: Request,
    progress: bool = False,
) -> Any:
    layout, laws = _plan(inputs, x, **wanted)
    check_aligned(x, y, gradients)
    points, table = read_points(x, layout, laws.form), tabulate(laws, CELLS)
    arrays.check_rows(len(points), MIN_ROWS, "x")
    xp: Any = jnp if is_traced(points) else np
    unknown = ~xp.isfinite(points)
    present = ~unknown.any(1)
    points = xp.where(unknown, xp.nan_to_num(points[xp.argmax(present)])[None], points)
    findings = _check_points(points, present, layout, laws, table)
    by_leaf = _gradients_by_leaf(gradients, y)

    def analyse(y: Any, name: str) -> Any:
        values = arrays.as_numbers(y, "y")
        if len(values) != len(points):
            raise ValueError(f"x has {len(points)} rows and y has {len(values)}. Give both one row per run.")
        helper = plain_surrogate(surrogate, laws, gradients is not None, output=name)
        helper.check_learnable(points, values, gradients)
        slopes = (
            None
            if gradients is None or helper.given is not True
            else read_gradients(by_leaf[name], layout, laws.form, values.shape)
        )
        given = plain_runs.PlainRuns(layout, table, points, values[None], slopes, None)
        with helper.shown(progress) as helper:
            outcome = analyze_plain_runs(given, helper, request, y, unknown)
        return outcome.with_findings(*findings).raise_or_warn()

    return each_leaf(analyse, y)


def _plan(inputs: Inputs, x: Any, groups: Any, **wanted: Any) -> tuple[Layout, Quantiles]:
    """Inputs that have no names take those of a frame's columns."""
    common = {"n": MIN_ROWS, "sampler": None, "plain": True, "keep_fields": is_tree(x), **wanted}
    layout, laws = plan_design(inputs, groups=None if column_names(x) else groups, **common)
    labels = [str(label) for label in column_names(x) or ()]
    if labels and not layout.as_dict and not set(layout.names) <= set(labels):
        return _renamed(layout, laws, labels, groups)
    return plan_design(inputs, groups=groups, **common) if labels and groups is not None else (layout, laws)


def _renamed(layout: Layout, laws: Quantiles, labels: list[str], groups: Any) -> tuple[Layout, Quantiles]:
    slots = laws.form.slots if laws.form else ()
    if len(labels) != (len(slots) or len(layout.names)) or any(slot.shape != () for slot in slots):
        raise ValueError(f"x has the columns {some(labels)} for {len(layout.names)} inputs. Name the inputs in a dict.")
    names = input_names(labels, len(labels))
    if slots:
        renamed = tuple(slot._replace(name=name) for slot, name in zip(slots, names, strict=True))
        names = tuple(slot.name for slot in renamed if slot.start is not None)
        laws = laws.replace(
            names=names,
            form=laws.form.replace(slots=renamed),
            host_only=tuple(names[laws.names.index(each)] for each in laws.host_only),
        )
    return dataclasses.replace(layout, names=names, groups=resolve_groups(groups, names)), laws


def _check_points(points: Any, present: Any, layout: Layout, laws: Quantiles, table: Tabulated) -> list[Finding | None]:
    choices = np.isin(
        np.arange(len(layout.names)), [slot.start for slot in (laws.form.slots if laws.form else ()) if slot.values]
    )
    design = Design(points, points, layout, form=laws.form)
    return [
        check_rows(
            points[present] if is_readable(points) else points, _is_discrete(table) if is_readable(table) else choices
        ),
        check_laws(table, points, present, laws.correlation, layout.names),
        rare_values.finding(rare_values.of_a_design(design, len(points), laws)),
    ]


def _gradients_by_leaf(gradients: Any, y: Any) -> dict[str, Any]:
    if gradients is None or not is_tree(y):
        return {"": gradients}
    if not (isinstance(y, Mapping) and isinstance(gradients, Mapping) and set(y) == set(gradients)) or any(
        map(is_tree, y.values())
    ):
        raise ValueError(
            "With gradients, several outputs must be a dict of arrays, and gradients a dict with its keys."
        )
    return {str(name): each for name, each in gradients.items()}


def plain_surrogate(given: Any, laws: Quantiles, has_gradients: bool, **options: Any) -> Surrogate:
    surrogate = Surrogate.of(True if given is None else with_current_flags(given), lambda: laws, **options)
    if surrogate is None:
        raise ValueError("Plain runs need a surrogate. Leave out surrogate=False, or use js.given_data.")
    if has_gradients and surrogate.given is not True:
        warn("Only the built-in surrogate learns from gradients, so they have no effect. Leave out one of the two.")
    return surrogate


def analyze_plain_runs(
    given: plain_runs.PlainRuns, surrogate: Surrogate, request: Request, labelled: Any, unknown: Any = None
) -> Outcome:
    """`labelled` is the object that the outputs came in, or just their axes. `unknown` `(n, d)` marks gaps in x."""
    layout, missing = given.layout, request.gaps(given.runs)
    runs = gaps.filled(given.runs, missing)

    def search() -> dict[str, Any]:
        in_x = (
            {} if unknown is None else zip((f"column {name!r} of x" for name in layout.names), unknown.T, strict=True)
        )
        return {"y": outputs.failed_rows(request.index, gaps.filled(given.runs, missing))[0], **dict(in_x)}

    if request.nan_policy == "raise" and is_readable(runs, unknown) and any(map(np.any, search().values())):
        raise missing_values.not_finite(search())  # before the surrogate is learnt
    if unknown is not None and (is_traced(unknown) or unknown.any()):
        xp: Any = jnp if is_traced(runs, unknown) else np
        runs = xp.where(unknown.any(1).reshape(1, -1, *[1] * (runs.ndim - 2)), np.nan, runs)
    slopes = given.gradients
    if slopes is not None:
        slopes = np.where(_is_discrete(given.table)[:, None], np.nan, slopes)
        slopes = (
            slopes
            if missing is None
            else np.where(np.ravel(missing), 0 * slopes[..., ~np.ravel(missing)][..., :1], slopes)
        )
    results = plain_runs.estimate(
        given._replace(runs=runs, gradients=slopes, missing=missing), surrogate, request, for_terms(request)
    )
    data, labels = Data(runs, request), output_labels(labelled, runs.shape[2:], request.per_output)
    return conclude(named(results, layout), data, labels, runs.shape[1], missing, check_data(data), search)


def _is_discrete(table: Tabulated) -> np.ndarray:
    return np.asarray(table.atoms) > 0.5
