"""Which rows of a table count. Smoothers want those first, and users want their influence where they were."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.options import Options
from jaxsensi.inference.term import each_term
from jaxsensi.kernels import screening, sharding, sorting
from jaxsensi.kernels.clusters import renumbered
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.spaces.index import Index

_RANKS = (
    "This smoother uses only the order of x, so the derivative in x would be 0. Pass smoother=js.Ridge(), or wrap x in "
    "stop_gradient."
)


class Usable(NamedTuple):
    y: Array  # (1, n, ...)
    columns: Columns  # with zeros in place of the values that failed, and the clusters numbered
    failed_groups: Array  # (groups,) whether a row that counts has failed in one of the group's columns
    order: Array | None  # (n,) the table's row at each position, if rows were dropped


def usable_first(index: Index, y: Array, columns: Columns, plan: Plan, options: Options) -> Usable:
    """Screen the inputs, move dropped rows to the end, and lay the data out for the devices.

    Here `columns.clusters` still holds the labels, as `order_words` `(w, n)`.
    """
    y = sharding.replicate(jnp.asarray(y), options.mesh)
    words, values, members = columns.words, columns.values, plan.members(len(columns.values))
    if not plan.differentiable:
        values = no_derivative(values, _RANKS)
    lists, listed = member_lists(members)
    failed_groups = (screening.any_failed(values, plan.needs_values, 1)[lists] & listed).any(1) & (not options.omit)
    bad = ~jnp.isfinite(values) if plan.needs_values else jnp.isnan(values)
    values, keep, order = jnp.where(bad, 0, values), samples.kept_rows(index, y, options), None
    if keep is not None:
        keep &= ~(bad & members.any(0)[:, None]).any(0)
        order = sorting.sort((~keep).astype(jnp.uint32)[None]).order
        words, values, keep, y = words[..., order], values[..., order], keep[order], y[:, order]
    clusters = columns.clusters
    if clusters is not None:
        clusters = renumbered(clusters if order is None else clusters[:, order], keep)
    columns = Columns(
        sharding.by_column(words, options.mesh),
        values,
        columns.categorical,
        keep,
        clusters,
        columns.orders if keep is None else None,
    )
    return Usable(y, columns, failed_groups, order)


def put_back(terms: Any, *orders: Array | None) -> Any:
    """Undo each of `orders` in turn, in the rows of all `terms`."""
    moves = [order for order in orders if order is not None]
    return each_term(lambda term: term.replace(rows=reduce(sorting.unsort, moves, term.rows)), terms)
