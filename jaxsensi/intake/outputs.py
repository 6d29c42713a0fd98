"""Making an index and its outputs `(runs, n, ...)` ready for a device."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import Function, is_traced
from jaxsensi.intake import arrays, devices, functions, precision
from jaxsensi.intake.nodes import as_thresholds
from jaxsensi.intake.precision import is_wide
from jaxsensi.kernels import screening
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.index import Continuous, Given, Index, Invariance, needs_moments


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
    (index, y), scale = through_known_cdf(index, runs, per_output), None
    if is_wide(y) and not keep_units:
        index, y, scale = _narrow(index, y, per_output)
    if y is runs:
        return index, y
    with np.errstate(over="ignore"):
        factor = rounded(np.asarray(scale**index.degree, float)) if index.degree and scale is not None else None
    return index.replace(given=Given(rounded(runs[:2]) if index.has_mean else None, factor)), y


def rounded(values: Any) -> Any:
    """64-bit host data in 32 bits. What is too large becomes infinite."""
    with np.errstate(over="ignore"):
        return values.astype(np.float32) if is_wide(values) else values


def output_axes(runs: Any, per_output: bool) -> tuple[int, ...]:
    """The axes of `runs` that one output spans, besides the runs and the rows."""
    return () if per_output else tuple(range(2, runs.ndim))


def _columns(runs: Any, per_output: bool) -> int:
    return 1 if per_output else math.prod(runs.shape[2:])


def _narrow(index: Index, y: np.ndarray, per_output: bool) -> tuple[Index, np.ndarray, Any]:
    """Bring 64-bit host outputs into 32 bits by a map that leaves the index as it is, if there is one.

    It also gives the scale by which they were divided, or None.
    """
    invariance, q = index.invariance, index.q
    if invariance is Invariance.NONE or isinstance(q, Continuous) or (q is not None and is_traced(q.z)):
        return index, y, None
    axes = output_axes(y, per_output) if invariance is Invariance.COMMON_SCALE else ()
    if q is None and invariance is Invariance.ORDER:
        return index, precision.joint_ranks(y)[0], None
    if q is None:
        y, _, scale = precision.standardise(y, axes)
        return index, y, scale
    z = as_thresholds(np.asarray(q.z), _columns(y, per_output))
    columns = y.reshape(len(y), -1, z.shape[1])  # outputs that share the nodes share one map
    if invariance is Invariance.ORDER:
        columns, z = precision.joint_ranks(columns, z)
    else:
        columns, centre, scale = precision.standardise(columns, (2,) if axes else ())
        z = (z - centre) / scale
    return index.replace(q=q.replace(z=z)), columns.reshape(y.shape), None


def through_known_cdf(index: Index, y: Any, per_output: bool) -> tuple[Index, Any]:
    """Apply the c.d.f. of a continuous Q here if JAX cannot trace it, or if the outputs have 64 bits."""
    q, k = index.q, _columns(y, per_output)
    if not isinstance(q, Continuous):
        return index, y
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
