"""Finding failed and constant outputs `(runs, n, ...)`, in NumPy or in JAX."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels.backend import LARGE


def failed(y: Any, needs_moments: bool) -> Any:
    """Which entries of `y` `(runs, n)` hold NaN, or infinity if that is a fault."""
    xp: Any = np if isinstance(y, np.ndarray) else jnp
    return (~xp.isfinite(y) if needs_moments else xp.isnan(y)).any(axis=tuple(range(2, y.ndim)))


def any_failed(values: Array, needs_moments: bool, axis: int | None = None) -> Array:
    """Whether any entry has `failed`. A sum finds that faster than a mask."""
    fixed = jax.lax.stop_gradient(values)
    return jnp.isnan((fixed - fixed if needs_moments else jnp.abs(fixed)).sum(axis))


def failed_columns(table: Array, needs_moments: bool) -> Array:
    """Which columns of `table` `(n, d)` have a failed entry. Mostly none has, which is far quicker to see."""
    table, none = jax.lax.stop_gradient(table), np.zeros(table.shape[1], bool)
    if not jnp.issubdtype(table.dtype, jnp.floating):
        return jnp.asarray(none)
    each = partial(any_failed, table, needs_moments, 0)
    return each() if table.size < LARGE else jax.lax.cond(any_failed(table, needs_moments), each, lambda: none)


def patch(y: Array, bad: Array) -> Array:
    """Overwrite the entries `bad` `(runs, n)` with a good one, so that neither they nor a derivative spread NaN."""
    expand = (..., *[None] * (y.ndim - 2))
    # A sum and a minimum, not a gather, so that rows stay on their devices.
    row = jnp.arange(y.shape[1], dtype=jnp.int32)
    first = (row == jnp.where(bad[0], len(row), row).min())[expand]
    return jnp.where(bad[expand], jax.lax.stop_gradient(jnp.where(first, y[0], 0).sum(0, dtype=y.dtype)), y)


def rounding_range(dtype: Any) -> float:
    """The range, relative to their size, over which numbers may differ by rounding alone."""
    if not jnp.issubdtype(dtype, jnp.floating):
        return 0.0
    return float(jnp.finfo(dtype).eps) * (4 if dtype.itemsize >= 4 else 1.5)


def as_device_float32(values: np.ndarray) -> np.ndarray:
    """Host data as a device compares them in float32: too large is infinite, and XLA flushes subnormal numbers."""
    with np.errstate(over="ignore"):
        narrow = values.astype(np.float32)
    narrow[np.abs(narrow) < np.finfo(np.float32).tiny] = 0
    return narrow


def flatten_constant(y: np.ndarray) -> np.ndarray:
    """Make each column that varies by rounding alone exactly constant, since ranks would blow that noise up."""
    low, high = np.fmin.reduce(y, axis=(0, 1)), np.fmax.reduce(y, axis=(0, 1))
    with np.errstate(invalid="ignore", over="ignore"):
        flat = high - low < rounding_range(y.dtype) * np.maximum(-low, high)
    return np.where(flat & ~np.isnan(y), high, y) if y.dtype.kind == "f" and flat.any() else y


def neutralise(y: Array, needs_moments: bool) -> tuple[Array, Array]:
    """As `flatten_constant`, in a kernel. If any entry has failed, say so and give ones, which spread no NaN."""
    if not jnp.issubdtype(y.dtype, jnp.floating):
        return y, jnp.asarray(False)
    fixed, faulty = jax.lax.stop_gradient(y), any_failed(y, needs_moments)

    def span(runs: Array) -> tuple[Array, Array]:
        low, high = runs.min(axis=(0, 1)), runs.max(axis=(0, 1))
        return high - low < rounding_range(y.dtype) * jnp.maximum(-low, high), high

    flat, high = first = span(fixed[:2])
    if len(y) > 2:  # two runs mostly settle it
        flat, high = jax.lax.cond(flat.any(), lambda: span(fixed), lambda: first)
    return jnp.where(faulty, 1, jnp.where(flat, y - (fixed - high), y)), faulty
