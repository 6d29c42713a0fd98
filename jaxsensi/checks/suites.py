"""The checks that every call makes. To add one, list it here."""

from collections.abc import Callable

from jaxsensi.checks import integer_overflow, known_cdf, model_rounding, model_state, round_off, row_mixing, run_order
from jaxsensi.checks.base import Data, Finding, FirstRuns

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
    """The first fault alone, as it can cause the others."""
    found = next(([finding] for check in OF_MODELS if (finding := check(first)) is not None), [])
    return found if first.y is not None else [*found, Finding(note=NOT_MADE)]
