"""From a model to its indices, in one call."""

import os
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxsensi.api.study import analyze_model
from jaxsensi.designs.planning import Inputs, rows_or_runs
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.intake import devices
from jaxsensi.intake.request import Request
from jaxsensi.running.checkpoint import sampler_of
from jaxsensi.running.model import ModelOptions
from jaxsensi.running.stopping import Budget
from jaxsensi.spaces.index import Index


@devices.on_any_mesh
def analyze(
    model: Callable[..., Any],
    inputs: Inputs,
    index: Index = DEFAULT,
    *,
    n: int | None = None,
    runs: int | None = None,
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
    surrogate: Any = None,
    width: float | None = None,
    vectorized: bool = True,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    gradients: bool = False,
    proposal: Inputs | str | None = None,
) -> Any:
    """Draw a design, run a model on it, and estimate first-order, total and perhaps second-order indices.

    Args:
        model: maps a block of runs, shaped as a `Design`'s `x`, to `(runs,)` or `(runs, ...)`, or to a pytree of those.
            It is traced on a tiny block; one that JAX cannot trace gets NumPy float64 arrays.
        inputs, n, key, sampler, groups, second_order: as in `sample`.
        runs: in place of `n`, draw this many plain runs, and analyse them as `from_runs` does. It suits costly models.
        gradients: with `runs`, differentiate the model, so that the surrogate learns from far fewer runs.
        index, per_output, nan_policy: as in `analyze_design`.
        stochastic: call `model(x, keys)`, with one key per row of `x`. A NumPy model gets two uint32 for each.
        batch_size: draw, run and summarise this many of the n rows at a time, with an `Accumulator`.
        progress: show a bar that counts the runs, and one for the steps of a surrogate. It needs the `progress` extra.
        mesh: split the model's runs over these devices.
        backend: "numpy" never traces the model, and calls it with NumPy float64 arrays, exactly once for each batch.
            With "auto", the model may be run again on a few rows, to check it.
        surrogate: cut the error with a cheap stand-in for the model, at no further run. True learns one from the runs,
            as does a `js.CrossFit` with its regressor. A function is your own, and is called as the model is, without
            keys. A poor one costs no validity. With it or with `width`, the default sampler is "replicated".
        width: double the rows until every 95% interval is at most this wide and can be trusted. `n` or `runs` is then
            the most, and the result's `n` says how many it took.
        vectorized: False for a model of one run. JAX maps it with `vmap` if it can. If not, it is called once a run,
            with Python numbers and NumPy arrays, and may return None or NaN for a run that failed.
        executor: a `concurrent.futures.Executor`, or a Dask client, on which to run the model. It is then never traced.
        checkpoint: a file that keeps each finished run. The same call resumes from it, and a larger one reuses it.
        proposal: other laws to draw from, as in `sample`. "auto" finds them for the rare side of a threshold,
            `js.CramerVonMises(js.Atoms([h]))`, with a few thousand more runs. The result then has a `probability`.

    Returns:
        `Indices`, or for a model that returns a pytree, that structure of `Indices`.

    Example:
        >>> inputs = {"load": js.Normal(10, 2), "width": js.Uniform(1, 3)}
        >>> indices = js.analyze(lambda x: x["load"] / x["width"], inputs, n=4096, key=jax.random.key(0))
        >>> indices.total.names, indices.total.value.round(1)
        (('load', 'width'), Array([0.3, 0.7], dtype=float32))
    """
    n, plain = rows_or_runs(n, runs)
    budget = Budget(n, batch_size, width, surrogate, progress, plain)
    design = {
        "sampler": budget.sampler(sampler_of(checkpoint) if sampler is None else sampler),
        "groups": groups,
        "second_order": second_order,
        "proposal": proposal,
    }
    request = Request(index, per_output, nan_policy)
    options = ModelOptions(bool(stochastic), vectorized, backend, mesh, executor, checkpoint, gradients)
    return analyze_model(model, inputs, key, design, request, budget, options)
