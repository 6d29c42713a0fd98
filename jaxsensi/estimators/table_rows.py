"""Which rows of a table count. Smoothers want those first, and users want their influence where they were."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.options import Options
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.term import each_result
from jaxsensi.kernels import screening, sharding, sorting
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.spaces.index import Index

_RANKS = "Of the smoothers, only js.Ridge() has a derivative in x. Pass it as smoother=, or wrap x in stop_gradient."


class Usable(NamedTuple):
    y: Array  # (1, n, ...)
    columns: Columns  # with zeros in place of the values that failed
    rows: Rows  # with the clusters numbered from 0
    failed_groups: Array  # (groups,) whether a row that counts has failed in one of the group's columns
    order: Array | None  # (n,) the table's row at each position, if rows were dropped
    slots: Array | None  # (n,) then also the number that each cluster has among those of the whole table


def usable_first(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Usable:
    """Screen the inputs, move dropped rows to the end, and lay the data out for the devices."""
    y = sharding.replicate(jnp.asarray(y), options.mesh)
    words, values, members = columns.words, columns.values, plan.members(len(columns.values))
    if not plan.differentiable:
        values = no_derivative(values, _RANKS)
    lists, listed = member_lists(members)
    failed = screening.any_failed(values.T, plan.needs_values, 0)  # as a table lies in memory
    failed_groups = (failed[lists] & listed).any(1) & (not options.omit)
    values, orders, order = jnp.where(_failed(values, plan), 0, values), columns.orders, None
    if options.omit:
        rows = counted(index, y, columns, rows.renumbered(), plan, options)
        order, orders = sorting.sort((~rows.mask).astype(jnp.uint32)[None]).order, None
        words, values, rows, y = words[..., order], values[..., order], rows.pick(order), y[:, order]
    columns = Columns(sharding.by_column(words, options.mesh), values, columns.categorical, orders)
    kept, slots = rows.renumbered().normalised(), None
    if options.omit and rows.clusters is not None:
        slots = (
            jnp.zeros_like(rows.clusters)
            .at[jnp.where(rows.mask, kept.clusters, rows.n)]
            .set(rows.clusters, mode="drop")
        )
    return Usable(y, columns, kept, failed_groups, order, slots)


def counted(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Rows:
    """The `rows`, less those that are to be dropped for their output or for an input that is read."""
    if not options.omit:
        return rows
    read = plan.members(len(columns.values)).any(0)
    return samples.usable_rows(index, y, rows, options).only(~(_failed(columns.values, plan) & read[:, None]).any(0))


def _failed(values: Array, plan: Plan) -> Array:
    return ~jnp.isfinite(values) if plan.needs_values else jnp.isnan(values)


def in_slots(terms: Any, slots: Array | None) -> Any:
    """Give each cluster's sum its place in the whole table, which is the same whichever rows were dropped."""

    def moved(term: Any) -> Any:
        return (
            term
            if term.by_unit is None
            else term.replace(by_unit=jnp.zeros_like(term.by_unit).at[slots].add(term.by_unit))
        )

    return terms if slots is None else each_result(moved, terms)


def numbers(inner: Array | None, outer: Array | None) -> Array | None:
    """The table's row at each position, once the rows were put in the order `outer`, and then `inner`."""
    return outer if inner is None else inner if outer is None else sorting.take(outer, inner)


def put_back(terms: Any, *orders: Array | None) -> Any:
    """Undo each of `orders` in turn, in the rows of all `terms`."""
    moves = [order for order in orders if order is not None]
    return each_result(lambda term: term.replace(rows=reduce(sorting.unsort, moves, term.rows)), terms)
