"""Ridge regression on fixed features, and its cross-fit in closed form.

A smoother predicts thousands of targets from the same features `(p, n)`. `cross_fit` would factor one matrix again for
each. `Hat` and `FoldFits` are short cuts that factor it once, and the tests hold both to `cross_fit`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.backend import barrier, einsum, inner
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.kernels.solving import cholesky, inverse_cholesky
from jaxsensi.learners.base import Learner, Predictor

FOLDS = 5


class Plane(Predictor):
    def __init__(self, slopes: Array, intercept: Array) -> None:
        self.slopes, self.intercept = slopes, intercept

    def predict(self, x: Array) -> Array:
        return einsum("np,pk->nk", x, self.slopes) + self.intercept


class Linear(Learner):
    """Least squares, with a `penalty` per row on the squared coefficients. `rounding` is that of their Gram matrix."""

    static = ("rounding",)

    def __init__(self, penalty: Array, rounding: float) -> None:
        self.penalty, self.rounding = penalty, rounding

    def fit(self, x: Array, t: Array, rows: Rows) -> Plane:
        return Plane(self.coefficients(rows.masked(x.T), rows.centred(t.T), rows), rows.mean(t.T))

    def coefficients(self, features: Array, t: Array, rows: Rows) -> Array:
        """`(p, k)`, for centred targets `(k, n)`. The features are 0 in the dropped rows."""
        return cho_solve(
            (cholesky(self.system(rows.gram(features), rows.size(t.dtype))), True), inner(features, rows.scaled(t))
        )

    def penalties(self, products: Array, count: Array) -> Array:
        """Each coefficient's penalty. The second term keeps the rounded Gram matrix positive definite."""
        return self.penalty * count + 2 * self.rounding * jnp.diag(products)

    def system(self, products: Array, count: Array) -> Array:
        return products + jnp.diag(self.penalties(products, count))


class NewRows(NamedTuple):
    """Rows that no fit has seen. Their features, `to_features` times their `terms`, are never multiplied out."""

    terms: Array  # (p, m)
    to_features: Array  # (p, p)
    rows: Rows

    def combine(self, coefficients: Array) -> Array:
        """The sums `(fits, m)` of the features, with `coefficients` `(fits, p)`."""
        return einsum("fa,an->fn", einsum("fb,ba->fa", coefficients, self.to_features), self.terms)


class Hat(NamedTuple):
    """The cross-fit with each row as a fold, from the hat matrix H = features' root' root features."""

    features: Array  # (p, n)
    root: Array  # (p, p) the inverse Cholesky factor of the fit's system
    shrinkage: Array  # (n,) the variance of a row's residual over that of its noise
    rows: Rows
    scatter: Array  # () tr H² / tr (2 H − H²): the fit's variance, over the noise that it takes out of its residuals

    def coefficients(self, t: Array) -> Array:
        moments = einsum("an,n->a", self.features, self.rows.scaled(t))
        return einsum("ba,b->a", self.root, einsum("ba,a->b", self.root, moments))

    def unfitted(self, t: Array) -> Array:
        """t − H t."""
        return t - einsum("a,an->n", self.coefficients(t), self.features)

    def predict(self, t: Array, new: NewRows) -> Array:
        """The fit to a target `(n,)`, at rows that it has not seen."""
        return self.rows.mean(t) + new.combine(self.coefficients(self.rows.centred(t))[None])[0]

    def residuals(self, t: Array) -> Array:
        """Each row's error in the fit to a target `(n,)`."""
        return self.unfitted(self.rows.centred(t))

    def unexplained(self, t: Array) -> Array:
        """Each row's squared leave-one-out error for a target `(n,)`, less the share that is the fit's own variance."""
        return self.residuals(t) ** 2 / self.shrinkage

    def own_variance(self, t: Array) -> Array:
        """What the fit's own variance adds to the mean squared error at new rows."""
        return self.scatter * self.rows.mean(self.unexplained(t) - self.residuals(t) ** 2)


