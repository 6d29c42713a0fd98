"""Running a model on more and more rows of a design, a batch at a time. No row is run twice."""

import itertools
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import about, for_each_output
from jaxsensi.designs.design import Design, compared_runs
from jaxsensi.designs.drawing import draw
from jaxsensi.intake import devices, gaps
from jaxsensi.intake.output_trees import Outputs, joined
from jaxsensi.intake.outputs import failed_rows
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.kernels import screening
from jaxsensi.running import stream
from jaxsensi.running.runner import Runner
from jaxsensi.spaces.index import needs_moments

UNREAD = 64  # batches of a JAX model that run between two looks for failed runs


class Kept:
    """The rows that have been run so far, with all their outputs in memory."""

    def __init__(self, run: Runner, size: int) -> None:
        self.run, self.size, self.done = run, size, 0
        self.pieces: list[Outputs] = []
        self.slopes: list[list[Array]] = []  # the gradients of each leaf, for the first so many pieces
        self.drawn: list[Design] = []  # and their weights

    def up_to(self, n: int) -> Outputs:
        self.pieces += [self.run(start, min(self.size, n - start)) for start in range(self.done, n, self.size)]
        self.done = n
        return joined(self.pieces)

    def design(self) -> Design:
        """All that the estimator needs of the design so far, which is nothing of its points."""
        layout = self.run.layout
        if not layout.weighted:
            return self.run.design(0, self.done) if layout.has_orders else Design(None, None, layout)
        for start, stop in self._stretches()[len(self.drawn) :]:
            self.drawn.append(
                self.run.design(start, stop - start).replace(a=None, b=None, redrawn=None, correlation=None, form=None)
            )
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *self.drawn)

    def _stretches(self) -> list[tuple[int, int]]:
        """The rows at which each piece starts and stops."""
        sizes = [len(piece.parts[0]) // self.run.layout.runs for piece in self.pieces]
        return list(itertools.pairwise(np.cumsum([0, *sizes]).tolist()))

    def gradients(self) -> list[np.ndarray]:
        """For each leaf, the gradients `(runs, d, k)` at all the plain runs so far."""
        for start, stop in self._stretches()[len(self.slopes) :]:
            self.slopes.append(self.run.differentiated(start, stop - start)[2])
        return [np.concatenate(each, dtype=float) for each in zip(*self.slopes, strict=True)]


class Streamed:
    """The same, with only the first batch and a `State` for each leaf in memory. The design has at most n rows."""

    def __init__(self, run: Runner, request: Request, n: int, size: int) -> None:
        self.run, self.request, self.size, self.done = run, request, size, size
        self.first = first = run(0, size)
        begin = partial(stream.begin, request, run.layout.scheme(n), None)
        self.states = for_each_output(begin, first.names, self._runs(first, 0), first.axes)
        self._add_and_check(first, 0)

    def up_to(self, n: int) -> list[stream.State]:
        run, size = self.run, self.size
        if is_traced(self.states):  # a loop would be unrolled, and its batches all kept for the backward pass

            @jax.checkpoint
            def step(states: list[stream.State], start: Array) -> tuple[list[stream.State], None]:
                return self._add(states, run(start, size), start)[0], None

            self.done = n - n % size
            self.states = jax.lax.scan(step, self.states, jnp.arange(size, self.done, size, dtype=jnp.int32))[0]
            run.advance((self.done - size) * run.layout.runs)
        whole = range(self.done, n - size + 1, size) if run.is_pure and not is_traced(self.states) else range(0)
        for begin in range(0, len(whole), UNREAD):
            self._add_ahead(whole[begin : begin + UNREAD])
        for start in range(self.done + len(whole) * size, n, size):
            self._add_and_check(run(start, min(size, n - start)), start)
        self.done = n
        return self.states

    def _runs(self, outputs: Outputs, start: Any) -> list[Any]:
        runs = [by_run(y, self.run.layout.runs) for y in outputs.like(self.first).parts]
        if not self.run.layout.has_orders:
            return runs
        design = self.run.design(start, runs[0].shape[1])
        return [compared_runs(design, each) for each in runs]

    def _add(self, states: list[stream.State], outputs: Outputs, start: Any) -> tuple[list[stream.State], list[Any]]:
        """The new states, and the runs that went into each."""
        runs = [gaps.filled(each, state.gaps) for each, state in zip(self._runs(outputs, start), states, strict=True)]
        return for_each_output(partial(stream.add, self.request, start=start), self.first.names, states, runs), runs

    def _add_and_check(self, outputs: Outputs, start: int) -> None:
        self.states, runs = self._add(self.states, outputs, start)
        for leaf in self._failed():
            self._raise(leaf, failed_rows(self.request.index, runs[leaf]), start)

    def _add_ahead(self, starts: range) -> None:
        """Add whole batches without reading anything back until the last. The device keeps the first that fails."""
        run, failures = self.run, cast(list[Any], [None] * len(self.states))
        run.unread, note = {}, partial(_first_failure, needs_moments(self.request.index))
        for start in starts:
            earlier, (self.states, runs) = self.states, self._add(self.states, run(start, self.size), start)
            failures = [note(*each, start) for each in zip(failures, runs, strict=True)]
            jax.block_until_ready(earlier)  # one batch is queued while another runs, and no more pile up in memory
        finite, run.unread = run.unread, None
        if finite and not jnp.stack(list(finite.values())).all():
            for start in finite:
                draw(run.layout, run.laws, run.key, start, self.size)  # it names the input
        for leaf in self._failed():
            self._raise(leaf, *map(devices.to_host, failures[leaf]))

    def _failed(self) -> list[int]:
        """The leaves in which a failed run stops the study."""
        if is_traced(self.states) or self.request.nan_policy != "raise":
            jax.block_until_ready(self.states)
            return []
        return [leaf for leaf, state in enumerate(self.states) if state.has_failed]

    def _raise(self, leaf: int, bad: np.ndarray, start: Any) -> None:
        with about(self.first.names[leaf]):
            raise stream.failure(bad, int(start), self.run.layout)


@jax.jit(static_argnums=0)
def _first_failure(moments: bool, earlier: Any, runs: Array, start: Any) -> tuple[Array, Array]:
    """Which runs failed, and the number of the first row, in the first batch that had a failure."""
    own = screening.failed(runs, moments), jnp.asarray(start, jnp.int32)
    return own if earlier is None else jax.tree.map(partial(jnp.where, earlier[0].any()), earlier, own)
