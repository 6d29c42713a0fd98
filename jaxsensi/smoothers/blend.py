"""The default smoothers of several inputs."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers import neighbours
from jaxsensi.smoothers.base import SKETCH, Fit
from jaxsensi.smoothers.columns import Columns
from jaxsensi.smoothers.neighbourhood import fit_neighbours
from jaxsensi.smoothers.ridge import Points, Ridge, standardised
from jaxsensi.spaces.space import Average, Space

DIRECTIONS = 10  # of the learnt metric, in which neighbours are sought


class RidgeWithScores(Ridge):
    """Ridge regression that sees the normal scores of skewed columns too."""

    differentiable = False

    def coordinates(self, columns: Columns, rows: Rows) -> tuple[Array, np.ndarray]:
        coordinates, owner = super().coordinates(columns, rows)
        numeric = np.flatnonzero(~np.array(columns.categorical))
        # A skewed column crowds most rows into a corner of its range, so its normal scores join it.
        ranks = columns.subset(numeric).ranks(rows)
        skewed = rows.mean(standardised(ranks, rows) * coordinates[: len(numeric)]) < 0.9
        scores = standardised(ndtri(jnp.clip(ranks, 1e-7, 1 - 1e-7)), rows)
        return jnp.concatenate([coordinates, jnp.where(skewed[:, None], scores, 0)]), np.r_[owner, numeric]


class RidgeOrNeighbours(RidgeWithScores):
    """Ridge regression, giving way to nearest neighbours in the metric that it learnt where they explain more.

    A smoother's failures all bias the index downwards, so the larger estimate is the less biased.
    """

    def fit(self, shared: Points, own: tuple[Array, Array], space: Space) -> Fit:
        space = space.features().in_order(shared.order)
        # The backward pass fits again, so that it need not store the kernel of every group.
        blend = jax.checkpoint(lambda: self._blend(shared, own, space), prevent_cse=False)
        unexplained, bias, per_row, residuals = blend()
        return Fit(unexplained, space, bias, per_row=per_row, residuals=residuals)

    def _blend(self, shared: Points, own: tuple[Array, Array], space: Space) -> tuple[Average, Array, Array, Array]:
        sketch, rows = space.sketch(SKETCH), space.rows
        smooth = self.regress(shared, own, sketch, space)
        points, dimension = _learnt_coordinates(*jax.lax.stop_gradient((smooth.points, smooth.relevance, rows)))
        near = neighbours.find_in_random_order(points, rows, jnp.round(dimension), shared.order)
        sharp, noise = fit_neighbours(near, dimension, sketch, space)
        # The larger of two noisy estimates of one value is too large, so the neighbours gain weight with the evidence.
        gain = smooth.unexplained.shares - (sharp.unexplained.shares - noise)
        weight = jnp.clip(rows.total(gain) / safe(rows.error_of_total(gain)) / 1.5, 0, 1)
        both = [
            (sharp.unexplained, sharp.bias + sharp.floor, sharp.per_row, sharp.residuals),
            (smooth.unexplained, smooth.biases[0], smooth.per_row, smooth.residuals),
        ]
        unexplained, bias, per_row, residuals = jax.tree.map(lambda a, b: weight * a + (1 - weight) * b, *both)
        # The weight grows with the gain that it multiplies, which doubles the gain's influence, up to all of it.
        extra = jnp.minimum(weight, 1 - weight) * (sharp.unexplained.shares - smooth.unexplained.shares)
        return unexplained._replace(shares=unexplained.shares + extra), bias, per_row, residuals


def _learnt_coordinates(points: Array, relevance: Array, rows: Rows) -> tuple[Array, Array]:
    """The points along the directions that matter most, scaled by how much, and how many of those count."""
    weights, directions = jnp.linalg.eigh(relevance + 1e-5 * jnp.eye(len(points), dtype=points.dtype))
    axes = (directions * jnp.sqrt(jnp.maximum(weights, 0))).T[::-1][:DIRECTIONS]
    points = einsum("ab,bn->an", axes, points)
    reach = jnp.sqrt(rows.mean(points**2))
    return points, jnp.maximum(reach.sum() ** 2 / safe((reach**2).sum()), 1)
