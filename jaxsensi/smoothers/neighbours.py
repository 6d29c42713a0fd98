"""Nearest neighbours in several inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.geometry import Geometry, Squared
from jaxsensi.kernels.hashing import permute
from jaxsensi.kernels.nearest import nearest
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother, one_step
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.spaces.space import Space

SIZES = (2, 4, 8, 16, 32)  # the last only shows how the bias grows


class Neighbours(Smoother):
    """A row's neighbours are its 2 to 16 nearest rows, as many as the data allow, with the inputs as ranks.

    It follows sharp features in two or three inputs, and is biased in many. Past 4096 rows the search is approximate,
    which keeps its time linear and its memory bounded.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
        >>> js.given_data(x, x.max(axis=1), groups={"pair": [0, 1]}, smoother=js.Neighbours()).value.round(1)
        Array([1.], dtype=float32)
    """

    least_rows = 64

    def prepare(self, columns: Columns, members: np.ndarray) -> tuple[Any, Any]:
        # A level's number is at least 1 from another's, which is as far as two ranks can be.
        levels = columns.levels().astype(columns.values.dtype)
        points = jnp.where(np.array(columns.categorical)[:, None], levels, columns.ranks())

        def search(axes: Array, used: Array) -> tuple[Array, Array]:
            found = find(jnp.where(used[:, None], points[axes], 0), columns.keep, used.sum())
            return found, used.sum().astype(points.dtype)

        return None, loops.each(search, *member_lists(members))

    def fit(self, shared: Any, own: tuple[Array, Array], space: Space) -> Fit:
        return fit_neighbours(*own, space.sketch(SKETCH), space)[0]


def find(points: Array, keep: Array | None, active: Any) -> Array:
    """The neighbours `(32, n)` of `points` `(d, n)`, nearest first. Only the first `active` axes vary much."""
    n = points.shape[1]
    # One more, tiny coordinate gives tied rows neighbours at random, not all the same ones.
    jitter = permute(jnp.arange(n, dtype=jnp.uint32)).astype(points.dtype) * 2.0**-48
    axes = jnp.arange(32, dtype=jnp.int32) % jnp.maximum(active, 1).astype(jnp.int32)
    # Among rows that are equally far, the search prefers the first, which in a sorted table would be a choice by y.
    order = sorting.shuffled_rows(n, keep)
    found = nearest(jnp.concatenate([points, jitter[None]])[:, order], axes, sums.count(n, keep), SIZES[-1])
    return sorting.unsort(order[found], order)


def fit_neighbours(neighbours: Array, dimension: Array, sketch: Array, space: Space) -> tuple[Fit, Array]:
    """Use the most neighbours whose bias, extrapolated from how the estimate grows with their number, is negligible.

    Also returns the noise `(n,)` that using fewer than 16 adds to the rows' shares, as far as `sketch` shows it.
    """
    n, keep = neighbours.shape[1], space.keep

    def shares(geometry: Geometry, t: Array, k: int) -> Array:
        others = t[..., neighbours[:k]]
        near = geometry.distance(t[..., None, :], others).sum(0)
        return one_step(near, near + geometry.inner_sum(others), jnp.asarray(k + 1, t.dtype))

    def add(total: Array, t: Array) -> tuple[Array, None]:
        return total + jnp.stack([shares(Squared(), t, k) for k in SIZES]), None

    trials = jax.lax.scan(add, jnp.zeros((len(SIZES), n), sketch.dtype), sketch)[0]
    means, count = sums.mean(trials, keep), safe(sums.count(n, keep).astype(sketch.dtype))
    total = sums.mean(sketch**2, keep).sum() - (sums.mean(sketch, keep) ** 2).sum()
    influence = trials - means[:, None] / safe(total) * ((sketch - sums.mean(sketch, keep)[:, None]) ** 2).sum(0)
    # The bias grows as the squared radius, k^(2/d). In few dimensions it comes from sharp edges, and grows more slowly.
    growth = jnp.array(SIZES, sketch.dtype) ** jnp.minimum(2 / dimension.astype(sketch.dtype), 0.7)
    # The choice rests on the larger sizes, so that it does not favour a small one that is low by chance.
    rise = means[4] - means[2]
    noise = norm(sums.mean((trials[4] - trials[2]) ** 2, keep) / count)
    likely, evident = (jnp.maximum(each, 0) * growth / (growth[4] - growth[2]) for each in (rise, rise - noise))
    choice = jnp.clip((likely < 0.3 * norm(sums.mean(influence**2, keep) / count)).sum() - 1, 0, 3)

    def chosen(geometry: Geometry, t: Array) -> Array:
        return jax.lax.switch(choice, [lambda t, k=k: shares(geometry, t, k) for k in SIZES[:-1]], t[..., 0, :])

    unexplained = space.average(chosen, rough=lambda geometry, t: shares(geometry, t[..., 0, :], 2))
    fit = Fit(unexplained, space, bias=jnp.where(rise > 3 * noise, evident[choice], 0))
    return fit, trials[choice] - evident[choice] - (trials[3] - evident[3])
