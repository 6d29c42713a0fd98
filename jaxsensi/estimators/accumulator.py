"""Estimates from a stream of batches, in memory that does not grow with n."""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.designs import outputs
from jaxsensi.designs.design import Design
from jaxsensi.designs.layout import Layout
from jaxsensi.entry import arrays, devices, faults
from jaxsensi.entry.frames import Frame
from jaxsensi.estimators import common, projected, streaming
from jaxsensi.estimators.contrasts import Pair, Scheme
from jaxsensi.estimators.pick_freeze import list_runs
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.space import Index
from jaxsensi.kernels import screening, sums
from jaxsensi.kernels.totals import Totals
from jaxsensi.pytree import PyTree, is_traced

MAX_STATE = 2**32  # bytes
MAX_BATCH = 2**24  # rows; float32 counts a batch exactly
_UNLIKE = "The merged states began with different first batches. Start all of them from one `init`."


class Setup(NamedTuple):
    scheme: Scheme
    names: tuple[str, ...] | None
    shape: tuple[int, ...]  # (runs, ...) of one row
    per_output: bool
    omit: bool
    blocks: int | None
    n: int  # of a quasi-random design
    output_names: tuple[str, ...] | None
    kind: str  # the index's class


class State(PyTree):
    """What an `Accumulator` has seen. Its arrays have a leading axis of problems: outputs, and Pick-Freeze inputs."""

    static = ("setup",)

    def __init__(self, setup: Setup, frame: Frame, tallies: Any, totals: Totals, extremes: Any) -> None:
        self.setup, self.frame, self.tallies = setup, frame, tallies  # fixed by the first batch
        self.totals = totals  # of the problems' `Sums`, their failed rows, and all rows by block
        self.extremes = extremes  # (2, problems, ...) the largest outputs, and the largest of their negatives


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
        arrays.check_options(index, per_output, nan_policy)
        if not isinstance(design, Design | None):
            raise TypeError(f"design must come from js.sample, or be None; got {type(design).__name__}.")
        if design is not None and names is not None:
            raise ValueError("A design carries its own names. Leave out `names`.")
        self.index, self.per_output, self.nan_policy = index, bool(per_output), nan_policy
        self.layout: Layout | None = None if design is None else design.layout
        self.n = 0 if design is None else design.n
        self.names = names if names is None or isinstance(names, str) else tuple(names)

    @devices.on_any_mesh
    def init(self, y: Any, y_frozen: Any = None) -> State:
        """An empty state. The batch is not counted: it fixes shapes, an origin and a histogram's edges.

        So it must be real outputs, typical of the rest. States that are to be merged must all start from one `init`.
        """
        runs, names = self._runs(y, y_frozen)
        arrays.check_rows(runs.shape[1], 2, "The first batch")
        scheme = Pair() if self.layout is None else outputs.scheme_of(self.layout)[0]
        blocks = projected.block_count(self.n, self.layout is not None and self.layout.sampler == "sobol")
        columns = arrays.output_labels(y, (), self.per_output)["output_names"]
        shape, omit = (len(runs), *runs.shape[2:]), self.nan_policy == "omit"
        setup = Setup(scheme, names, shape, self.per_output, omit, blocks, self.n, columns, type(self.index).__name__)
        index, runs = self.index.on_host(runs, self._axes(runs))
        frame = Frame(runs, self._axes(runs), index)
        arguments = index, frame, *frame.enter(runs)
        size = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(_init.eval_shape(*arguments, setup)))
        if size > MAX_STATE:
            raise ValueError(
                f"The state would take {size / 2**30:.0f} GiB, as it grows with the square of runs × nodes, and the "
                "limit is 4. Use fewer nodes, or per_output=True for a long output."
            )
        return _init(*arguments, setup)

    @devices.on_any_mesh
    def update(self, state: State, y: Any, y_frozen: Any = None, *, start: Any = None) -> State:
        """Add a batch. For a design, `start` is the number of its first row; by default the batches follow in order."""
        runs, names = self._runs(y, y_frozen)
        setup = self._own(state).setup
        if names != setup.names and sorted(names or ()) == sorted(setup.names or ()):  # a dict in another order
            runs = runs[np.array([0, *(1 + (names or ()).index(name) for name in setup.names or ())])]
        elif (len(runs), *runs.shape[2:]) != setup.shape or names != setup.names:
            raise ValueError(
                f"Each batch must be like the first, whose rows have (runs, ...) = {setup.shape} and inputs "
                f"{setup.names}; got {(len(runs), *runs.shape[2:])} and {names}."
            )
        if runs.shape[1] > MAX_BATCH:
            raise ValueError(f"A batch has at most {MAX_BATCH:,} rows; got {runs.shape[1]:,}. Split it.")
        if runs.shape[1] == 0:
            return state
        new = _update(state, *state.frame.enter(self.index.on_host(runs, self._axes(runs))[1]), start)
        if self.nan_policy == "raise" and not is_traced(new) and np.any(new.totals.high[1]):
            offset = int(np.sum(state.totals.high[2], dtype=float) if start is None else start)
            bad = screening.failed(devices.to_host(runs), self.index.needs_moments).any(0)
            raise ValueError(faults.not_finite({f"The batch that starts at row {offset}": bad}))
        return new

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
        setup, results = state.setup, devices.on_any_mesh(_result)(self._own(state))
        if not is_traced(results):
            if np.isnan(state.totals.high[2]).any():  # left by a merge under a transform
                raise ValueError(_UNLIKE)
            n = np.int64(sum(np.sum(np.asarray(part[0].counts, float)[0]) for part in state.totals))
            if not np.any(state.totals.high[2]):
                raise ValueError(
                    "The state is empty: `init` counts no rows. Pass each batch to `update`, the first too."
                )
            results = common.label(results, n=n)
            if self.layout is not None and _overfull(state):
                raise ValueError(
                    f"Some of the design's {setup.n} rows were added twice. Add each batch once, and pass `start` "
                    "where the batches are out of order or are merged."
                )
        labels = {"output_shape": setup.shape[1:] if setup.per_output else (), "output_names": setup.output_names}
        if self.layout is None:
            results = {"pair": results["pair"].replace(names=setup.names, **labels)}
        else:
            indices = projected.assemble(results, setup.scheme, setup.names or (), labels)
            results = {kind: getattr(indices, kind) for kind in results}
        faults.report(list(results.values()), self.nan_policy, lambda: {"A batch": None})
        return results["pair"] if self.layout is None else indices

    def _own(self, state: State) -> State:
        if not isinstance(state, State):
            raise TypeError(f"state must come from `init`, `update` or `merge`; got {type(state).__name__}.")
        if state.setup.kind != type(self.index).__name__:
            raise ValueError(f"The state is one of {state.setup.kind}. Use the accumulator that began it.")
        return state

    def _axes(self, runs: Any) -> tuple[int, ...]:
        return () if self.per_output else tuple(range(2, runs.ndim))

    def _runs(self, y: Any, y_frozen: Any) -> tuple[Any, tuple[str, ...] | None]:
        if (self.layout is None) == (y_frozen is None):
            raise TypeError("A batch is (y, y_frozen) for Pick-Freeze, or y alone for an accumulator with a design.")
        if self.layout is None:
            parts, names = list_runs(y, y_frozen, self.names)
            runs = arrays.join(parts)
        else:
            y = arrays.as_numbers(y, "y")
            if len(y) % self.layout.runs:
                raise ValueError(f"A batch must hold whole rows of {self.layout.runs} runs each; got {len(y)} outputs.")
            runs, names = outputs.by_run(y, self.layout.runs), outputs.scheme_of(self.layout)[1]
        return runs, names


