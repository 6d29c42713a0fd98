"""Making an index and its outputs `(runs, n, ...)` ready for a device."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import Function, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.intake import arrays, devices, functions, precision
from jaxsensi.intake.nodes import as_thresholds
from jaxsensi.intake.precision import is_wide
from jaxsensi.kernels import screening
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.index import Continuous, Index, Invariance, needs_moments

PROBES = 256  # outputs on which a c.d.f. is checked


def failed_rows(index: Index, runs: Any) -> np.ndarray:
    """Which entries `(runs, n)` the index cannot use. `runs` is an array, or a list of parts that join to one."""
    whole = arrays.join(runs) if isinstance(runs, list) else runs
    return screening.failed(devices.to_host(whole), needs_moments(index))


def failing_with(index: Index, runs: Any, others: Any) -> Any:
    """`others` `(runs, n, ...)` with NaN wherever `runs` has failed, so that both drop the same rows."""
    xp: Any = jnp if is_traced(runs, others) else np
    bad = screening.failed(xp.asarray(runs), needs_moments(index))
    return xp.where(bad.reshape(*bad.shape, *[1] * (others.ndim - 2)), np.nan, others)


def for_device(index: Index, runs: Any, per_output: bool, *, keep_units: bool = False) -> tuple[Index, Any]:
    """Rewrite an index and its outputs, without changing the result, so that a device can take them.

    `runs` is an array, or a list of parts that join to one. With `keep_units`, the outputs keep their origin and scale.
    """
    index = functions.as_of_now(index, runs[0] if isinstance(runs, list) else runs, per_output)
    if isinstance(runs, list):
        if all(isinstance(part, jax.Array) for part in runs) and not isinstance(index.q, Continuous):
            return index, runs  # joined in the compiled program, they need no copy
        runs = arrays.join(runs)
    if is_wide(runs):
        runs = precision.flatten_constant(runs)
    index, runs = through_known_cdf(index, runs, per_output)
    return _narrow(index, runs, per_output) if is_wide(runs) and not keep_units else (index, runs)


def output_axes(runs: Any, per_output: bool) -> tuple[int, ...]:
    """The axes of `runs` that one output spans, besides the runs and the rows."""
    return () if per_output else tuple(range(2, runs.ndim))


def _columns(runs: Any, per_output: bool) -> int:
    return 1 if per_output else math.prod(runs.shape[2:])


def _narrow(index: Index, y: np.ndarray, per_output: bool) -> tuple[Index, np.ndarray]:
    """Bring 64-bit host outputs into 32 bits by a map that leaves the index as it is, if there is one."""
    invariance, q = index.invariance, index.q
    if invariance is Invariance.NONE or isinstance(q, Continuous) or (q is not None and is_traced(q.z)):
        return index, y
    axes = output_axes(y, per_output) if invariance is Invariance.COMMON_SCALE else ()
    if q is None:
        return index, precision.joint_ranks(y)[0] if invariance is Invariance.ORDER else precision.standardise(y, axes)[
            0
        ]
    z = as_thresholds(np.asarray(q.z), _columns(y, per_output))
    columns = y.reshape(len(y), -1, z.shape[1])  # outputs that share the nodes share one map
    if invariance is Invariance.ORDER:
        columns, z = precision.joint_ranks(columns, z)
    else:
        columns, centre, scale = precision.standardise(columns, (2,) if axes else ())
        z = (z - centre) / scale
    return index.replace(q=q.replace(z=z)), columns.reshape(y.shape)


def through_known_cdf(index: Index, y: Any, per_output: bool) -> tuple[Index, Any]:
    """Check the c.d.f. of a continuous Q. Apply it here if JAX cannot trace it, or if the outputs have 64 bits."""
    q, k = index.q, _columns(y, per_output)
    if not isinstance(q, Continuous):
        return index, y
    if not is_traced(index, y[:1, :1]) and getattr(y, "is_fully_addressable", True):
        _check_cdf(q, np.asarray(y[0, :: -(-y.shape[1] // PROBES)], float).reshape(-1, k)[:PROBES])
    if _traceable(q) and not (is_wide(y) and not is_traced(index)):
        return index, y
    if is_traced(y, index):
        raise TypeError(
            "JAX cannot trace the cdf of Known, so it works in a direct call only. Use one written with jax.numpy."
        )
    y = np.asarray(y)
    u = precision.in_float64(lambda: q.probabilities(y.astype(float).reshape(*y.shape[:2], -1, k), np)).reshape(y.shape)
    uniform = q.replace(laws=[Function(_identity)] * len(q.laws))
    return index.replace(q=uniform), np.where(np.isnan(y), np.nan, u).astype(float_type(y))


def _check_cdf(q: Continuous, y: np.ndarray) -> None:
    """Refuse a function that falls, or leaves [0, 1], on some outputs `(rows, k)`."""
    y = np.sort(y[~np.isnan(y).any(1)], axis=0)
    probes = np.resize(y, (PROBES, y.shape[1]))
    both = np.stack([probes, probes - np.nan_to_num(np.abs(probes)) * 2.0**-50 - 1e-300])
    u, just_below = precision.in_float64(lambda: q.probabilities(both.reshape(-1, y.shape[1]), np)).reshape(both.shape)
    u, just_below = u[: len(y)], just_below[: len(y)]
    if ((u < 0) | (u > 1)).any() or (np.diff(u, axis=0) < -1e-6).any():
        raise ValueError("The cdf of Known must rise from 0 to 1, but it falls or is outside [0, 1] on these outputs.")
    if (u - just_below > 0.01).any():
        warn(
            "The cdf of Known jumps at some of the outputs, and the index is right only for a continuous law. Give a "
            "discrete one as js.Atoms(values, probabilities)."
        )


def _traceable(q: Continuous) -> bool:
    if all(getattr(law.wrapped, "fingerprint", None) for law in q.laws):  # they have just been traced
        return True
    try:
        jax.eval_shape(q.probabilities, jax.ShapeDtypeStruct((2, 3, len(q.laws)), jnp.result_type(float)))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
        return False
    return True


def _identity(u: Array) -> Array:
    return u
