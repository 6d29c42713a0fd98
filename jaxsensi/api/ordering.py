"""Putting a design's outputs in its order, and saying so where they do not fit it."""

from typing import Any

import numpy as np

from jaxsensi.base.warning import warn
from jaxsensi.designs.layout import Layout
from jaxsensi.intake import labels, order
from jaxsensi.intake.runs import by_run

CLEAR = 3  # standard errors by which one arrangement must beat another
_REMEDY = (
    "Give one output per point of the design, in its order: sort run numbers as numbers, not as text, and pass "
    "from_salib the sampler's calc_second_order. For runs that follow no design, use js.given_data."
)


def runs_of(values: Any, layout: Layout, given: Any) -> Any:
    """The runs `(runs, n, ...)` of outputs `values`, which came in the object `given`.

    A shuffled index may hold the run numbers, or be left over from sorting by them. The outputs show which.
    """
    runs, numbers = by_run(values, layout.runs), labels.run_numbers(given)
    if numbers is None or len(numbers) != len(values):
        return runs
    aligned = by_run(values[np.argsort(numbers)], layout.runs)
    if layout.dependent or layout.shapley:
        preference: float = CLEAR * (bool(misfit(layout, runs)) - bool(misfit(layout, aligned)))
    else:
        preference = order.preference(aligned, runs, len(layout.groups))
    if abs(preference) < CLEAR:
        warn(
            "The index of y holds consecutive numbers out of order, and the outputs were taken by position. Pass "
            "y.sort_index() if those are the run numbers, or y.to_numpy() if the positions are right."
        )
    return aligned if preference >= CLEAR else runs


def misfit(layout: Layout, runs: Any) -> str | None:
    """A message, if the runs `(runs, n, ...)` cannot be those of the layout."""
    members = [j for _, group in layout.groups for j in group]
    if layout.dependent or layout.shapley:
        reason = order.misfit_of_redrawn(runs)
    else:
        reason = order.misfit(runs, len(layout.groups), len(members) == len(set(members)))
    return reason and f"{reason} {_REMEDY}"
