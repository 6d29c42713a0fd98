"""Shapley effects, from a model or from a table."""

import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from jax import Array
from jax.sharding import Mesh

from jaxsensi.api.study import analyze_model
from jaxsensi.api.table import TableOptions, analyze_table
from jaxsensi.designs.planning import Inputs, rows_or_runs
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.estimate import Estimate
from jaxsensi.intake import devices
from jaxsensi.intake.request import Request
from jaxsensi.running.checkpoint import sampler_of
from jaxsensi.running.model import ModelOptions
from jaxsensi.running.stopping import Budget
from jaxsensi.smoothers.base import Smoother
from jaxsensi.spaces.index import Index


@devices.on_any_mesh
def shapley(
    model: Callable[..., Any],
    inputs: Inputs,
    index: Index = DEFAULT,
    *,
    n: int | None = None,
    runs: int | None = None,
    key: Array,
    sampler: str | None = None,
    groups: Mapping[Any, Any] | None = None,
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
    """Share the output among its inputs, independent or `Correlated`, so that the shares sum to 1.

    An input's effect is the mean rise in the index when it joins the inputs before it, over all their orders. A row
    takes 2**g runs for up to 4 inputs or groups, and g + 1 for more. The arguments are those of `analyze`, but `groups`
    must hold each input once, and the default sampler is "replicated".

    Returns:
        An `Estimate` whose value is `(inputs,)`, and then the output's axes with `per_output`. For a model that
        returns a pytree, it is that structure of them.

    Example:
        >>> inputs = js.Correlated([js.Normal(0, 1)] * 2, [[1, 0.8], [0.8, 1]])
        >>> js.shapley(lambda x: x[:, 0], inputs, n=4096, key=jax.random.key(0)).value.round(2)
        Array([0.68, 0.32], dtype=float32)
    """
    n, plain = rows_or_runs(n, runs)
    sampler = sampler_of(checkpoint) if sampler is None else sampler
    design = {"sampler": sampler, "groups": groups, "second_order": False, "shapley": True, "proposal": proposal}
    request, budget = Request(index, per_output, nan_policy), Budget(n, batch_size, width, surrogate, progress, plain)
    options = ModelOptions(False, vectorized, backend, mesh, executor, checkpoint, gradients)
    return analyze_model(model, inputs, key, design, request, budget, options)


def given_data_shapley(
    x: Any,
    y: Any,
    index: Index = DEFAULT,
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    clusters: Any = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
    progress: bool = False,
    weights: Any = None,
) -> Estimate:
    """Estimate Shapley effects from any table of runs. Arguments and shapes are those of `given_data`.
    `progress` shows a bar that counts the fits, in a direct call with no mesh. It needs the `progress` extra.

    The effects sum to the index of all the inputs together, so noise and inputs that are not in `x` get no share. Up
    to 7 inputs or groups, every subset of them is estimated. Up to the limit of 40, a fixed sample of subsets is, and
    the interval includes its error.

    Example:
        >>> a, b = np.random.default_rng(0).normal(size=(2, 4000))
        >>> js.given_data_shapley(np.c_[a, 0.8 * a + 0.6 * b], a).value.round(1)
        Array([0.7, 0.3], dtype=float32)
    """
    options = TableOptions(
        names, groups, categorical, smoother, clusters, mesh, shapley=True, progress=progress, weights=weights
    )
    return analyze_table(x, y, options, Request(index, per_output, nan_policy))
