"""Running a model on a design, in one piece or in batches, until its intervals are narrow enough."""

import contextlib
import math
from collections.abc import Callable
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
from jaxsensi.base.extras import require
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.design import Design
from jaxsensi.inference.status import Status
from jaxsensi.intake import arrays
from jaxsensi.intake.runs import by_run

FIRST_STEP = 64  # where the doubling of `width` starts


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
    """The indices of the runner's model."""
    n, width = int(effort.n), effort.width
    size = int(min(effort.batch_size or n, n))
    surrogate = Surrogate.of(effort.surrogate, lambda: run.laws, run.key, width)
    streamed = size < n and surrogate is None and not request.influence
    processes = 1 if run.mesh is None else len(run.mesh.devices.flat) // len(run.mesh.local_devices)
    bar = require("tqdm.auto", "progress").tqdm(total=n, unit="row", unit_scale=True) if effort.progress else None
    with contextlib.nullcontext() if bar is None else bar:
        advance = (lambda rows: None) if bar is None else bar.update
        rows = _Streamed(run, request, n, size, advance) if streamed else _Kept(run, request, surrogate, size, advance)
        target = n if width is None else min(1 << (max(FIRST_STEP, size * streamed) - 1).bit_length(), n)
        while True:
            check_fits(run.layout, min(target, target if surrogate else size) // processes)
            findings = rows.up_to(target)
            findings.raise_errors()
            if width is None or (widest := _widest(findings)) <= width:
                return findings.told()
            if target == n:
                return _fell_short(findings, widest, width, n)
            target = min(2 * target, n)


def _widest(findings: Findings) -> float:
    """The width of the widest 95% interval. It is infinite if one cannot be trusted, as more rows may mend that."""
    members = [jax.tree.map(np.asarray, each) for each in findings.members()]
    status = np.concatenate([each.status.ravel() for each in members])
    widths = np.concatenate([np.diff(each.interval(), axis=0).ravel() for each in members])
    # An output that is constant beside others that vary has no interval to wait for.
    counts = (status != Status.CONSTANT) | (status == Status.CONSTANT).all()
    return float(np.where(status == Status.OK, widths, np.inf)[counts].max())


def _fell_short(findings: Findings, widest: float, width: float, n: int) -> Any:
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

    def __init__(
        self, run: Runner, request: Request, surrogate: Surrogate | None, size: int, advance: Callable[[int], Any]
    ) -> None:
        self.run, self.request, self.surrogate, self.size, self.advance = run, request, surrogate, size, advance
        self.done = 0
        self.fault: str | None = None
        self.parts: list[Any] = []

    def up_to(self, n: int) -> Findings:
        run = self.run
        for start in range(self.done, n, self.size):
            self.parts.append(run(start, min(self.size, n - start)))
            self.advance(min(self.size, n - start))
        if not self.done:
            self.fault = run.fault(batched=len(self.parts) > 1)
        self.done, y = n, arrays.join(self.parts) if len(self.parts) > 1 else self.parts[0]
        needs_points = self.surrogate is not None or run.layout.has_orders
        design = run.design(0, n) if needs_points else Design(None, None, run.layout)
        runs = by_run(y, run.layout.runs)
        return analyze_runs(design, runs, self.request, None, lambda *_: self.fault, self.surrogate)


class _Streamed:
    """The same, with only an accumulator's state in memory."""

    def __init__(self, run: Runner, request: Request, n: int, size: int, advance: Callable[[int], Any]) -> None:
        accumulator = Accumulator(request.index, per_output=request.per_output, nan_policy=request.nan_policy)
        self.accumulator = accumulator.replace(layout=run.layout, n=n)
        self.run, self.size, self.advance, self.done = run, size, advance, 0

    def _batch(self, start: Any, count: int) -> Any:
        runs = by_run(self.run(start, count), self.run.layout.runs)
        return in_scheme_order(self.run.design(start, count), runs) if self.run.layout.has_orders else runs

    def up_to(self, n: int) -> Findings:
        accumulator, size, first = self.accumulator, self.size, not self.done
        if first:
            runs = self._batch(0, size)
            self.state, self.done = accumulator._add(accumulator._begin(runs, None, None), runs, 0), size
            self.advance(size)
        if is_traced(self.state):  # a loop would be unrolled, and its batches all kept for the backward pass

            @jax.checkpoint
            def step(state: State, start: Array) -> tuple[State, None]:
                return accumulator._add(state, self._batch(start, size), start), None

            self.done = n - n % size
            self.state = jax.lax.scan(step, self.state, jnp.arange(size, self.done, size, dtype=jnp.int32))[0]
            self.advance(self.done - size)
        for start in range(self.done, n, size):
            # Waiting for each batch keeps them from piling up in memory.
            runs = self._batch(start, min(size, n - start))
            self.state = jax.block_until_ready(accumulator._add(self.state, runs, start))
            self.advance(runs.shape[1])
        self.done = n
        if first:
            self.fault = self.run.fault(batched=True)
        return accumulator._findings(self.state.replace(mismatched=jnp.asarray(bool(self.fault))), self.fault)
