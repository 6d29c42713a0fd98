"""Reading the runs `(runs, n)` of a sample in the ways that compile well."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend
from jaxsensi.kernels.blocks import Blocks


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


def summed_squares(y: Array, pairs: list[np.ndarray], blocks: Blocks) -> Any:
    """For one column `(runs, n)`, the block sums of the distances between `pairs`, of the spread and of the level.

    It is a short cut: with the rows split first, the compiler sums each square as it makes it.
    """

    def summed_distances(a: Array, b: Array) -> Array:
        return ((a - b) ** 2).sum(-1) / 2  # halved before the sum, the ½ would be stored once for every run

    t = blocks.split(y)
    between = [summed_distances(pick_runs(t, a, 0), pick_runs(t, b, 0)) for a, b in map(np.transpose, pairs)]
    level = t.sum(-1)
    to_mean = summed_distances(t, backend.fence(level[:2].sum() / y[:2].size))
    return between, to_mean + to_mean[:2].mean(), level
