"""What changes in the Given-Data estimator when rows are not independent: formulas (9) and (10) of docs/formulas.md.

Rows may come in clusters, which are independent of each other. Or they may fill a grid, whose inputs are not random.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.clusters import cluster_sizes, cluster_sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.geometry import Geometry, Segments
from jaxsensi.spaces.space import Space

LEAST_CLUSTERS = 4


class Dependence(NamedTuple):
    """How alike the rows of a cluster are. Without clusters, each row is one."""

    variance_factor: Array  # V over pairs from different clusters, as a multiple of V over all pairs
    self_distance: Any  # what the clusters of two rows add to their distance by being among the nodes
    effective_rows: Array  # the number of independent rows that would tell as much about the output's mean
    within: Any = 0.0  # the mean distance between two rows of one cluster, over V


def dependence(space: Space, clusters: Array | None) -> Dependence:
    dtype, n = space.spread.value.dtype, space.points.shape[-1]
    count = safe(sums.count(n, space.keep).astype(dtype))
    size: Any = 1.0 if clusters is None else sorting.take(cluster_sizes(clusters, space.keep, dtype), clusters)
    mates: Any = 0.0 if clusters is None else sums.mean(size - 1, space.keep)  # of a typical row
    within = 0.0 if clusters is None else _distance_within(space, clusters, mates) / safe(space.spread.value)
    factor = (count - mates * within) / safe(count - mates - 1)
    likeness = jax.lax.stop_gradient(jnp.clip(1 - within / factor, 0, 1))  # the correlation within a cluster
    self_distance: Any = 0.0
    if space.ties is not None:
        # A value that other clusters have too is an atom of the law, and would be a node anyway.
        own_nodes = jnp.where(space.ties.astype(dtype) <= size, 1 + (size - 1) * likeness, 0)
        self_distance = sums.mean(own_nodes, space.keep) / (2 * count)
    return Dependence(factor, self_distance, count / (1 + mates * likeness), within)


def _distance_within(space: Space, clusters: Array, mates: Array) -> Array:
    order, fresh = sorting.sort(clusters.astype(jnp.uint32)[None])
    cells = Segments(*sorting.run_bounds(fresh))

    def to_mates(geometry: Geometry, t: Array) -> Array:
        return geometry.cell_sums(t[..., 0, :], cells)[0] / safe(mates)

    return space.in_order(order).average(to_mates).value


def count_clusters(term: Term, clusters: Array, keep: Array | None) -> Term:
    """Formula (10): the variance comes from the sums of the influence function over clusters."""
    sizes = cluster_sizes(clusters, keep, term.rows.dtype)
    count = sizes.sum() ** 2 / safe((sizes**2).sum())  # uneven clusters tell as much as this many even ones
    # Centring takes part of each cluster's own deviation away, and more from a large one.
    by_cluster = cluster_sums(term.rows, clusters) / norm(safe(1 - sizes / safe(sizes.sum())))
    term = term.replace(by_cluster=by_cluster, inverse_dof=1 / jnp.maximum(count - 1, 2))
    return term.flag((sizes > 0).sum() < LEAST_CLUSTERS, Status.TOO_FEW_ROWS)


def within_cells(term: Term, cells: Array, keep: Array | None) -> Term:
    """On a grid, only the differences between runs of the same inputs are random."""
    sizes = cluster_sizes(cells, keep, term.rows.dtype)
    noise = term.rows - sorting.take(cluster_sums(term.rows, cells) / safe(sizes), cells)
    return term.replace(rows=noise * sorting.take(jnp.sqrt(sizes / safe(sizes - 1)), cells))
