"""The state of an analysis that takes its runs a batch at a time, in memory that does not grow with n."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.programs import BoundedJit
from jaxsensi.base.pytree import PyTree, is_readable, is_traced
from jaxsensi.checks.missing_values import FailedRuns, not_finite
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.contrasts import Pair, Scheme
from jaxsensi.estimators.moments import attached, moments
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.stream import Stream, add_batch, begin_stream, block_sizes, estimate_stream, merge_streams
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import merge
from jaxsensi.inference.term import each_result, pick_inputs
from jaxsensi.intake import arrays, devices, functions, gaps, outputs
from jaxsensi.intake.classes import MIXED, are_codes
from jaxsensi.intake.labels import column_labels, output_labels
from jaxsensi.intake.request import Request
from jaxsensi.intake.rescaling import Rescaling
from jaxsensi.spaces.index import Continuous, Index

MAX_STATE = 2**32  # bytes
MAX_BATCH = 2**24  # rows; float32 counts a batch exactly
_UNLIKE = "The merged states began with different first batches. Start all of them from one `init`."


class Setup(NamedTuple):
    """What all batches of one analysis have in common."""

    names: tuple[str, ...] | None  # of the Pick-Freeze inputs
    shape: tuple[int, ...]  # (runs, ...) of one row
    output_labels: tuple[tuple[str, Any], ...]  # as items
    kind: str  # the index's class
    coded: bool  # whether the outputs came as strings
    scheme: Scheme
    options: Options
    labels: tuple[tuple[str, ...] | None, ...]  # of the output's axes
    degree: int  # the index's


class State(PyTree):
    """What an `Accumulator` has seen."""

    static = ("setup",)

    def __init__(self, setup: Setup, rescaling: Rescaling, stream: Stream) -> None:
        self.setup, self.rescaling, self.stream = setup, rescaling, stream
        self.status = jnp.zeros((), jnp.int32)  # what the checks found in the first batch
        self.gaps: Any = None  # the cells of the output that were missing throughout the first batch

    @property
    def seen(self) -> Any:
        """How many rows were added, kept or not."""
        seen = [part.seen for part in self.stream.running]
        return np.sum(seen, dtype=float) if is_readable(seen) else sum(part.sum() for part in seen)

    @property
    def has_failed(self) -> bool:
        """Whether a run has failed in a row that counts. It waits for the device."""
        return bool(np.any(self.stream.running.high.failed))


@devices.on_any_mesh
def begin(request: Request, scheme: Scheme, names: tuple[str, ...] | None, runs: Any, given: Any) -> State:
    """An empty state for batches like `runs` `(runs, n, ...)`, which came in the object `given`."""
    arrays.check_rows(runs.shape[1], 2, "The first batch")
    request = request.for_outputs(runs, given)
    labels = tuple(output_labels(given, runs.shape[2:], request.per_output).items())
    shape, kind = (len(runs), *runs.shape[2:]), type(request.index).__name__
    setup = Setup(
        names,
        shape,
        labels,
        kind,
        are_codes(runs),
        scheme,
        request.options(),
        column_labels(given),
        request.index.degree,
    )
    missing = None if is_traced(runs) else request.gaps(runs)
    filled = gaps.filled(runs, missing)
    index, runs = _through_cdf(request, filled)
    rescaling = Rescaling(runs, outputs.output_axes(runs, request.per_output), index)
    arguments = index, rescaling, *_entered(rescaling, runs, filled)
    size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(_begin.eval_shape(*arguments, setup)))
    if size > MAX_STATE:
        raise ValueError(
            f"The state would take {size / 2**30:.0f} GiB, as it grows with the square of runs × nodes, and the "
            "limit is 4. Use fewer nodes, or per_output=True for a long output."
        )
    return _begin(*arguments, setup).replace(gaps=missing)


@devices.on_any_mesh
def add(request: Request, state: State, runs: Any, start: Any) -> State:
    """The state with one more batch, whose gaps are filled and whose first row has the number `start`."""
    if runs.shape[1] > MAX_BATCH:
        raise ValueError(f"A batch has at most {MAX_BATCH:,} rows; got {runs.shape[1]:,}. Split it.")
    if are_codes(runs) != state.setup.coded and not (isinstance(runs, np.ndarray) and np.isnan(runs).all()):
        raise TypeError(f"The stream {MIXED}")
    y = _through_cdf(request, runs)[1] if isinstance(request.index.q, Continuous) else runs
    return _add(state, *_entered(state.rescaling, y, runs), start)


def _entered(rescaling: Rescaling, y: Any, given: Any) -> tuple[Any, bool, Any]:
    """`Rescaling.enter`, and the first two runs as they were `given`, if the kernel gets others."""
    y, rescaled = rescaling.enter(y)
    return y, rescaled, None if y is given else outputs.rounded(given[:2])


def failure(bad: np.ndarray, start: int, layout: Layout | None) -> ValueError:
    """The error for a batch whose runs `bad` `(runs, n)` have failed."""
    if layout is None or len(bad) != layout.runs:
        return not_finite({f"The batch that starts at row {start}": bad.any(0)})
    error = not_finite(FailedRuns(bad, start))
    error.add_note("These are the failed runs of one batch. Later batches may have more.")
    return error


def merged(a: State, b: State) -> State:
    if a.setup != b.setup:
        raise ValueError(f"The states come from different analyses, {a.setup} and {b.setup}.")
    state, alike = _merge(a, b)
    if not is_traced(alike) and not alike:
        raise ValueError(_UNLIKE)
    return state


def estimates(state: State) -> dict[str, Estimate]:
    """The unnamed indices of each kind. In a direct call `n` is exact, and rows that make no analysis are refused."""
    results, stream = devices.on_any_mesh(_estimates)(state), state.stream
    if is_traced(results):
        return results
    seen = sum(np.asarray(part.seen, float) for part in stream.running)
    if np.isnan(seen).any():  # left by a merge under a transform
        raise ValueError(_UNLIKE)
    if not np.any(seen):
        raise ValueError("The state is empty: `init` counts no rows. Pass each batch to `update`, the first too.")
    if stream.scheme.groups and np.any(seen > block_sizes(stream.scheme)):
        raise ValueError(
            f"Some of the design's {stream.scheme.n} rows were added twice. Add each batch once, and pass `start` "
            "where the batches are out of order or are merged."
        )
    n = np.int64(sum(np.sum(np.asarray(part.sums.counts, float)[0]) for part in stream.running))
    return each_result(lambda each: each.replace(n=n), results)


def _through_cdf(request: Request, runs: Any) -> tuple[Index, Any]:
    index = functions.as_of_now(request.index, runs, request.per_output)
    return outputs.through_known_cdf(index, runs, request.per_output)


@partial(BoundedJit, static_argnums=(3, 5))
def _begin(index: Index, rescaling: Rescaling, y: Array, rescaled: bool, given: Any, setup: Setup) -> State:
    y, given = y if rescaled else rescaling.apply(y), y[:2] if given is None else given
    return State(setup, rescaling, begin_stream(index, y, given, setup.scheme, setup.options))


@partial(BoundedJit, static_argnums=2)
def _add(state: State, y: Array, rescaled: bool, given: Any, start: Any) -> State:
    y, given = y if rescaled else state.rescaling.apply(y), y[:2] if given is None else given
    return state.replace(stream=add_batch(state.stream, y, given, start))


@BoundedJit
def _merge(a: State, b: State) -> tuple[State, Array]:
    fixed = (jax.tree.leaves((state.rescaling, state.stream.tallies)) for state in (a, b))
    alike = jnp.array([jnp.array_equal(x, y, equal_nan=True) for x, y in zip(*fixed, strict=True)]).all()
    stream = merge_streams(a.stream, b.stream)
    running = jax.tree.map(lambda part: jnp.where(alike, part, jnp.nan), stream.running)
    return a.replace(stream=stream.replace(running=running), status=merge(a.status, b.status)), alike


@BoundedJit
def _estimates(state: State) -> dict[str, Estimate]:
    setup, (high, negated_low) = state.setup, state.stream.extremes
    columns = setup.shape[1:] if setup.options.per_output else ()

    def arrange(leaf: Array) -> Array:
        """From `(problems, members, ...)` to an axis of inputs, and then the output's."""
        return leaf.swapaxes(0, 1).reshape(-1, *columns, *leaf.shape[2:]) if leaf.ndim else leaf

    results, mean = estimate_stream(state.stream, state.rescaling.constant(high, -negated_low))
    results, scale = jax.tree.map(arrange, results), jnp.ldexp(jnp.ones((), high.dtype), state.rescaling.exponent)
    factor = scale.reshape(columns) ** setup.degree if setup.degree else None
    results |= moments(mean, results["variance"], factor)
    results = attached(each_result(lambda each: each.replace(status=merge(each.status, state.status)), results))
    return pick_inputs(results, 0) if isinstance(setup.scheme, Pair) and setup.names is None else results
