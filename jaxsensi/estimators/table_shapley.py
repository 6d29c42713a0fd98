"""Shapley effects from a table. Each is a weighted sum of the indices of subsets, and so is its influence function."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import chex
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.few_rows import flag_out_of_range
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.subsets import Subsets
from jaxsensi.estimators.terms import one_count
from jaxsensi.inference.calculus import delta
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import BOUNDS, Status, cleared
from jaxsensi.inference.term import Term
from jaxsensi.kernels.backend import einsum
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index

TOLERATED = 0.15  # the weight that subsets with a bound may have in an effect that gets no status


def estimate_table_shapley(
    estimate_table: Callable[..., Any],
    subsets: Subsets,
    index: Index,
    y: Array,
    columns: Columns,
    rows: Rows,
    plan: Plan,
    options: Options,
) -> Any:
    """The effects `(groups, ...)`. The groups of `plan` are the `subsets`, whose indices `estimate_table` gives."""
    chex.assert_shape(subsets.weights, (None, len(plan.groups)))
    by_rows = dataclasses.replace(options, per_output=False, influence=True)
    rows = samples.usable_rows(index, y, rows, options)  # all outputs drop the same rows

    def one_output(y: Array) -> Any:
        return options.returned(_effects(estimate_table(index, y, columns, rows, plan, by_rows).index, subsets))

    return one_count(samples.each_output(one_output, y, options, 1))


def _effects(indices: Term, subsets: Subsets) -> Term:
    """Formula (14) of docs/formulas.md."""
    weights, deviations = (jnp.asarray(each, indices.value.dtype) for each in subsets[1:])
    effects = delta(partial(einsum, "gs,s->g", weights), cleared(indices, *BOUNDS, Status.OUT_OF_RANGE))
    if deviations.shape[1]:
        # `drawn` holds the errors of the library's own random choices, each times their number.
        errors = [einsum("gds,s->gd", deviations, indices.value)]
        errors += [] if effects.drawn is None else [effects.drawn / effects.drawn.shape[-1]]
        effects = effects.replace(drawn=jnp.concatenate(errors, axis=1) * sum(each.shape[1] for each in errors))
    # Subsets enter with both signs, so a bound on them is a bias of unknown sign.
    is_bound = jnp.isin(indices.status, jnp.array(BOUNDS)).astype(weights.dtype)
    return flag_out_of_range(effects.flag(einsum("gs,s->g", jnp.abs(weights), is_bound) > TOLERATED, Status.BIASED))
