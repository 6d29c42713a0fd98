"""NaN and infinity in data: which rows have them, how many rows were dropped, and which cells are always missing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some, stretches
from jaxsensi.checks.base import Finding
from jaxsensi.inference.status import LEAST_KEPT, Status
from jaxsensi.intake.runs import run_numbers

_REMEDY = "Mend them, drop them with nan_policy='omit', or get NaN with nan_policy='propagate'."
_LISTED = 100  # stretches of failed runs that an error spells out


class FailedRuns(NamedTuple):
    bad: np.ndarray  # (runs, n)
    start: int = 0  # the number of the first row


def dropped_rows(kept: Any, given: Any, of_a_table: bool) -> Finding:
    """Whether too few of the rows that were `given` were `kept`."""
    if not is_readable(kept, given):
        return Finding(Status.MANY_DROPPED, where=jnp.asarray(kept, float) < LEAST_KEPT * given)
    message = f"{int(given) - int(kept):,} of {int(given):,} rows have a missing value. {Status.MANY_DROPPED.message}"
    message += (
        " Fill the gaps, leave out the columns that have most, or for first-order indices use nan_policy='pairwise'."
        if of_a_table
        else " Mend the failed runs, or narrow the inputs to where the model works."
    )
    return Finding(Status.MANY_DROPPED, message, where=int(kept) < LEAST_KEPT * given)


def missing_cells(gaps: Any, per_output: bool) -> Finding:
    """For the cells of the output that were missing in every run."""
    if per_output:
        return Finding(Status.MISSING, where=gaps)
    if not is_readable(gaps):
        return Finding()
    return Finding(
        note=f"{np.sum(gaps):,} of the output's {gaps.size:,} cells are missing in every run, and were left out."
    )


def not_finite(found: Any) -> ValueError:
    """The error for `FailedRuns`, or for each argument's bad rows `(n,)`.

    For a design, its attribute `runs` holds the failed runs' numbers.
    """
    if not isinstance(found, FailedRuns):
        return ValueError(_in_arguments(found))
    runs = len(found.bad)
    numbers = np.sort(run_numbers(runs, found.bad.shape[1], found.start)[found.bad])
    if not numbers.size:
        return ValueError(_in_arguments({}))
    rows = np.unique(numbers // runs).tolist()
    error = ValueError(
        f"The design, at {runs} runs a row, has NaN or infinity in {len(rows)} row{'s' * (len(rows) > 1)} (row "
        f"{some(rows)}). The runs to resubmit, counting from 0 in the order of design.x, are "
        f"{stretches(numbers, _LISTED)}. The error's attribute `runs` lists them. {_REMEDY}"
    )
    vars(error)["runs"] = numbers.tolist()
    return error


def _in_arguments(found: dict[str, Any]) -> str:
    if any(bad is None for bad in found.values()):
        return f"{next(iter(found))} could not be used. {Status.NOT_FINITE.message}"
    rows = {argument: np.flatnonzero(bad).tolist() for argument, bad in found.items() if np.any(bad)}
    if not rows:
        return "The index's test function, metric, c.d.f. or regressor gave NaN or infinity on finite data. Check it."
    places = "; ".join(
        f"{argument} has NaN or infinity in {len(bad)} row{'s' * (len(bad) > 1)} (row {some(bad)}, counting from 0)"
        for argument, bad in list(rows.items())[:5]
    )
    return f"{places}. {_REMEDY}"
