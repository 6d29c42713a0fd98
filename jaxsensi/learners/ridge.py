"""Gaussian kernel ridge regression on a few centres, with a metric learnt from the data.

Points are `(d, n)` in random order, with the rows that count first. So the first few are the centres.
"""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.backend import einsum, inner
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.kernels.solving import cholesky, inverse_cholesky
from jaxsensi.learners.base import Learner, Predictor
from jaxsensi.learners.linear import Linear, fold_fits, fold_products

PENALTIES = (1e-9, 3e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 0.1, 10.0)  # per row
FINE_PENALTIES = (1e-13, 1e-11, 1e-9, 3e-8, 1e-6, 1e-4, 1e-3, 1e-2, 10.0)
SCALES = (0.25, 1.0, 4.0, 16.0, 64.0)  # of a metric under which the points have unit variance
PROBES = 16  # of a trace
FLOOR = 1e-3  # the share of a learnt metric that is left to the directions in which no slope was found


class Tuned(NamedTuple):
    metric: Array  # (d, d) the kernel is exp(−½ Δ' metric Δ)
    penalty: Array  # ()
    relevance: Array  # (d, d) the learnt part of the metric, up to a factor


class KernelSum(Predictor):
    """A sum of kernels at the centres, plus a plane."""

    def __init__(self, centres: Array, metric: Array, weights: Array, plane: Array) -> None:
        self.centres, self.metric = centres, metric  # (d, c) and (d, d)
        self.weights, self.plane = weights, plane  # (c, k) and (d + 1, k), with the intercept last

    def predict(self, x: Array) -> Array:
        curved = einsum("cn,ck->nk", _kernel(self.centres, x.T, self.metric), self.weights)
        return curved + einsum("na,ak->nk", x, self.plane[:-1]) + self.plane[-1]

    def gradients(self, points: Array) -> Array:
        """`(k, d, n)` at `points` `(d, n)`."""
        kernel = _kernel(self.centres, points, self.metric)
        pull = einsum("kac,cn->kan", self.weights.T[:, None] * self.centres, kernel)
        pull -= einsum("ck,cn->kn", self.weights, kernel)[:, None] * points
        return einsum("ab,kbn->kan", self.metric, pull) + self.plane[:-1].T[..., None]


