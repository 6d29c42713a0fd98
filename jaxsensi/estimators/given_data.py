"""The Given-Data estimator: the one-step form, formulas (5) and (6) of docs/formulas.md."""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples, table_rows
from jaxsensi.estimators.dependence import Dependence, dependence
from jaxsensi.estimators.moments import mean_of, moments, variance_of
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
from jaxsensi.inference.term import each_result, with_moments_of
from jaxsensi.kernels import loops, screening, sharding
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.base import Fit, Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.smoothers.leftover import ByInput
from jaxsensi.spaces.index import Index, needs_moments
from jaxsensi.spaces.space import Average, Space


class Prepared(NamedTuple):
    """What all the outputs of a table share."""

    plan: Plan
    rows: Rows
    order: Array | None  # as in `Usable`, and so is the next
    slots: Array | None
    by_input: ByInput | None
    batches: list[tuple[Any, Any]]  # for each smoother, what its groups share and their arguments of `estimate_group`

    def sorted_now(self) -> "Prepared":
        return self._replace(batches=[(shared, [*map(loops.sorted_now, own)]) for shared, own in self.batches])

    def informed_by(self, space: Space) -> list[Smoother]:
        pairs = zip(self.plan.smoothers, self.batches, strict=True)
        return [smoother.informed_by(shared, space) for smoother, (shared, _) in pairs]


def estimate_table(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Any:
    """The index `(groups, ...)` of each group of `columns`, for outputs `(1, n, ...)`."""
    y, table = prepare_table(index, y, columns, rows, plan, options)
    table = table.sorted_now() if options.per_output else table

    def one_output(y: Array) -> Any:
        space, facts = embed_output(index, y, table, options)
        by_smoother = [
            loops.each(
                partial(estimate_group, space, facts, table, options, smoother, shared),
                *of_groups,
                size=smoother.size(rows.n) if rows.clusters is None else None,
                mesh=options.mesh,
            )
            for smoother, (shared, of_groups) in zip(table.informed_by(space), table.batches, strict=True)
        ]
        return with_moments_of(join_groups(by_smoother, plan), {"variance": table_variance(space, facts)})

    return sharding.replicate(one_count(samples.each_output(one_output, y, options, 1)), options.mesh)


def table_variance(space: Space, facts: OutputFacts) -> Any:
    """The `Estimate` `(1,)` of V, formulas (6) and (9). On a grid it is that of the table itself."""
    variance, alike, plan = space.variance(), facts.dependence, facts.plan
    if not (plan.on_grid or any(each.plug_in for each in plan.smoothers)):
        variance = _without_own_cluster(variance, variance, alike)[1]
    return variance_of(space, variance, facts.failed, alike.effective_rows, partial(over_independent_units, plan=plan))


def table_mean(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Any:
    """The `Estimate` of the output's mean over the rows that count, or None if it has none."""
    rows = table_rows.counted(index, y, columns, rows, plan, options).renumbered().normalised()
    return mean_of(index, y, rows, Options(), partial(over_independent_units, plan=plan))


def with_mean(results: Any, index: Index, *table: Any) -> Any:
    """Finish the moments of any `results` that were made from those of `estimate_table(index, *table)`."""
    return with_moments_of(results, moments(table_mean(index, *table), results.moments["variance"], index.given.factor))


def prepare_table(
    index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options
) -> tuple[Array, Prepared]:
    """The work that needs only the inputs. The outputs come back in the order of the prepared rows."""
    chex.assert_shape(y, (1, rows.n, ...))
    members = plan.members(len(columns.values))
    y, columns, rows, failed_groups, order, slots = table_rows.usable_first(index, y, columns, rows, plan, options)
    plan, batches = plan.for_outputs(y[0, 0].size if options.per_output else 1), []
    for smoother, batch in zip(plan.smoothers, map(np.array, plan.batches), strict=True):
        shared, own = smoother.prepare(columns, rows, members[batch])
        lists = member_lists(members[batch])[0] if smoother.learns else None
        batches.append((shared, (own, failed_groups[batch], members[batch].sum(1, dtype=np.int32), lists)))
    by_input = ByInput.of(columns, rows) if any(each.learns for each in plan.smoothers) else None
    return y, Prepared(plan, rows, order, slots, by_input, batches)


def embed_output(index: Index, y: Array, table: Prepared, options: Options) -> tuple[Space, OutputFacts]:
    space, failed = samples.embed(index, y, table.rows)
    if table.rows.mask is not None and not options.omit:  # only filler is dropped, and it copies a row that counts
        failed |= screening.any_failed(y, needs_moments(index))
    return space, OutputFacts(table.plan, dependence(space), space.kurtosis(), failed)


def estimate_group(
    space: Space, facts: OutputFacts, table: Prepared, options: Options, smoother: Smoother, shared: Any, *group: Any
) -> tuple[Any, Array]:
    """One group's result, and the bias of its fit."""
    own, failed, inputs, listed = group
    fit = smoother.fit(shared, own, space)
    if table.by_input is not None and smoother.learns:
        fit = allow_for_leftover(fit, table.by_input.missed(fit.residuals, listed), table.plan.even)
    terms = _one_step(fit, facts._replace(failed=facts.failed | failed), smoother, inputs, options)
    terms, orders = table_rows.in_slots(terms, table.slots), (fit.space.order, table.order)
    terms = table_rows.put_back(terms, *orders) if options.influence else terms.estimate(table_rows.numbers(*orders))
    return terms, fit.bias / safe(fit.space.spread.value)


def join_groups(by_smoother: list[Any], plan: Plan) -> Any:
    """From `estimate_group`, stacked for each smoother, to the results in the order of the plan's groups."""
    by_group = np.argsort(np.concatenate(plan.batches))
    results, biases = jax.tree.map(
        lambda *parts: jnp.concatenate(parts)[by_group] if parts[1:] else parts[0], *by_smoother
    )
    return flag_unexplained(results, biases[-1]) if plan.whole else results


def _one_step(fit: Fit, facts: OutputFacts, smoother: Smoother, inputs: Array, options: Options) -> Any:
    """The index of a group of that many `inputs`, from its smoother's `fit`."""
    space, plan = fit.space, facts.plan
    unexplained = fit.unexplained  # U, the mean of the a_i of formula (5)
    variance = space.variance()  # V, the mean of D(y_i, y_j) over all i and j
    if plan.on_grid:
        unexplained, variance = _without_noise(unexplained, variance, fit, facts.dependence)
    elif not smoother.plug_in:
        unexplained, variance = _without_own_cluster(unexplained, variance, facts.dependence)

    plain_means = fit.block is not None and space.nodes.attribution is None
    term = index_term(space, unexplained, variance, centre=options.influence or not plain_means)  # 1 − U / V
    term = assess(term, fit, variance.value, facts, smoother, inputs)
    if plan.complements:  # a total index is 1 minus the index of all the other inputs
        return term.map_parts(jnp.negative).replace(value=1 - term.value)
    if not options.influence:
        return term
    parts = with_moments(space, unexplained, variance, term)
    return each_result(lambda part: over_independent_units(part, space.rows, plan), parts)._replace(index=term)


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
        variance._replace(value=variance.value + noise * fit.space.rows.typical_weight(noise.dtype)),
    )