def _block_sizes(setup: Setup) -> np.ndarray:
    return np.diff(sums.block_edges(setup.n, setup.blocks or 1))


def _overfull(state: State) -> bool:
    return bool(np.any(sum(np.asarray(part[2], float) for part in state.totals) > _block_sizes(state.setup)))


def _problems(index: Any, frame: Frame, y: Array, framed: bool, setup: Setup) -> tuple[Array, Array, Array]:
    """The problems' outputs `(problems, runs, n, ...)` with faults patched, the rows to keep, and each one's faults."""
    y = y if framed else frame.apply(y)
    keep = common.kept_rows(index, y, setup.omit)
    keep = jnp.ones(y.shape[1], bool) if keep is None else keep
    y = jnp.stack([jnp.broadcast_to(y[0], y[1:].shape), y[1:]], axis=1) if isinstance(setup.scheme, Pair) else y[None]
    if setup.per_output:
        y = jnp.moveaxis(y.reshape(*y.shape[:3], -1), 3, 1).reshape(-1, *y.shape[1:3])
    bad = jax.vmap(lambda y: screening.failed(y, index.needs_moments))(y)
    return jax.vmap(screening.patch)(y, bad | ~keep), keep, bad.any(1) & keep


def _sums(state: State, index: Any, y: Array, framed: bool, start: Any) -> tuple[Any, Array]:
    setup = state.setup
    y, keep, bad = _problems(index, state.frame, y, framed, setup)
    blocks, subsets = jnp.ones((1, len(keep)), bool), keep[None]
    if setup.blocks:
        row = start + jnp.arange(len(keep), dtype=jnp.int32)
        blocks = sums.block_members(row, setup.n, setup.blocks)
        subsets = jnp.stack([keep & (row < projected.HEAD), keep])[:, : projected.HEAD]
    summarise = partial(streaming.summarise, keep=keep, blocks=blocks & keep, subsets=subsets, scheme=setup.scheme)
    parts = jax.lax.map(lambda item: summarise(*item), (state.tallies, y))
    dtype = parts.counts.dtype
    high, low = (jax.lax.stop_gradient(f(y, axis=(1, 2))).astype(dtype) for f in (jnp.max, jnp.min))
    extremes = jnp.where(keep.any(), jnp.stack([high, -low]), -jnp.inf)
    return (parts, bad.sum(1).astype(dtype), blocks.sum(1).astype(dtype)), extremes


