"""The exact smoother of categorical inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.smoothers.base import (
    RESOLVED,
    SKETCH,
    Fit,
    Smoother,
    Weighted,
    bias_of_weights,
    count_as_unexplained,
    one_step,
    one_step_within,
    weighted_one_step,
    weighted_one_step_within,
)
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.spaces.geometry import Geometry, Segments
from jaxsensi.spaces.space import Space


class Cells(Smoother):
    """A row's neighbours are the other rows of its level, outside its own cluster.

    A row that is alone in its level has none. It counts as unexplained, which biases the index towards 0.
    With `plug_in`, a level's rows are its conditional law: the estimate is the index of the empirical law.
    """

    static = ("plug_in", "least_rows")
    ignores_filler = True

    def __init__(self, plug_in: bool = False) -> None:
        self.plug_in, self.least_rows = plug_in, 2 if plug_in else Smoother.least_rows

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        used = np.flatnonzero(members.any(0))
        # A last, constant column serves the empty group.
        levels = jnp.pad(columns.subset(used).levels(rows), [(0, 1), (0, 0)])

        def cells(member: Array) -> tuple[Array, Segments, Segments | None]:
            def refine(level: Array, column: Array) -> tuple[Array, None]:
                return rows.levels(jnp.stack([level, levels[column]]).astype(jnp.uint32)), None

            level = levels[member[0]]
            if len(member) > 1:
                level = jax.lax.scan(refine, level, member[1:])[0]
            level = level if rows.mask is None else jnp.where(rows.mask, level, rows.n)
            if rows.clusters is None or self.plug_in:
                order, fresh = sorting.sort(level.astype(jnp.uint32)[None])
                return order, Segments(*sorting.run_bounds(fresh)), None
            order, fresh = sorting.sort(jnp.stack([level, rows.clusters]).astype(jnp.uint32))
            new_level = jnp.diff(sorting.take(level, order), prepend=-1) != 0
            return order, Segments(*sorting.run_bounds(new_level)), Segments(*sorting.run_bounds(fresh))

        return None, loops.each(cells, member_lists(np.c_[members[:, used], ~members.any(1)])[0])

    def fit(self, shared: Any, own: tuple[Array, Segments, Segments | None], space: Space) -> Fit:
        order, cells, kin = own  # `kin` are the rows of a cell that share a cluster
        space = space.in_order(order)
        rows, dtype = space.rows, space.spread.value.dtype
        weight: Any = None if rows.weight is None else rows.weights(dtype)
        if weight is not None:  # only their ratios within a cell count, and the squares of small ones would underflow
            weight /= safe(jax.lax.stop_gradient(cells.total(weight)))
        cells, kin = cells._replace(weights=weight), kin and kin._replace(weights=weight)
        size = cells.size(space.spread.value)
        mine: Any = 1 if weight is None else weight
        share = mine / safe(size)  # of its level, that each row makes up
        neighbours: Array = size - (mine if kin is None else kin.size(size))
        alone = neighbours <= (0 if weight is None else RESOLVED * size)

        def shares(geometry: Geometry, t: Array) -> Array:
            near, inner = geometry.cell_sums(t[..., 0, :], cells)
            if self.plug_in:
                return 2 * (near - inner / safe(size)) / safe(size)
            if kin is None and weight is None:
                return one_step_within(near, inner, size)
            if kin is None:
                return weighted_one_step_within(near, inner, size, weight, _squared(geometry, t, cells))

            def among_neighbours(to_other_clusters: Array) -> Array:
                return cells.total(to_other_clusters) / 2 - kin.total(to_other_clusters)

            near -= geometry.cell_sums(t[..., 0, :], kin)[0]
            among, pairs = among_neighbours(near), among_neighbours(neighbours)
            if weight is None:
                return one_step(near, neighbours, among, jnp.where(pairs > 1e-5 * size**2, pairs, 0))
            squared = jax.tree.map(jnp.subtract, _squared(geometry, t, cells), _squared(geometry, t, kin))
            return weighted_one_step(Weighted(near, neighbours), squared, among, pairs, size)

        within = space.average(shares)
        if self.plug_in:
            return Fit(within, space, levels=rows.total(share))
        unexplained, lost = count_as_unexplained(within, alone, space)
        # At an index of 0 the estimate is a centred χ², whose variance the rows can miss when levels are few.
        levels = rows.total(jnp.where(alone, 0, share))
        floor: Any = 0.0
        if weight is not None:
            t = space.sketch(SKETCH)
            floor = bias_of_weights(jnp.where(alone, 0, (size * t - cells.total(t)) / safe(size - weight)), rows)
        return Fit(
            unexplained, space, bias=lost, floor=floor, per_row=within.value * norm(2 * jnp.minimum(levels - 1, 8))
        )


def _squared(geometry: Geometry, t: Array, cells: Segments) -> Weighted:
    squared = cells._replace(weights=cells.weighted(cells.weighted(jnp.ones(t.shape[-1], t.dtype))))
    return Weighted(geometry.cell_sums(t[..., 0, :], squared)[0], squared.size(t))
