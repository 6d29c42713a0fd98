"""From what users pass as outputs to arrays that a kernel can take."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.indices.space import Index
from jaxsensi.kernels.screening import flatten_constant
from jaxsensi.pytree import is_traced

MAX_ROWS = 2**29  # a pooled pair of samples must have int32 positions, with room to add two of them
SPOILT = "y is 64-bit host data whose variation float32 would lose. Centre and scale it, or turn on jax_enable_x64."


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


def check_aligned(*tables: Any, axis: str = "index") -> None:
    """Data are paired by position, so refuse pandas objects whose labels say that they are in different orders."""
    parts = [part for table in tables for part in (table.values() if isinstance(table, Mapping) else [table])]
    labels = [getattr(part, axis) for part in parts if hasattr(getattr(part, axis, None), "equals")]
    for other in labels[1:]:
        if not other.equals(labels[0]) and len(other) == len(labels[0]) and other.isin(labels[0]).all():
            raise ValueError(
                f"The pandas objects have the same labels in their {axis}, in different orders, and they are paired by "
                "position. Align them with .loc, or pass .to_numpy() if the positions are right."
            )


def check_options(index: Any, per_output: Any, nan_policy: Any) -> None:
    if not isinstance(index, Index):
        hint = (
            f"Call it: js.{index.__name__}()." if isinstance(index, type) else "Try js.Sobol() or js.CramerVonMises()."
        )
        raise TypeError(f"index must be an index object; got {index!r}. {hint}")
    if not isinstance(per_output, bool | np.bool_):
        raise TypeError(f"per_output must be True or False; got {per_output!r}.")
    if nan_policy not in ("raise", "omit", "propagate"):
        raise ValueError(f"nan_policy must be 'raise', 'omit' or 'propagate'; got {nan_policy!r}.")


def join(parts: Sequence[Any]) -> Any:
    """Concatenate arrays, on the host if that is where one of them is and it would lose bits on a device."""
    if not is_traced(parts) and (any(map(is_wide, parts)) or all(isinstance(part, np.ndarray) for part in parts)):
        return np.concatenate(parts)
    with jax.numpy_dtype_promotion("standard"):
        return jnp.concatenate(parts)


def is_wide(array: Any) -> bool:
    """Whether these are 64-bit host data that JAX would narrow."""
    return isinstance(array, np.ndarray) and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype


def output_labels(y: Any, shape: tuple[int, ...], per_output: bool) -> dict[str, Any]:
    """The static fields of a result that describe its trailing axes."""
    columns = getattr(y, "columns", None) if per_output else None
    return {
        "output_shape": shape if per_output else (),
        "output_names": None if columns is None else tuple(map(str, columns)),
    }


def prepare(index: Index, y: Any, per_output: bool, *, units: bool = False) -> tuple[Index, Any]:
    """Do the host's part for outputs `(runs, n, ...)`. With `units`, they must keep their origin and scale."""
    axes = () if per_output else tuple(range(2, y.ndim))
    if is_wide(y):
        y = flatten_constant(y)
    index, y = index.on_host(y, axes)
    if is_wide(y) and not units:
        index, y = index.narrow(y, axes)
    return index, y


def call(kernel: Callable[..., Any], index: Index, y: Any, /, *args: Any, **static: Any) -> Any:
    """`kernel(index, y, ...)`, in 64 bits if `y` is still host data that 32 would spoil."""
    if not (is_wide(y) and spoilt(y)):
        return kernel(index, y, *args, **static)
    if is_traced(index, args):
        raise ValueError(SPOILT)
    with jax.enable_x64(True):
        result = kernel(index, y, *args, **static)
        return jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf, result)


def spoilt(y: np.ndarray) -> bool:
    if y.dtype.kind in "iu":
        return bool(y.max() > 2**24 or y.min() < -(2**24))
    finite = np.isfinite(y)
    high = y.max(axis=(0, 1), where=finite, initial=-np.inf)
    low = y.min(axis=(0, 1), where=finite, initial=np.inf)
    size = np.maximum(np.abs(low), np.abs(high))
    return bool(((high > low) & ((size > 1e2 * (high - low)) | (size > 1e8) | (size < 1e-8))).any())
