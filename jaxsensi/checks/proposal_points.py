"""Whether the points that were drawn from a proposal can show a rare outcome."""

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks.base import Finding
from jaxsensi.designs.design import Design
from jaxsensi.estimators.few_rows import LEAST_CARRIERS
from jaxsensi.inference.status import Status
from jaxsensi.intake.precision import USE_X64

COARSE = 0.005  # the share of the draws on one float. Five deviations out, that moves a probability by some 3%.
UNSEEN = "A region of failure that no run has entered, such as a narrow band, is not in these values."


def check(design: Design) -> list[Finding]:
    if not design.layout.weighted:
        return []
    if not is_readable(design.a):
        return [Finding(note=UNSEEN)]
    a = np.asarray(design.a)
    return [Finding(note=UNSEEN), *_seldom_drawn(design, a), *_rounded(design, a)]


def _seldom_drawn(design: Design, a: np.ndarray) -> list[Finding]:
    """A value of a `Choice` that the proposal hardly draws may be the likeliest cause of the outcome."""
    slots = design.form.slots if design.form else ()
    names = some(
        [
            f"{slot.name} = {value!r}"
            for slot in slots
            for k, value in enumerate(slot.values or ())
            if 0 < (np.append(a[:, slot.start], design.b[:, slot.start]) == k).sum() < LEAST_CARRIERS
        ]
    )
    warning = (
        f"Under {LEAST_CARRIERS} rows drew {names}, so failures that need it may be missed. Give a proposal with a "
        "js.Choice that draws it more often, or add rows."
    )
    return [Finding(Status.POOR_PROPOSAL, warning)] if names else []


def _rounded(design: Design, a: np.ndarray) -> list[Finding]:
    """Near a finite end of a law, a proposal can crowd its draws onto a few neighbouring floats."""
    middle = np.sort(a, 0)[len(a) // 2]
    equal, gaps = a == middle, np.abs(a - middle)
    crowded = equal.sum(0) > max(COARSE * len(a), 4)
    neighboured = (~equal & (gaps <= 4 * np.spacing(np.abs(middle)))).any(0)  # which an atom is not
    names = some([design.names[j] for j in np.flatnonzero(crowded & neighboured)])
    warning = (
        f"The proposal draws {names} so close to an end of its range that floats cannot resolve it. Make the distance "
        f"from that end the input, or {USE_X64}."
    )
    return [Finding(Status.ROUND_OFF, warning)] if names else []
