"""One origin and scale for all the batches of a stream."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.entry import arrays
from jaxsensi.indices.space import float_type
from jaxsensi.kernels.screening import rounding_range
from jaxsensi.pytree import PyTree, is_traced


class Frame(PyTree):
    """y ↦ y / 2^exponent − origin, taken from a first batch `(runs, n, ...)`; the identity if the index is not `free`.

    The origin is the sum of two floats, so that it can cancel a large offset of 64-bit host data.
    """

    static = ("free", "tolerance")

    def __init__(self, y: Any, axes: tuple[int, ...], free: bool) -> None:
        xp: Any = np if isinstance(y, np.ndarray) else jnp
        self.free, self.tolerance = free, rounding_range(y.dtype)
        dtype = jax.dtypes.canonicalize_dtype(float_type(y))
        y = y.astype(float) if xp is np else jax.lax.stop_gradient(y).astype(dtype)
        usable = xp.isfinite(y) & free
        low, high = y.min((0, 1), where=usable, initial=np.inf), y.max((0, 1), where=usable, initial=-np.inf)
        low, high = xp.where(low <= high, low, 0), xp.where(low <= high, high, 0)
        reach = xp.where(high > low, high / 2 - low / 2, xp.abs(high) * 2.0**-20 * (high <= low).all())
        self.exponent = xp.frexp(reach.max(tuple(axis - 2 for axis in axes), keepdims=True))[1]
        origin = xp.ldexp(xp.clip(0, low, high), -self.exponent)
        self.origin = origin.astype(dtype), (origin - origin.astype(dtype)).astype(dtype)

    def enter(self, y: Any) -> tuple[Any, bool]:
        """A batch for the kernel, and whether the frame has been applied. 64-bit host data need that done here."""
        if not arrays.is_wide(y):
            return y, False
        if self.free and not is_traced(self):
            high, low = (np.asarray(part, float) for part in self.origin)
            return (np.ldexp(y.astype(float), -np.asarray(self.exponent)) - high - low).astype(np.float32), True
        if arrays.spoilt(y):
            raise ValueError(arrays.SPOILT)
        return y, False

    def apply(self, y: Array) -> Array:
        if not self.free:
            return y
        high, low = self.origin
        return y.astype(high.dtype) * jnp.ldexp(jnp.ones_like(high), -self.exponent) - high - low

    def constant(self, high: Array, low: Array) -> Array:
        """Whether each problem varies by rounding alone, given its extremes `(problems, ...)` in this frame."""
        origin = jnp.resize(self.origin[0], high.shape)
        flat = (high == low) | (high - low < self.tolerance * jnp.abs(origin + high))
        return flat.reshape(len(flat), -1).all(1)
