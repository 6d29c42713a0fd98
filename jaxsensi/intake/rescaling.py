"""One origin and scale for all the batches of a stream."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.intake import devices, precision
from jaxsensi.intake.precision import as_device_float32
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.kernels.screening import rounding_range
from jaxsensi.spaces.index import Index, Invariance

KNOTS = 2**16  # values of a first batch that later ones are ranked against
_RANKED = (
    "float32 cannot tell the first batch's outputs apart, so each batch is ranked on the host. Call `update` directly, "
    "on NumPy data like the first batch, or turn on jax_enable_x64."
)


class Rescaling(PyTree):
    """y ↦ y / 2^exponent − origin, taken from a first batch `(runs, n, ...)`, if the index allows it.

    The origin is the sum of two floats, so that it can cancel a large offset of 64-bit host data. Where those or long
    integers would still gain ties, and only their order matters, a column is ranked against its `knots` instead.
    """

    static = ("allowed", "tolerance", "source")

    def __init__(self, y: Any, axes: tuple[int, ...], index: Index) -> None:
        self.allowed, self.tolerance, self.source = _scale_free(index), rounding_range(y.dtype), y.dtype.name
        order_at_risk = _ordinal(index) and (
            (isinstance(y, np.ndarray) and y.dtype.itemsize >= 4) or y.dtype in (np.int32, np.uint32)
        )
        on_host = order_at_risk and jax.dtypes.canonicalize_dtype(float_type(y)) == np.float32 and not is_traced(y)
        columns: Any = _columns(devices.to_host(y)) if on_host else []
        fits = [_fits(column) for column in columns] if jnp.issubdtype(y.dtype, jnp.floating) else []
        self.exponent, self.origin = _place(y, axes, index, fits)
        knots = {}
        if on_host and not is_traced(self):
            moved = _columns(self._move(devices.to_host(y)))
            unsure = (j for j in range(len(columns)) if not (fits and fits[j]))
            knots = {j: _knots(columns[j]) for j in unsure if _gains_ties(columns[j], moved[j])}
        self.knots = knots

    def enter(self, y: Any) -> tuple[Any, bool]:
        """A batch for the kernel, and whether it has been rescaled. 64-bit host data need that done here."""
        if self.knots:
            if is_traced(self, y):
                raise ValueError(_RANKED)
            y = devices.to_host(y)
            columns = np.array(_columns(self._move(y)))
            for j, knots in self.knots.items():
                columns[j] = _rank(_columns(y)[j], np.asarray(knots).view(self.source))
            return columns.T.reshape(y.shape), True
        if not precision.is_wide(y):
            return y, False
        if self.allowed and not is_traced(self):
            return self._move(y), True
        if precision.needs_float64(y):
            raise ValueError(precision.NEEDS_FLOAT64)
        return y, False

    def _move(self, y: np.ndarray) -> np.ndarray:
        (most, rest), (high, low) = _split(y, np.float64), (np.asarray(part, float) for part in self.origin)
        shift = -np.asarray(self.exponent)
        with np.errstate(over="ignore"):
            return (np.ldexp(most, shift) - high - low + np.ldexp(rest, shift)).astype(np.float32)

    def apply(self, y: Array) -> Array:
        if not self.allowed:
            return y
        high, low = self.origin
        (most, rest), scale = _split(y, high.dtype), jnp.ldexp(jnp.ones_like(high), -self.exponent)
        return most * scale - high - low + rest * scale

    def constant(self, high: Array, low: Array) -> Array:
        """Whether each problem varies by rounding alone, given its extremes `(problems, ...)` after rescaling."""
        origin = jnp.resize(self.origin[0], high.shape)
        flat = (high == low) | (high - low < self.tolerance * jnp.abs(origin + high))
        return flat.reshape(len(flat), -1).all(1)


def _scale_free(index: Index) -> bool:
    return index.q is None and index.invariance is not Invariance.NONE


def _ordinal(index: Index) -> bool:
    return index.q is None and index.invariance is Invariance.ORDER


def _place(y: Any, axes: tuple[int, ...], index: Index, fits: list[bool]) -> tuple[Any, tuple[Any, Any]]:
    """The exponent and the origin. `fits` says of each column of host floats whether float32 holds its order."""
    xp: Any = np if isinstance(y, np.ndarray) else jnp
    dtype, wide = jax.dtypes.canonicalize_dtype(float_type(y)), precision.is_wide(y)
    whole = jnp.issubdtype(y.dtype, jnp.integer)
    y = y.astype(float) if xp is np else jax.lax.stop_gradient(y).astype(dtype)
    moved: Any = _scale_free(index)
    if _ordinal(index) and not whole:
        # Floats that fit stay as they are. Moving them could flush small ones to 0, or round an atom in two ways.
        moved = wide and ~np.reshape(fits, y.shape[2:])
    usable = xp.isfinite(y) & moved
    low, high = y.min((0, 1), where=usable, initial=np.inf), y.max((0, 1), where=usable, initial=-np.inf)
    low, high = xp.where(low <= high, low, 0), xp.where(low <= high, high, 0)
    guess = 0 if whole else xp.abs(high) * 2.0**-20 * (high <= low).all()
    reach = xp.where(high > low, high / 2 - low / 2, guess)
    exponent = xp.frexp(reach.max(tuple(axis - 2 for axis in axes), keepdims=True))[1]
    if not wide:
        exponent = xp.clip(exponent, jnp.finfo(dtype).minexp, -jnp.finfo(dtype).minexp)
    origin = xp.ldexp(xp.clip(0, low, high), -exponent)
    return exponent, (origin.astype(dtype), (origin - origin.astype(dtype)).astype(dtype))


def _split(y: Any, dtype: Any) -> tuple[Any, Any]:
    """Two floats whose sum is `y`, also if that is an integer too long for one."""
    if not jnp.issubdtype(y.dtype, jnp.integer) or y.dtype.itemsize < 4:
        return y.astype(dtype), np.zeros((), dtype)
    rest = y & 4095
    return (y - rest).astype(dtype), rest.astype(dtype)


def _columns(y: np.ndarray) -> np.ndarray:
    return y.reshape(y.shape[0] * y.shape[1], -1).T


def _fits(column: np.ndarray) -> bool:
    """Whether float32 holds the order of a column. A constant one does not show that."""
    return bool(np.fmin.reduce(column) < np.fmax.reduce(column)) and not _gains_ties(column, column)


def _gains_ties(wide: np.ndarray, sent: np.ndarray) -> bool:
    """Whether a device that is `sent` these for `wide` sees more pairs of equal values than chance explains."""
    narrow = as_device_float32(sent)
    before, after = ((np.unique(each, return_counts=True)[1].astype(float) ** 2).sum() for each in (wide, narrow))
    return bool(after - before > max(16, 1e-5 * len(wide) ** 2))


def _knots(column: np.ndarray) -> np.ndarray:
    """Distinct values in ascending order, as 32-bit words, which JAX leaves whole."""
    ascending = np.sort(column[column == column])
    return np.unique(ascending[np.linspace(0, len(ascending) - 1, KNOTS).astype(int)]).view(np.uint32)


def _rank(column: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Knot k becomes k. What lies just below it gets a fraction that no edge between two knots is likely to have."""
    k = np.searchsorted(knots, column)
    ranks = np.where(knots[np.minimum(k, len(knots) - 1)] == column, k, k - 1 / np.pi)
    return np.where(column == column, ranks, np.nan)
