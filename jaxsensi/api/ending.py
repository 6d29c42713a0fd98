"""The one ending of every public estimator: label the result, flag it, and in a direct call raise or warn."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.base.warning import some, warn
from jaxsensi.checks import advice, missing_values
from jaxsensi.checks.base import Data, Finding
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.moments import attached
from jaxsensi.inference.decisions import Kind
from jaxsensi.inference.estimate import Indices, Notes
from jaxsensi.inference.status import Status, flagged
from jaxsensi.inference.term import each_result, is_result


class Outcome(NamedTuple):
    """A result whose statuses have not yet been turned into errors and warnings."""

    result: Any  # `Estimate`s or `Term`s of one output
    data: Data
    search: Callable[[], Any]  # finds what `missing_values.not_finite` takes
    findings: tuple[Finding, ...] = ()

    @property
    def members(self) -> list[Any]:
        return jax.tree.leaves(self.result, is_leaf=is_result)

    def with_findings(self, *findings: Finding | None) -> "Outcome":
        """Give the result each one's status and note."""
        result = self.result
        found = tuple(each for each in findings if each and each.may_apply)
        for status, _, note, where in found:
            if status != Status.OK:
                result = each_result(partial(_flagged, where, status), result)
            if note and is_readable(where):
                result = each_result(partial(_noted, note), result)
        return self._replace(result=result, findings=self.findings + found)

    def raise_errors(self) -> set[Status]:
        """Refuse data that give no result. It returns the other statuses, of which there are none under a transform."""
        if is_traced(self.result):
            return set()
        codes = {Status(code) for each in self.members for code in set(np.asarray(each.status).ravel().tolist())}
        if Status.NOT_FINITE in codes and self.data.request.nan_policy != "propagate":
            raise missing_values.not_finite(self.search() if self.data.request.nan_policy == "raise" else {})
        # Where each input has its own rows, one that has too few does not cost the others their result.
        if Status.TOO_FEW_ROWS in codes and not (
            self.data.request.pairwise and np.any(np.asarray(self.members[-1].status) != Status.TOO_FEW_ROWS)
        ):
            raise ValueError(
                f"{int(np.max(self.members[0].n))} rows have no missing value. {Status.TOO_FEW_ROWS.message}"
            )
        return codes - {Status.OK, Status.NOT_FINITE, Status.MISSING}

    def raise_or_warn(self) -> Any:
        """The result, once the user has been told of its faults."""
        # Influence functions are checked on tiny samples, whose indices can lie anywhere. There the status is enough.
        statuses = self.raise_errors() - ({Status.OUT_OF_RANGE} if self.data.request.influence else set())
        said = [each for each in self.findings if each.warning and each.status in {Status.OK, *statuses}]
        for status in sorted(statuses - {each.status for each in said}):
            labels = list(dict.fromkeys(label for each in self.members for label in _labels(each, status)))
            warn(f"For {some(labels)}: " * bool(labels) + advice.message(status, self.members, self.data))
        for finding in said:
            warn(finding.warning)
        return self.result


def conclude(
    result: Any,
    data: Data,
    labels: dict[str, Any],
    rows: Any,
    gaps: Any,
    findings: Sequence[Finding | None],
    search: Any,
) -> Outcome:
    """The outcome of an estimator's `result`.

    Args:
        labels: the names of the inputs and of the outputs, as attributes of a result.
        rows: how many the estimator was given.
        gaps: the cells of the output that were missing in every run, or None.
        findings, search: as in `Outcome`.
    """
    request = data.request
    outcome = Outcome(each_result(partial(_labelled, labels, gaps), result), data, search)
    if request.chose_classes:
        findings = [*findings, Finding(note="The output holds labels, so the index is js.Classes().")]
    if request.nan_policy == "omit":
        if not np.ndim(outcome.members[0].n):  # where each input has its own rows, the estimator sets that status
            findings = [*findings, missing_values.dropped_rows(outcome.members[0].n, rows, data.table is not None)]
        if is_readable(rows) and not request.influence:
            outcome = outcome._replace(
                result=each_result(lambda each: each.replace(rows_given=int(rows)), outcome.result)
            )
    return outcome.with_findings(
        *findings, None if gaps is None else missing_values.missing_cells(gaps, request.per_output)
    )


def named(results: dict[str, Any], layout: Layout) -> Any:
    """The estimator's results with the names of their inputs, as `Indices` or as the one result of Shapley effects."""
    names, results = tuple(name for name, _ in layout.groups), attached(results)
    if layout.shapley:
        return results["shapley"].replace(names=names)
    couples = tuple(f"{a}:{b}" for a, b in itertools.combinations(names, 2)) if layout.second_order else ()
    totals = Kind.DEPENDENT_TOTAL if layout.dependent else Kind.TOTAL
    results["total"] = results["total"].replace(kind=np.int32(totals))
    return Indices(
        **{kind: each.replace(names=couples if kind == "second" else names) for kind, each in results.items()}
    )


def _labelled(labels: dict[str, Any], gaps: Any, result: Any) -> Any:
    if gaps is not None and "mean" in (result.moments or {}):  # it has cells even where the index has none
        result = result.replace(
            moments=result.moments | {"mean": flagged(result.moments["mean"], gaps, Status.MISSING)}
        )
    return result.replace(**{"kind": np.int32(Kind.INDEX) if result.kind is None else result.kind} | labels)


def _flagged(where: Any, status: Status, result: Any) -> Any:
    """A fault of the data is one of the mean and of V too. Neither reads a gradient, nor needs the output to vary."""
    result = flagged(result, where, status)
    if result.moments is None or status in (Status.CONSTANT, Status.NOT_SMOOTH):
        return result
    of_inputs = tuple(range(np.ndim(where) - len(result.output_shape)))
    where = where.any(of_inputs) if of_inputs else where
    return result.replace(moments={kind: flagged(each, where, status) for kind, each in result.moments.items()})


def _noted(note: str, result: Any) -> Any:
    return result.replace(notes=Notes((*result.notes, note)))


def _labels(result: Any, status: Status) -> list[str]:
    """The outputs that have a fault of their own, or the inputs whose values have the status."""
    hit = (np.asarray(result.status) == status).reshape(len(result.names or [None]), -1)
    of_outputs = Status.CONSTANT, Status.FEW_ROWS
    if status in of_outputs and result.output_shape:
        return [f"output {result.output_names[j] if result.output_names else j}" for j in np.flatnonzero(hit.any(0))]
    if result.names is None or (status in of_outputs and hit.all()):
        return []
    return [result.names[j] for j in np.flatnonzero(hit.any(1))]
