"""From any array-like object to an array of real numbers."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.intake.precision import is_wide

MAX_ROWS = 2**29  # a pooled pair of samples must have int32 positions, with room to add two of them


def as_numbers(values: Any, argument: str, *, rows: bool = True) -> Any:
    """A real array, by default with an axis of rows. JAX arrays stay where they are, and the rest go to NumPy."""
    on_device = is_traced(values) or isinstance(values, jax.Array)
    array: Any = jnp.asarray(values) if on_device else _from_host(values, argument)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{argument} is complex. Pass its modulus, or its real and imaginary parts as two columns.")
    if rows and (array.ndim == 0 or 0 in array.shape[1:]):
        raise ValueError(f"{argument} must have one entry per row along its first axis; got shape {array.shape}.")
    return array.astype(np.int8) if array.dtype == bool else array


def _from_host(values: Any, argument: str) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(values.mask, np.nan, values.data) if values.mask.any() else values.data
    try:
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "to_numpy"):  # pandas' nullable dtypes
            array = values.to_numpy(na_value=np.nan)
        if array.dtype == object and not any(isinstance(value, str) for value in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{argument} must be a regular array of numbers; got {type(values).__name__}: {error}"
        ) from None
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool) or array.dtype.kind == "m":
        raise TypeError(f"{argument} must hold numbers; got dtype {array.dtype}. Encode labels as numbers first.")
    return array.astype(
        float if array.dtype.itemsize > 8 and array.dtype.kind == "f" else array.dtype.newbyteorder("="), copy=False
    )


def check_rows(n: int, least: int, argument: str) -> None:
    if n < least:
        raise ValueError(f"{argument} has {n} rows, and this estimator needs at least {least}. Add rows.")
    if n > MAX_ROWS:
        raise ValueError(f"{argument} has {n:,} rows, and the limit is {MAX_ROWS:,}. Subsample, or use js.Accumulator.")


def join(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, on the host if that is where one of them is and it would lose bits on a device."""
    if not is_traced(parts) and (any(map(is_wide, parts)) or all(isinstance(part, np.ndarray) for part in parts)):
        return np.concatenate(parts)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(parts)
