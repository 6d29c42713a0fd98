"""Every index from plain runs whose laws are known."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.api.plain_runs import CELLS, analyze_plain_runs, plain_surrogate
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.checks.plain_runs import check_points
from jaxsensi.designs.planning import MIN_ROWS, Inputs
from jaxsensi.designs.reading import plan_for, read_gradients, read_points
from jaxsensi.designs.tabulated import tabulate
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.intake import arrays, devices
from jaxsensi.intake.labels import check_aligned, is_tree
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.running import plain_runs
from jaxsensi.spaces.index import Index


def from_runs(
    x: Any,
    y: Any,
    inputs: Inputs,
    index: Index = DEFAULT,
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
        >>> round(float(js.from_runs(x, x.sum(axis=1), inputs).total.value[1]), 2)
        0.8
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
    layout, laws = plan_for(inputs, x, **wanted)
    check_aligned(x, y, gradients)
    points, table = read_points(x, layout, laws.form), tabulate(laws, CELLS)
    arrays.check_rows(len(points), MIN_ROWS, "x")
    xp: Any = jnp if is_traced(points) else np
    unknown = ~xp.isfinite(points)
    present = ~unknown.any(1)
    points = xp.where(unknown, xp.nan_to_num(points[xp.argmax(present)])[None], points)
    findings = check_points(points, present, layout, laws, table)
    by_leaf = _gradients_by_leaf(gradients, y)

    def analyse(y: Any, name: str) -> Any:
        values = arrays.as_outputs(y, "y")
        if len(values) != len(points):
            raise ValueError(f"x has {len(points)} rows and y has {len(values)}. Give both one row per run.")
        helper = plain_surrogate(surrogate, laws, gradients is not None, output=name)
        helper.check_learnable(points, values, gradients)
        slopes = None
        if gradients is not None and helper.given is True:
            slopes = read_gradients(by_leaf[name], layout, laws.form, values.shape)
        given = plain_runs.PlainRuns(layout, table, points, values[None], slopes, None)
        with helper.shown(progress) as helper:
            outcome = analyze_plain_runs(given, helper, request, y, unknown)
        return outcome.with_findings(*findings).raise_or_warn()

    return each_leaf(analyse, y)


def _gradients_by_leaf(gradients: Any, y: Any) -> dict[str, Any]:
    if gradients is None or not is_tree(y):
        return {"": gradients}
    is_flat = isinstance(y, Mapping) and not any(map(is_tree, y.values()))
    if not (is_flat and isinstance(gradients, Mapping) and set(y) == set(gradients)):
        raise ValueError("With gradients, several outputs must be a dict of arrays, and gradients a dict like it.")
    return {str(name): each for name, each in gradients.items()}
