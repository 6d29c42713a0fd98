"""What changes in the Given-Data estimator when rows are not independent: formulas (9) and (10) of docs/formulas.md.

Rows may come in clusters, which are independent of each other. Or they may fill a grid, whose inputs are not random.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.inference.term import Term
from jaxsensi.kernels import sorting
from jaxsensi.kernels.derivatives import safe
from jaxsensi.spaces.geometry import Geometry, Segments
from jaxsensi.spaces.space import Space


class Dependence(NamedTuple):
    """How alike the rows of a cluster are. Without clusters, each row is one."""

    variance_factor: Array  # V over pairs from different clusters, as a multiple of V over all pairs
    self_distance: Any  # what the clusters of two rows add to their distance by being among the nodes
    effective_rows: Array  # the number of independent rows that would tell as much about the output's mean
    within: Any = 0.0  # the mean distance between two rows of one cluster, over V


def dependence(space: Space) -> Dependence:
    rows, dtype = space.rows, space.spread.value.dtype
    own: Any = 1.0 if rows.weight is None else rows.weights(dtype)
    size: Any = own if rows.clusters is None else sorting.take(rows.cluster_sizes(dtype), rows.clusters)
    mates: Any = 0.0 if rows.clusters is None else rows.mean(size - own)  # the weight of those of a typical row
    within = 0.0 if rows.clusters is None else _distance_within(space, mates) / safe(space.spread.value)
    count, typical = rows.size(dtype), rows.typical_weight(dtype)
    factor = (count - mates * within) / safe(count - mates - typical)
    likeness = jax.lax.stop_gradient(jnp.clip(1 - within / factor, 0, 1))  # the correlation within a cluster
    self_distance: Any = 0.0
    if space.ties is not None:
        # A value that other clusters have too is an atom of the law, and would be a node anyway.
        members = (
            1 if rows.clusters is None else sorting.take(rows.by_cluster(jnp.ones(rows.n, jnp.int32)), rows.clusters)
        )
        own_nodes = jnp.where(space.ties <= members, own + (size - own) * likeness, 0)
        self_distance = rows.mean(own_nodes) / (2 * count)
    return Dependence(factor, self_distance, count / (typical + mates * likeness), within)


def _distance_within(space: Space, mates: Array) -> Array:
    order, fresh = sorting.sort(space.rows.clusters.astype(jnp.uint32)[None])
    space = space.in_order(order)
    cells = Segments(*sorting.run_bounds(fresh), None if space.rows.weight is None else space.rows.weights(mates.dtype))

    def to_mates(geometry: Geometry, t: Array) -> Array:
        return geometry.cell_sums(t[..., 0, :], cells)[0] / safe(mates)

    return space.average(to_mates).value


def within_cells(term: Term, rows: Rows) -> Term:
    """On a grid, only the differences between runs of the same inputs are random. Those are the clusters of `rows`."""
    means = rows.by_cluster(term.rows) / safe(rows.cluster_sizes(term.rows.dtype))
    noise = term.rows - rows.scaled(sorting.take(means, rows.clusters))
    sizes = rows.replace(weight=None).cluster_sizes(term.rows.dtype)
    return term.replace(rows=noise * sorting.take(jnp.sqrt(sizes / safe(sizes - 1)), rows.clusters))
