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

CHUNK = 1024  # points that are predicted at once, which a CPU's cache holds


class Predictor(PyTree, abc.ABC):
    """What a learner has learnt."""

    traceable = True  # whether `predict` is written in JAX, and so is compiled and runs on the device

    @abc.abstractmethod
    def predict(self, x: Any) -> Any:
        """The targets `(m, k)` at points `(m, d)`."""


class Learner(PyTree, abc.ABC):
    """A regression. Its search may run on the host."""

    joint = True  # whether one fit to k targets costs much less than k fits

    @abc.abstractmethod
    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        """Learn the targets `t` `(n, k)` from the points `x` `(n, d)`. Both are finite. Only `rows` count."""


def kept(rows: Rows, *arrays: Any) -> list[np.ndarray]:
    """For a search on the host: the rows that count of each array `(n, ...)`, in float64."""
    chosen: Any = slice(None) if rows.mask is None else np.asarray(rows.mask)
    return [np.asarray(array, float)[chosen] for array in arrays]


def cross_fit(learner: Learner, x: Any, t: Any, rows: Rows, folds: np.ndarray, wanted: range) -> list[Predictor]:
    """For each `wanted` fold, a fit to the rows of the other folds. `folds` `(n,)` has each row's."""
    return [learner.fit(x, t, rows.only(folds != fold)) for fold in wanted]


def predict_by_fold(fits: Sequence[Predictor], x: Any, folds: np.ndarray) -> Any:
    """The predictions `(n, k)` at any points `(n, d)`, each by the fit of its fold. With `cross_fit`, held out."""
    members = [np.flatnonzero(folds == fold).astype(np.int32) for fold in range(len(fits))]
    place = np.argsort(np.concatenate(members)).astype(np.int32)
    if not fits[0].traceable:
        x = np.asarray(x, float)
        return np.concatenate([fit.predict(x[own]) for fit, own in zip(fits, members, strict=True)])[place]
    return _joined([predict(fit, x, own) for fit, own in zip(fits, members, strict=True)], place)


def predict(fit: Predictor, x: Any, positions: np.ndarray) -> Any:
    """The predictions at some `positions` of the points `x`, in bounded memory."""
    return _in_chunks(fit, x, positions) if fit.traceable else fit.predict(np.asarray(x, float)[positions])


@jax.jit
def _in_chunks(fit: Predictor, x: Array, positions: Array) -> Array:
    chunks = jnp.resize(positions, (-(-len(positions) // CHUNK), min(CHUNK, len(positions))))
    predictions = jax.lax.map(lambda chunk: fit.predict(x[chunk].astype(float)), chunks)
    return jax.lax.collapse(predictions, 0, 2)[: len(positions)]


@jax.jit
def _joined(parts: list[Array], place: Array) -> Array:
    return jnp.concatenate(parts)[place]
