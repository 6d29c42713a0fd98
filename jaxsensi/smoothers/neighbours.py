"""Nearest neighbours in several inputs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting
from jaxsensi.kernels.hashing import permute
from jaxsensi.kernels.nearest import nearest, nearest_clusters
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.smoothers.neighbourhood import SIZES, Neighbourhood, fit_neighbours
from jaxsensi.spaces.space import Space


class Neighbours(Smoother):
    """A row's neighbours are its 2 to 16 nearest rows, as many as the data allow, with the inputs as ranks.

    It follows sharp features in two or three inputs, and is biased in many. Past 4096 rows the search is approximate,
    which keeps its time linear and its memory bounded.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
        >>> js.given_data(x, x.max(axis=1), groups={"pair": [0, 1]}, smoother=js.Neighbours()).value.round(1)
        Array([1.], dtype=float32)
    """

    least_rows, learns, ignores_filler = 64, True, True

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        # A level's number is at least 1 from another's, which is as far as two ranks can be.
        levels = columns.levels(rows).astype(columns.values.dtype)
        points = jnp.where(np.array(columns.categorical)[:, None], levels, columns.ranks(rows))
        order = rows.shuffled()
        points, rows = sorting.take(points, order), rows.in_order(order)

        def search(axes: Array, used: Array) -> tuple[Neighbourhood, Array]:
            found = find_in_random_order(jnp.where(used[:, None], points[axes], 0), rows, used.sum(), order)
            return found, used.sum().astype(points.dtype)

        return order, loops.each(search, *member_lists(members))

    def fit(self, shared: Any, own: tuple[Neighbourhood, Array], space: Space) -> Fit:
        space = space.in_order(shared)
        return fit_neighbours(own[0].weighted_by(space.rows), own[1], space.sketch(SKETCH), space)[0]


def find_in_random_order(
    points: Array, rows: Rows, active: Any, order: Array, asked: int | None = None
) -> Neighbourhood:
    """The 32 neighbours of each of `points` `(d, n)`, or of the first few `asked`. Only `active` axes vary much.

    Among rows that are equally far, the search prefers the first, which in a sorted table would be a choice by y. So
    the rows must have been put in a random `order`.
    """
    # One more, tiny coordinate gives tied rows neighbours at random, not all the same ones.
    jitter = permute(order.astype(jnp.uint32)).astype(points.dtype) * 2.0**-48
    points, count, clusters = jnp.concatenate([points, jitter[None]]), rows.count, rows.clusters
    axes = jnp.arange(32, dtype=jnp.int32) % jnp.maximum(active, 1).astype(jnp.int32)
    if clusters is None:
        return Neighbourhood(nearest(points, axes, count, SIZES[-1], asked))
    return Neighbourhood(*nearest_clusters(points, axes, count, SIZES[-1], clusters, asked), clusters)