@partial(jax.jit, static_argnums=(3, 4))
def _init(index: Index, frame: Frame, y: Array, framed: bool, setup: Setup) -> State:
    problems, keep, bad = _problems(index, frame, jax.lax.stop_gradient(y), framed, setup)
    tallies = jax.lax.map(lambda item: index.tally(item[0], keep & ~item[1]), (problems, bad))
    state = State(setup, frame, tallies, Totals(None, None), None)
    totals, extremes = jax.eval_shape(lambda: _sums(state, index, y, framed, 0))
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), totals)
    return state.replace(totals=Totals.of(zeros), extremes=jnp.full(extremes.shape, -jnp.inf, extremes.dtype))


@partial(jax.jit, static_argnums=2)
def _update(state: State, y: Array, framed: bool, start: Any) -> State:
    if start is None and state.setup.blocks:
        start = sum(part[2].astype(jnp.int32).sum(dtype=jnp.int32) for part in state.totals)
    totals, extremes = _sums(state, state.tallies, y, framed, start)
    return state.replace(totals=state.totals.plus(Totals.of(totals)), extremes=jnp.maximum(state.extremes, extremes))


@jax.jit
def _merge(a: State, b: State) -> tuple[State, Array]:
    fixed = (jax.tree.leaves((state.frame, state.tallies)) for state in (a, b))
    alike = jnp.array([jnp.array_equal(x, y, equal_nan=True) for x, y in zip(*fixed, strict=True)]).all()
    totals = jax.tree.map(lambda part: jnp.where(alike, part, jnp.nan), a.totals.plus(b.totals))
    return a.replace(totals=totals, extremes=jnp.maximum(a.extremes, b.extremes)), alike


@jax.jit
def _result(state: State) -> dict[str, Any]:
    setup, (parts, failed, seen) = state.setup, state.totals.high
    complete = (seen == jnp.asarray(_block_sizes(setup), seen.dtype)).all()
    constant = state.frame.constant(state.extremes[0], -state.extremes[1])

    def finish(item: Any) -> Any:
        tally, total, *faulty = item
        return streaming.finish(tally, total, setup.scheme, complete, tuple(faulty))

    def arrange(leaf: Array) -> Array:
        """From `(problems, members)` to the result's shape."""
        columns = setup.shape[1:] if setup.per_output else ()
        if not isinstance(setup.scheme, Pair):
            return leaf.T.reshape(-1, *columns)
        return leaf.reshape(columns if setup.names is None else (-1, *columns))

    return common.one_count(jax.tree.map(arrange, jax.lax.map(finish, (state.tallies, parts, constant, failed > 0))))
