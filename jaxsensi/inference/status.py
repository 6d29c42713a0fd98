"""Why a value is missing or cannot be trusted."""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels.sorting import read


class Status(enum.IntEnum):
    """The codes in `Estimate.status`, an integer array with the shape of `value`.

    Example:
        >>> estimate = jax.jit(js.pick_freeze)(jnp.ones(8), jnp.ones(8))
        >>> js.Status(int(estimate.status)).name
        'CONSTANT'
    """

    OK = 0
    NOT_FINITE = 1
    CONSTANT = 2
    TOO_FEW_ROWS = 3
    LOWER_BOUND = 4
    UPPER_BOUND = 5
    BIASED = 6
    COARSE = 7
    MISMATCHED = 8
    MANY_DROPPED = 9
    DEPENDENT = 10
    FEW_ROWS = 11
    OUT_OF_RANGE = 12
    MISSING = 13
    UNEXPLAINED = 14
    UNORDERED = 15
    ROUND_OFF = 16
    POOR_FIT = 17
    NOT_SMOOTH = 18
    MANY_CLASSES = 19
    POOR_PROPOSAL = 20
    MISSED_REGION = 21

    @property
    def message(self) -> str:
        """The cause and the remedy, in a sentence or two."""
        return _MESSAGES[self]


LEAST_KEPT = 0.8999  # of the rows, for no `MANY_DROPPED`: nine tenths, less the rounding
UNDEFINED = Status.MISSING, Status.NOT_FINITE, Status.TOO_FEW_ROWS, Status.CONSTANT  # the value is then NaN
BOUNDS = Status.BIASED, Status.LOWER_BOUND, Status.UPPER_BOUND
# A cause comes before its symptoms, and a bound holds only if the data have no fault.
_OF_THE_DATA = (
    Status.COARSE,
    Status.ROUND_OFF,
    Status.MISMATCHED,
    Status.MANY_DROPPED,
    Status.DEPENDENT,
    Status.UNORDERED,
    Status.MANY_CLASSES,
    Status.NOT_SMOOTH,
    Status.MISSED_REGION,
    Status.POOR_PROPOSAL,
    Status.FEW_ROWS,
)
_GRAVEST_FIRST = *UNDEFINED, *_OF_THE_DATA, *BOUNDS, Status.UNEXPLAINED, Status.OUT_OF_RANGE, Status.POOR_FIT, Status.OK


def merge(a: Any, b: Any) -> Array:
    """The one rule for two arrays of statuses: the graver wins, and bounds from both sides make a bias."""

    def of_two(*both: Status) -> Status:
        opposed = set(both) == {Status.LOWER_BOUND, Status.UPPER_BOUND}
        return Status.BIASED if opposed else min(both, key=_GRAVEST_FIRST.index)

    table = np.array([of_two(first, second) for first in Status for second in Status], np.int32)
    return read(jnp.asarray(table), a * len(Status) + b)


def flagged(result: Any, where: Any, status: Status) -> Any:
    """A `Term` or an `Estimate` with `status` merged into its own, `where` that applies."""
    merged = merge(result.status, jnp.where(where, jnp.int32(status), jnp.int32(Status.OK)))
    result = result.replace(status=merged)
    return result.replace(value=jnp.where(where, jnp.nan, result.value)) if status in UNDEFINED else result


def cleared(result: Any, *statuses: Status) -> Any:
    """A `Term` without some statuses, for a caller that will judge them anew."""
    return result.replace(status=jnp.where(jnp.isin(result.status, np.array(statuses, np.int32)), 0, result.status))


