"""Running a model on a design, in one piece or in batches, until its intervals are narrow enough."""

import contextlib
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.api.accumulator import MAX_BATCH, Accumulator, State
from jaxsensi.api.analyze_design import analyze_runs
from jaxsensi.api.call import Request, labelled
from jaxsensi.api.faults import Findings
from jaxsensi.api.running import Runner
from jaxsensi.api.sample import check_fits
from jaxsensi.api.schemes import in_scheme_order
from jaxsensi.api.surrogate import Surrogate
from jaxsensi.base import trees
from jaxsensi.base.axes import Axes
from jaxsensi.base.extras import require
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import for_each_output, warn
from jaxsensi.designs.design import Design
from jaxsensi.inference.status import Status
from jaxsensi.intake.output_trees import Outputs, joined
from jaxsensi.intake.runs import by_run

FIRST_STEP = 64  # where the doubling of `width` starts
UNREAD = 64  # batches of a JAX model that run between two looks for failed runs


class Effort(NamedTuple):
    """The arguments of `analyze` that say how much to run, and how."""

    n: int
    batch_size: int | None
    width: float | None
    surrogate: Any
    progress: bool

    def check(self) -> None:
        size, width = self.batch_size, self.width
        if size is not None and (not isinstance(size, int | np.integer) or not 16 <= size <= MAX_BATCH):
            raise ValueError(f"batch_size must be a number of rows from 16 to 2**24, or None; got {size!r}.")
        if width is not None and (is_traced(width, jnp.zeros(()))):
            raise TypeError("width= looks at each result to decide on more runs, so it works in a direct call only.")
        if width is not None and (isinstance(width, bool | str) or np.ndim(width) or not 0 < width < np.inf):
            raise ValueError(f"width must be a positive number such as 0.02, or None; got {width!r}.")

    def sampler(self, given: str | None) -> str | None:
        """Both a surrogate and a stopping rule need intervals that are calibrated."""
        calibrated = self.width is not None or not (self.surrogate is None or self.surrogate is False)
        return "replicated" if given is None and calibrated else given


