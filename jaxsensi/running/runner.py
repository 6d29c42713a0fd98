"""Running a model on the rows of a design."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxsensi.base import tracing
from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.checks.base import FirstRuns
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw, draw_unchecked, noise_keys
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.running.checkpoint import Checkpoint, Finished
from jaxsensi.running.gradients import differentiate
from jaxsensi.running.model import HOST_ONLY, Model, ModelOptions
from jaxsensi.running.piecewise import Piecewise, Usable


class Runner:
    """Gives the `Outputs` `(count * runs, ...)` of `count` rows of a design, from row `start`."""

    def __init__(
        self, function: Callable[..., Any], layout: Layout, laws: Quantiles, key: Array, options: ModelOptions
    ) -> None:
        self.layout, self.laws, self.key, self.options, self.mesh = layout, laws, key, options, options.mesh
        for name in "executor", "checkpoint":
            if getattr(options, name) is not None and (self.mesh is not None or is_traced(laws, key, jnp.zeros(()))):
                raise TypeError(f"{name}= works in a direct call only, with no mesh and outside jit, vmap and grad.")
        path = options.checkpoint
        self.checkpoint = None if path is None else Checkpoint(path, layout, laws.form, options.stochastic)
        self.model = Model(function, layout, laws.form, options)
        self.advance: Callable[[int], Any] = lambda runs: None  # is told of the runs that are done
        in_pieces = self.model.one_by_one or options.executor is not None or options.checkpoint is not None
        self.piecewise = Piecewise(self.model, lambda runs: self.advance(runs), self.checkpoint) if in_pieces else None
        self.first: tuple[Any, list[Any], Outputs] | None = None  # the points, keys and outputs of the first block
        self.unread: dict[int, Array] | None = None  # if a dict, it gets whether each draw is finite, by its start
        self.stored: Finished | None = None  # the runs that the checkpoint had
        self.searched = 0  # the runs that the search for a proposal has made
        self._spread = jax.jit(self._on_mesh, static_argnums=2)

    @property
    def is_pure(self) -> bool:
        """Whether the model runs on the device, so that the host need not wait for it."""
        return not self.model.on_host and self.piecewise is None and self.laws.traceable

    @contextlib.contextmanager
    def resumed(self, usable: Usable | None) -> Iterator[None]:
        """Hold the checkpoint, if there is one, and take up its runs."""
        with self.checkpoint.opened() if self.checkpoint else contextlib.nullcontext() as stored:
            if self.piecewise is not None and stored is not None:
                self.stored = stored
                self.piecewise.resume(stored, usable)
            if not self.layout.weighted or self.laws.proposal is not None:
                self._check_design()
            yield

    def _check_stored(self, first: int, points: Any) -> None:
        """Refuse a checkpoint that has other points than these, whose numbers begin at `first`."""
        if self.piecewise is not None and self.stored is not None:
            within = slice(*np.searchsorted(self.stored.numbers, [first, first + len(points)]))
            if len(numbers := self.stored.numbers[within]):
                self.piecewise.check_points(numbers, self.stored.points[within], np.asarray(points)[numbers - first])

    def _check_design(self) -> None:
        if self.stored is not None and self.stored.numbers[-1] >= self.searched:
            rows = 1 << int((self.stored.numbers[-1] - self.searched) // self.layout.runs).bit_length()
            self._check_stored(self.searched, self.design(0, rows)._runs())

    def search(self, points: Array) -> Outputs:
        """Run the model at some `points` `(runs, d)` that are no part of the design. They are numbered before it."""
        key, first = jax.random.fold_in(self.key, 3), self.searched
        plain = self.layout.of_plain_runs()
        keys = [noise_keys(key, first, len(points), plain)] if self.options.stochastic else []
        self._check_stored(first, points)
        outputs = self._evaluate(first, points, keys)
        if self.piecewise is None:
            self.advance(len(points))
        self.searched += len(points)
        return outputs

    def propose(self, proposal: Any) -> None:
        """Draw the design from the `Proposal` that the search has found."""
        self.laws = self.laws.replace(proposal=proposal)
        self._check_design()

    def __call__(self, start: Any, count: int) -> Outputs:
        if self.mesh is None:
            outputs = self._run(self.key, start, count)
        elif count % self.mesh.size:
            raise ValueError(f"n and batch_size must be multiples of the mesh's {self.mesh.size} devices; got {count}.")
        else:
            outputs = self._spread(jax.random.key_data(self.key), start, count)
        if self.piecewise is None and not is_traced(start):
            self.advance(count * self.layout.runs)
        return outputs

    def _on_mesh(self, key_data: Array, start: Any, count: int) -> Outputs:
        axes, share = self.mesh.axis_names, count // self.mesh.size

        def local(key_data: Array, start: Array) -> Outputs:
            key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(self.key))
            return self._run(key, start + share * jax.lax.axis_index(axes), share)

        whole, split = PartitionSpec(), PartitionSpec(axes)
        return jax.shard_map(local, mesh=self.mesh, in_specs=whole, out_specs=split, check_vma=False)(key_data, start)

    def design(self, start: Any, count: int) -> Design:
        """The points of some rows."""
        return draw_unchecked(self.layout, self.laws, self.key, start, count)[0]

    def differentiated(self, start: int, count: int) -> tuple[Array, Outputs, list[Array]]:
        """The points of some plain runs, their outputs, and their gradients as `differentiate` gives them."""
        points = draw(self.layout, self.laws, self.key, start, count).a
        keys: list[Any] = [noise_keys(self.key, start, count, self.layout)] if self.options.stochastic else []
        outputs, gradients = differentiate(self.model, points, keys)
        if self.first is None and not is_traced(points, outputs):
            self.first = points, keys, outputs
        return points, outputs, gradients

    def _run(self, key: Array, start: Any, count: int) -> Outputs:
        if self.unread is None:
            design = draw(self.layout, self.laws, key, start, count)
        else:
            design, finite = draw_unchecked(self.layout, self.laws, key, start, count)
            self.unread |= {} if is_traced(finite) else {start: finite}
        keys: list[Any] = [noise_keys(key, start, count, self.layout)] if self.options.stochastic else []
        if self.options.backend == "numpy" and is_traced(design):
            raise TypeError(f"backend='numpy' works in a direct call only. {HOST_ONLY}")
        if self.model.on_host and not is_traced(design):
            design = jax.tree.map(np.asarray, design.replace(form=None))
        points = design._runs()
        outputs = self._evaluate(self.searched + start * self.layout.runs, points, keys)
        if self.first is None and not is_traced(points, outputs):
            self.first = points, keys, outputs
        return outputs

    def _evaluate(self, first: Any, points: Any, keys: list[Any]) -> Outputs:
        if self.first is None and not is_traced(points) and self.model.changes_when_traced(points):
            self.model.traced, self.piecewise = None, self.piecewise or Piecewise(self.model, self.advance)
        if self.piecewise is None or is_traced(points):
            return self.model(points, keys)
        return self.piecewise(first, points, keys)

    def first_runs(self, leaf: int, *, batched: bool) -> FirstRuns:
        """What the checks of a model need. Call it after the last run, as they may run a few rows again."""
        model, form = self.model, self.laws.form
        first = FirstRuns(
            self.layout,
            points=None,
            y=None,
            traced=model.traced,
            trace=model.trace,
            call=lambda x: model(x).parts[leaf],
            rerun=None,
            vectorized=self.options.vectorized,
            batched=batched,
            has_integers=form is not None and form.has_integers,
            largest_integer=max(form.largest_integers.values(), default=0.0) if form else 0.0,
            stochastic=self.options.stochastic,
            gave_jax=model.gave_jax,
        )
        if self.first is None or not is_readable(self.first):
            return first
        points, keys, outputs = self.first

        def rerun(numbers: np.ndarray) -> np.ndarray:
            arguments = np.asarray(points)[numbers], [each[numbers] for each in keys]
            return np.asarray((model(*arguments).parts if model.on_host else model.replay(*arguments))[leaf], float)

        # The user's arguments and the model's trace decide this, so the same call always makes the same checks.
        if model.on_host:
            allowed = self.options.backend == "auto" and self.options.executor is None and self.checkpoint is None
        else:
            allowed = not tracing.calls_out(model.traced)
        y = np.asarray(outputs.parts[leaf])
        return first._replace(points=np.asarray(points), y=y, rerun=rerun if allowed else None)
