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
from jaxsensi.estimators.given_data import table_variance, with_mean
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.table_errors import OutputFacts
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import LEAST_KEPT, Status, flagged
from jaxsensi.inference.term import Term, each_result, pick_inputs, with_moments_of
from jaxsensi.kernels import loops
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index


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
    # The mean and V are those of all the rows that have an output.
    arguments = index, y, columns._replace(values=jnp.zeros_like(columns.values)), rows, plan, options
    return with_mean(with_moments_of(results, {"variance": _variance(*arguments)}), *arguments)


def _variance(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Any:
    usable = table_rows.usable_first(index, y, columns, rows, plan, options)

    def one_output(y: Array) -> Any:
        space, failed = samples.embed(index, y, usable.rows)
        return table_variance(space, OutputFacts(plan, dependence(space), space.kurtosis(), failed))

    return samples.each_output(one_output, usable.y, options, 1)


def _among_all(given: Array, result: Any) -> Any:
    """An `Estimate` keeps its own number of rows. A `Term` counts all, so that those of two groups can be combined."""
    kept = result.n.astype(result.value.dtype) / given.astype(result.value.dtype)
    result = flagged(result, kept < LEAST_KEPT, Status.MANY_DROPPED)
    if isinstance(result, Term):
        return result.replace(
            **jax.tree.map(lambda part: part / safe(kept), {"rows": result.rows, "by_unit": result.by_unit})
        )
    return result
