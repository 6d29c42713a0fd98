"""Gaussian kernel ridge regression on a few centres, with a metric learnt from the data.

Points are `(d, n)` in random order, so the first few are the centres. `use` `(n,)` is 1 for a row to fit, else 0.
"""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxsensi.kernels.backend import einsum, inner
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.kernels.sums import less_mean

PENALTIES = (1e-9, 3e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 10.0)  # per row
SCALES = (0.25, 1.0, 4.0, 16.0, 64.0)  # of a metric under which the points have unit variance
FLOOR = 1e-3  # the share of a learnt metric that is left to the directions in which no slope was found


class Tuned(NamedTuple):
    metric: Array  # (d, d) the kernel is exp(−½ Δ' metric Δ)
    penalty: Array  # ()
    relevance: Array  # (d, d) the learnt part of the metric, up to a factor


class _Basis(NamedTuple):
    features: Array  # (centres + d + 1, n), whose coefficients get one and the same penalty
    kernel: Array  # (centres, n)
    whiten: Array  # (centres, centres)


def _inverse_root(matrix: Array) -> Array:
    """The inverse of the Cholesky factor."""
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _basis(points: Array, use: Array, metric: Array, centres: int) -> _Basis:
    mapped = einsum("ab,bn->an", metric, points)
    half_square = (points * mapped).sum(0) / 2
    exponent = einsum("ac,an->cn", points[:, :centres], mapped) - half_square[:centres, None] - half_square
    kernel = jnp.exp(exponent) * use[:centres, None]
    # Rounding in the exponent grows with its terms, and the factorisation must outlast it.
    jitter = 1e-4 + 4e-6 * half_square[:centres]
    whiten = _inverse_root(kernel[:, :centres] * use[:centres] + jnp.diag(jitter))
    features = jnp.concatenate([einsum("bc,cn->bn", whiten, kernel), points / len(points) ** 0.5, use[None]])
    return _Basis(features * use, kernel, whiten)


def _penalised(products: Array, penalty: Array, use: Array) -> Array:
    return products + jnp.diag(penalty * safe(use.sum()) + 2e-6 * jnp.diag(products))


def _search(points: Array, t: Array, use: Array, metric: Array, scales: Array, centres: int) -> tuple[Array, Array]:
    """Pick a scale for `metric`, and a penalty, by generalised cross-validation of the targets `t` `(k, n)`."""
    points, t, metric = jax.lax.stop_gradient((points, t, metric))
    penalties = jnp.array(PENALTIES, t.dtype)

    def errors(scale: Array) -> Array:
        features = _basis(points, use, scale * metric, centres).features
        products, moments = gram(features), inner(features, t)

        def solve(penalty: Array) -> tuple[Array, Array]:
            system = _penalised(products, penalty, use)
            root = _inverse_root(system)
            freedom = len(system) - ((root**2).sum(0) * jnp.diag(system - products)).sum()
            return einsum("ba,bk->ka", root, einsum("ba,ak->bk", root, moments)), freedom

        coefficients, freedom = jax.lax.map(solve, penalties)
        residual = ((t - einsum("pka,an->pkn", coefficients, features)) ** 2).sum((1, 2))
        # Counting each degree of freedom 1.4 times is the usual guard against the criterion's overfitting.
        room = 1 - 1.4 * freedom / safe(use.sum())
        return jnp.where((room > 0.1) & jnp.isfinite(residual), residual / room**2, jnp.inf)

    best = jnp.argmin(jax.lax.map(errors, scales))
    return scales[best // len(penalties)], penalties[best % len(penalties)]


def _relevance(points: Array, t: Array, use: Array, metric: Array, penalty: Array, centres: int) -> Array:
    """The mean outer product `(d, d)` of the fit's gradients: the directions in which the targets change."""
    features, kernel, whiten = _basis(points, use, metric, centres)
    factor = jnp.linalg.cholesky(_penalised(gram(features), penalty, use))
    coefficients = cho_solve((factor, True), inner(features, t))
    weights, some = einsum("bc,bk->kc", whiten, coefficients[:centres]), slice(0, 512)
    pull = einsum("kac,cn->kan", weights[:, None] * points[:, :centres], kernel[:, some])
    pull -= einsum("kc,cn->kn", weights, kernel[:, some])[:, None] * points[:, some]
    slopes = einsum("ab,kbn->kan", metric, pull) + coefficients[centres:-1].T[..., None] / len(points) ** 0.5
    return einsum("kan,kbn->ab", slopes * use[some], slopes)


def tune(points: Array, t: Array, use: Array, centres: int) -> Tuned:
    """Learn the metric and the penalty for targets `t` `(k, n)`, on a bounded number of rows."""
    chex.assert_shape([points, t], (None, len(use)))
    t = less_mean(t, use / safe(use.sum())) * use
    t /= jnp.sqrt(safe((t**2).sum() / safe(use.sum())))
    covariance = inner(points * use, points) / safe(use.sum())
    identity = jnp.eye(len(points), dtype=t.dtype)

    def unit(metric: Array) -> Array:
        return metric / safe((metric * covariance).sum())

    few, rows = min(centres, 128), slice(0, 2048)
    pilot = points[:, rows], t[:, rows], use[rows]

    def metric_of(relevance: Array) -> Array:
        return unit(relevance + FLOOR * unit(identity))

    @jax.checkpoint
    def refine(relevance: Array, _: None) -> tuple[Array, Array]:
        scale, penalty = _search(*pilot, metric_of(relevance), jnp.array(SCALES, t.dtype), few)
        return unit(_relevance(*pilot, scale * metric_of(relevance), penalty, few)), scale

    relevance, chosen = jax.lax.scan(refine, unit(identity), length=4)
    metric = chosen[-1] * metric_of(relevance)
    # More rows and centres support a narrower kernel than the pilot's.
    scales = jnp.array([0.7, 2, 6], t.dtype)
    scale, penalty = _search(points[:, :8192], t[:, :8192], use[:8192], metric, scales, centres)
    return Tuned(scale * metric, penalty, relevance)


class Hat(NamedTuple):
    """A fitted linear smoother, whose hat matrix is `root.T @ root`."""

    root: Array  # (features, n)
    shrinkage: Array  # (n,) the variance of a row's residual over that of its noise
    use: Array

    def unexplained(self, t: Array) -> Array:
        """Each row's squared leave-one-out error for a target `(n,)`, less the share that is the fit's own variance."""
        t = less_mean(t, self.use / safe(self.use.sum())) * self.use
        return (t - einsum("an,a->n", self.root, inner(self.root, t[None])[:, 0])) ** 2 / self.shrinkage


def hat(points: Array, use: Array, tuned: Tuned, centres: int) -> Hat:
    """The smoother that a tuned metric and penalty give."""
    chex.assert_shape([points, tuned.metric], (len(tuned.metric), None))
    features = _basis(points, use, tuned.metric, centres).features
    root = einsum("ab,bn->an", _inverse_root(_penalised(gram(features), tuned.penalty, use)), features)
    leverage = (root**2).sum(0)
    squared = (einsum("ab,bn->an", gram(root), root) * root).sum(0)
    # Centring the target is part of the fit too, as far as the penalty keeps the features from doing it.
    unfitted = (use - einsum("an,a->n", root, inner(root, use[None])[:, 0])) ** 2 / safe(use.sum())
    return Hat(root, jnp.maximum(1 - 2 * leverage + squared - unfitted, 1e-2), use)
