"""From any array-like object to an array of real numbers."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.intake.classes import as_codes
from jaxsensi.intake.labels import check_alike, column_names, nested_arrays
from jaxsensi.intake.precision import is_wide

MAX_ROWS = 2**29  # a pooled pair of samples must have int32 positions, with room to add two of them


def as_outputs(values: Any, argument: str, *, rows: bool = True) -> Any:
    """`as_numbers`, with the codes of `intake/classes.py` in place of strings."""
    return as_numbers(values, argument, rows=rows, labels=True)


def as_numbers(values: Any, argument: str, *, rows: bool = True, labels: bool = False) -> Any:
    """A real array, by default with an axis of rows. JAX arrays stay where they are, and the rest go to NumPy."""
    on_device = is_traced(values) or isinstance(values, jax.Array)
    if isinstance(values, list | tuple):
        check_alike(values)
    array: Any = jnp.asarray(unmasked(values)) if on_device else _from_host(values, argument, labels)
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{argument} is complex. Pass its modulus, or its real and imaginary parts as two columns.")
    if rows and (array.ndim == 0 or 0 in array.shape[1:]):
        raise ValueError(f"{argument} must have one entry per row along its first axis; got shape {array.shape}.")
    return array.astype(np.int8) if array.dtype == bool else array


def unmasked(values: Any) -> Any:
    """The same values with NaN for each masked entry, also in a list of masked arrays."""
    if isinstance(values, np.ma.MaskedArray):
        data = values.data.astype(object) if values.dtype.kind in "US" else values.data
        return np.where(values.mask, np.nan, data) if values.mask.any() else data
    if isinstance(values, list | tuple) and any(isinstance(part, np.ma.MaskedArray) for part in nested_arrays(values)):
        return [unmasked(part) for part in values]
    return values


def as_host_array(values: Any) -> np.ndarray:
    """A NumPy array with NaN for each kind of missing value. A table gives `(n, columns)`."""
    if not hasattr(values, "iloc") and (names := column_names(values)):
        return np.stack([as_host_array(values[name]) for name in names], axis=-1)
    array = np.asarray(unmasked(values))
    if array.dtype == object and not any(isinstance(value, str | bytes) for value in array.flat):
        missing = np.array([type(value).__name__ == "NAType" for value in array.flat], bool)  # pandas' own
        return np.where(missing.reshape(array.shape), np.nan, array).astype(float)
    return array


def _from_host(values: Any, argument: str, labels: bool) -> np.ndarray:
    try:
        array = as_host_array(values)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{argument} must be a regular array of numbers; got {type(values).__name__}: {error}"
        ) from None
    if labels and array.dtype.kind in "OUST":
        # NumPy makes strings of any numbers that a list has among them.
        return as_codes(np.asarray(values, object) if isinstance(values, list | tuple) else array, argument)
    if not (jnp.issubdtype(array.dtype, jnp.number) or array.dtype == bool) or array.dtype.kind == "m":
        raise TypeError(f"{argument} must hold numbers; got dtype {array.dtype}.")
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
