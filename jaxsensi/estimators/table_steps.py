"""`estimate_table` as one program for each group in turn, so that the host can show its progress between them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
from jax import Array

from jaxsensi.base.programs import BoundedJit
from jaxsensi.estimators import samples
from jaxsensi.estimators.given_data import (
    Prepared,
    embed_output,
    estimate_group,
    join_groups,
    prepare_table,
    table_variance,
)
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import one_count
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.term import with_moments_of
from jaxsensi.kernels import loops
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index


def estimate_in_steps(
    advance: Callable[[], Any], index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options
) -> Any:
    """It calls `advance` once for each group and output. It cannot be traced."""
    prepare, inform, estimate = _COMPILED if plan.traceable else _STAGES
    y, table = prepare(columns.categorical, index, y, columns._replace(categorical=()), rows, plan, options)

    def one_output(y: Array) -> Any:
        def step(smoother: Smoother, shared: Any, *group: Any) -> Any:
            found = jax.block_until_ready(
                estimate(index, y, table._replace(batches=[]), options, smoother, shared, group)
            )
            advance()
            return found

        smoothers, variance = inform(index, y, table, options)
        by_smoother = [
            loops.each(partial(step, smoother, shared), *of_groups)
            for smoother, (shared, of_groups) in zip(smoothers, table.batches, strict=True)
        ]
        return with_moments_of(join_groups(by_smoother, plan), {"variance": variance})

    return one_count(samples.each_output(one_output, y, options, 1))


def _prepare(categorical: tuple[bool, ...], index: Index, y: Array, columns: Columns, *others: Any) -> Any:
    y, table = prepare_table(index, y, columns._replace(categorical=categorical), *others)
    return y, table.sorted_now()


def _inform(index: Index, y: Array, table: Prepared, options: Options) -> tuple[list[Smoother], Any]:
    space, facts = embed_output(index, y, table, options)
    return table.informed_by(space), table_variance(space, facts)


def _estimate(
    index: Index, y: Array, table: Prepared, options: Options, smoother: Smoother, shared: Any, group: Any
) -> Any:
    return estimate_group(*embed_output(index, y, table, options), table, options, smoother, shared, *group)


_STAGES: tuple[Callable[..., Any], ...] = _prepare, _inform, _estimate
_COMPILED = BoundedJit(_prepare, static_argnums=0), BoundedJit(_inform), BoundedJit(_estimate)
