"""What a learner is, and the cross-fit, in which no row is predicted by a fit that has seen it."""

import abc
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend

EXACT_FIT = 1e-10  # the share of the variance below which a fit is taken for the model's own formula
ENTRIES_PER_POINT = 1024  # about how many numbers a prediction works on


class Predictor(PyTree, abc.ABC):
    """What a learner has learnt."""

    traceable = True  # whether `predict` is written in JAX, and so is compiled and runs on the device

    @abc.abstractmethod
    def predict(self, x: Any) -> Any:
        """The targets `(m, k)` at points `(m, d)`."""


class Learner(PyTree, abc.ABC):
    """A regression. Its search may run on the host."""

    joint = True  # whether one fit to k targets costs much less than k fits
    fits_gradients = False  # whether `fit` takes a fourth argument: the gradients `(n, d, k)`, with NaN where unknown

    @abc.abstractmethod
    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        """Learn the targets `t` `(n, k)` from the points `x` `(n, d)`. Both are finite. Only `rows` count."""


def kept(rows: Rows, *arrays: Any) -> list[np.ndarray]:
    """For a search on the host: the rows that count of each array `(n, ...)`, in float64."""
    chosen: Any = slice(None) if rows.mask is None else np.asarray(rows.mask)
    return [np.asarray(array, float)[chosen] for array in arrays]


def cross_fit(
    learner: Learner, x: Any, t: Any, rows: Rows, folds: np.ndarray, wanted: range, gradients: Any = None
) -> list[Predictor]:
    """For each `wanted` fold, a fit to the rows of the other folds. `folds` `(n,)` has each row's."""
    more = [gradients] if gradients is not None and learner.fits_gradients else []
    return [learner.fit(x, t, rows.only(folds != fold), *more) for fold in wanted]


def predict_by_fold(fits: Sequence[Predictor], x: Any, folds: np.ndarray) -> Any:
    """The predictions `(n, k)` at any points `(n, d)`, each by the fit of its fold. With `cross_fit`, held out."""
    members, xp = [np.flatnonzero(folds == fold) for fold in range(len(fits))], _library(fits[0])
    x = xp.asarray(x)
    parts = [predict(fit, x[own]) for fit, own in zip(fits, members, strict=True) if len(own)]
    return xp.concatenate(parts)[np.argsort(np.concatenate(members))]


def predict(fit: Predictor, x: Any) -> Any:
    """The predictions at the points `x`. They go in chunks of one size, so that one program serves any number."""
    if not fit.traceable:
        return fit.predict(np.asarray(x, float))
    xp, size = _library(fit), backend.block_entries() // ENTRIES_PER_POINT
    chunks = xp.pad(xp.asarray(x, float), [(0, -len(x) % size), (0, 0)], mode="edge").reshape(-1, size, x.shape[1])
    fit = jax.device_put(fit)
    return xp.concatenate([_predict(fit, chunk) for chunk in chunks])[: len(x)]


def _library(fit: Predictor) -> Any:
    """Points stay on an accelerator. On a CPU, NumPy arranges them with nothing to compile."""
    return jnp if fit.traceable and backend.accelerated() else np


@jax.jit
def _predict(fit: Predictor, x: Array) -> Array:
    return fit.predict(x)
