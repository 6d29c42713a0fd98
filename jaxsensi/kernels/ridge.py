"""Gaussian kernel ridge regression on a few centres, with a metric learnt from the data.

Points are `(d, n)` in random order, so the first few are the centres. `use` `(n,)` is 1 for a row to fit, else 0.
Where rows come in `clusters` `(n,)`, a row is judged by a fit to the other folds, and a cluster lies in one fold.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular

from jaxsensi.kernels import loops
from jaxsensi.kernels.backend import barrier, einsum, inner
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.kernels.sums import counters, less_mean

PENALTIES = (1e-9, 3e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 10.0)  # per row
SCALES = (0.25, 1.0, 4.0, 16.0, 64.0)  # of a metric under which the points have unit variance
FOLDS = 5
PROBES = 16  # of a trace
FLOOR = 1e-3  # the share of a learnt metric that is left to the directions in which no slope was found


class Tuned(NamedTuple):
    metric: Array  # (d, d) the kernel is exp(−½ Δ' metric Δ)
    penalty: Array  # ()
    relevance: Array  # (d, d) the learnt part of the metric, up to a factor


class _Basis(NamedTuple):
    features: Array  # (centres + d + 1, n), whose coefficients get one and the same penalty
    kernel: Array  # (centres, n)
    whiten: Array  # (centres, centres)


def _root(matrix: Array) -> Array:
    """The lower Cholesky factor. LAPACK stores columns, so it takes the transpose without a copy."""
    return jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _inverse_root(matrix: Array) -> Array:
    return solve_triangular(_root(matrix), jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _probes(size: int) -> np.ndarray:
    """Columns z with Σ z' A z near the trace of A. It counts each diagonal entry once, and others with random signs."""
    rows = np.arange(size)[:, None]
    signs = np.random.RandomState(0).choice(np.array([-1, 1], np.int8), rows.shape)
    return signs * (rows % PROBES == np.arange(PROBES))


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


def _penalties(products: Array, penalty: Array, use: Array) -> Array:
    """Each coefficient's penalty. The second term outlasts the rounding of the features' `products`."""
    return penalty * safe(use.sum()) + 2e-6 * jnp.diag(products)


def _penalised(products: Array, penalty: Array, use: Array) -> Array:
    return products + jnp.diag(_penalties(products, penalty, use))


