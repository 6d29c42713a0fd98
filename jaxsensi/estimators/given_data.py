"""The Given-Data estimator: the one-step form, formulas (5) and (6) of docs/formulas.md."""

from functools import partial, reduce
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples, table_rows
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import index_term, one_count, set_status, with_moments
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Influence, Term, condensed
from jaxsensi.kernels import loops, sharding, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.base import Fit, Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index

TOLERANCE = 0.005  # a smaller bias sets no status


def estimate_table(index: Index, y: Array, columns: Columns, plan: Plan, options: Options) -> Term | Influence:
    """The index `(groups, ...)` of each group of `columns`, for outputs `(1, n, ...)`."""
    chex.assert_shape(y, (1, columns.values.shape[1], ...))
    members = plan.members(len(columns.values))
    y, columns, failed_groups, order = table_rows.usable_first(index, y, columns, plan, options)
    prepared = [
        smoother.prepare(columns, members[list(batch)])
        for smoother, batch in zip(plan.smoothers, plan.batches, strict=True)
    ]
    if options.per_output:
        prepared = [(shared, loops.sorted_now(own)) for shared, own in prepared]

    def one_output(y: Array) -> Any:
        space, failed_output = samples.embed(index, y, columns.keep)

        def one_group(smoother: Smoother, shared: Any, own: Any, failed: Array) -> Any:
            fit = smoother.fit(shared, own, space)
            terms = _one_step(fit, failed | failed_output, smoother.least_rows, plan, options)
            return table_rows.put_back(terms, fit.space.order, order) if options.influence else condensed(terms)

        by_smoother = [
            loops.each(partial(one_group, smoother, shared), own, failed_groups[np.array(batch)], mesh=options.mesh)
            for smoother, batch, (shared, own) in zip(plan.smoothers, plan.batches, prepared, strict=True)
        ]
        by_group = np.argsort(np.concatenate(plan.batches))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[by_group] if parts[1:] else parts[0], *by_smoother)

    return sharding.replicate(one_count(samples.each_output(one_output, y, options, 1)), options.mesh)


def _one_step(fit: Fit, failed: Array, least_rows: int, plan: Plan, options: Options) -> Any:
    """One group's index, from its smoother's `fit`."""
    space = fit.space
    unexplained = fit.unexplained  # U, the mean of the a_i of formula (5)
    variance = space.variance()  # V, the mean of D(y_i, y_j) over all i and j
    n = sums.count(len(unexplained.rows), space.keep).astype(unexplained.rows.dtype)
    if not plan.plug_in:
        # Formula (6) leaves out i = j. Nor is a row its own neighbour, so neither mean counts it among the nodes.
        variance = jax.tree.map(lambda part: part * n / safe(n - 1), variance)
        variance = variance._replace(value=variance.value - space.self_distance)
        unexplained = unexplained._replace(value=unexplained.value - space.self_distance)

    term = set_status(index_term(space, unexplained, variance), space.spread.value <= 0, failed, least_rows)
    term = _allow_for_bias(term, fit, variance.value, 0 if plan.plug_in else 0.5 / safe(n), plan)
    if plan.complements:  # a total index is 1 minus the index of all the other inputs
        return term.map_parts(jnp.negative).replace(value=1 - term.value)
    return with_moments(space, unexplained, variance, term) if options.influence else term


def _allow_for_bias(term: Term, fit: Fit, variance: Array, resolution: Any, plan: Plan) -> Term:
    """A large bias of the smoother makes the index a bound. A small one only puts a floor under the standard error."""
    bias, floor = (jax.lax.stop_gradient(part / safe(variance)) for part in (fit.bias, fit.floor))
    is_bound = bias > jnp.maximum(term.stderr / 2, TOLERANCE)
    term = term.replace(floor=reduce(jnp.maximum, (term.floor, floor, jnp.minimum(bias, TOLERANCE) / 2, resolution)))
    return term.flag(is_bound, Status.UPPER_BOUND if plan.complements else Status.LOWER_BOUND)
