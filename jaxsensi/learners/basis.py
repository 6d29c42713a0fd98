"""The functions of one input from which the sparse expansion builds its terms."""

from typing import Any, NamedTuple

import numpy as np

DEGREE = 12
KINKS, STEPS = 16, 32  # how many parts of equal probability their places cut an input into
LINEAR, LOGARITHMIC, COMPRESSED = range(3)  # the scales on which an input is read


class Scales(NamedTuple):
    """Where each of d inputs lies. Every field is `(d, 1)`."""

    middle: Any
    width: Any
    least: Any  # the logarithmic scale stops here

    @classmethod
    def of(cls, x: np.ndarray) -> "Scales":
        low, middle, high = np.quantile(x, [0.25, 0.5, 0.75], axis=0)[..., None]
        least = x.min(0)[:, None]
        return cls(middle, np.where(high > low, high - low, 1) / 2, np.where(least > 0, least / 100, 1))

    def apply(self, points: Any, xp: Any) -> Any:
        """The `points` `(d, n)` on each of the three scales, one scale after another: `(3 d, n)`."""
        centred = points - self.middle
        size = xp.abs(centred) / self.width
        compressed = xp.sign(centred) * xp.log(size + xp.sqrt(size**2 + 1))  # XLA's own arcsinh is several times slower
        return xp.concatenate([centred, xp.log(xp.maximum(points, self.least)), compressed])


class Factors(NamedTuple):
    """k functions, each of one input: a polynomial between two ends, and beyond those a straight line.

    So a far point gets no wild prediction. A kink or a step is such a function whose ends meet.
    """

    source: Any  # (k,) the row of `Scales.apply` that it reads
    ends: Any  # (k, 2)
    lines: Any  # (k, DEGREE, 2) the slopes and offsets of straight lines, whose product is the polynomial
    slopes: Any  # (k, 2) beyond each end
    jump: Any  # (k,) at the upper end

    def unbounded(self) -> "Factors":
        """The polynomials without their ends."""
        return self._replace(ends=np.where(np.diff(self.ends) > 0, [-1e300, 1e300], self.ends))

    def at(self, scaled: Any, xp: Any) -> Any:
        """Their values `(k, n)`, from those of `Scales.apply`."""
        v, (low, high), (below, above) = scaled[self.source], self.ends.T[..., None], self.slopes.T[..., None]
        inside, polynomial = xp.clip(v, low, high), 1
        for slope, offset in self.lines.transpose(1, 2, 0)[..., None]:
            polynomial = polynomial * (slope * inside + offset)
        return polynomial + xp.where(v > high, above * (v - high) + self.jump[:, None], below * (v - inside))


def _ones(count: int, source: int) -> Factors:
    lines = np.tile([0.0, 1.0], (count, DEGREE, 1))
    return Factors(np.full(count, source, np.int32), np.zeros((count, 2)), lines, np.zeros((count, 2)), np.zeros(count))


def polynomials(v: np.ndarray, source: int, degree: int) -> Factors:
    """Orthonormal polynomials under the law of the values `v`, from degree 1. On few levels, they span all."""
    levels, spread = len(np.unique(v)), v.std()
    shifts: list[float] = []
    norms: list[float] = []
    before, current, norm = np.zeros_like(v), np.ones_like(v), 0.0
    for _ in range(min(degree, levels - 1)):
        shift = (v * current) @ current / len(v)
        following = (v - shift) * current - norm * before
        norm = (following @ following / len(v)) ** 0.5
        if not norm > 1e-7 * spread:
            break
        shifts, norms, before, current = [*shifts, shift], [*norms, norm], current, following / norm
    found, divisors = _ones(len(shifts), source), np.array(norms)
    found.ends[:] = v.min() - 3 * np.ptp(v) / levels, v.max() + 3 * np.ptp(v) / levels
    # The roots of each are the eigenvalues of a leading block of the recurrence's matrix. Those of the rest lie beyond.
    count, beyond = len(shifts), v.max() + 4 * np.ptp(v)
    inside = np.tri(count, dtype=bool)  # (polynomials, factors)
    recurrence = np.diag(shifts) + np.diag(norms, -1)[:-1, :-1]
    roots = np.linalg.eigvalsh(np.where(inside[:, :, None] & inside[:, None], recurrence, beyond * np.eye(count)))
    found.lines[:, :count, 0], found.lines[:, :count, 1] = inside / divisors, np.where(inside, -roots / divisors, 1)
    from_roots = found.ends[:, :, None] - roots[:, None]
    ratios, inverses = np.where(inside[:, None], from_roots / divisors, 1), inside[:, None] / from_roots
    found.slopes[:] = ratios.prod(2) * inverses.sum(2)
    return found


def breaks(v: np.ndarray, source: int, *, steps: bool) -> Factors:
    """Kinks |v − t| or steps 1{v > t} at some quantiles t of the values `v`, each with mean 0 and variance 1."""
    parts = STEPS if steps else KINKS
    places = np.unique(np.quantile(v, np.arange(1, parts) / parts))
    places = places[places < v.max(), None]
    raw = (v > places).astype(float) if steps else np.abs(v - places)
    found, height = _ones(len(places), source), 1 / np.maximum(raw.std(1), 1e-300)
    found.ends[:], found.lines[:, 0, 1] = places, -raw.mean(1) * height
    return found._replace(jump=height) if steps else found._replace(slopes=np.c_[-height, height])


def factors_of(x: np.ndarray, scaled: np.ndarray, most_degree: int, *, rough: bool) -> Factors:
    """Polynomials of each column, also on a second scale if it is wide or skewed, and with `rough`, kinks and steps.

    The first function is the constant 1.
    """
    found, d = [_ones(1, 0)], x.shape[1]
    for j, values in enumerate(x.T):
        if not np.ptp(values) > 0:
            continue
        many, scores = len(np.unique(values)) > DEGREE, (values - values.mean()) / values.std()
        found.append(polynomials(scaled[j], j, min(DEGREE // 3 if rough and many else DEGREE, most_degree)))
        wide = 0 < 2 * values.min() < values.max()
        squares = scores * scores
        heavy = abs(squares @ scores) > len(x) or squares @ squares > 5 * len(x)
        skewed = heavy and np.ptp(np.quantile(values, [0.25, 0.75])) > 0
        if many and (wide or skewed):
            source = d * (LOGARITHMIC if wide else COMPRESSED) + j
            found.append(polynomials(scaled[source], source, min(DEGREE // 2, most_degree)))
        if many and rough:
            found += [breaks(scaled[j], j, steps=steps) for steps in (False, True)]
    return Factors(*map(np.concatenate, zip(*found, strict=True)))
