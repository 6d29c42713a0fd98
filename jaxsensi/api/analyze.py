"""From a model to its indices, in one call."""

import contextlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsensi.api.accumulator import MAX_BATCH, Accumulator, State
from jaxsensi.api.analyze_design import analyze_runs
from jaxsensi.api.call import Request
from jaxsensi.api.running import Runner
from jaxsensi.api.sample import Inputs, check_fits, plan_design
from jaxsensi.base.extras import require
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked, with_current_flags
from jaxsensi.designs.sequences import typed_key
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Indices
from jaxsensi.intake import devices
from jaxsensi.intake.runs import by_run
from jaxsensi.spaces.index import Index


@devices.on_any_mesh
def analyze(
    model: Callable[..., Any],
    inputs: Inputs,
    index: Index = Sobol(),
    *,
    n: int,
    key: Array,
    sampler: str | None = None,
    groups: Mapping[Any, Any] | None = None,
    second_order: bool = False,
    stochastic: bool = False,
    batch_size: int | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    progress: bool = False,
    mesh: Mesh | None = None,
    backend: str = "auto",
) -> Indices:
    """Draw a design, run a model on it, and estimate first-order, total and perhaps second-order indices.

    Args:
        model: maps a block `(rows, d)`, or a dict of `(rows,)` arrays if `inputs` is a dict, to `(rows,)` or
            `(rows, ...)`. It is traced once on a tiny block; one that JAX cannot trace gets NumPy float64 arrays.
        inputs, n, key, sampler, groups, second_order: as in `sample`.
        index, per_output, nan_policy: as in `analyze_design`.
        stochastic: call `model(x, keys)`, with one key per row of `x`. A NumPy model gets `(rows, 2)` seeds.
        batch_size: draw, run and summarise this many of the n rows at a time, with an `Accumulator`.
        progress: show a progress bar, in a direct call. It needs the `progress` extra.
        mesh: split the model's runs over these devices.
        backend: "numpy" never traces the model, and calls it with NumPy float64 arrays, exactly once for each batch.
            With "auto", a cheap model may be run again on a few rows, to check it.

    Example:
        >>> inputs = {"load": js.Normal(10, 2), "width": js.Uniform(1, 3)}
        >>> indices = js.analyze(lambda x: x["load"] / x["width"], inputs, n=4096, key=jax.random.key(0))
        >>> indices.total.names, indices.total.value.round(1)
        (('load', 'width'), Array([0.3, 0.7], dtype=float32))
    """
    model = with_current_flags(model)
    with unchecked():
        request = Request(index, per_output, nan_policy)
        layout, laws = plan_design(inputs, n=n, sampler=sampler, groups=groups, second_order=second_order)
        if batch_size is not None and (
            not isinstance(batch_size, int | np.integer) or not 16 <= batch_size <= MAX_BATCH
        ):
            raise ValueError(f"batch_size must be a number of rows from 16 to 2**24, or None; got {batch_size!r}.")
        n, size = int(n), int(min(batch_size or n, n))
        mesh = devices.automatic(mesh)
        check_fits(layout, size // (1 if mesh is None else len(mesh.devices.flat) // len(mesh.local_devices)))
        run = Runner(model, layout, laws, typed_key(key), bool(stochastic), mesh, backend)
        bar = require("tqdm.auto", "progress").tqdm(total=n, unit="row", unit_scale=True) if progress else None
        with contextlib.nullcontext() if bar is None else bar:
            advance = (lambda rows: None) if bar is None else bar.update
            if size == n:
                y = run(0, n)
                advance(n)
                runs = by_run(y, layout.runs)
                return analyze_runs(layout, runs, request, misfit=run.fault(batched=False))
            accumulator = Accumulator(index, per_output=per_output, nan_policy=nan_policy).replace(layout=layout, n=n)
            state = _stream(accumulator, run, n, size, advance)
            fault = run.fault(batched=True)
            return accumulator._finish(state.replace(mismatched=jnp.asarray(bool(fault))), fault)


def _stream(accumulator: Accumulator, run: Runner, n: int, size: int, advance: Callable[[int], Any]) -> State:
    y = run(0, size)
    state = accumulator.update(accumulator.init(y), y, start=0)
    advance(size)
    done = size
    if is_traced(state):  # a loop would be unrolled, and its batches all kept for the backward pass

        @jax.checkpoint
        def step(state: State, start: Array) -> tuple[State, None]:
            return accumulator.update(state, run(start, size), start=start), None

        done = n - n % size
        state = jax.lax.scan(step, state, jnp.arange(size, done, size, dtype=jnp.int32))[0]
        advance(done - size)
    for start in range(done, n, size):
        # Waiting for each batch keeps them from piling up in memory.
        state = jax.block_until_ready(accumulator.update(state, run(start, min(size, n - start)), start=start))
        advance(min(size, n - start))
    return state
