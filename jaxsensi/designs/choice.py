"""An input that takes one of a few values."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.designs.distributions import real
from jaxsensi.kernels.derivatives import no_derivative

_STEP = "A Choice jumps between its values, so the derivative in its weights would be 0. Wrap them in stop_gradient."


class Choice(PyTree):
    """One of `values`, which reaches the model as it is: an integer, a boolean, a string or a float.

    A model with an input of strings is called with NumPy or Python values, as JAX has no strings.

    Args:
        values: `(k,)`, all of one type.
        weights: `(k,)`, in proportion to their probabilities. By default they are equally likely.

    Example:
        >>> inputs = {"grade": js.Choice(["A", "B"], weights=[3, 1]), "layers": js.Choice(range(1, 5))}
        >>> x = js.sample(inputs, n=16, key=jax.random.key(0)).x
        >>> float((x["grade"] == "A").mean()), x["layers"].dtype
        (0.75, dtype('int32'))
    """

    static = ("values",)
    batch_shape = ()

    def __init__(self, values: Iterable[Any], weights: Any = None) -> None:
        self.values = _checked(values)
        self.weights = np.ones(len(self.values)) if weights is None else real(weights, "Choice's weights")
        if np.shape(self.weights) != (len(self.values),):
            raise ValueError(f"Choice needs one weight for each of its {len(self.values)} values; got {weights!r}.")
        if not is_traced(self.weights) and (self.weights.min() < 0 or not self.weights.sum() > 0):
            raise ValueError(f"Choice's weights must not be negative, nor all 0; got {weights!r}.")

    def _position(self, u: Any) -> Array:
        """The quantile function of a value's position, which is what a design holds."""
        weights = no_derivative(jnp.asarray(self.weights, float), _STEP)
        ends = jnp.cumsum(weights)
        position = jnp.searchsorted(ends[:-1] / ends[-1], u, side="right").astype(float)
        return jnp.where((weights.min() >= 0) & (ends[-1] > 0), position, jnp.nan)

    def _position_at_score(self, z: Any) -> Array:
        """`_position` at Φ(z). The upper half is counted from the top, where Φ(z) would round to 1."""
        from_top = self.replace(weights=self.weights[::-1])._position(ndtr(-z))
        return jnp.where(z > 0, len(self.values) - 1 - from_top, self._position(ndtr(z)))


def _checked(values: Any) -> tuple[Any, ...]:
    if is_traced(values):
        raise TypeError("Choice's values must be known before tracing. Choose a position, and look it up in the model.")
    if isinstance(values, str | Mapping | set | frozenset) or not isinstance(values, Iterable):
        raise TypeError(f"Choice takes a list of values, such as ['steel', 'wood']; got {values!r}.")
    plain = [value.item() if getattr(value, "shape", None) == () else value for value in values]
    kinds = {next((kind for kind in (bool, int, float, str) if isinstance(value, kind)), None) for value in plain}
    if not plain or None in kinds or (len(kinds) > 1 and kinds != {int, float}):
        raise TypeError(
            f"Choice's values must be all integers, booleans, strings or floats; got {plain!r}. For other objects, "
            "choose a name, and look it up in the model."
        )
    return tuple(real(value, "Choice's values") for value in plain) if float in kinds else tuple(plain)
