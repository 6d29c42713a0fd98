"""Which smoother serves which group of inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsensi.groups import Groups
from jaxsensi.indices.space import Space
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.smoothers import neighbours
from jaxsensi.smoothers.base import SKETCH, Columns, Fit, Smoother
from jaxsensi.smoothers.cells import Cells
from jaxsensi.smoothers.ridge import Points, Ridge, standardised
from jaxsensi.smoothers.window import Window

DIRECTIONS = 10  # of the learnt metric, in which neighbours are sought


def choose(
    groups: Groups, categorical: tuple[bool, ...], smoother: Any
) -> tuple[tuple[Smoother, ...], tuple[tuple[int, ...], ...]]:
    """The smoothers to use, and the positions of the groups that each serves."""
    if not isinstance(smoother, Smoother | None):
        raise TypeError(
            "smoother must be js.Window(), js.Neighbours(), js.Ridge(), js.CrossFit(regressor) or None; "
            f"got {smoother!r}."
        )
    chosen: dict[type, tuple[Smoother, list[int]]] = {}
    for position, (name, columns) in enumerate(groups):
        each: Smoother
        if isinstance(smoother, Cells):
            each = smoother
        elif all(categorical[j] for j in columns) and (smoother is None or len(columns) <= 1):
            each = Cells()
        else:
            each = smoother or (Window() if len(columns) == 1 else Larger())
        each.check(name, len(columns))
        chosen.setdefault(type(each), (each, []))[1].append(position)
    return tuple(each for each, _ in chosen.values()), tuple(tuple(batch) for _, batch in chosen.values())


class Larger(Ridge):
    """Ridge regression, giving way to nearest neighbours in the metric that it learnt where they explain more.

    A smoother's failures all bias the index downwards, so the larger estimate is the less biased.
    """

    differentiable = False

    def coordinates(self, columns: Columns, keep: Array | None) -> tuple[Array, np.ndarray]:
        coordinates, owner = super().coordinates(columns, keep)
        numeric = np.flatnonzero(~np.array(columns.categorical))
        # A skewed column crowds most rows into a corner of its range, so its normal scores join it.
        ranks = columns.subset(numeric).ranks(keep)
        skewed = sums.mean(standardised(ranks, keep) * coordinates[: len(numeric)], keep) < 0.9
        scores = standardised(ndtri(jnp.clip(ranks, 1e-7, 1 - 1e-7)), keep)
        return jnp.concatenate([coordinates, jnp.where(skewed[:, None], scores, 0)]), np.r_[owner, numeric]

    def fit(self, shared: Points, own: tuple[Array, Array], space: Space) -> Fit:
        sketch, keep = space.sketch(SKETCH, shared.order), space.keep
        smooth, points, relevance = self.regress(shared, own, sketch, space)
        points, relevance = jax.lax.stop_gradient((points, relevance))
        weights, directions = jnp.linalg.eigh(relevance + 1e-5 * jnp.eye(len(points), dtype=points.dtype))
        axes = (directions * jnp.sqrt(jnp.maximum(weights, 0))).T[::-1][:DIRECTIONS]
        points = sorting.unsort(einsum("ab,bn->an", axes, points), shared.order)
        reach = jnp.sqrt(sums.mean(points**2, keep))
        dimension = jnp.maximum(reach.sum() ** 2 / safe((reach**2).sum()), 1)
        found = neighbours.find(points, keep, jnp.round(dimension))
        sharp, noise = neighbours.fit_neighbours(found, dimension, sorting.unsort(sketch, shared.order), space)
        # The larger of two noisy estimates of one value is too large, so the neighbours gain weight with the evidence.
        gain = sums.masked(smooth.unexplained.rows - (sharp.unexplained.rows - noise), keep)
        weight = jnp.clip(gain.sum() / safe(norm((gain**2).sum())) / 1.5, 0, 1)
        fit = jax.tree.map(lambda a, b: weight * a + (1 - weight) * b, sharp, smooth)
        # The weight grows with the gain that it multiplies, which doubles the gain's influence, up to all of it.
        extra = jnp.minimum(weight, 1 - weight) * (sharp.unexplained.rows - smooth.unexplained.rows)
        return fit._replace(unexplained=fit.unexplained._replace(rows=fit.unexplained.rows + extra))