def study(run: Runner, request: Request, effort: Effort) -> Any:
    """The indices of the runner's model, in the structure of its outputs."""
    n, width = int(effort.n), effort.width
    size = int(min(effort.batch_size or n, n))
    surrogate = Surrogate.of(effort.surrogate, lambda: run.laws, run.key, width)
    streamed = size < n and surrogate is None and not request.influence
    processes = 1 if run.mesh is None else len(run.mesh.devices.flat) // len(run.mesh.local_devices)
    rows = _Streamed(run, request, n, size) if streamed else _Kept(run, request, surrogate, size)
    target = n if width is None else min(1 << (max(FIRST_STEP, size * streamed) - 1).bit_length(), n)
    with _progress(run, n) if effort.progress else contextlib.nullcontext():
        run.resume(request.usable)
        while True:
            check_fits(run.layout, min(target, target if surrogate else size) // processes)
            outputs, findings = rows.up_to(target)
            for_each_output(Findings.raise_errors, outputs.names, findings)
            if width is None or target == n or max(map(_widest, findings)) <= width:
                break
            target = min(2 * target, n)
    return trees.unflatten(
        outputs.structure, for_each_output(lambda each: _told(each, width, n), outputs.names, findings)
    )


def _progress(run: Runner, n: int) -> Any:
    bar = require("tqdm.auto", "progress").tqdm(total=n * run.layout.runs, unit="run")
    run.advance = bar.update
    return bar


def _widest(findings: Findings) -> float:
    """The width of the widest 95% interval. It is infinite if one cannot be trusted, as more rows may mend that."""
    members = [jax.tree.map(np.asarray, each) for each in findings.members()]
    status = np.concatenate([each.status.ravel() for each in members])
    widths = np.concatenate([np.diff(each.interval(), axis=0).ravel() for each in members])
    # An output that is constant or missing beside others that vary has no interval to wait for.
    settled = np.isin(status, [Status.CONSTANT, Status.MISSING])
    counts = ~settled | settled.all()
    return float(np.where(status == Status.OK, widths, np.inf)[counts].max())


def _told(findings: Findings, width: float | None, n: int) -> Any:
    """The result, once the user has been told of its faults, and of a `width` that n rows did not reach."""
    if width is None or (widest := _widest(findings)) <= width:
        return findings.told()
    if math.isinf(widest):
        note = f"n={n:,} was reached, and some interval still cannot be trusted, so width={width:g} is not met."
    else:
        enough = 2 ** math.ceil(math.log2(n * (widest / width) ** 2))
        note = (
            f"n={n:,} was reached with an interval {widest:.2g} wide. For width={width:g}, about n={enough:,} would do."
        )
    result = findings.told()
    warn(note)
    short = f"Not every interval is as narrow as width={width:g}."
    return labelled(result, notes=(*findings.members()[0].notes, short))


class _Kept:
    """The rows that have been run so far, with all their outputs in memory."""

    def __init__(self, run: Runner, request: Request, surrogate: Surrogate | None, size: int) -> None:
        self.run, self.request, self.surrogate, self.size = run, request, surrogate, size
        self.done = 0
        self.faults: list[str] = []
        self.pieces: list[Outputs] = []

    def up_to(self, n: int) -> tuple[Outputs, list[Findings]]:
        run = self.run
        self.pieces += [run(start, min(self.size, n - start)) for start in range(self.done, n, self.size)]
        self.done, outputs = n, joined(self.pieces)
        self.faults = self.faults or [run.fault(j, batched=len(self.pieces) > 1) for j in range(len(outputs.parts))]
        needs_points = self.surrogate is not None or run.layout.has_orders
        design = run.design(0, n) if needs_points else Design(None, None, run.layout)

        def analyse(y: Any, name: str, axes: Axes, fault: str) -> Findings:
            helper = self.surrogate and self.surrogate.replace(output=name, vectorized=run.calling.vectorized)
            return analyze_runs(design, by_run(y, run.layout.runs), self.request, axes, helper, fault)

        return outputs, for_each_output(analyse, outputs.names, outputs.parts, outputs.names, outputs.axes, self.faults)


class _Streamed:
    """The same, with only an accumulator's state for each leaf in memory."""

    def __init__(self, run: Runner, request: Request, n: int, size: int) -> None:
        accumulator = Accumulator(request.index, per_output=request.per_output, nan_policy=request.nan_policy)
        self.accumulator = accumulator.replace(layout=run.layout, n=n)
        self.run, self.size, self.done = run, size, 0
        self.states: list[State] = []
        self.faults: list[str] = []

    def _runs(self, outputs: Outputs, start: Any) -> list[Any]:
        layout = self.run.layout
        runs = [by_run(y, layout.runs) for y in outputs.like(self.first).parts]
        if not layout.has_orders:
            return runs
        design = self.run.design(start, runs[0].shape[1])
        return [in_scheme_order(design, each) for each in runs]

    def _add(self, states: list[State], outputs: Outputs, start: Any, *, check: bool = True) -> list[State]:
        add = partial(self.accumulator._add, start=start, check=check)
        return for_each_output(add, self.first.names, states, self._runs(outputs, start))

    def _add_ahead(self, starts: range, n: int) -> bool:
        """Add some batches without reading anything back until the last. If one has failed, it adds none."""
        states, self.run.unread = self.states, []
        for start in starts:
            earlier, states = states, self._add(states, self.run(start, min(self.size, n - start)), start, check=False)
            jax.block_until_ready(earlier)  # one batch is queued while another runs, and no more pile up in memory
        finite, self.run.unread = self.run.unread, None
        failed = [state.stream.running.high.failed for state in states if self.accumulator.nan_policy == "raise"]
        if (finite and not jnp.stack(finite).all()) or any(map(np.any, failed)):
            return False
        self.states = states
        return True

    def up_to(self, n: int) -> tuple[Outputs, list[Findings]]:
        accumulator, run, size = self.accumulator, self.run, self.size
        if not self.done:
            self.first = first = run(0, size)
            empty = for_each_output(
                lambda runs, axes: accumulator._begin(runs, None, axes), first.names, self._runs(first, 0), first.axes
            )
            self.states, self.done = self._add(empty, first, 0), size
        if is_traced(self.states):  # a loop would be unrolled, and its batches all kept for the backward pass

            @jax.checkpoint
            def step(states: list[State], start: Array) -> tuple[list[State], None]:
                return self._add(states, run(start, size), start), None

            self.done = n - n % size
            self.states = jax.lax.scan(step, self.states, jnp.arange(size, self.done, size, dtype=jnp.int32))[0]
            run.advance((self.done - size) * run.layout.runs)
        for begin in range(self.done, n, UNREAD * size):
            starts = range(begin, min(begin + UNREAD * size, n), size)
            if not (run.is_pure and not is_traced(self.states) and self._add_ahead(starts, n)):
                for start in starts:  # each batch is checked, so an error names its runs
                    self.states = jax.block_until_ready(self._add(self.states, run(start, min(size, n - start)), start))
        self.done = n
        self.faults = self.faults or [run.fault(j, batched=True) for j in range(len(self.states))]

        def result(state: State, fault: str) -> Findings:
            return accumulator._findings(state.replace(mismatched=jnp.asarray(bool(fault))), fault)

        return self.first, for_each_output(result, self.first.names, self.states, self.faults)
