"""The index of each group of a table's columns, from the rows that have that group's own columns and output."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples, table_rows
from jaxsensi.estimators.dependence import dependence
from jaxsensi.estimators.given_data import table_mean, table_variance
from jaxsensi.estimators.moments import moments, rescaled
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.table_errors import OutputFacts
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import LEAST_KEPT, Status, flagged
from jaxsensi.inference.term import Term, each_result, pick_inputs, with_moments_of
from jaxsensi.kernels import loops
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Given, Index


def estimate_pairwise(
    estimate_table: Callable[..., Any],
    index: Index,
    y: Array,
    columns: Columns,
    rows: Rows,
    plan: Plan,
    options: Options,
) -> Any:
    """As `estimate_table`, which here gets each group as a table of its own, and omits its rows."""

    def one_group(alone: Plan, categorical: tuple[bool, ...], own: Array) -> Any:
        table = Columns(columns.words[:, own], columns.values[own], categorical)

        def one_output(y: Array) -> Any:
            found = estimate_table(
                index, y, table, rows, alone, dataclasses.replace(options, mesh=None, per_output=False)
            )
            return each_result(partial(_among_all, rows.count), pick_inputs(with_moments_of(found, None), 0))

        return samples.each_output(one_output, y, options, 0)

    parts, places = [], []
    for alone, categorical, batch in plan.each_alone(columns.categorical):
        lists = np.array([plan.groups[place] for place in batch], np.int32)
        parts.append(loops.each(partial(one_group, alone, categorical), lists, mesh=options.mesh))
        places += batch
    results = jax.tree.map(lambda *each: jnp.concatenate(each)[np.argsort(places)], *parts)
    results = each_result(lambda each: each.replace(n=rows.count) if isinstance(each, Term) else each, results)
    no_gaps = columns._replace(values=jnp.zeros_like(columns.values))
    return with_moments_of(results, _moments(index, y, no_gaps, rows, plan, options))


def _moments(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> dict[str, Any]:
    """The mean and V of each output, from all the rows that have that output."""

    def one_output(runs: tuple[Array, Array | None]) -> Any:
        arguments = index.replace(given=Given(runs[1])), runs[0], columns, rows, plan, options
        usable = table_rows.usable_first(*arguments)
        space, failed = samples.embed(index, usable.y, usable.rows)
        variance = table_variance(space, OutputFacts(plan, dependence(space), space.kurtosis(), failed))
        return each_result(partial(_among_all, rows.count), moments(table_mean(*arguments), variance))

    found = samples.each_output(one_output, (y, index.given.y), options, 0)
    found["variance"] = rescaled(found["variance"], index.given.factor)
    return {kind: each.replace(output_shape=each.value.shape) for kind, each in found.items()}


def _among_all(given: Array, result: Any) -> Any:
    """An `Estimate` keeps its own number of rows. A `Term` counts all, so that those of two groups can be combined."""
    kept = result.n.astype(result.value.dtype) / given.astype(result.value.dtype)
    result = flagged(result, kept < LEAST_KEPT, Status.MANY_DROPPED)
    if isinstance(result, Term):
        return result.replace(
            **jax.tree.map(lambda part: part / safe(kept), {"rows": result.rows, "by_unit": result.by_unit})
        )
    return result
