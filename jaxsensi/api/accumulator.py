"""Estimates from a stream of batches, in memory that does not grow with n."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.api import faults, ordering
from jaxsensi.api.call import Request, labelled
from jaxsensi.api.schemes import as_result, scheme_of
from jaxsensi.base.axes import Axes
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.contrasts import Pair, Scheme
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.stream import Stream, add_batch, begin_stream, block_sizes, estimate_stream, merge_streams
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, each_term
from jaxsensi.intake import arrays, devices, functions, gaps, outputs
from jaxsensi.intake.labels import check_order, column_labels, output_labels
from jaxsensi.intake.rescaling import Rescaling
from jaxsensi.intake.runs import pair_runs
from jaxsensi.spaces.index import Continuous, Index

MAX_STATE = 2**32  # bytes
MAX_BATCH = 2**24  # rows; float32 counts a batch exactly
_UNLIKE = "The merged states began with different first batches. Start all of them from one `init`."


class Setup(NamedTuple):
    """What all batches of one analysis have in common."""

    names: tuple[str, ...] | None  # of the Pick-Freeze inputs
    shape: tuple[int, ...]  # (runs, ...) of one row
    output_names: tuple[str, ...] | None
    output_axes: Axes
    kind: str  # the index's class
    scheme: Scheme
    options: Options
    labels: tuple[tuple[str, ...] | None, ...]  # of the output's axes


class State(PyTree):
    """What an `Accumulator` has seen."""

    static = ("setup",)

    def __init__(self, setup: Setup, rescaling: Rescaling, stream: Stream) -> None:
        self.setup, self.rescaling, self.stream = setup, rescaling, stream
        self.mismatched = jnp.zeros((), bool)  # whether the first batch did not fit the design
        self.gaps: Any = None  # the cells of the output that were missing throughout the first batch


class Accumulator(PyTree):
    """Pick-Freeze or design estimates from batches of rows, through pure functions of a pytree state.

    It serves `Sobol`, any index on `Atoms` or `Sampled`, and a scalar `CramerVonMises` through a histogram. A batch is
    `(y, y_frozen)` as in `pick_freeze`, or with `design` just `y`, the outputs of whole rows of `design.x`.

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
        index: Index = Sobol(),
        *,
        design: Design | None = None,
        names: Iterable[str] | None = None,
        per_output: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        Request(index, per_output, nan_policy)
        if not isinstance(design, Design | None):
            raise TypeError(f"design must come from js.sample, or be None; got {type(design).__name__}.")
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
        state = self._begin(runs, names, y)
        return (
            state.replace(mismatched=jnp.ones((), bool))
            if self.layout and ordering.misfit(self.layout, runs)
            else state
        )

    @devices.on_any_mesh
    def _begin(self, runs: Any, names: tuple[str, ...] | None, y: Any) -> State:
        arrays.check_rows(runs.shape[1], 2, "The first batch")
        scheme = Pair() if self.layout is None else scheme_of(self.layout, self.n)
        request, labels = Request(self.index, self.per_output, self.nan_policy), output_labels(y, (), self.per_output)
        shape, kind = (len(runs), *runs.shape[2:]), type(self.index).__name__
        setup = Setup(
            names,
            shape,
            labels["output_names"],
            labels["output_axes"],
            kind,
            scheme,
            request.options(),
            column_labels(y),
        )
        missing = None if is_traced(runs) else request.gaps(runs)
        index, runs = self._through_cdf(gaps.filled(runs, missing))
        rescaling = Rescaling(runs, outputs.output_axes(runs, self.per_output), index)
        arguments = index, rescaling, *rescaling.enter(runs)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(_init.eval_shape(*arguments, setup)))
        if size > MAX_STATE:
            raise ValueError(
                f"The state would take {size / 2**30:.0f} GiB, as it grows with the square of runs × nodes, and the "
                "limit is 4. Use fewer nodes, or per_output=True for a long output."
            )
        return _init(*arguments, setup).replace(gaps=missing)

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
        return self._add(state, runs, start)

    @unchecked()
    @devices.on_any_mesh
    def _add(self, state: State, runs: Any, start: Any, *, check: bool = True) -> State:
        if runs.shape[1] > MAX_BATCH:
            raise ValueError(f"A batch has at most {MAX_BATCH:,} rows; got {runs.shape[1]:,}. Split it.")
        if runs.shape[1] == 0:
            return state
        runs = gaps.filled(runs, state.gaps)
        new = _update(
            state,
            *state.rescaling.enter(self._through_cdf(runs)[1] if isinstance(self.index.q, Continuous) else runs),
            start,
        )
        if check and self.nan_policy == "raise" and not is_traced(new) and np.any(new.stream.running.high.failed):
            offset = int(np.sum(state.stream.running.high.seen, dtype=float) if start is None else start)
            bad = outputs.failed_rows(self.index, runs)
            if self.layout is not None and len(bad) == self.layout.runs:
                error = faults.not_finite(faults.FailedRuns(bad, offset))
                error.add_note("These are the failed runs of one batch. Later batches may have more.")
                raise error
            raise faults.not_finite({f"The batch that starts at row {offset}": bad.any(0)})
        return new

    @unchecked()
    @devices.on_any_mesh
    def merge(self, a: State, b: State) -> State:
        """The state of the rows of both. They must come from one `init`; under a transform, others give NaN."""
        if a.setup != b.setup:
            raise ValueError(f"The states come from different analyses, {a.setup} and {b.setup}.")
        merged, alike = _merge(a, b)
        if not is_traced(alike) and not alike:
            raise ValueError(_UNLIKE)
        return merged

    def result(self, state: State) -> Any:
        """An `Estimate`, or `Indices` for a design. `n` is exact in a direct call, and a float under a transform."""
        return self._findings(state, None).told()

    @unchecked()
    def _findings(self, state: State, misfit: str | None) -> faults.Findings:
        """The result. `misfit` says why the state is mismatched, if that is known."""
        setup, results = self._own(state).setup, devices.on_any_mesh(_result)(state)
        if not is_traced(results):
            results = labelled(results, n=self._checked_count(state.stream))
        results, messages = faults.flag_dropped(results, _rows_seen(state), self.nan_policy)
        if misfit:
            messages[Status.MISMATCHED] = misfit
        labels = {
            "output_shape": setup.shape[1:] if setup.options.per_output else (),
            "output_names": setup.output_names,
            "output_axes": setup.output_axes,
        }
        if self.layout is None:
            result = results["pair"].replace(names=setup.names, **labels)
        else:
            result = as_result(results, self.layout, labels)
        result = faults.flag_gaps(result, state.gaps, self.per_output)
        return faults.Findings(result, self.nan_policy, lambda: {"A batch": None}, messages)

    def _checked_count(self, stream: Stream) -> np.int64:
        """The exact number of kept rows, unless the rows that were seen make no analysis."""
        seen = sum(np.asarray(part.seen, float) for part in stream.running)
        if np.isnan(seen).any():  # left by a merge under a transform
            raise ValueError(_UNLIKE)
        if not np.any(seen):
            raise ValueError("The state is empty: `init` counts no rows. Pass each batch to `update`, the first too.")
        if self.layout is not None and np.any(seen > block_sizes(stream.scheme)):
            raise ValueError(
                f"Some of the design's {stream.scheme.n} rows were added twice. Add each batch once, and pass `start` "
                "where the batches are out of order or are merged."
            )
        return np.int64(sum(np.sum(np.asarray(part.sums.counts, float)[0]) for part in stream.running))

    def _through_cdf(self, runs: Any) -> tuple[Index, Any]:
        return outputs.through_known_cdf(functions.as_of_now(self.index, runs, self.per_output), runs, self.per_output)

    def _own(self, state: State) -> State:
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init`, `update` or `merge`; got {type(state).__name__}.")
        if state.setup.kind != type(self.index).__name__:
            raise ValueError(f"The state is one of {state.setup.kind}. Use the accumulator that began it.")
        return state

    def _runs(self, y: Any, y_frozen: Any) -> tuple[Any, tuple[str, ...] | None]:
        if (self.layout is None) == (y_frozen is None):
            raise TypeError("A batch is (y, y_frozen) for Pick-Freeze, or y alone for an accumulator with a design.")
        if self.layout is None:
            parts, names = pair_runs(y, y_frozen, self.names)
            runs = arrays.join(parts)
        else:
            values = arrays.as_numbers(y, "y")
            if len(values) % self.layout.runs:
                raise ValueError(
                    f"A batch must hold whole rows of {self.layout.runs} runs each; got {len(values)} outputs."
                )
            runs, names = ordering.runs_of(values, self.layout, y), tuple(name for name, _ in self.layout.groups)
        return runs, names


def _rows_seen(state: State) -> Any:
    seen = [part.seen for part in state.stream.running]
    readable = not is_traced(seen) and all(getattr(part, "is_fully_addressable", True) for part in seen)
    return np.sum(seen, dtype=float) if readable else sum(part.sum() for part in seen)


@partial(jax.jit, static_argnums=(3, 4))
def _init(index: Index, rescaling: Rescaling, y: Array, rescaled: bool, setup: Setup) -> State:
    y = y if rescaled else rescaling.apply(y)
    return State(setup, rescaling, begin_stream(index, y, setup.scheme, setup.options))


@partial(jax.jit, static_argnums=2)
def _update(state: State, y: Array, rescaled: bool, start: Any) -> State:
    return state.replace(stream=add_batch(state.stream, y if rescaled else state.rescaling.apply(y), start))


@jax.jit
def _merge(a: State, b: State) -> tuple[State, Array]:
    fixed = (jax.tree.leaves((state.rescaling, state.stream.tallies)) for state in (a, b))
    alike = jnp.array([jnp.array_equal(x, y, equal_nan=True) for x, y in zip(*fixed, strict=True)]).all()
    stream = merge_streams(a.stream, b.stream)
    running = jax.tree.map(lambda part: jnp.where(alike, part, jnp.nan), stream.running)
    return a.replace(stream=stream.replace(running=running), mismatched=a.mismatched | b.mismatched), alike


@jax.jit
def _result(state: State) -> dict[str, Estimate]:
    setup, (high, negated_low) = state.setup, state.stream.extremes
    columns = setup.shape[1:] if setup.options.per_output else ()

    def arrange(leaf: Array) -> Array:
        """From `(problems, members)` to the result's shape."""
        if not leaf.ndim:
            return leaf
        if not isinstance(setup.scheme, Pair):
            return leaf.T.reshape(-1, *columns)
        return leaf.reshape(columns if setup.names is None else (-1, *columns))

    terms = estimate_stream(state.stream, state.rescaling.constant(high, -negated_low))
    return faults.flag(jax.tree.map(arrange, each_term(Term.estimate, terms)), Status.MISMATCHED, state.mismatched)
