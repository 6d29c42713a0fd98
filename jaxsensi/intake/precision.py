"""The choice between 32 and 64 bits.

With x64 off, JAX rounds 64-bit host data to 32 bits, which can wipe out a signal that rides on a large offset. So such
data are first centred and scaled, or ranked. Where neither is allowed, the call runs in 64 bits.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.intake.ranking import sort_columns
from jaxsensi.kernels.screening import rounding_range

NEEDS_FLOAT64 = (
    "y is 64-bit host data whose variation float32 would lose. Centre and scale it, or turn on jax_enable_x64."
)
USE_X64 = "turn on float64 with jax.config.update('jax_enable_x64', True)"


def is_wide(array: Any) -> bool:
    """Whether these are 64-bit host data that JAX would narrow."""
    return isinstance(array, np.ndarray) and jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype


def needs_float64(y: Any) -> bool:
    """Whether outputs `(runs, n, ...)` are 64-bit host data whose variation float32 would lose."""
    if not is_wide(y):
        return False
    if y.dtype.kind in "iu":
        return bool(y.max() > 2**24 or y.min() < -(2**24))
    finite = np.isfinite(y)
    high = y.max(axis=(0, 1), where=finite, initial=-np.inf)
    low = y.min(axis=(0, 1), where=finite, initial=np.inf)
    size = np.maximum(np.abs(low), np.abs(high))
    return bool(((high > low) & ((size > 1e2 * (high - low)) | (size > 1e8) | (size < 1e-8))).any())


def call_in_enough_bits(f: Callable[..., Any], y: Any, *others: Any) -> Any:
    """`f(y, *others)`, in 64 bits if `y` needs them. The results have the usual precision."""
    if not needs_float64(y):
        return f(y, *others)
    if is_traced(others):
        raise ValueError(NEEDS_FLOAT64)
    with jax.enable_x64(True):
        result = f(y, *others)
        return jax.tree.map(lambda leaf: leaf.astype(np.float32) if leaf.dtype == np.float64 else leaf, result)


def standardise(y: np.ndarray, axes: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Centre each column of host data `(runs, n, ...)`, and divide by a scale common to `axes`. Returns all three."""
    low, high = y.min(axis=(0, 1)), y.max(axis=(0, 1))
    some = y[0, :: max(y.shape[1] // 1001, 1)]
    if not np.isfinite([low, high]).all():
        some = np.where(np.isfinite(y), y, np.nan).reshape(-1, *y.shape[2:])
        low, high = np.fmin.reduce(some), np.fmax.reduce(some)
    # A middle value, not a mean: it is exact for integers, and an outlier does not move it.
    middle = np.maximum(np.isfinite(some).sum(0, keepdims=True) - 1, 0) // 2
    centre = np.nan_to_num(np.take_along_axis(np.sort(some, axis=0), middle, axis=0)[0])

    def moved(values: np.ndarray) -> np.ndarray:
        if y.dtype.kind not in "iu":
            return values - centre
        gap = (np.maximum(values, centre) - np.minimum(values, centre)).astype(np.uint64)  # exact modulo 2⁶⁴
        return np.where(values < centre, -gap.astype(float), gap.astype(float))

    reach = np.abs(moved(np.stack([low, high])[None]))
    scale = np.fmax.reduce(reach, axis=(0, 1, *axes), keepdims=True, initial=0)[0, 0]
    scale, narrow = np.where(scale > 0, scale, 1), np.empty_like(y, np.float32)
    for run, into in zip(y, narrow, strict=True):  # a run at a time, which saves a copy of all of them
        np.divide(moved(run), scale, out=into, casting="same_kind")
    return narrow, centre, scale


def joint_ranks(y: np.ndarray, z: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Replace host data `y` `(runs, n, ...)` and `z` `(m, ...)` by float32 with the same order in each column."""
    z = y[0, :0] if z is None else z
    # No common dtype of 64 bits holds both a wide integer and a float.
    common = y.dtype if y.dtype == z.dtype else np.longdouble
    values = np.concatenate([y.reshape(-1, y[0, 0].size), z.reshape(-1, y[0, 0].size)], dtype=common)
    rank = np.empty(values.shape, np.int32)
    if values.dtype.itemsize == 8:
        order, fresh = sort_columns([values])
        np.put_along_axis(rank.T, order, np.cumsum(fresh, 1, np.int32) - 1, 1)
    else:
        for j, column in enumerate(values.T):
            rank[:, j] = np.unique(column, return_inverse=True)[1]
    # Past 2²⁴, whole numbers run out in float32, but its bit patterns do not.
    ranks = rank.astype(np.float32) if rank.max(initial=0) < 2**24 else (rank + 2**23).view(np.float32)
    ranks[np.isnan(values)] = np.nan
    return ranks[: len(values) - len(z)].reshape(y.shape), ranks[len(values) - len(z) :].reshape(z.shape)


def comparable(sample: Any, z: Any) -> tuple[Any, Any]:
    """`sample` `(n, k)` and `z` `(m, k)` in a form in which a device finds the order that they have here."""
    if is_traced(sample, z) or not (is_wide(sample) or is_wide(z)):
        return sample, z
    ranks, z = joint_ranks(np.asarray(sample)[None], np.asarray(z))
    return ranks[0], z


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


def check_resolved(x: np.ndarray, label: str) -> None:
    """Refuse quantiles `(..., m)` of which float32 would merge over a quarter. That suits discrete laws too."""
    if jnp.result_type(float) != np.float32:
        return
    x = np.sort(x.reshape(-1, x.shape[-1]))
    before, after = (1 + (each[:, 1:] > each[:, :-1]).sum(1) for each in (x, as_device_float32(x)))
    for j in np.flatnonzero(after < 0.75 * before)[:1]:
        raise ValueError(
            f"{label} cannot be resolved in float32: {before[j]} distinct quantiles from {x[j, 0]} to {x[j, -1]} "
            f"round to {after[j]}. Shift or rescale it and undo that inside the model, or {USE_X64}."
        )


def in_float64(f: Callable[[], Any]) -> Any:
    """The result of a user's function, computed now and in 64 bits."""
    with jax.ensure_compile_time_eval(), host_float64():
        return f()


@contextlib.contextmanager
def host_float64() -> Iterator[None]:
    """A context for our own checks in 64 bits. They run on the CPU, as an accelerator's float64 is slow or absent."""
    try:
        host = jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS may leave it out
        host = None
    with jax.enable_x64(True), jax.default_device(host):
        yield
