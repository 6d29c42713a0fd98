"""The checks that every call makes. To add one, list it here."""

from collections.abc import Callable

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks import integer_overflow, known_cdf, model_rounding, model_state, round_off, row_mixing, run_order
from jaxsensi.checks.base import Data, Finding, FirstRuns
from jaxsensi.inference.status import Status

OF_DATA: list[Callable[[Data], Finding | None]] = [known_cdf.check, round_off.check, run_order.check]
OF_MODELS: list[Callable[[FirstRuns], Finding | None]] = [
    row_mixing.check,
    model_state.check,
    model_rounding.check,
    integer_overflow.check,
    run_order.check_model,
]
NOT_MADE = "The checks that run the model again were not made. They need a direct call, with no mesh."


def check_data(data: Data) -> list[Finding]:
    return [finding for check in OF_DATA if (finding := check(data)) is not None]


def check_model(first: FirstRuns) -> list[Finding]:
    """It stops at the first fault that is certain, as that can cause the others."""
    found = []
    for check in OF_MODELS:
        if (finding := check(first)) is not None and finding.may_apply:
            found.append(finding)
            if finding.status != Status.OK and is_readable(finding.where):
                break
    return found if first.y is not None else [*found, Finding(note=NOT_MADE)]
