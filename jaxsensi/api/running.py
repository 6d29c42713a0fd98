"""Running a model on the rows of a design."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxsensi.api.model import HOST_ONLY, Calling, Model
from jaxsensi.api.model_faults import FirstBlock, changes_when_traced, fault_of
from jaxsensi.api.piecewise import Piecewise, Usable
from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw, draw_unchecked, noise_keys
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.output_trees import Outputs


class Runner:
    """Gives the `Outputs` `(count * runs, ...)` of `count` rows of a design, from row `start`."""

    def __init__(
        self, function: Callable[..., Any], layout: Layout, laws: Quantiles, key: Array, calling: Calling
    ) -> None:
        self.layout, self.laws, self.key, self.calling, self.mesh = layout, laws, key, calling, calling.mesh
        for name in "executor", "checkpoint":
            if getattr(calling, name) is not None and (self.mesh is not None or is_traced(laws, key, jnp.zeros(()))):
                raise TypeError(f"{name}= works in a direct call only, with no mesh and outside jit, vmap and grad.")
        self.model = Model(function, layout, laws.form, calling)
        self.advance: Callable[[int], Any] = lambda runs: None  # is told of the runs that are done
        in_pieces = self.model.one_by_one or calling.executor is not None or calling.checkpoint is not None
        self.piecewise = Piecewise(self.model, lambda runs: self.advance(runs)) if in_pieces else None
        self.first: FirstBlock | None = None
        self.unread: list[Array] | None = None  # if a list, it gets whether each draw is finite, in place of a check
        self._spread = jax.jit(self._on_mesh, static_argnums=2)

    @property
    def is_pure(self) -> bool:
        """Whether the model runs on the device, and any rows can be run again."""
        return not self.model.on_host and self.piecewise is None and self.laws.traceable

    def resume(self, usable: Usable | None) -> None:
        """Take up the runs of the checkpoint, if there is one."""

        def points_of(numbers: np.ndarray) -> np.ndarray:
            rows = 1 << int(numbers[-1] // self.layout.runs).bit_length()
            return np.asarray(self.design(0, rows)._runs())[numbers]

        if self.piecewise is not None and self.calling.checkpoint is not None:
            self.piecewise.resume(self.calling.checkpoint, points_of, usable)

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

    def _run(self, key: Array, start: Any, count: int) -> Outputs:
        if self.unread is None:
            design = draw(self.layout, self.laws, key, start, count)
        else:
            design, finite = draw_unchecked(self.layout, self.laws, key, start, count)
            self.unread += [] if is_traced(finite) else [finite]
        keys: list[Any] = [noise_keys(key, start, count, self.layout)] if self.calling.stochastic else []
        if self.calling.backend == "numpy" and is_traced(design):
            raise TypeError(f"backend='numpy' works in a direct call only. {HOST_ONLY}")
        if self.model.on_host and not is_traced(design):
            design = jax.tree.map(np.asarray, design.replace(form=None))
        points, began = design._runs(), time.perf_counter()
        if self.first is None and not is_traced(points) and changes_when_traced(self.model, points):
            self.model.traced, self.piecewise = None, self.piecewise or Piecewise(self.model, self.advance)
        if self.piecewise is None or is_traced(points):
            outputs = self.model(points, keys)
        else:
            outputs, began = self.piecewise(start * self.layout.runs, points, keys), -math.inf
        if self.first is None and not is_traced(points, outputs):
            self.first = FirstBlock(points, keys, jax.block_until_ready(outputs), time.perf_counter() - began)
        return outputs

    def fault(self, leaf: int, *, batched: bool) -> str:
        """Why a leaf of the outputs is not that of a model of one row, if it is not. Call it after the last run."""
        return fault_of(self.model, self.first, leaf, batched=batched) or ""