class KernelRidge(Learner):
    """A linear fit to Gaussian kernels at `centres` of the rows. The inputs must have mean 0 and variance 1.

    A `fine` one is for outputs without noise, and needs float64: it tries far smaller penalties.
    """

    static = ("centres", "fine")

    def __init__(self, centres: int, *, fine: bool = False) -> None:
        self.centres, self.fine = centres, fine
        self.used: Array | None = None  # how many of the centres count, where that is traced

    def halved(self) -> "KernelRidge":
        return self.replace(centres=self.centres // 2, used=None if self.used is None else self.used // 2)

    @property
    def rounding(self) -> float:
        """The relative error of a long sum of products."""
        return 1e-13 if self.fine else 1e-6

    @jax.jit
    def fit(self, x: Array, t: Array, rows: Rows) -> KernelSum:
        order = rows.shuffled()
        points, t, rows = x[order].T, t[order].T, rows.pick(order)
        learner = self.replace(centres=min(self.centres, 3 * rows.n // 4))
        metric, penalty, _ = learner.tune(points, t, rows)
        fit = learner.solve(points, rows.centred(t), rows, metric, penalty)
        return fit.replace(plane=fit.plane.at[-1].add(rows.mean(t)))

    def terms(self, centres: Array, points: Array, metric: Array) -> Array:
        """The kernels and then the plane's terms, `(centres + d + 1, n)`. The features are linear in these."""
        plane = points / len(points) ** 0.5, jnp.ones_like(points[:1])
        return jnp.concatenate([_kernel(centres, points, metric), *plane])

    def features(self, points: Array, rows: Rows, metric: Array) -> tuple[Array, Array]:
        """The features `(centres + d + 1, n)`, whose coefficients get one penalty, and their map from the `terms`."""
        centres, active, plane = points[:, : self.centres], rows.counted[: self.centres], len(points) + 1
        active = active if self.used is None else active & (sums.counters(self.centres) < self.used)
        terms = rows.masked(self.terms(centres, points, metric))
        among = jnp.where(active[:, None] & active, terms[: self.centres, : self.centres], 0)
        # Jitter keeps the Gram matrix positive definite. Rounding in the exponent grows with its terms.
        jitter = self.rounding * (100 + 2 * (centres * einsum("ab,bc->ac", metric, centres)).sum(0))
        # The plane passes through the same product, so that the features are written once and not joined afterwards.
        whiten = inverse_cholesky(jnp.pad(among, (0, plane)) + jnp.diag(jnp.pad(jitter, (0, plane), constant_values=1)))
        whiten = jnp.where(jnp.pad(active, (0, plane), constant_values=True), whiten, 0)
        return einsum("bc,cn->bn", whiten, terms), whiten

    def linear(self, penalty: Array) -> Linear:
        """The learner that is left once the features are fixed."""
        return Linear(penalty, self.rounding)

    def solve(self, points: Array, t: Array, rows: Rows, metric: Array, penalty: Array) -> KernelSum:
        """The fit to centred targets `(k, n)`."""
        features, whiten = self.features(points, rows, metric)
        weights = einsum("bc,bk->ck", whiten, self.linear(penalty).coefficients(features, t, rows))
        plane = weights[self.centres :].at[:-1].divide(len(points) ** 0.5)
        return KernelSum(points[:, : self.centres], metric, weights[: self.centres], plane)

    def tune(self, points: Array, t: Array, rows: Rows, hint: Array | None = None) -> Tuned:
        """Learn the metric and the penalty for targets `t` `(k, n)`, on a bounded number of rows.

        The metric is the mean outer product of a pilot fit's gradients: the directions in which the targets change. A
        `hint` `(d, d)` of those, from a like problem, is refined only once.
        """
        chex.assert_shape([points, t], (None, rows.n))
        t = rows.centred(t)
        t /= jnp.sqrt(safe(rows.mean(t**2).sum()))
        covariance = inner(rows.weighted(points), points) / rows.size(t.dtype)
        identity = jnp.eye(len(points), dtype=t.dtype)

        def unit(metric: Array) -> Array:
            return metric / safe((metric * covariance).sum())

        def metric_of(relevance: Array) -> Array:
            return unit(relevance + FLOOR * unit(identity))

        def first(count: int) -> tuple[Array, Array, Rows]:
            return points[:, :count], t[:, :count], rows.pick(slice(count))

        pilot, some = self.replace(centres=min(self.centres, 128)), first(2048)

        @jax.checkpoint
        def refine(relevance: Array, _: None) -> tuple[Array, Array]:
            scale, penalty = pilot._search(*some, metric_of(relevance), jnp.array(SCALES, t.dtype))
            slopes = pilot.solve(*some, scale * metric_of(relevance), penalty).gradients(points[:, :512])
            return unit(einsum("kan,kbn->ab", rows.pick(slice(512)).masked(slopes), slopes)), scale

        start, rounds, count = (identity, 4, 8192) if hint is None else (hint, 1, 4096)
        relevance, chosen = jax.lax.scan(refine, unit(start), length=rounds)
        # More rows and centres support a narrower kernel than the pilot's.
        metric = chosen[-1] * metric_of(relevance)
        scale, penalty = self._search(*first(count), metric, jnp.array([0.7, 2, 6], t.dtype))
        return Tuned(scale * metric, penalty, relevance)

    def _search(self, points: Array, t: Array, rows: Rows, metric: Array, scales: Array) -> tuple[Array, Array]:
        """Pick a scale for `metric`, and a penalty, by cross-validation of the targets `t` `(k, n)`."""
        points, t, rows, metric = jax.lax.stop_gradient((points, t, rows, metric))
        penalties = jnp.array(FINE_PENALTIES if self.fine else PENALTIES, t.dtype)

        def across_folds(scale: Array) -> Array:
            features = self.features(points, rows, scale * metric)[0]
            products = fold_products(features, rows)

            def error(penalty: Array) -> Array:
                fits = fold_fits(self.linear(penalty), features, products, rows, rows)
                return rows.scaled(jax.vmap(fits.residuals)(t) ** 2).sum()

            return jnp.nan_to_num(loops.each(error, penalties), nan=jnp.inf, posinf=jnp.inf)

        def generalised(scale: Array) -> Array:
            features = self.features(points, rows, scale * metric)[0]
            products, moments, count = rows.gram(features), inner(features, rows.scaled(t)), rows.size(t.dtype)
            signs = self._probes(len(products), t.dtype)

            def solve(penalty: Array) -> tuple[Array, Array]:
                # The degrees of freedom are the trace of I − system⁻¹ diag(penalties), which a few probes estimate.
                diagonal = self.linear(penalty).penalties(products, count)
                probes = jnp.sqrt(diagonal)[:, None] * signs
                solved = cho_solve((cholesky(products + jnp.diag(diagonal)), True), jnp.hstack([moments, probes]))
                return solved[:, : len(t)].T, len(products) - (probes * solved[:, len(t) :]).sum()

            coefficients, freedom = loops.each(solve, penalties)
            residual = rows.scaled((t - einsum("pka,an->pkn", coefficients, features)) ** 2).sum((1, 2))
            # Counting each degree of freedom 1.4 times is the usual guard against the criterion's overfitting.
            room = 1 - 1.4 * freedom / rows.effective(t.dtype)
            return jnp.where((room > 0.1) & jnp.isfinite(residual), residual / room**2, jnp.inf)

        best = jnp.argmin(loops.each(generalised if rows.clusters is None else across_folds, scales))
        return scales[best // len(penalties)], penalties[best % len(penalties)]

    def _probes(self, size: int, dtype: Any) -> Array:
        """Columns z with Σ z' A z near the trace of A: diagonal entries count once, and others with random signs."""
        rows = np.arange(size)[:, None]
        signs = np.random.RandomState(0).choice(np.array([-1, 1], np.int8), rows.shape)
        probes = jnp.asarray(signs * (rows % PROBES == np.arange(PROBES)), dtype)
        if self.used is None:
            return probes
        # The plane's features take the probes that they would have without the unused centres.
        plane = jax.lax.dynamic_slice_in_dim(probes, jnp.minimum(self.used, self.centres), size - self.centres)
        return jnp.concatenate([probes[: self.centres], plane])


def seen_from(points: Array, rows: Rows, everything: Array, relevance: Array) -> Array:
    """The `relevance` of the directions of `everything` `(p, n)`, for a subset `points` `(d, n)` of those coordinates.

    A subset stands in for the other coordinates as far as it predicts them, so each direction is regressed on it.
    """
    products = gram(rows.masked(points))
    products += jnp.diag(1e-4 * jnp.diag(products) + 1e-6)
    slopes = cho_solve((jnp.linalg.cholesky(products), True), inner(rows.masked(points), everything))
    return einsum("dp,pq,eq->de", slopes, relevance, slopes)


def _kernel(centres: Array, points: Array, metric: Array) -> Array:
    """`(c, n)`, for `centres` `(d, c)` and `points` `(d, n)`."""
    at_centres, at_points = (einsum("ab,bn->an", metric, each) for each in (centres, points))
    halves = (centres * at_centres).sum(0)[:, None] / 2, (points * at_points).sum(0) / 2
    return jnp.exp(einsum("ac,an->cn", centres, at_points) - halves[0] - halves[1])
