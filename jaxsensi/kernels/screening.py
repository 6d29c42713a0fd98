"""Finding failed and constant outputs `(runs, n, ...)`, in NumPy or in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend


def failed(y: Any, needs_moments: bool) -> Any:
    """Which entries of `y` `(runs, n)` hold NaN, or infinity if that is a fault."""
    xp: Any = np if isinstance(y, np.ndarray) else jnp
    return (~xp.isfinite(y) if needs_moments else xp.isnan(y)).any(axis=tuple(range(2, y.ndim)))


def any_failed(values: Array, needs_moments: bool, axis: int | None = None) -> Array:
    """Whether any entry has `failed`. A sum finds that faster than a mask."""
    fixed = jax.lax.stop_gradient(values)
    return jnp.isnan((fixed - fixed if needs_moments else jnp.abs(fixed)).sum(axis))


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


class Screened(NamedTuple):
    y: Array  # (runs, n, ...) safe to compute with
    failed: Array  # () whether an entry had failed
    flattened: Array  # (...) whether each column varied by rounding alone
    bounds: Array | None = None  # (2, ...) the least and the largest of each column of `y`, in the first two runs


def screen(y: Array, needs_moments: bool) -> Screened:
    """Make a column that varies by rounding alone constant. If any entry has failed, give ones, which spread no NaN."""
    if not jnp.issubdtype(y.dtype, jnp.floating):
        return Screened(y, jnp.asarray(False), jnp.zeros(y.shape[2:], bool))
    fixed, faulty = jax.lax.stop_gradient(y), any_failed(y, needs_moments)

    def bounds(runs: Array) -> tuple[Array, Array]:
        return runs.min(axis=(0, 1)), runs.max(axis=(0, 1))

    def is_flat(low: Array, high: Array) -> Array:
        return high - low < rounding_range(y.dtype) * jnp.maximum(-low, high)

    low, high = bounds(fixed[:2])
    flat = is_flat(low, high)
    if len(y) > 2:  # two runs mostly settle it
        flat = backend.only_if(flat.any(), lambda: is_flat(*bounds(fixed)), flat)
    safe = jnp.where(faulty, 1, jnp.where(flat, y - (fixed - high), y))
    return Screened(safe, faulty, flat, jnp.where(faulty, 1, jnp.stack([jnp.where(flat, high, low), high])))