def _search(
    points: Array, t: Array, use: Array, clusters: Array | None, metric: Array, scales: Array, centres: int
) -> tuple[Array, Array]:
    """Pick a scale for `metric`, and a penalty, by cross-validation of the targets `t` `(k, n)`."""
    points, t, metric = jax.lax.stop_gradient((points, t, metric))
    penalties = jnp.array(PENALTIES, t.dtype)

    def across_folds(scale: Array) -> Array:
        features = _basis(points, use, scale * metric, centres).features
        products = _fold_products(features, _training_rows(use, clusters))

        def error(penalty: Array) -> Array:
            residuals = _fold_fits(features, products, use, use, clusters, penalty).residuals
            return (jax.vmap(residuals)(t) ** 2).sum()

        return jnp.nan_to_num(loops.each(error, penalties), nan=jnp.inf, posinf=jnp.inf)

    def generalised(scale: Array) -> Array:
        features = _basis(points, use, scale * metric, centres).features
        products, moments = gram(features), inner(features, t)

        def solve(penalty: Array) -> tuple[Array, Array]:
            # The degrees of freedom are the trace of I − system⁻¹ diag(penalties), which a few probes estimate.
            probes = jnp.sqrt(_penalties(products, penalty, use))[:, None] * _probes(len(products))
            solved = cho_solve((_root(_penalised(products, penalty, use)), True), jnp.hstack([moments, probes]))
            return solved[:, : len(t)].T, len(products) - (probes * solved[:, len(t) :]).sum()

        coefficients, freedom = loops.each(solve, penalties)
        residual = ((t - einsum("pka,an->pkn", coefficients, features)) ** 2).sum((1, 2))
        # Counting each degree of freedom 1.4 times is the usual guard against the criterion's overfitting.
        room = 1 - 1.4 * freedom / safe(use.sum())
        return jnp.where((room > 0.1) & jnp.isfinite(residual), residual / room**2, jnp.inf)

    best = jnp.argmin(loops.each(generalised if clusters is None else across_folds, scales))
    return scales[best // len(penalties)], penalties[best % len(penalties)]


def _relevance(points: Array, t: Array, use: Array, metric: Array, penalty: Array, centres: int) -> Array:
    """The mean outer product `(d, d)` of the fit's gradients: the directions in which the targets change."""
    features, kernel, whiten = _basis(points, use, metric, centres)
    factor = _root(_penalised(gram(features), penalty, use))
    coefficients = cho_solve((factor, True), inner(features, t))
    weights, some = einsum("bc,bk->kc", whiten, coefficients[:centres]), slice(0, 512)
    pull = einsum("kac,cn->kan", weights[:, None] * points[:, :centres], kernel[:, some])
    pull -= einsum("kc,cn->kn", weights, kernel[:, some])[:, None] * points[:, some]
    slopes = einsum("ab,kbn->kan", metric, pull) + coefficients[centres:-1].T[..., None] / len(points) ** 0.5
    return einsum("kan,kbn->ab", slopes * use[some], slopes)


def tune(points: Array, t: Array, use: Array, clusters: Array | None, centres: int, hint: Array | None = None) -> Tuned:
    """Learn the metric and the penalty for targets `t` `(k, n)`, on a bounded number of rows.

    A `hint` `(d, d)` of the relevance, from a like problem, is refined only once.
    """
    chex.assert_shape([points, t], (None, len(use)))
    t = less_mean(t, use / safe(use.sum())) * use
    t /= jnp.sqrt(safe((t**2).sum() / safe(use.sum())))
    covariance = inner(points * use, points) / safe(use.sum())
    identity = jnp.eye(len(points), dtype=t.dtype)

    def unit(metric: Array) -> Array:
        return metric / safe((metric * covariance).sum())

    def first(rows: int) -> tuple[Array, Array, Array, Array | None]:
        return points[:, :rows], t[:, :rows], use[:rows], None if clusters is None else clusters[:rows]

    few, pilot = min(centres, 128), first(2048)

    def metric_of(relevance: Array) -> Array:
        return unit(relevance + FLOOR * unit(identity))

    @jax.checkpoint
    def refine(relevance: Array, _: None) -> tuple[Array, Array]:
        scale, penalty = _search(*pilot, metric_of(relevance), jnp.array(SCALES, t.dtype), few)
        return unit(_relevance(*pilot[:3], scale * metric_of(relevance), penalty, few)), scale

    start, rounds, rows = (identity, 4, 8192) if hint is None else (hint, 1, 4096)
    relevance, chosen = jax.lax.scan(refine, unit(start), length=rounds)
    # More rows and centres support a narrower kernel than the pilot's.
    metric = chosen[-1] * metric_of(relevance)
    scale, penalty = _search(*first(rows), metric, jnp.array([0.7, 2, 6], t.dtype), centres)
    return Tuned(scale * metric, penalty, relevance)


def seen_from(points: Array, use: Array, everything: Array, relevance: Array) -> Array:
    """The `relevance` of the directions of `everything` `(p, n)`, for a subset `points` `(d, n)` of those coordinates.

    A subset stands in for the other coordinates as far as it predicts them, so each direction is regressed on it.
    """
    products = gram(points * use)
    products += jnp.diag(1e-4 * jnp.diag(products) + 1e-6)
    slopes = cho_solve((jnp.linalg.cholesky(products), True), inner(points * use, everything))
    return einsum("dp,pq,eq->de", slopes, relevance, slopes)


class Hat(NamedTuple):
    """A fitted linear smoother, whose hat matrix is H = features' root' root features."""

    features: Array  # (features, n)
    root: Array  # (features, features) the inverse Cholesky factor of the fit's system
    shrinkage: Array  # (n,) the variance of a row's residual over that of its noise
    use: Array

    def unfitted(self, t: Array) -> Array:
        """t − H t."""
        moments = inner(self.features, t[None])[:, 0]
        coefficients = einsum("ba,b->a", self.root, einsum("ba,a->b", self.root, moments))
        return t - einsum("a,an->n", coefficients, self.features)

    def residuals(self, t: Array) -> Array:
        """Each row's error in the fit to a target `(n,)`."""
        return self.unfitted(less_mean(t, self.use / safe(self.use.sum())) * self.use)

    def unexplained(self, t: Array) -> Array:
        """Each row's squared leave-one-out error for a target `(n,)`, less the share that is the fit's own variance."""
        return self.residuals(t) ** 2 / self.shrinkage


def hat(points: Array, use: Array, tuned: Tuned, centres: int) -> Hat:
    """The smoother that a tuned metric and penalty give."""
    chex.assert_shape([points, tuned.metric], (len(tuned.metric), None))
    features = _basis(points, use, tuned.metric, centres).features
    products = gram(features)
    root = _inverse_root(_penalised(products, tuned.penalty, use))
    # The shrinkage is the diagonal of (I − H)², and 2 H − H² = features' root' (I + root diag(penalties) root') root
    # features. A factor of the small matrix in the middle leaves one product over the rows.
    middle = jnp.eye(len(root), dtype=root.dtype) + gram(root * jnp.sqrt(_penalties(products, tuned.penalty, use)))
    factor = einsum("ca,cb->ab", _root(middle), root)
    fitted = (barrier(einsum("ab,bn->an", factor, features)) ** 2).sum(0)
    smoother = Hat(features, root, 1 - fitted, use)
    # Centring the target is part of the fit too, as far as the penalty keeps the features from doing it.
    unfitted = smoother.unfitted(use) ** 2 / safe(use.sum())
    return smoother._replace(shrinkage=jnp.maximum(1 - fitted - unfitted, 1e-2))


class FoldFits(NamedTuple):
    """One fit for each fold, to the rows of the other folds."""

    features: Array  # (features, n)
    roots: Array  # (folds, features, features) the inverse Cholesky factor of each fit's system
    train: Array  # (folds, n) 1 for a row that the fit has seen
    own: Array  # (folds, n) 1 for the fit that judges each row

    def fits(self, t: Array) -> Array:
        """All the fits `(folds, n)` to a target `(n,)`."""
        means = (inner(self.train, t[None])[:, 0] / safe(self.train.sum(1)))[:, None]
        moments = inner((t[None] - means) * self.train, self.features)
        coefficients = einsum("fba,fb->fa", self.roots, einsum("fba,fa->fb", self.roots, moments))
        return means + einsum("fa,an->fn", coefficients, self.features)

    def residuals(self, t: Array) -> Array:
        """Each row's error under its own fold's fit."""
        return ((t[None] - self.fits(t)) * self.own).sum(0)

    def unexplained(self, t: Array) -> Array:
        """Each row's squared error, less the share that is the fit's own variance, which the other fits show."""
        errors, fits = self.residuals(t), self.fits(t)
        others = self.own.sum(0)[None] - self.own
        scatter = (others * (fits - ((others * fits).sum(0) / (FOLDS - 1))[None]) ** 2).sum(0)
        # This is the jackknife's variance, which is too large for a fit that interpolates.
        variance = scatter * (FOLDS - 1) / (FOLDS - 2)
        return errors**2 - variance * jnp.minimum(1, 0.5 * (errors**2).sum() / safe(variance.sum()))


def _training_rows(train: Array, clusters: Any) -> Array:
    return jnp.where(clusters[None] % FOLDS != counters(FOLDS)[:, None], train[None], 0)


def _fold_products(features: Array, train: Array) -> Array:
    return loops.each(lambda rows: gram(features * rows[None]), train)


def _fold_fits(features: Array, products: Array, use: Array, train: Array, clusters: Any, penalty: Array) -> FoldFits:
    seen = _training_rows(train, clusters)
    roots = loops.each(lambda fold: _inverse_root(_penalised(fold[0], penalty, fold[1])), (products, seen))
    return FoldFits(features, roots, seen, use[None] - _training_rows(use, clusters))


def fold_fits(points: Array, use: Array, train: Array, clusters: Array, tuned: Tuned, centres: int) -> FoldFits:
    """The counterpart of `hat` for clusters. It learns from the rows in `train`, and judges all rows in `use`."""
    features = _basis(points, use, tuned.metric, centres).features
    products = _fold_products(features, _training_rows(train, clusters))
    return _fold_fits(features, products, use, train, clusters, tuned.penalty)
