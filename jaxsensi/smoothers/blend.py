"""The default smoothers of several inputs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers import leftover, neighbours
from jaxsensi.smoothers.base import SKETCH, Fit
from jaxsensi.smoothers.columns import Columns
from jaxsensi.smoothers.neighbourhood import fit_neighbours
from jaxsensi.smoothers.ridge import Points, Ridge, standardised
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.space import Average, Space

DIRECTIONS = 10  # of the learnt metric, in which neighbours are sought
SPARSEST = 16  # In a long table, one row in so many seeks its neighbours among all, to measure what they gain.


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
        unexplained, bias, floor, per_row, residuals = blend()
        return Fit(unexplained, space, bias, floor=floor, per_row=per_row, residuals=residuals)

    def _blend(self, shared: Points, own: tuple[Array, Array], space: Features) -> tuple[Any, ...]:
        sketch, rows = space.sketch(SKETCH), space.rows
        smooth = self.regress(shared, own, sketch, space)
        points, dimension = _learnt_coordinates(*jax.lax.stop_gradient((smooth.points, smooth.relevance, rows)))
        asked = rows.pick(slice(max(leftover.CHECKED, rows.n // SPARSEST)))
        near = neighbours.find_in_random_order(points, rows, jnp.round(dimension), shared.order, asked.n)
        sharp, noise = fit_neighbours(near.weighted_by(rows), dimension, sketch, space.over(asked))
        gain = near.own(smooth.unexplained.shares) - sharp.unexplained.shares
        # The larger of two noisy estimates of one value is too large, so the neighbours gain weight with the evidence.
        weight = jnp.clip(asked.total(gain + noise) / safe(asked.error_of_total(gain + noise)) / 1.5, 0, 1)
        both = [
            (sharp.unexplained.nodes, sharp.bias + sharp.floor, sharp.per_row, sharp.residuals),
            (smooth.unexplained.nodes, smooth.biases[0], smooth.per_row, smooth.residuals),
        ]
        nodes, bias, per_row, residuals = jax.tree.map(lambda a, b: weight * a + (1 - weight) * b, *both)
        value = smooth.unexplained.value - weight * asked.mean(gain)
        # Each of the rows that were asked stands for several in the mean gain.
        gain = sums.pad(asked.centred(gain), 0, rows.n - asked.n) * (rows.size(gain.dtype) / asked.size(gain.dtype))
        # The weight grows with the gain that it multiplies, which doubles the gain's influence, up to all of it.
        shares = smooth.unexplained.shares - jnp.minimum(2 * weight, 1) * gain
        return Average(value, shares, nodes), bias, smooth.floor, per_row, residuals


def _learnt_coordinates(points: Array, relevance: Array, rows: Rows) -> tuple[Array, Array]:
    """The points along the directions that matter most, scaled by how much, and how many of those count."""
    weights, directions = jnp.linalg.eigh(relevance + 1e-5 * jnp.eye(len(points), dtype=points.dtype))
    axes = (directions * jnp.sqrt(jnp.maximum(weights, 0))).T[::-1][:DIRECTIONS]
    points = einsum("ab,bn->an", axes, points)
    reach = jnp.sqrt(rows.mean(points**2))
    return points, jnp.maximum(reach.sum() ** 2 / safe((reach**2).sum()), 1)