def hat(learner: Linear, features: Array, rows: Rows) -> Hat:
    products, count = rows.gram(features), rows.size(features.dtype)
    root = inverse_cholesky(learner.system(products, count))
    # The shrinkage is the diagonal of (I − H)², and 2 H − H² = features' root' (I + root diag(penalties) root') root
    # features. A factor of the small matrix in the middle leaves one product over the rows.
    identity, shrunk = jnp.eye(len(root), dtype=root.dtype), gram(root * jnp.sqrt(learner.penalties(products, count)))
    factor = einsum("ca,cb->ab", cholesky(identity + shrunk), root)
    fitted = rows.scaled((barrier(einsum("ab,bn->an", factor, features)) ** 2).sum(0))
    # H has the eigenvalues of I − shrunk, and otherwise zeros.
    scatter = ((identity - shrunk) ** 2).sum() / safe(len(root) - (shrunk**2).sum())
    smoother = Hat(features, root, 1 - fitted, rows, scatter)
    # Centring the target is part of the fit too, as far as the penalty keeps the features from doing it.
    unfitted = rows.scaled(smoother.unfitted(rows.counted.astype(features.dtype)) ** 2) / count
    return smoother._replace(shrinkage=jnp.maximum(1 - fitted - unfitted, 1e-2))


class FoldFits(NamedTuple):
    """The cross-fit over `FOLDS` folds, for rows that come in clusters."""

    features: Array  # (p, n)
    roots: Array  # (folds, p, p) the inverse Cholesky factor of each fit's system
    train: Array  # (folds, n) the weight of a row that the fit has seen
    own: Array  # (folds, n) 1 for the fit that judges each row
    rows: Rows  # those that are judged

    def coefficients(self, t: Array) -> tuple[Array, Array]:
        """Each fit's mean `(folds, 1)` and coefficients `(folds, p)`, for a target `(n,)`."""
        means = (inner(self.train, t[None])[:, 0] / safe(self.train.sum(1)))[:, None]
        moments = inner((t[None] - means) * self.train, self.features)
        return means, einsum("fba,fb->fa", self.roots, einsum("fba,fa->fb", self.roots, moments))

    def fits(self, t: Array) -> Array:
        """All the fits `(folds, n)` to a target `(n,)`."""
        means, coefficients = self.coefficients(t)
        return means + einsum("fa,an->fn", coefficients, self.features)

    def predict(self, t: Array, new: NewRows) -> Array:
        """At each of some further rows, the fit that has not seen its cluster."""
        means, coefficients = self.coefficients(t)
        return jnp.where(
            new.rows.folds(FOLDS) == sums.counters(FOLDS)[:, None], means + new.combine(coefficients), 0
        ).sum(0)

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

    def own_variance(self, t: Array) -> Array:
        """As `Hat.own_variance`."""
        return self.rows.mean(self.residuals(t) ** 2 - self.unexplained(t))


def fold_products(features: Array, train: Rows) -> Array:
    """The Gram matrix `(folds, p, p)` of each fit to the rows of `train`."""
    return loops.each(lambda seen: train.gram(features * seen[None]), _outside_each_fold(train, features))


def fold_fits(learner: Linear, features: Array, products: Array, train: Rows, judged: Rows) -> FoldFits:
    """The fits to the rows of `train`, whose `fold_products` are given, which are to predict the rows of `judged`."""
    seen = train.scaled(_outside_each_fold(train, features))
    roots = loops.each(lambda *fold: inverse_cholesky(learner.system(*fold)), products, safe(seen.sum(1)))
    own = judged.counted.astype(features.dtype) - _outside_each_fold(judged, features)
    return FoldFits(features, roots, seen, own, judged)


def _outside_each_fold(rows: Rows, like: Array) -> Array:
    return jnp.where(rows.folds(FOLDS) != sums.counters(FOLDS)[:, None], rows.counted.astype(like.dtype), 0)
