"""Fitting a surrogate to a model's runs, so that no row is predicted by a fit that has seen it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsensi.smoothers.regressors import fitted, takes_several_targets
from jaxsensi.surrogates.kriging import Kriging
from jaxsensi.surrogates.sparse import PENALTY, Dictionary, SparseFit

MOST_RUNS = 8192  # that one fit learns from
MOST_TERMS = 250
ROUGH = 1e-3  # the share of the variance that a fit misses before it tries kinks and steps
CLOSE = 1e-5  # the share that a learner misses before another is tried
TRUSTED = 1e-2  # the share that it may miss and still predict outputs beyond those that it has seen
CLEARLY = 0.7  # a later learner is slower to run, so it is taken only at this share of the error
HOPELESS = 1.5  # times that error in two folds, and it is not tried on the others
CHUNK = 4096  # points that are predicted at once

Predict = Callable[[np.ndarray], np.ndarray]  # from points `(n, d)` to outputs `(n, k)`
Learn = Callable[[np.ndarray, np.ndarray], Predict]


class FoldSurrogates:
    """For each fold of a design's rows, a surrogate that was learnt from the other folds.

    Args:
        learners: the one that best predicts the folds that it has not seen serves them all.
        x, y: the inputs `(n, runs, d)` and the outputs `(n, runs, ...)`. A row with a failed run is not learnt from.
        folds: `(n,)`, the fold of each row.
    """

    def __init__(self, learners: Sequence[Learn], x: np.ndarray, y: np.ndarray, folds: np.ndarray) -> None:
        self.shape, y = y.shape[2:], y.reshape(*y.shape[:2], -1).astype(float)
        usable, count = np.isfinite(y).all((1, 2)), folds.max() + 1
        if any((usable & (folds != fold)).sum() < 4 for fold in range(count)):
            raise ValueError("A surrogate needs rows whose outputs are all finite, and there are too few. Mend them.")
        scale = np.maximum(y[usable].std((0, 1)), 1e-300)

        def fit_and_test(learn: Learn, fold: int) -> tuple[Predict, float]:
            """The fit to the other folds, and the share of the variance that it misses in this one."""
            seen, unseen = (
                [part[usable & rows].reshape(-1, part.shape[2]) for part in (x, y)]
                for rows in (folds != fold, folds == fold)
            )
            fit, (points, outputs) = learn(*seen), (part[:CHUNK] for part in unseen)
            return fit, float(np.mean(((fit(points.astype(float)) - outputs) / scale) ** 2)) if len(points) else 0.0

        first, *others = learners
        self.fits, errors = zip(*(fit_and_test(first, fold) for fold in range(count)), strict=True)
        for learn in others:
            if np.mean(errors) < CLOSE:
                break
            tried = [fit_and_test(learn, fold) for fold in range(2)]
            if np.mean([error for _, error in tried]) < HOPELESS * np.mean(errors):
                fits, own = zip(*tried, *(fit_and_test(learn, fold) for fold in range(2, count)), strict=True)
                if np.mean(own) < CLEARLY * np.mean(errors):
                    self.fits, errors = fits, own

    def __call__(self, x: np.ndarray, folds: np.ndarray) -> np.ndarray:
        """The predictions `(n, runs, ...)` for any rows `x` `(n, runs, d)`, each by the surrogate of its fold."""
        y = np.empty((*x.shape[:2], *self.shape))
        for fold, predict in enumerate(self.fits):
            points = x[folds == fold].reshape(-1, x.shape[2]).astype(float)
            parts = [predict(points[start : start + CHUNK]) for start in range(0, len(points), CHUNK)]
            y[folds == fold] = np.concatenate(parts).reshape(-1, *y.shape[1:])
        return y


class _Judged(NamedTuple):
    fit: Any
    logarithm: bool  # whether it is a fit of the outputs' logarithm, and not of the outputs less their median
    unexplained: float  # the share of the outputs' variance that it misses at held-out runs


def _judged(learn: Callable[[np.ndarray], Any], y: np.ndarray, *, logarithm: bool) -> _Judged:
    fit = learn(np.log(y) if logarithm else y - np.median(y, axis=0))
    errors = y * np.expm1(np.minimum(-fit.residuals, 20)) if logarithm else fit.residuals
    return _Judged(fit, logarithm, max(float(np.mean((errors / np.maximum(y.std(0), 1e-300)) ** 2)), 1e-12))


def _predictor(best: _Judged, y: np.ndarray) -> Predict:
    tidy = _like_the_outputs(y, 2 if best.unexplained < TRUSTED else 0)
    if not best.logarithm:
        origin = np.median(y, axis=0)
        return lambda x: tidy(origin + best.fit(x))
    low, high = np.log(y.min(0)), np.log(y.max(0))
    return lambda x: tidy(np.exp(np.clip(best.fit(x), 2 * low - high, 1.5 * high - 0.5 * low)))


def learn_expansion(x: np.ndarray, y: np.ndarray) -> Predict:
    """A `SparseFit` of the output or of its logarithm, with kinks and steps if those pay."""
    x, y = x[:MOST_RUNS].astype(float), y[:MOST_RUNS]
    smooth, most = Dictionary(x, rough=False), min(len(x) // 3, MOST_TERMS)

    def fit(dictionary: Dictionary, logarithm: bool, terms: int) -> _Judged:
        return _judged(partial(SparseFit, dictionary, most=terms), y, logarithm=logarithm)

    def penalised(each: _Judged) -> float:
        return len(x) * math.log(each.unexplained) + PENALTY * len(each.fit.products)

    # Products of powers are common in physics, and their logarithm is a plain sum. A short trial shows that.
    few = min(most, 24)
    logarithm = bool(y.min() > 0) and penalised(fit(smooth, True, few)) < penalised(fit(smooth, False, few))
    best = fit(smooth, logarithm, most)
    if best.unexplained > ROUGH:
        best = min(best, fit(Dictionary(x, rough=True), logarithm, most), key=penalised)
    return _predictor(best, y)


def learn_kriging(x: np.ndarray, y: np.ndarray) -> Predict:
    """`Kriging` of the output or of its logarithm."""
    x, y = x[:MOST_RUNS].astype(float), y[:MOST_RUNS]
    tried = [_judged(partial(Kriging, x), y, logarithm=each) for each in ([False, True] if y.min() > 0 else [False])]
    return _predictor(min(tried, key=lambda each: each.unexplained), y)


BUILT_IN = learn_expansion, learn_kriging


def learn_with(regressor: Any) -> Learn:
    """A learner from a user's regressor. It sees inputs and outputs of mean 0 and variance 1."""

    def learn(x: np.ndarray, y: np.ndarray) -> Predict:
        (x_mean, y_mean), (x_scale, y_scale) = (
            (x.mean(0), y.mean(0)),
            (np.where(a.std(0) > 0, a.std(0), 1) for a in (x, y)),
        )
        x, t, tidy = (x - x_mean) / x_scale, (y - y_mean) / y_scale, _like_the_outputs(y, 2)
        fits = [fitted(regressor, x, part) for part in ([t] if takes_several_targets(regressor) else t.T[..., None])]
        return lambda new: tidy(y_mean + y_scale * np.hstack([fit((new - x_mean) / x_scale) for fit in fits]))

    return learn


def _like_the_outputs(y: np.ndarray, room: float) -> Callable[[np.ndarray], np.ndarray]:
    """Hold predictions within `room` ranges of the outputs, to an end where those pile up, or to two values."""
    low, high = y.min(0), y.max(0)
    at_low, at_high = (y == low).mean(0), (y == high).mean(0)
    floor, ceiling = (
        np.where(at_low > 0.05, low, low - room * (high - low)),
        np.where(at_high > 0.05, high, high + room * (high - low)),
    )
    if not np.any(at_low + at_high > 1 - 1e-9):
        return lambda t: np.clip(t, floor, ceiling)
    return lambda t: np.where(
        at_low + at_high > 1 - 1e-9, np.where(t > (low + high) / 2, high, low), np.clip(t, floor, ceiling)
    )
