"""The measure Q on the nodes z."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.base.pytree import Function
from jaxsensi.intake.labels import check_aligned
from jaxsensi.intake.nodes import as_nodes, as_weights
from jaxsensi.spaces.index import Continuous, Discrete
from jaxsensi.spaces.nodes import Nodes


class Atoms(Discrete):
    """A known, discrete Q: thresholds of interest, or a quadrature rule.

    Args:
        z: `(m, ...)`, or a tuple or dict of such arrays.
        weights: `(m,)`, not negative. They are normalised to sum to 1, and equal by default.

    Example:
        >>> tail = js.CramerVonMises(js.Atoms([2.0, 3.0], weights=[0.75, 0.25]))
    """

    def __init__(self, z: Any, weights: Any = None) -> None:
        check_aligned(z, weights)
        self.z, m = as_nodes(z, "Atoms")
        self.weights = None if weights is None else as_weights(weights, m)

    def nodes(self, dtype: Any) -> Nodes:
        m = len(jax.tree.leaves(self.z)[0])
        weights = jnp.ones(m, dtype) if self.weights is None else jnp.asarray(self.weights, dtype)
        return Nodes(self.z, _or_nan(weights / weights.sum(), self.z, weights.min() >= 0))


class Sampled(Discrete):
    """An unknown Q, seen through an i.i.d. sample that is independent of the data. The interval includes its noise.

    Args:
        z: `(m, ...)`, or a tuple or dict of such arrays, with m at least 2.

    Example:
        >>> loads = np.random.default_rng(0).gumbel(size=200)
        >>> index = js.CramerVonMises(js.Sampled(loads))
    """

    def __init__(self, z: Any) -> None:
        self.z, m = as_nodes(z, "Sampled")
        if m < 2:
            raise ValueError("Sampled needs at least 2 nodes to tell its noise; got 1. For a fixed node use Atoms.")

    def nodes(self, dtype: Any) -> Nodes:
        m = len(jax.tree.leaves(self.z)[0])
        return Nodes(self.z, _or_nan(jnp.full(m, 1 / m, dtype), self.z, True), lambda effect: {"nodes": effect})


class Known(Continuous):
    """A known, continuous Q, for `CramerVonMises`.

    Args:
        cdf: a function that acts on each entry of an array, or an object with such a `.cdf`. For a vector output, a
            sequence with one per column; the coordinates of Q are then independent. One that JAX cannot trace, such
            as SciPy's, works in a direct call only.

    Example:
        >>> index = js.CramerVonMises(js.Known(jax.scipy.stats.norm.cdf))
    """

    def __init__(self, cdf: Any) -> None:
        laws = list(cdf) if isinstance(cdf, Sequence) and not hasattr(cdf, "cdf") else [cdf]
        if not laws or not all(callable(law) or hasattr(law, "cdf") for law in laws):
            raise TypeError(f"cdf must be a function, an object with .cdf, or a sequence of those; got {cdf!r}.")
        if any(map(_is_discrete, laws)):
            raise TypeError("Known takes a continuous law. Give a discrete one as js.Atoms(values, probabilities).")
        self.laws = [Function(law) for law in laws]


def _is_discrete(law: Any) -> bool:
    """Whether a law of SciPy's or NumPyro's, or the law whose method this is, is discrete."""
    law = getattr(law, "__self__", law)
    return (
        (hasattr(law, "pmf") and not hasattr(law, "pdf"))
        or any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)
        or bool(getattr(getattr(law, "support", None), "is_discrete", False))
    )


def _or_nan(weights: Array, z: Any, valid: Any) -> Array:
    """Traced nodes cannot be refused, so faulty ones spoil the result instead of biasing it."""
    for part in jax.tree.leaves(z):
        valid &= ~jnp.isnan(part).any()
    return jnp.where(valid, weights, jnp.nan)
