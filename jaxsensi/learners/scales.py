"""Learners that hand their points or their targets to another learner, on a scale that suits it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.inference.rows import Rows
from jaxsensi.learners.base import Learner, Predictor, kept


class Wrapped(Predictor):
    """A predictor around another."""

    inner: Predictor

    @property
    def traceable(self) -> bool:  # type: ignore[override]
        return self.inner.traceable

    @property
    def xp(self) -> Any:
        return jnp if self.traceable else np


class Standardised(Learner):
    """Its `learner` sees inputs and targets of mean 0 and variance 1.

    With `logarithms`, an input that spans a factor of 2 to 30 is first put on a logarithmic scale. With more, its range
    may simply begin near 0.
    """

    static = ("logarithms",)

    def __init__(self, learner: Learner, *, logarithms: bool = False) -> None:
        self.learner, self.logarithms = learner, logarithms

    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        least, most = (extreme(kept(rows, x)[0], 0) for extreme in (np.min, np.max))
        floor = np.where(self.logarithms & (most > 2 * least) & (most < 30 * least), least / 100, 0)
        x = _logarithm_above(np.asarray(x, float), floor, np)
        moments = [(each.mean(0), np.where(each.std(0) > 0, each.std(0), 1)) for each in kept(rows, x, t)]
        x, t = ((each - mean) / scale for each, (mean, scale) in zip((x, t), moments, strict=True))
        return _InOwnUnits(self.learner.fit(x, t, rows), floor, *moments)


class _InOwnUnits(Wrapped):
    def __init__(self, inner: Predictor, floor: np.ndarray, of_x: Any, of_t: Any) -> None:
        self.inner, self.floor, self.of_x, self.of_t = inner, floor, of_x, of_t

    def predict(self, x: Any) -> Any:
        (x_mean, x_scale), (t_mean, t_scale) = self.of_x, self.of_t
        return t_mean + t_scale * self.inner.predict((_logarithm_above(x, self.floor, self.xp) - x_mean) / x_scale)


def _logarithm_above(x: Any, floor: Any, xp: Any) -> Any:
    """The logarithm of each column that has a positive `floor`."""
    return xp.where(floor > 0, xp.log(xp.where(floor > 0, xp.maximum(x, floor), 1)), x)


class Logarithmic(Learner):
    """Its `learner` sees the logarithm of the targets, which must be positive."""

    def __init__(self, learner: Learner) -> None:
        self.learner = learner

    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        return Exponential(self.learner.fit(x, np.log(t), rows), *kept(rows, t))


class Exponential(Wrapped):
    """From a fit to the logarithm of the targets `t` `(n, k)`. It is held near their range, unless they are None."""

    def __init__(self, inner: Predictor, t: np.ndarray | None) -> None:
        low, high = (-1e3, 1e3) if t is None else (np.log(t.min(0)), np.log(t.max(0)))
        self.inner, self.ends = inner, (2 * low - high, 1.5 * high - 0.5 * low)

    def predict(self, x: Any) -> Any:
        return self.xp.exp(self.xp.clip(self.inner.predict(x), *self.ends))


class Bounded(Wrapped):
    """Predictions within `room` ranges of the targets `t` `(n, k)`, at an end where those pile up, or on two values."""

    def __init__(self, inner: Predictor, t: np.ndarray, room: float) -> None:
        low, high = t.min(0), t.max(0)
        at_low, at_high = (t == low).mean(0), (t == high).mean(0)
        self.inner, self.values, self.binary = inner, (low, high), at_low + at_high > 1 - 1e-9
        self.ends = low - room * (high - low) * (at_low <= 0.05), high + room * (high - low) * (at_high <= 0.05)

    def predict(self, x: Any) -> Any:
        t, (low, high), xp = self.inner.predict(x), self.values, self.xp
        return xp.where(self.binary, xp.where(t > (low + high) / 2, high, low), xp.clip(t, *self.ends))
