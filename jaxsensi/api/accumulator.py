"""Estimates from a stream of batches, in memory that does not grow with n."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxsensi.api.ending import Outcome, conclude, named
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.checks import run_order
from jaxsensi.checks.base import Data
from jaxsensi.checks.suites import check_data
from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.contrasts import Pair
from jaxsensi.indices.classes import Classes
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.status import flagged
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.labels import check_order, column_labels
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import pair_runs
from jaxsensi.running import stream
from jaxsensi.running.stream import State
from jaxsensi.spaces.index import Index


class Accumulator(PyTree):
    """Pick-Freeze or design estimates from batches of rows, through pure functions of a pytree state.

    It serves `Sobol`, any index on `Atoms` or `Sampled`, `Classes`, and a scalar `CramerVonMises` through a
    histogram. A batch is `(y, y_frozen)` as in `pick_freeze`, or with `design` just `y`, the outputs of whole rows of
    `design.x`.

    Args:
        index: what to measure.
        design: the design that the batches come from, if any.
        names, per_output, nan_policy: as in `pick_freeze`.

    Example:
        >>> x, w, w_again = np.random.default_rng(0).normal(size=(3, 10, 1000))
        >>> accumulator = js.Accumulator(js.Sobol())
        >>> state = accumulator.init(x[0] + w[0], x[0] + w_again[0])
        >>> for batch in zip(x + w, x + w_again):
        ...     state = accumulator.update(state, *batch)
        >>> estimate = accumulator.result(state)
        >>> round(float(estimate.value), 1), int(estimate.n)
        (0.5, 10000)
    """

    static = ("layout", "n", "names", "per_output", "nan_policy")

    def __init__(
        self,
        index: Index = DEFAULT,
        *,
        design: Design | None = None,
        names: Iterable[str] | None = None,
        per_output: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        Request(index, per_output, nan_policy)
        if not isinstance(design, Design | None):
            raise TypeError(f"design must come from js.sample, or be None; got {type(design).__name__}.")
        if design is not None and design.layout.weighted:
            raise ValueError(
                "This design was drawn from a proposal, and an accumulator cannot weigh its runs. Use "
                "js.analyze_design on all outputs, or js.analyze(..., proposal=..., batch_size=...)."
            )
        if design is not None and design.layout.has_orders:
            raise ValueError(
                "Each row of this Shapley design has its own order, which a batch of outputs does not tell. Use "
                "js.analyze_design on all outputs, or js.shapley(..., batch_size=...)."
            )
        if design is not None and names is not None:
            raise ValueError("A design carries its own names. Leave out `names`.")
        self.index, self.per_output, self.nan_policy = index, bool(per_output), nan_policy
        self.layout: Layout | None = None if design is None else design.layout
        self.n = 0 if design is None else design.n
        self.names = names if names is None or isinstance(names, str) else tuple(names)

    @unchecked()
    @devices.on_any_mesh
    def init(self, y: Any, y_frozen: Any = None) -> State:
        """An empty state. The batch is not counted: it fixes shapes, an origin and a histogram's edges.

        So it must be real outputs, typical of the rest. States that are to be merged must all start from one `init`.
        """
        runs, names = self._runs(y, y_frozen)
        findings = check_data(Data(runs, self._request, layout=self.layout))
        state = stream.begin(
            self._request, Pair() if self.layout is None else self.layout.scheme(self.n), names, runs, y
        )
        for status, warning, _, where in findings:
            state = flagged(state, where, status)
            if warning and not status:  # a status is told with the result
                warn(warning)
        return state

    @unchecked()
    @devices.on_any_mesh
    def update(self, state: State, y: Any, y_frozen: Any = None, *, start: Any = None) -> State:
        """Add a batch. For a design, `start` is the number of its first row; by default the batches follow in order."""
        runs, names = self._runs(y, y_frozen)
        setup = self._own(state).setup
        for both in zip(setup.labels, column_labels(y), strict=False):
            check_order(both, "columns")
        if names != setup.names and sorted(names or ()) == sorted(setup.names or ()):  # a dict in another order
            runs = runs[np.array([0, *(1 + (names or ()).index(name) for name in setup.names or ())])]
        elif (len(runs), *runs.shape[2:]) != setup.shape or names != setup.names:
            raise ValueError(
                f"Each batch must be like the first, whose rows have (runs, ...) = {setup.shape} and inputs "
                f"{setup.names}; got {(len(runs), *runs.shape[2:])} and {names}."
            )
        if runs.shape[1] == 0:
            return state
        runs = gaps.filled(runs, state.gaps)
        new = stream.add(self._request, state, runs, start)
        if self.nan_policy == "raise" and not is_traced(new) and new.has_failed:
            raise stream.failure(
                outputs.failed_rows(self.index, runs), int(state.seen if start is None else start), self.layout
            )
        return new

    @unchecked()
    @devices.on_any_mesh
    def merge(self, a: State, b: State) -> State:
        """The state of the rows of both. They must come from one `init`; under a transform, others give NaN."""
        return stream.merged(a, b)

    @unchecked()
    def result(self, state: State) -> Any:
        """An `Estimate`, or `Indices` for a design. `n` is exact in a direct call, and a float under a transform."""
        return analyze_state(self._own(state), self.layout, self._request).raise_or_warn()

    @property
    def _request(self) -> Request:
        return Request(self.index, self.per_output, self.nan_policy)

    def _own(self, state: State) -> State:
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init`, `update` or `merge`; got {type(state).__name__}.")
        if state.setup.kind not in (type(each).__name__ for each in (self.index.resolved(), self.index.for_labels())):
            raise ValueError(f"The state is one of {state.setup.kind}. Use the accumulator that began it.")
        return state

    def _runs(self, y: Any, y_frozen: Any) -> tuple[Any, tuple[str, ...] | None]:
        if (self.layout is None) == (y_frozen is None):
            raise TypeError("A batch is (y, y_frozen) for Pick-Freeze, or y alone for an accumulator with a design.")
        if self.layout is None:
            parts, names = pair_runs(y, y_frozen, self.names)
            runs = arrays.join(parts)
        else:
            values = arrays.as_outputs(y, "y")
            if len(values) % self.layout.runs:
                raise ValueError(
                    f"A batch must hold whole rows of {self.layout.runs} runs each; got {len(values)} outputs."
                )
            runs, names = run_order.runs_of(values, self.layout, y), tuple(name for name, _ in self.layout.groups)
        return runs, names


def analyze_state(state: State, layout: Layout | None, request: Request, first: Any = None) -> Outcome:
    """`first` has the runs of the first batch, if they were kept."""
    request = request.for_labels() if state.setup.kind == Classes.__name__ else request
    results, labels = stream.estimates(state), dict(state.setup.output_labels)
    result = results["pair"].replace(names=state.setup.names) if layout is None else named(results, layout)
    return conclude(result, Data(first, request), labels, state.seen, state.gaps, [], lambda: {"A batch": None})
