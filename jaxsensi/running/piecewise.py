"""Running a block of a design in pieces: one run at a time, on an executor, or from and into a checkpoint."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.warning import stretches
from jaxsensi.intake.output_trees import Outputs, joined
from jaxsensi.running.checkpoint import Checkpoint, Finished
from jaxsensi.running.executors import Pool, Task, in_turn, is_death
from jaxsensi.running.model import Model, on_host

PIECES = 64  # into which a block is cut for a model of many rows

Usable = Callable[[np.ndarray], np.ndarray]  # which numbers of the outputs the analysis can use


class Piecewise:
    """Gives a model's `Outputs` at numbered points, and tells `advance` of each run that is done."""

    def __init__(self, model: Model, advance: Callable[[int], Any], checkpoint: Checkpoint | None = None) -> None:
        self.model, self.advance, self.checkpoint = model, advance, checkpoint
        self.pool = None if model.options.executor is None else Pool(model.options.executor)
        self.stored: Finished | None = None
        self.example: Outputs | None = None  # the fullest so far, which all others must be like
        self.lone: Finished | None = None  # the only run so far, whose shape no other has confirmed

    def resume(self, stored: Finished, usable: Usable | None) -> None:
        """Take up the checkpoint's runs. Those that are not `usable` are run again."""
        kept = np.ones(len(stored.numbers), bool)
        if usable is not None:
            for part in stored.outputs.parts:
                good = usable(part).reshape(len(part), -1)
                always_missing = np.isnan(part).all(0).ravel() & good.any()
                kept &= (good | always_missing).all(1)
        if trees.has_module(stored.outputs.structure):  # only a run of the model can show its class
            kept[np.argmax(kept)] = False
        if kept.any():
            self.stored = Finished(stored.numbers[kept], stored.points[kept], stored.outputs.pick(kept))
            self.example, self.lone = self.stored.outputs, self.stored if kept.sum() == 1 else None

    def check_points(self, numbers: np.ndarray, stored: np.ndarray, points: np.ndarray) -> None:
        """Refuse a checkpoint whose runs of these `numbers` are not at the `points`."""
        assert self.checkpoint is not None
        # Another machine may round a quantile differently.
        allowed = 1e-5 * np.ptp(points, axis=0) + 4 * np.finfo(points.dtype).eps * np.abs(points)
        for run, j in np.argwhere(np.abs(points - stored) > allowed)[:1]:
            self.checkpoint.refuse(
                f"its run {numbers[run]} has {self.model.layout.names[j]}={stored[run, j]:.7g}, not "
                f"{points[run, j]:.7g}, so the key, a distribution or the proposal has changed, "
                "as an automatic one does with its threshold"
            )

    def __call__(self, first: int, points: Any, keys: list[Any]) -> Outputs:
        """The outputs at `points` `(runs, d)`, whose numbers begin at `first`."""
        points, done = np.asarray(points), []
        todo = np.arange(len(points))
        if self.stored is not None:
            within = slice(*np.searchsorted(self.stored.numbers, [first, first + len(points)]))
            if len(found := self.stored.numbers[within] - first):
                done.append((found, self.stored.outputs.pick(within)))
                todo = np.setdiff1d(todo, found)
                self.advance(len(found))

        def finished(at: np.ndarray, y: Any) -> None:
            is_first, outputs = self.example is None, self._checked(y, len(at))
            self.lone = Finished(first + at, points[at], outputs) if is_first and len(at) == 1 else None
            if self.checkpoint is not None:
                self.checkpoint.add(Finished(first + at, points[at], outputs))
            done.append((at, outputs))
            self.advance(len(at))

        if self.checkpoint is not None and len(todo):
            self.checkpoint.check_free()
        run = in_turn if self.pool is None else self.pool.run
        run(self._tasks(todo, points, keys, finished), partial(self._explain, first))
        places, pieces = zip(*done, strict=True)
        return joined(pieces).pick(np.argsort(np.concatenate(places)))

    def _tasks(self, todo: np.ndarray, points: np.ndarray, keys: list[Any], finished: Any) -> Iterator[Task]:
        model, runs = self.model, self.model.layout.runs
        size = 1 if model.one_by_one else runs * -(-len(points) // runs // PIECES)
        if model.on_host:
            points, keys = on_host(points, keys)
        for at in (todo[start : start + size] for start in range(0, len(todo), size)):
            where = at[0] if model.one_by_one else at
            own = points[where], [each[where] for each in keys]
            if self.pool is not None or model.one_by_one:  # a worker needs only the user's own function
                call = model.function, model.arguments(*own)
            else:
                call = model, (own[0] if model.on_host else jax.numpy.asarray(own[0]), own[1])
            yield Task(*call, at, own, partial(finished, at))

    def _checked(self, y: Any, runs: int) -> Outputs:
        """A run of another shape is refused at once, and not after all the others."""
        if not isinstance(y, Outputs):
            y = self.model.outputs(y, runs)
        outputs = y.replace(parts=[np.array(part) for part in y.parts])  # a model may reuse its buffer
        if self.example is None:
            self.example = outputs
        smaller, self.example = sorted([self.example, outputs], key=lambda each: each.fullness)
        try:
            smaller.like(self.example)
        except ValueError:
            if self.checkpoint is not None and self.lone is not None:  # either may be the faulty one
                self.checkpoint.add(self.lone._replace(outputs=Outputs.of_run(None)))
            raise
        return outputs

    def _explain(self, first: int, error: BaseException, suspects: list[Task]) -> None:
        numbers = first + np.concatenate([task.runs for task in suspects])
        if is_death(error):
            error.add_note(
                f"A worker died, as from a crash or a lack of memory, in one of the runs {stretches(numbers, 64)}, "
                "counting from 0. Try each of those points of design.x without the executor."
            )
        elif self.model.one_by_one:
            inputs, *seed = self.model.arguments(*suspects[0].points)
            note = f"This is from run {numbers[0]}, counting from 0, whose inputs are {inputs!r}"
            error.add_note(note + (f" and whose seed is {seed[0].tolist()}." if seed else "."))
        else:
            error.add_note(f"This is from the block of runs {stretches(numbers, 5)}, counting from 0.")
        if self.pool is not None and "<" in getattr(self.model.function, "__qualname__", ""):  # a lambda or a local
            error.add_note("A process gets its model by name. For processes, define it at the top level of a module.")
        if self.checkpoint is not None:
            error.add_note(f"The finished runs are kept in {str(self.checkpoint.path)!r}. The same call resumes there.")
        if self.pool is not None or isinstance(error, jax.errors.JAXTypeError):
            self.model.explain(error)
