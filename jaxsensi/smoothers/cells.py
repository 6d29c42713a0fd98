"""The exact smoother of categorical inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.geometry import Geometry, Segments
from jaxsensi.smoothers.base import Fit, Smoother, one_step
from jaxsensi.smoothers.columns import Columns, level_of_rows, member_lists
from jaxsensi.spaces.space import Average, Space


class Cells(Smoother):
    """A row's neighbours are the other rows of its level.

    A row that is alone in its level has none. It counts as unexplained, which biases the index towards 0.
    With `plug_in`, a level's rows are its conditional law: the estimate is the index of the empirical law.
    """

    static = ("plug_in", "least_rows")

    def __init__(self, plug_in: bool = False) -> None:
        self.plug_in, self.least_rows = plug_in, 2 if plug_in else Smoother.least_rows

    def prepare(self, columns: Columns, members: np.ndarray) -> tuple[Any, Any]:
        used, keep = np.flatnonzero(members.any(0)), columns.keep
        # A last, constant column serves the empty group.
        levels = jnp.pad(columns.subset(used).levels(), [(0, 1), (0, 0)])

        def cells(member: Array) -> tuple[Array, Segments]:
            def refine(level: Array, column: Array) -> tuple[Array, None]:
                return level_of_rows(jnp.stack([level, levels[column]]).astype(jnp.uint32), keep), None

            level = levels[member[0]]
            if len(member) > 1:
                level = jax.lax.scan(refine, level, member[1:])[0]
            order, fresh = sorting.sort(level.astype(jnp.uint32)[None])
            return order, Segments(*sorting.run_bounds(fresh))

        return None, loops.each(cells, member_lists(np.c_[members[:, used], ~members.any(1)])[0])

    def fit(self, shared: Any, own: tuple[Array, Segments], space: Space) -> Fit:
        order, cells = own
        space = space.in_order(order)
        n, spread = len(order), space.spread
        size = cells.size(spread.value)

        def shares(geometry: Geometry, t: Array) -> Array:
            near, inner = geometry.cell_sums(t[..., 0, :], cells)
            return 2 * near / size - 2 * inner / size**2 if self.plug_in else one_step(near, inner, size)

        within = space.average(shares)
        if self.plug_in:
            return Fit(within, space)
        count = safe(sums.count(n, space.keep).astype(size.dtype))
        alone = sums.masked((size == 1).astype(size.dtype), space.keep)
        to_sample = (2 * spread.rows[0] - spread.value) * count / safe(count - 1)
        rows, lost = jnp.where(alone > 0, to_sample, within.rows), sums.mean(alone * to_sample, space.keep)
        nodes = within.nodes + sums.mean(alone, space.keep) * spread.nodes
        unexplained = Average(sums.mean(rows, space.keep), rows, nodes)
        # At an index of 0 the estimate is a centred χ², whose variance the rows can miss when levels are few.
        levels = sums.masked(jnp.where(size > 1, 1 / size, 0), space.keep).sum()
        floor = jax.lax.stop_gradient(within.value * jnp.sqrt(2 * jnp.clip(levels - 1, 0, 8)) / count)
        return Fit(unexplained, space, bias=lost, floor=floor)
