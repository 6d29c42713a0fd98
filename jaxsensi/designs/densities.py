"""The laws that a proposal may change or stand in for. Each has `at_score`, `score_of` and `log_density`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsensi.base.pytree import PyTree
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.distributions import Distribution


def with_density(law: Any, label: str) -> Any:
    if isinstance(law, Distribution):
        return law
    if isinstance(law, Choice):
        return Cells(law.weights)
    if all(hasattr(law, method) for method in ("ppf", "isf", "cdf", "sf", "logpdf")):
        return OfSciPy(law)
    raise TypeError(
        f"{label} has no density that can be read in its far tails. Use a law of jaxsensi, or a frozen continuous one "
        "of scipy.stats. Or leave this input out of the proposal, or use proposal='auto', which takes any law."
    )


class Cells(PyTree):
    """A `Choice` as a continuous law: the value at position k is spread evenly from k to k + 1."""

    def __init__(self, weights: Any) -> None:
        self.weights = weights

    def _steps(self) -> tuple[Array, Array, Array]:
        """The cells' edges, and the probability up to each from the bottom and from the top."""
        shares = jnp.asarray(self.weights / self.weights.sum(), float)
        below, above = (jnp.pad(jnp.cumsum(each), (1, 0)) for each in (shares, shares[::-1]))
        return jnp.arange(len(below), dtype=float), below, above

    def at_score(self, z: Array) -> Array:
        edges, below, above = self._steps()
        x = jnp.where(z > 0, edges[-1] - jnp.interp(ndtr(-z), above, edges), jnp.interp(ndtr(z), below, edges))
        return jnp.minimum(x, jnp.nextafter(edges[-1], 0))

    def score_of(self, x: Array) -> Array:
        edges, below, above = self._steps()
        lower = jnp.interp(x, edges, below)
        return jnp.where(lower > 0.5, -ndtri(jnp.interp(edges[-1] - x, edges, above)), ndtri(lower))

    def log_density(self, x: Array) -> Array:
        return jnp.log(jnp.asarray(self.weights / self.weights.sum(), float)[jnp.asarray(x, jnp.int32)])


class OfSciPy:
    """A frozen law of `scipy.stats`, on the host."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def at_score(self, z: np.ndarray) -> np.ndarray:
        tail = scipy.special.ndtr(-np.abs(z))
        return np.where(z > 0, self.law.isf(tail), self.law.ppf(tail))

    def score_of(self, x: np.ndarray) -> np.ndarray:
        below = self.law.cdf(x)
        return np.where(below > 0.5, -scipy.special.ndtri(self.law.sf(x)), scipy.special.ndtri(below))

    def log_density(self, x: np.ndarray) -> np.ndarray:
        return self.law.logpdf(x)
