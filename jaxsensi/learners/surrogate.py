"""Learning a stand-in for a model from its runs: the learner that best predicts held-out folds serves them all."""

import numpy as np

from jaxsensi.inference.rows import Rows
from jaxsensi.learners.base import Learner, Predictor, cross_fit, predict
from jaxsensi.learners.expansion import Expansion
from jaxsensi.learners.ridge import KernelRidge
from jaxsensi.learners.scales import Bounded, Logarithmic, Standardised

MOST_RUNS = 8192  # that one fit learns from
CLOSE = 1e-5  # the share of the variance that a learner misses before another is tried
TRUSTED = 1e-2  # the share that a built-in one may miss and still predict outputs beyond those that it has seen
CLEARLY = 0.7  # a later learner is slower to run, so it is taken only at this share of the error
HOPELESS = 1.5  # skip a learner that is this much worse on two folds
ROOM = 2  # ranges of the outputs, by which a prediction may lie beyond them


def built_in(y: np.ndarray) -> list[Learner]:
    """The learners to try for outputs `y`, the quickest first. `bench/learners.py` shows that each is needed."""
    ridge = Standardised(KernelRidge(384, fine=True), logarithms=True)
    return [Expansion(), ridge, *[Logarithmic(ridge)] * bool(y.min() > 0)]


def fit_folds(given: Learner | None, x: np.ndarray, y: np.ndarray, folds: np.ndarray, count: int) -> list[Predictor]:
    """For each of `count` folds of the runs `x` `(m, d)`, a fit of the outputs `y` `(m, k)` of the others.

    `given` is a user's learner, or None for the built-in ones. It needs x64.
    """
    most = MOST_RUNS * count // (count - 1) if given is None else len(x)
    if len(x) > most:
        chosen = np.sort(np.concatenate([np.flatnonzero(folds == k)[: most // count] for k in range(count)]))
        x, y, folds = x[chosen], y[chosen], folds[chosen]
    scale = np.maximum(y.std(0), 1e-300)

    def fit(learner: Learner, wanted: range) -> list[Predictor]:
        return cross_fit(learner, x, y, Rows(len(x)), folds, wanted)

    def bounded(fits: list[Predictor], room: float) -> list[Predictor]:
        return [Bounded(each, y[folds != k], room) for k, each in enumerate(fits)]

    def error(fits: list[Predictor]) -> float:
        """The share of the variance that the fits of the first folds miss."""
        held_out = [(each, np.flatnonzero(folds == k).astype(np.int32)) for k, each in enumerate(bounded(fits, ROOM))]
        misses = [np.asarray(predict(each, x, own)) - y[own] for each, own in held_out if len(own)]
        return float(np.mean((np.concatenate(misses) / scale) ** 2))

    if given is not None:
        return bounded(fit(Standardised(given), range(count)), ROOM)
    first, *others = built_in(y)
    best = fit(first, range(count))
    least = error(best)
    if least > CLOSE:
        trials = [fit(learner, range(2)) for learner in others]
        errors = [error(fits) for fits in trials]
        if min(errors) < HOPELESS * least:
            fits = trials[np.argmin(errors)] + fit(others[np.argmin(errors)], range(2, count))
            best, least = (fits, own) if (own := error(fits)) < CLEARLY * least else (best, least)
    return bounded(best, ROOM if least < TRUSTED else 0)