_UNLEARNT = "the rows are too few to learn how the output depends on the inputs"
_MESSAGES = {
    Status.OK: "No fault was found.",
    Status.NOT_FINITE: (
        "The data, or a test function of them, hold NaN or infinity, or a weight is negative. Mend those rows, or drop "
        "those with NaN with nan_policy='omit'."
    ),
    Status.CONSTANT: (
        "The output is constant up to rounding, or no test function of the index varies over it, so the index is "
        "undefined. Check the output, and that q lies within its range. For an event, add rows until some have it."
    ),
    Status.TOO_FEW_ROWS: "Too few rows are left once the missing ones are dropped. Mend them, or add rows.",
    Status.LOWER_BOUND: (
        f"The value is a lower bound, and the interval leaves out its bias: {_UNLEARNT}. "
        "Add rows, try another smoother, or use a sampling design."
    ),
    Status.UPPER_BOUND: (
        f"The value is an upper bound, and the interval leaves out its bias: {_UNLEARNT}. "
        "Add rows, try another smoother, or use a sampling design."
    ),
    Status.BIASED: (
        "The value has a bias of unknown sign: it combines lower and upper bounds, or it was learnt from fewer than 8 "
        "independent rows an input, or poorly from quasi-random ones. Add rows, leave out inputs, or use a sampling "
        "design."
    ),
    Status.COARSE: (
        "The origin, the histogram's edges or the classes, which come from the first batch, are too coarse for the "
        "rest, so the value may be off by more than 0.02. Start from a larger or more typical batch. For many classes, "
        "raise js.Classes(most=...)."
    ),
    Status.MISMATCHED: (
        "The outputs do not behave as a model's values at the design's points, or plain runs do not follow their laws. "
        "Check the laws, that the outputs are in the design's order, that each depends on its own row alone, and that "
        "float32 is precise enough for the model."
    ),
    Status.MANY_DROPPED: (
        "Over a tenth of the rows were dropped, or of their weight. Unless they went at random, whatever their inputs, "
        "the indices are no longer the model's, but those of the rows that are left. This status hides a lesser one, "
        "such as a bound: to see that, pass only the complete rows."
    ),
    Status.DEPENDENT: (
        "The rows are neither independent nor in known clusters, so the value and its interval may be far off. Pass "
        "clusters=, or draw the inputs at random. A direct call names the pattern, and can analyse repeats and grids."
    ),
    Status.FEW_ROWS: (
        "A few rows carry the output's variance, as with a rare event or a heavy tail, so the interval cannot be "
        "trusted. Add rows."
    ),
    Status.OUT_OF_RANGE: (
        "The index is too far outside [0, 1] to be trusted. Add rows, and check that the outputs are in the right "
        "order and that all runs have the same law."
    ),
    Status.MISSING: "This cell of the output is missing in every run, so it has no index.",
    Status.UNEXPLAINED: (
        "Part of the output is explained by no fit, even to all the inputs. It is noise, a missing input or a pattern "
        "that was not learnt, and it is in every total. For importance net of it, use js.given_data_importance."
    ),
    Status.ROUND_OFF: (
        "The output varies only in its last digits, so the indices may be those of rounding errors. If it should vary, "
        "subtract its offset in the model, or compute it in float64 with jax_enable_x64."
    ),
    Status.POOR_FIT: (
        "The surrogate misses much of the output, so the value may be far off: read the interval, which allows for "
        "that. The cause is noise, a missing input, or too few runs for this model. Add runs, or use a sampling design."
    ),
    Status.NOT_SMOOTH: (
        "The gradients do not account for how the output changes, as with a jump, a round or a stop_gradient, so the "
        "bounds do not hold. Smooth that step, or use js.analyze."
    ),
    Status.POOR_PROPOSAL: (
        "A few rows carry the weighted variance of the output, so the proposal fits it badly and the interval cannot "
        "be trusted. Move the proposal to where the event happens, or add rows. proposal='auto' finds regions "
        "that lie out in a tail."
    ),
    Status.MISSED_REGION: (
        "Some scouting rows had the rare outcome where the proposal hardly goes, so it misses a region that may "
        "matter. Widen it, or add rows. For a threshold, proposal='auto' can hold several regions."
    ),
    Status.MANY_CLASSES: (
        "The output has too many classes: most rows have their own, or a regression could not keep them all apart. "
        "Merge the rare ones, or raise js.Classes(most=...). If it is a quantity, use js.Sobol() on its numbers."
    ),
    Status.UNORDERED: (
        "Hardly any row is below another in all columns of the output, so CramerVonMises cannot compare them. Use "
        "js.Balls(js.metrics.euclidean), or per_output=True."
    ),
}
