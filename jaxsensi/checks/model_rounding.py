"""Whether float32, or an integer that overflows, spoils a JAX model. A few rows are run again in 64 bits."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base import tracing
from jaxsensi.checks.base import Finding, FirstRuns
from jaxsensi.inference.status import Status
from jaxsensi.intake.precision import USE_X64, host_float64

ROWS = 64
ROUNDED = (
    "The model gives other outputs in float64 than in float32, whose rounding spoils the indices. Rewrite the step "
    f"that loses digits, as with log1p and expm1, give large integers as floats, or {USE_X64}."
)


def check(first: FirstRuns) -> Finding | None:
    """Rounding that matters makes some runs equal, so only then is the model run again, or if it gets integers."""
    if first.traced is None or first.rerun is None or not jnp.result_type(float) == first.y.dtype == np.float32:
        return None
    if not (first.share_unmoved() >= 0.03 or first.has_integers) or not tracing.is_short(first.traced):
        return None
    if tracing.draws_noise(first.traced):
        return None  # its noise would be other noise in float64
    runs = first.layout.block
    points, y = (each[: ROWS * runs].astype(float) for each in (first.points, first.y))
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take float64
        with host_float64(), jax.numpy_dtype_promotion("standard"):
            wide = np.asarray(tracing.call_on_copies(first.call, points, widened=True), float)
        varies = wide.std(0) > 1e-12 * np.abs(wide).max(0)
        if np.any(varies & ((wide - y).var(0) > 0.01 * wide.var(0))):
            again = first.rerun(np.arange(runs))
            if np.all(np.abs(again - y[:runs]) <= 1e-3 * y.std(0), where=~np.isnan(again)):  # or it is noisy
                return Finding(Status.MISMATCHED, ROUNDED)
    return None
