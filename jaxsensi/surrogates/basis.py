"""The functions of one input from which the built-in surrogate builds its terms."""

from collections.abc import Callable

import numpy as np

DEGREE = 12
KINKS, STEPS = 16, 32  # how many parts of equal probability their places cut an input into

# From the values `(n,)` of one input to some functions of them `(k, n)`. It may stop after the first `count`.
Functions = Callable[[np.ndarray, int], np.ndarray]


class Polynomials:
    """Orthonormal polynomials of `transform(x)` under the law of some `values`, from degree 1.

    Beyond the range of those values they go on as straight lines, so that a far point gets no wild prediction. On an
    input with few levels, they span all functions of it.
    """

    def __init__(self, values: np.ndarray, transform: Callable[[np.ndarray], np.ndarray], degree: int) -> None:
        v, self.transform = transform(values), transform
        levels = len(np.unique(v))
        margin = 3 * np.ptp(v) / levels
        self.ends, self.steps = np.array([v.min() - margin, v.max() + margin]), []
        before, current, norm = np.zeros_like(v), np.ones_like(v), 0.0
        for _ in range(min(degree, levels - 1, max(len(v) // 16, 2))):
            shift = np.mean(v * current**2)
            following = (v - shift) * current - norm * before
            norm = float(np.sqrt(np.mean(following**2)))
            if not norm > 1e-7 * v.std():
                break
            self.steps.append((shift, norm))
            before, current = current, following / norm
        inward = 1e-4 * (self.ends[::-1] - self.ends)
        self.slopes = (self._recur(self.ends + inward, degree) - self._recur(self.ends, degree)) / inward

    def _recur(self, v: np.ndarray, count: int) -> np.ndarray:
        rows, last_norm = [np.zeros_like(v), np.ones_like(v)], 0.0
        for shift, norm in self.steps[:count]:
            rows.append(((v - shift) * rows[-1] - last_norm * rows[-2]) / norm)
            last_norm = norm
        return np.array(rows)[2:]

    def __call__(self, x: np.ndarray, count: int) -> np.ndarray:
        v = self.transform(x)
        inside = np.clip(v, *self.ends)
        rows, beyond = self._recur(inside, count), np.flatnonzero(v != inside)
        rows[:, beyond] += self.slopes[:count, (v > inside)[beyond].astype(int)] * (v - inside)[beyond]
        return rows


class Breaks:
    """Kinks |x − t| or steps 1{x > t} at some quantiles t of `values`, each with mean 0 and variance 1."""

    def __init__(self, values: np.ndarray, shape: Callable[[np.ndarray], np.ndarray], parts: int) -> None:
        places = np.unique(np.quantile(values, np.arange(1, parts) / parts))
        self.places, self.shape = places[places < values.max(), None], shape
        raw = shape(values - self.places)
        self.mean, self.scale = raw.mean(1, keepdims=True), np.maximum(raw.std(1, keepdims=True), 1e-300)

    def __call__(self, x: np.ndarray, count: int) -> np.ndarray:
        return (self.shape(x - self.places[:count]) - self.mean[:count]) / self.scale[:count]


def families(values: np.ndarray, *, rough: bool) -> list[Functions]:
    """Polynomials, also on a logarithmic scale if the input is wide or skewed, and with `rough`, kinks and steps."""
    if not np.ptp(values) > 0:
        return []
    least, (low, middle, high) = values.min(), np.quantile(values, [0.25, 0.5, 0.75])
    many = len(np.unique(values)) > DEGREE
    found: list[Functions] = [Polynomials(values, lambda x: x - middle, DEGREE // 3 if rough and many else DEGREE)]
    if not many:
        return found
    scores = (values - values.mean()) / values.std()
    if least > 0 and values.max() > 2 * least:
        found.append(Polynomials(values, lambda x: np.log(np.maximum(x, least / 100)), DEGREE // 2))
    elif high > low and (abs(np.mean(scores**3)) > 1 or np.mean(scores**4) > 5):
        found.append(Polynomials(values, lambda x: np.arcsinh(2 * (x - middle) / (high - low)), DEGREE // 2))
    if rough:
        found += [Breaks(values, np.abs, KINKS), Breaks(values, lambda gap: (gap > 0).astype(float), STEPS)]
    return found
