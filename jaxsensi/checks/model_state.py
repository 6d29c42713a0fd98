"""Whether a JAX model gives other outputs for the same inputs, as a network with dropout does.

Such noise differs between the runs of a row, so all of it counts in every total index.
"""

import contextlib
from typing import Any

import numpy as np

from jaxsensi.base import tracing
from jaxsensi.checks.base import Finding, FirstRuns
from jaxsensi.checks.row_mixing import ODD_ROWS
from jaxsensi.inference.status import Status

POINTS = 4  # each fills a block with its repeats
LEAST_SHARE = 1e-3  # of the variance. Less than this does not show in an index.
NOT_REPEATABLE = (
    "The model gives other outputs for the same inputs, so it has a state or noise of its own, which adds to every "
    "total index. Put a network in evaluation mode, as with .eval(). If the noise is meant, pass stochastic=True and "
    "draw each run's noise from that run's key."
)


def check(first: FirstRuns) -> Finding | None:
    # JAX cannot trace a model that updates a state. One with a key of its own draws other noise for each row.
    suspect = first.gave_jax if first.traced is None else tracing.draws_noise(first.traced) and not first.stochastic
    runs = first.layout.block
    if not suspect:
        return None
    if first.rerun is None:
        by_row = _draws_for_each_row(first.traced, runs) and _draws_for_each_row(first.trace(ODD_ROWS), ODD_ROWS)
        return Finding(Status.MISMATCHED, NOT_REPEATABLE) if by_row else None
    rows = np.arange(min(POINTS, len(first.y) // runs))
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take a block of this size
        repeats = np.stack([first.rerun(np.full(runs, row * runs)) for row in rows])
        noise, variance = repeats.var(1).mean(0), np.ma.masked_invalid(first.y[: 64 * runs].astype(float)).var(0)
        if np.any((noise > LEAST_SHARE * variance) & (noise**0.5 > 1e-5 * np.abs(repeats).max((0, 1)))):  # or rounding
            return Finding(Status.MISMATCHED, NOT_REPEATABLE)
    return None


def _draws_for_each_row(traced: Any, rows: int) -> bool:
    """Whether a model that was traced on so many rows makes as many random numbers or keys."""
    equations = [] if traced is None else tracing.equations(traced)
    draws = (each for each in equations if each.primitive.name in ("random_bits", "random_split"))
    return any(size % rows == 0 for each in draws for size in each.params["shape"])
