"""Reading the runs `(runs, n)` of a sample in the ways that compile well."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def pick_runs(t: Array, runs: np.ndarray, axis: int = -2) -> Array:
    """Some `runs` of `t`, up to broadcasting, as a slice where possible, since that fuses and a gather does not."""
    step = np.unique(np.diff(runs))
    if len(step) > 1 or step.sum() not in (0, 1):
        return jnp.take(t, runs, axis, mode="clip")
    return jax.lax.slice_in_dim(t, runs[0], runs[-1] + 1, axis=axis)


class ByRun:
    """Rows `(runs, n)` whose first two are cut out once: the derivative of each cut is as large as all the rows."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.first = rows, list(rows[:2])

    def __getitem__(self, run: Any) -> Array:
        return self.first[run] if isinstance(run, int) and run < 2 else self.rows[run]
