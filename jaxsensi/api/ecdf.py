"""The empirical distribution function."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.inference.rows import Rows
from jaxsensi.intake import arrays, devices, labels, precision
from jaxsensi.intake.weights import as_row_weights
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.kernels.dtypes import common_type, float_type
from jaxsensi.kernels.ecdf import count_below


@unchecked()
@devices.on_any_mesh
def ecdf(sample: Any, z: Any, *, weights: Any = None) -> Array:
    """The share of the rows of `sample` that are at most `z`, in every coordinate.

    Scalars cost one sort. Vectors cost O(n · m), in blocks.

    Args:
        sample: `(n,)` or `(n, k)`. NaN in it is an error, or under a transform gives NaN.
        z: `(...)` for scalars, `(..., k)` for vectors. A point with NaN gives NaN.
        weights: `(n,)`, not negative, on any scale. The share is then one of their total, and has a derivative in them.

    Returns:
        An array `(...)`.

    Example:
        >>> js.ecdf([1.0, 2.0, 2.0, 5.0], [0.0, 2.0])
        Array([0.  , 0.75], dtype=float32)
    """
    given = sample, z
    labels.check_aligned(sample, weights)
    sample = arrays.as_numbers(sample, "sample")
    z = arrays.as_numbers(z, "z", rows=False)
    arrays.check_rows(len(sample), 1, "sample")
    if sample.ndim > 2 or (sample.ndim == 2 and z.shape[-1:] != sample.shape[1:]):
        raise ValueError(f"sample must be (n,), or (n, k) with z (..., k); got {sample.shape} and {z.shape}.")
    if sample.ndim == 2:
        labels.check_order([each[-1] for each in map(labels.axis_labels, given) if each], "columns")
    shape = z.shape[: z.ndim - sample.ndim + 1]
    sample = sample.reshape(len(sample), -1)
    z = z.reshape(-1, sample.shape[1])
    if not is_traced(sample) and (rows := np.flatnonzero(np.isnan(np.asarray(sample)).any(1))).size:
        raise ValueError(f"sample has NaN in {rows.size} rows, the first being row {rows[0]}. Drop them.")
    weights, faulty = as_row_weights(weights, (len(sample),), omit=False)
    return _kernel(*precision.comparable(sample, z), weights, faulty).reshape(shape) if len(z) else jnp.zeros(shape)


@jax.jit
def _kernel(sample: Array, z: Array, weights: Array | None, faulty: Array) -> Array:
    sample, z = no_derivative((sample, z), "ecdf is a step function, so its derivative would be 0. Use stop_gradient.")
    weights = Rows(len(sample), weight=weights).normalised().weight
    counts = count_below(sample.astype(common_type(sample, z)), z.astype(common_type(sample, z)), weights)
    shares = counts.astype(float_type(sample)) / len(sample)
    return jnp.where(jnp.isnan(sample).any() | jnp.isnan(z).any(1) | faulty, jnp.nan, jnp.minimum(shares, 1))
