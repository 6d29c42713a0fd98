"""The Given-Data estimator: the one-step form, formulas (5) and (6) of docs/formulas.md."""

from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples, table_rows
from jaxsensi.estimators.dependence import Dependence, dependence
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.table_errors import (
    OutputFacts,
    allow_for_leftover,
    assess,
    flag_unexplained,
    over_independent_units,
)
from jaxsensi.estimators.terms import index_term, one_count, with_moments
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.term import each_result
from jaxsensi.kernels import loops, sharding
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.base import Fit, Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.smoothers.leftover import ByInput
from jaxsensi.spaces.index import Index
from jaxsensi.spaces.space import Average


def estimate_table(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Any:
    """The index `(groups, ...)` of each group of `columns`, for outputs `(1, n, ...)`."""
    chex.assert_shape(y, (1, rows.n, ...))
    members = plan.members(len(columns.values))
    y, columns, rows, failed_groups, order = table_rows.usable_first(index, y, columns, rows, plan, options)
    outputs = y[0, 0].size if options.per_output else 1
    plan = plan.replace(smoothers=[each.for_fits(len(plan.groups) * outputs) for each in plan.smoothers])
    prepared = [
        smoother.prepare(columns, rows, members[list(batch)])
        for smoother, batch in zip(plan.smoothers, plan.batches, strict=True)
    ]
    by_input = ByInput.of(columns, rows) if any(each.learns for each in plan.smoothers) else None
    if options.per_output:
        prepared = [(shared, loops.sorted_now(own)) for shared, own in prepared]

    def one_output(y: Array) -> Any:
        space, failed = samples.embed(index, y, rows)
        facts = OutputFacts(plan, dependence(space), space.kurtosis(), failed)

        def one_group(smoother: Smoother, shared: Any, own: Any, failed: Array, inputs: Array, listed: Any) -> Any:
            fit = smoother.fit(shared, own, space)
            if by_input is not None and smoother.learns:
                fit = allow_for_leftover(fit, by_input.missed(fit.residuals, listed), plan.even)
            terms = _one_step(fit, facts._replace(failed=facts.failed | failed), smoother, inputs, options)
            terms = table_rows.put_back(terms, fit.space.order, order) if options.influence else terms.estimate()
            return terms, fit.bias / safe(fit.space.spread.value)

        by_smoother = []
        for smoother, batch, (shared, own) in zip(plan.smoothers, plan.batches, prepared, strict=True):
            smoother = smoother.informed_by(shared, own, space)
            groups = members[list(batch)]
            lists = member_lists(groups)[0] if smoother.learns else None
            of_groups = own, failed_groups[np.array(batch)], groups.sum(1, dtype=np.int32), lists
            size = smoother.size(y.shape[1]) if rows.clusters is None else None
            by_smoother.append(
                loops.each(partial(one_group, smoother, shared), *of_groups, size=size, mesh=options.mesh)
            )
        by_group = np.argsort(np.concatenate(plan.batches))
        results, biases = jax.tree.map(
            lambda *parts: jnp.concatenate(parts)[by_group] if parts[1:] else parts[0], *by_smoother
        )
        return flag_unexplained(results, biases[-1]) if plan.whole else results

    return sharding.replicate(one_count(samples.each_output(one_output, y, options, 1)), options.mesh)


def _one_step(fit: Fit, facts: OutputFacts, smoother: Smoother, inputs: Array, options: Options) -> Any:
    """The index of a group of that many `inputs`, from its smoother's `fit`."""
    space, plan = fit.space, facts.plan
    unexplained = fit.unexplained  # U, the mean of the a_i of formula (5)
    variance = space.variance()  # V, the mean of D(y_i, y_j) over all i and j
    if plan.on_grid:
        unexplained, variance = _without_noise(unexplained, variance, fit, facts.dependence)
    elif not smoother.plug_in:
        unexplained, variance = _without_own_cluster(unexplained, variance, facts.dependence)

    term = index_term(space, unexplained, variance)  # 1 − U / V
    term = assess(term, fit, variance.value, facts, smoother, inputs)
    if plan.complements:  # a total index is 1 minus the index of all the other inputs
        return term.map_parts(jnp.negative).replace(value=1 - term.value)
    if not options.influence:
        return term
    moments = with_moments(space, unexplained, variance, term)
    return each_result(lambda moment: over_independent_units(moment, space.rows, plan), moments)._replace(index=term)


def _without_own_cluster(unexplained: Average, variance: Average, alike: Dependence) -> tuple[Average, Average]:
    """Formulas (6) and (9): V leaves out the pairs within a cluster, and neither mean counts a pair's own nodes."""
    variance = jax.tree.map(lambda part: part * alike.variance_factor, variance)
    return (
        unexplained._replace(value=unexplained.value - alike.self_distance),
        variance._replace(value=variance.value - alike.self_distance),
    )


def _without_noise(unexplained: Average, variance: Average, fit: Fit, alike: Dependence) -> tuple[Average, Average]:
    """On a grid, the mean of each level takes one row's worth of noise for signal. Repeated runs show how much."""
    noise = alike.within * variance.value / fit.space.rows.size(variance.value.dtype)
    return (
        unexplained._replace(value=unexplained.value + fit.levels * noise),
        variance._replace(value=variance.value + noise),
    )
