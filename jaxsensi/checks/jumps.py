"""Whether a model's gradients account for how its output changes. They miss a jump, a `round` and a `stop_gradient`.

Along a straight path between two runs, each short step must change the output by about its slope times its length. That
holds whatever the model is made of, and a kink does not break it.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.checks.base import Finding
from jaxsensi.inference.status import Status
from jaxsensi.kernels.backend import einsum

STEPS = 8  # along a path
LEAST_PATHS, RUNS_PER_PATH = 8, 64
LEAST_JUMP = 0.1  # in standard deviations of the output. It holds at most a 400th of the variance.


def check(
    run: Callable[[Array], tuple[Array, Array]], x: Array, y: Array, gradients: Array, per_output: bool
) -> Finding:
    """`run` gives the outputs `(m, k)` and the gradients `(m, d, k)` at other points than `x` `(n, d)`."""
    x, y, gradients = jax.lax.stop_gradient((x, y, gradients))
    starts, points = _paths(x, y, gradients)
    return Finding(
        Status.NOT_SMOOTH, where=_misses_a_jump(x, y, gradients, starts, jax.lax.stop_gradient(run(points)), per_output)
    )


@jax.jit
def _paths(x: Array, y: Array, gradients: Array) -> tuple[Array, Array]:
    """Of the paths from each run to the next, those whose ends agree least, and the points within them."""
    way = x[1:] - x[:-1]
    surprise = y[1:] - y[:-1] - einsum("nd,ndk->nk", way, gradients[1:] + gradients[:-1]) / 2
    size = jnp.nan_to_num(jnp.abs(surprise) / jnp.nanstd(y, 0)[None], posinf=0).max(1)
    starts = jax.lax.top_k(size, max(LEAST_PATHS, len(x) // RUNS_PER_PATH))[1]
    along = jnp.arange(1, STEPS, dtype=x.dtype)[:, None, None] / STEPS
    return starts, jax.lax.collapse(x[starts][None] + along * way[starts][None], 0, 2)


@jax.jit(static_argnums=5)
def _misses_a_jump(x: Array, y: Array, gradients: Array, starts: Array, within: Any, per_output: bool) -> Array:
    def on_paths(at_runs: Array, inside: Array) -> Array:
        inside = inside.reshape(STEPS - 1, len(starts), *inside.shape[1:])
        return jnp.concatenate([at_runs[starts][None], inside, at_runs[starts + 1][None]])

    values, slopes = map(on_paths, (y, gradients), within)
    rises = einsum("pd,spdk->spk", (x[starts + 1] - x[starts]) / STEPS, slopes)  # that each slope gives over a step
    defect = jnp.abs(jnp.diff(values, axis=0) - (rises[1:] + rises[:-1]) / 2)
    # Curvature and kinks show in how the slope changes, and explain that much. So does rounding.
    allowed = jnp.abs(jnp.diff(rises, axis=0)).max(0) + 8 * jnp.finfo(y.dtype).eps * jnp.abs(values).max(0)
    jumps = jnp.nan_to_num(jnp.maximum(defect - allowed[None], 0).sum(0), posinf=0)
    variance = jnp.nanvar(jnp.where(jnp.isfinite(y), y, jnp.nan), 0)
    if per_output:
        return jumps.max(0) ** 2 > LEAST_JUMP**2 * variance
    return (jumps**2).sum(1).max() > LEAST_JUMP**2 * variance.sum()
