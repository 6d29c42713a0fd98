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


def usable_first(index: Index, y: Array, columns: Columns, rows: Rows, plan: Plan, options: Options) -> Usable:
    """Screen the inputs, move dropped rows to the end, and lay the data out for the devices."""
    y = sharding.replicate(jnp.asarray(y), options.mesh)
    words, values, members = columns.words, columns.values, plan.members(len(columns.values))
    if not plan.differentiable:
        values = no_derivative(values, _RANKS)
    lists, listed = member_lists(members)
    failed_groups = (screening.any_failed(values, plan.needs_values, 1)[lists] & listed).any(1) & (not options.omit)
    bad = ~jnp.isfinite(values) if plan.needs_values else jnp.isnan(values)
    values, orders, order = jnp.where(bad, 0, values), columns.orders, None
    if options.omit:
        rows = samples.usable_rows(index, y, rows, options).only(~(bad & members.any(0)[:, None]).any(0))
        order, orders = sorting.sort((~rows.mask).astype(jnp.uint32)[None]).order, None
        words, values, rows, y = words[..., order], values[..., order], rows.pick(order), y[:, order]
    columns = Columns(sharding.by_column(words, options.mesh), values, columns.categorical, orders)
    return Usable(y, columns, rows.renumbered().normalised(), failed_groups, order)


def put_back(terms: Any, *orders: Array | None) -> Any:
    """Undo each of `orders` in turn, in the rows of all `terms`."""
    moves = [order for order in orders if order is not None]
    return each_result(lambda term: term.replace(rows=reduce(sorting.unsort, moves, term.rows)), terms)
