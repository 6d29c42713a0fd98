"""Learning a stand-in for a model from its runs: the learner that best predicts held-out folds serves them all."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsensi.base.warning import warn
from jaxsensi.inference.rows import Rows
from jaxsensi.learners import process
from jaxsensi.learners.base import EXACT_FIT, Learner, Predictor, cross_fit, predict_by_fold
from jaxsensi.learners.expansion import Expansion
from jaxsensi.learners.ridge import KernelRidge
from jaxsensi.learners.scales import Bounded, Logarithmic, Standardised

MOST_RUNS = 8192  # that one fit learns from
MOST_OBSERVATIONS = 2**14  # values and derivatives, that one fit learns from
CLOSE = 1e-5  # the share of the variance that a learner misses before another is tried
TRUSTED = 1e-2  # the share that a built-in one may miss and still predict outputs beyond those that it has seen
CLEARLY = 0.7  # a later learner is slower to run, so it is taken only at this share of the error
HOPELESS = 1.5  # skip a learner that is this much worse on two folds
ROOM = 2  # ranges of the outputs, by which a prediction may lie beyond them
UNHELPFUL = (
    "The gradients did not help to predict the outputs. They may miss a jump, a round or noise, or be in another order "
    "or in other units than the inputs. The intervals hold all the same, as they rest on the outputs alone."
)


def built_in(y: np.ndarray) -> list[Learner]:
    """The learners to try for outputs `y`, the quickest first. `bench/learners.py` shows that each is needed."""
    kernels: list[Learner] = [process.GaussianProcess()] if len(y) <= process.MOST_RUNS else []
    kernels = [Standardised(each, logarithms=True) for each in (*kernels, KernelRidge(384, fine=True))]
    return [Expansion(), *kernels, *map(Logarithmic, kernels * bool(y.min() > 0))]


def fit_folds(
    given: Learner | None,
    x: np.ndarray,
    y: np.ndarray,
    folds: np.ndarray,
    count: int,
    gradients: Any = None,
    advance: Callable[[], Any] = lambda: None,
) -> list[Predictor]:
    """For each of `count` folds of the runs `x` `(m, d)`, a fit of the outputs `y` `(m, k)` of the others.

    `given` is a user's learner, or None for the built-in ones. `gradients` are as in `Learner`, and `advance` is told
    of each fit. It needs x64.
    """
    most = MOST_RUNS * count // (count - 1) if given is None else len(x)
    if gradients is not None:
        most = min(most, max(MOST_OBSERVATIONS // (1 + x.shape[1]), 8 * count))
    if len(x) > most:
        chosen = np.sort(np.concatenate([np.flatnonzero(folds == k)[: most // count] for k in range(count)]))
        x, y, folds, gradients = jax.tree.map(lambda each: each[chosen], (x, y, folds, gradients))
    scale = np.maximum(y.std(0), 1e-300)

    def fit(learner: Learner, wanted: range, gradients: Any = None) -> list[Predictor]:
        fits = []
        for fold in wanted:
            fits += cross_fit(learner, x, y, Rows(len(x)), folds, range(fold, fold + 1), gradients)
            advance()
        return fits

    def bounded(fits: list[Predictor], room: float) -> list[Predictor]:
        return [Bounded(each, y[folds != k], room) for k, each in enumerate(fits)]

    def error(fits: list[Predictor]) -> float:
        """The share of the variance that the fits of the first folds miss."""
        own = folds < len(fits)
        misses = np.asarray(predict_by_fold(bounded(fits, ROOM), x[own], folds[own])) - y[own]
        return float(np.mean((misses / scale) ** 2))

    if given is not None:
        return bounded(fit(Standardised(given), range(count)), ROOM)
    first, *others = built_in(y)
    best = fit(first, range(count), gradients)
    least = error(best)
    if gradients is not None and least > TRUSTED and (own := error(fits := fit(first, range(count)))) < least / CLEARLY:
        warn(UNHELPFUL)
        best, least = (fits, own) if own < least else (best, least)
    if least > CLOSE:
        trials = [fit(learner, range(2)) for learner in others]
        errors = [error(fits) for fits in trials]
        if min(errors) < HOPELESS * max(least, error(best[:2])):
            fits = trials[np.argmin(errors)] + fit(others[np.argmin(errors)], range(2, count))
            best, least = (fits, own) if (own := error(fits)) < CLEARLY * least else (best, least)
    return bounded(best, 1e9 if least < EXACT_FIT else ROOM if least < TRUSTED else 0)
