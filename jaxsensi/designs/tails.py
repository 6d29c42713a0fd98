"""A probability as the logarithms of both its tails, which keeps its digits near 0 and near 1."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special

LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Tails(NamedTuple):
    """log P(X ≤ x) and log P(X > x). Throughout, `xp` is jax.numpy or NumPy."""

    below: Any
    above: Any

    @property
    def is_lower(self) -> Any:
        """Whether x lies under the median."""
        return self.below < self.above

    def smaller(self, xp: Any) -> Any:
        return xp.where(self.is_lower, self.below, self.above)

    def completed(self, xp: Any) -> "Tails":
        """With the larger tail made from the smaller one, as its own logarithm may have rounded to 0."""
        return from_one(self.smaller(xp), self.is_lower, xp)

    def score(self, xp: Any) -> Any:
        """The normal score with these tails."""
        z = (scipy.special.ndtri_exp if xp is np else _ndtri_exp)(self.smaller(xp))
        return xp.where(self.is_lower, z, -z)


def from_one(log: Any, is_below: Any, xp: Any) -> Tails:
    other = log_complement(log, xp)
    return Tails(xp.where(is_below, log, other), xp.where(is_below, other, log))


def from_probabilities(below: Any, above: Any, xp: Any) -> Tails:
    """From both probabilities, of which only the smaller need be precise."""
    is_lower = below < above
    small = xp.where(is_lower, below, above)
    near, far = xp.log(small), xp.log1p(-small)
    return Tails(xp.where(is_lower, near, far), xp.where(is_lower, far, near))


def from_score(z: Any, xp: Any) -> Tails:
    outward = xp.where(z < 0, z, -z)
    return from_one(scipy.special.log_ndtr(outward) if xp is np else _log_ndtr(outward), z < 0, xp)


def log_complement(log: Any, xp: Any) -> Any:
    """log(1 − p) from log p."""
    return xp.where(log == -np.inf, 0, xp.where(log < -0.7, xp.log1p(-xp.exp(log)), xp.log(-xp.expm1(log))))


def _log_ndtr(z: Any) -> Any:
    """log Φ(z) for z ≤ 0. JAX's own has a derivative that loses its digits far out."""
    return jnp.where(z > -12, jnp.log(special.ndtr(z)), _log_mills(-z) - z**2 / 2)


def _log_mills(r: Any) -> Any:
    """log Φ(−r) + r² / 2 for r ≥ 12, by Laplace's continued fraction."""
    fraction = r
    for k in range(12, 0, -1):
        fraction = r + k / fraction
    return -jnp.log(fraction) - LOG_ROOT_2PI


def _ndtri_exp(log: Any) -> Any:
    """Φ⁻¹(p) from log p. Where float32 cannot hold p, Newton's method solves for the score."""
    r = jnp.sqrt(-2 * log - jnp.log(-4 * math.pi * log))
    for _ in range(2):
        mills = _log_mills(r)
        r += (mills - r**2 / 2 - log) * jnp.exp(mills + LOG_ROOT_2PI)
    return jnp.where(log > -80, special.ndtri(jnp.exp(log)), jnp.where(log == -jnp.inf, log, -r))
