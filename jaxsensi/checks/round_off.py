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
    xp: Any = jnp if is_traced(runs) else np
    y = (jax.lax.stop_gradient(runs) if xp is jnp else np.asarray(runs))[0, :: -(-runs.shape[1] // ROWS)]
    with np.errstate(all="ignore"):
        # A model may have computed in float32 what it returns in float64. Whole numbers show no such thing.
        narrow = (y == y.astype(np.float32)).all(0) & (y != xp.round(y)).any(0)
        size = abs(y).max(0) * xp.where(narrow, np.finfo(np.float32).eps, np.finfo(dtype).eps)
        # A few rows cannot tell a constant from a rare event, so only a column that varies in them counts.
        step = xp.where((y != y[0]).mean(0) > 0.1, size, 0)
        deviation = xp.std((y - y[0]) / xp.where(step > 0, step, 1), 0) * step
        if not data.request.per_output:
            step, deviation = step.max(), deviation.max()
        return Finding(Status.ROUND_OFF, where=deviation < STEPS * step)
