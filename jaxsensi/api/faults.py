"""In a direct call, turn a result's status into an error or a warning."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import some, stretches, warn
from jaxsensi.estimators.few_rows import AMPLE_DOF, LEAST_CARRIERS
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term

_REMEDY = "Mend them, drop them with nan_policy='omit', or get NaN with nan_policy='propagate'."
_LISTED = 100  # stretches of failed runs that an error spells out

# Finds the rows `(n,)` that hold NaN or infinity in each argument, or a design's `FailedRuns`.
Search = Callable[[], Any]


class FailedRuns(NamedTuple):
    bad: np.ndarray  # (runs, n) in the order of `by_run`
    start: int = 0  # the number of the first row


class Findings(NamedTuple):
    """A result whose statuses have not yet been turned into errors and warnings."""

    result: Any  # `Estimate`s or `Term`s of one analysis
    nan_policy: str
    search: Search
    messages: Mapping[Status, str]  # in place of those of some statuses, where more is known of the cause

    def members(self) -> list[Any]:
        return jax.tree.leaves(self.result, is_leaf=_is_result)

    def raise_errors(self) -> set[Status]:
        """Refuse data that give no result. It returns the other statuses, of which there are none under a transform."""
        if is_traced(self.result):
            return set()
        codes = {Status(code) for each in self.members() for code in set(np.asarray(each.status).ravel().tolist())}
        if Status.NOT_FINITE in codes and self.nan_policy != "propagate":
            raise not_finite(self.search() if self.nan_policy == "raise" else {})
        if Status.TOO_FEW_ROWS in codes:
            raise ValueError(f"{int(self.members()[0].n)} rows have no missing value. {Status.TOO_FEW_ROWS.message}")
        return codes - {Status.OK, Status.NOT_FINITE, Status.MISSING}

    def told(self) -> Any:
        """The result, once the user has been told of its faults."""
        # Influence functions are checked on tiny samples, whose indices can lie anywhere. There the status is enough.
        unsaid = {Status.OUT_OF_RANGE} if isinstance(self.members()[0], Term) else set()
        for status in sorted(self.raise_errors() - unsaid):
            labels = list(dict.fromkeys(label for each in self.members() for label in _labels(each, status)))
            warn(self.messages.get(status) or f"For {some(labels)}: " * bool(labels) + _message(status, self.members()))
        return self.result


def report(results: list[Any], nan_policy: str, search: Search, messages: Mapping[Status, str] | None = None) -> None:
    """Raise or warn for the statuses of `results`."""
    Findings(results, nan_policy, search, messages or {}).told()


def _message(status: Status, results: list[Any]) -> str:
    if status != Status.FEW_ROWS:
        return status.message
    # The degrees of freedom count the rows that carry the output. Twice the least number leaves room for chance.
    share = max(np.max(np.where(np.asarray(each.status) == status, each.inverse_dof, 0)) for each in results)
    rows = 2 * LEAST_CARRIERS * (share + 1 / AMPLE_DOF) * int(results[0].n)
    amount = f"{'at least' if share >= 0.5 else 'about'} {float(f'{rows:.2g}'):,.0f}"
    return status.message.replace("Add rows.", f"Use {amount} rows.")


def flag(results: Any, status: Status, where: Any = True) -> Any:
    """Set a status on each `Estimate` or `Term` of a pytree, where it has no graver one. The values stay."""

    def one(result: Any) -> Any:
        milder = (result.status == 0) | (result.status > status)
        return result.replace(status=jnp.where(where & milder, jnp.int32(status), result.status))

    if not is_traced(where) and not where:
        return results
    return jax.tree.map(one, results, is_leaf=_is_result)


def flag_dropped(results: Any, rows: Any, nan_policy: str) -> tuple[Any, dict[Status, str]]:
    """Flag results that kept too few of their `rows`. It also gives the `messages` for `report`."""
    if nan_policy != "omit":
        return results, {}
    if not is_traced(rows) and getattr(rows, "is_fully_addressable", True):
        results = jax.tree.map(
            lambda each: each.replace(rows_given=int(rows)) if isinstance(each, Estimate) else each,
            results,
            is_leaf=_is_result,
        )
    kept = jax.tree.leaves(results, is_leaf=_is_result)[0].n
    if is_traced(kept, rows) or not getattr(kept, "is_fully_addressable", True):
        return flag(results, Status.MANY_DROPPED, jnp.asarray(kept, float) < 0.8999 * rows), {}
    message = f"{int(rows) - int(kept):,} of {int(rows):,} rows have a missing value. {Status.MANY_DROPPED.message}"
    return flag(results, Status.MANY_DROPPED, int(kept) < 0.8999 * rows), {Status.MANY_DROPPED: message}


def flag_gaps(results: Any, gaps: Any, per_output: bool) -> Any:
    """Say which cells of the output were missing in every run."""
    if gaps is None:
        return results

    def one(result: Any) -> Any:
        if per_output:
            return result.replace(status=jnp.where(gaps, jnp.int32(Status.MISSING), result.status))
        if is_traced(gaps):
            return result
        note = f"{np.sum(gaps):,} of the output's {gaps.size:,} cells are missing in every run, and were left out."
        return result.replace(notes=(*result.notes, note))

    return jax.tree.map(one, results, is_leaf=_is_result)


def _is_result(node: Any) -> bool:
    return isinstance(node, Estimate | Term)


def not_finite(found: Any) -> ValueError:
    """The error for what a `Search` has found. For a design, its attribute `runs` holds the failed runs' numbers."""
    if not isinstance(found, FailedRuns):
        return ValueError(_in_arguments(found))
    runs = len(found.bad)
    numbers = found.start * runs + np.flatnonzero(found.bad[np.r_[0, 2:runs, 1]].T)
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


def _labels(result: Any, status: Status) -> list[str]:
    """The outputs that have a fault of their own, or the inputs whose values have the status."""
    hit = (np.asarray(result.status) == status).reshape(len(result.names or [None]), -1)
    of_outputs = Status.CONSTANT, Status.FEW_ROWS
    if status in of_outputs and result.output_shape:
        return [f"output {result.output_names[j] if result.output_names else j}" for j in np.flatnonzero(hit.any(0))]
    if result.names is None or (status in of_outputs and hit.all()):
        return []
    return [result.names[j] for j in np.flatnonzero(hit.any(1))]
