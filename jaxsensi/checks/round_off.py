"""Whether an output varies by little more than the rounding of its own digits, as a conserved total does."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.checks.base import Data, Finding
from jaxsensi.inference.status import Status

ROWS = 256
STEPS = 16  # of a float. The errors of 3000 roundings, each up to half a step, add up to this standard deviation.


def check(data: Data) -> Finding | None:
    runs, dtype = data.runs, data.runs.dtype
    if not jnp.issubdtype(dtype, jnp.floating) or dtype.itemsize < 4 or not (is_traced(runs) or is_readable(runs)):
        return None
    if is_traced(runs):
        return Finding(Status.ROUND_OFF, where=_compiled(jax.lax.stop_gradient(runs), data.request.per_output, jnp))
    with np.errstate(all="ignore"):
        # Two of ROWS values differ by at most √(2 ROWS) standard deviations, so a few rows mostly settle it.
        few = _some_rows(np.asarray(runs))[:4]
        if (np.ptp(few, 0) > 2 * (2 * ROWS) ** 0.5 * STEPS * np.finfo(np.float32).eps * abs(few).max(0)).all():
            return None
        return Finding(Status.ROUND_OFF, where=_is_round_off(np.asarray(runs), data.request.per_output, np))


def _some_rows(runs: Any) -> Any:
    return runs[0, :: -(-runs.shape[1] // ROWS)]


def _is_round_off(runs: Any, per_output: bool, xp: Any) -> Any:
    y = _some_rows(runs)
    # A model may have computed in float32 what it returns in float64. Whole numbers show no such thing.
    narrow = y.dtype == np.float32 or (y == y.astype(np.float32)).all(0) & (y != xp.round(y)).any(0)
    size = abs(y).max(0) * xp.where(narrow, np.finfo(np.float32).eps, np.finfo(y.dtype).eps)
    # A few rows cannot tell a constant from a rare event, so only a column that varies in them counts.
    step = xp.where((y != y[0]).mean(0) > 0.1, size, 0)
    deviation = xp.std((y - y[0]) / xp.where(step > 0, step, 1), 0) * step
    return deviation < STEPS * step if per_output else deviation.max() < STEPS * step.max()


_compiled = jax.jit(_is_round_off, static_argnums=(1, 2))  # under `vmap` or `grad` alone, each step would be a program
