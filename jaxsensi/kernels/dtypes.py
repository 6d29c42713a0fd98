"""The dtype in which a kernel computes. It follows from the arrays that the kernel is given."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def float_type(y: Any) -> Any:
    """The dtype to compute in: that of `y`, but at least float32, or the default one for integers."""
    if jnp.issubdtype(y.dtype, jnp.floating):
        return y.dtype if y.dtype.itemsize >= 4 else jnp.dtype(jnp.float32)
    return jnp.result_type(float)


def common_type(a: Array, b: Array) -> Any:
    """The dtype in which to compare two arrays."""
    return a.dtype if a.dtype == b.dtype else max(float_type(a), float_type(b), key=lambda dtype: dtype.itemsize)
