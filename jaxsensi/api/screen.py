"""Bounds on every total Sobol' index, from a model's gradients."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.api.ending import conclude
from jaxsensi.base import trees
from jaxsensi.base.pytree import is_readable
from jaxsensi.base.settings import unchecked, with_current_flags
from jaxsensi.base.warning import for_each_output, some
from jaxsensi.checks import jumps
from jaxsensi.checks.base import Data, Finding
from jaxsensi.checks.suites import check_data, check_model
from jaxsensi.designs.inputs import is_namedtuple_of_laws
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.planning import Inputs, plan_design
from jaxsensi.designs.sequences import typed_key
from jaxsensi.designs.tabulated import Tabulated, tabulate
from jaxsensi.estimators import bounds
from jaxsensi.estimators.moments import attached
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.decisions import Kind
from jaxsensi.inference.estimate import Bounds
from jaxsensi.inference.status import Status
from jaxsensi.intake import devices
from jaxsensi.intake.labels import output_labels
from jaxsensi.intake.request import Request
from jaxsensi.running.gradients import check_differentiable, differentiate
from jaxsensi.running.model import ModelOptions, takes_fields
from jaxsensi.running.runner import Runner

CELLS = 128  # of each input's table of quantiles, which gives its Stein kernel to about 0.1%
MOST_NUMBERS = 2**24  # of the gradients of one batch
FAILED = (
    "Some runs failed and were left out. Unless they failed at random, the bounds do not hold for the others. Narrow "
    "the inputs to where the model works."
)


@unchecked()
@devices.on_any_mesh
def screen(
    model: Callable[..., Any],
    inputs: Inputs,
    *,
    runs: int = 64,
    key: Array,
    groups: Mapping[Any, Any] | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    vectorized: bool = True,
) -> Any:
    """Bound each total Sobol' index from both sides, with the model's gradients alone. It suits very many inputs.

    An input whose upper bound is small can be fixed, and one whose lower bound is large matters. Both bounds are exact
    for a linear model. The model is also run at 56 or more points between the runs, to look for jumps.

    Args:
        model: as in `analyze`, written with `jax.numpy`.
        inputs: as in `sample`. They must be independent and continuous.
        runs: how many gradients to take, 16 or more.
        key, groups, per_output, nan_policy, vectorized: as in `analyze`.

    Returns:
        A result whose `lower` and `upper` are `Estimate`s, with one value per input or group, and then the output's
        axes with `per_output`. For a model that returns a pytree, it is that structure of them.

    Example:
        >>> bounds = js.screen(lambda x: x.sum(axis=1), [js.Normal(0, 1), js.Normal(0, 2)], key=jax.random.key(0))
        >>> low, high = bounds.upper.interval()
        >>> bool(low[1] < 0.8 < high[1])
        True
    """
    request, options = Request(Sobol(), per_output, nan_policy), ModelOptions(vectorized=vectorized)
    model = with_current_flags(model)
    fields = is_namedtuple_of_laws(inputs) and takes_fields(model, inputs, options)
    layout, laws = plan_design(
        inputs, n=runs, sampler=None, groups=groups, second_order=False, keep_fields=fields, plain=True
    )
    if layout.dependent:
        raise ValueError("The bounds hold only for independent inputs. For js.Correlated, use js.analyze(runs=...).")
    table = tabulate(laws, CELLS)
    discrete = _check_continuous(table, layout)
    run = Runner(model, layout.of_plain_runs(), laws, typed_key(key), options)
    check_differentiable(run.model)

    numbers = len(layout.names) * sum(each.size // layout.of_plain_runs().block for each in run.model.traced.out_avals)
    size = max(MOST_NUMBERS // numbers // 16, 1) * 16
    kernels, variance = _kernels(table)
    first, sums = None, None
    for start in range(0, runs, size):
        count = min(size, runs - start)
        x, outputs, gradients = run.differentiated(start, count)
        y, at_runs = [_flat(part) for part in outputs.parts], _at_runs(table, kernels, x)
        first = first or (x, outputs, gradients, [bounds.scale_of(each, request.per_output) for each in y])
        own = [
            bounds.sums_of(*each[:2], at_runs, variance, each[2]) for each in zip(y, gradients, first[3], strict=True)
        ]
        sums = own if sums is None else jax.tree.map(jnp.add, sums, own)
    assert first is not None and sums is not None
    x, outputs, gradients, scales = first
    members = [np.array(columns, np.int32) for _, columns in layout.groups]
    places = np.concatenate(members), np.repeat(np.arange(len(members), dtype=np.int32), list(map(len, members)))

    def of_leaf(leaf: int) -> Any:
        part, y = outputs.parts[leaf], _flat(outputs.parts[leaf])
        shape = part.shape[1:] if request.per_output else ()
        sizes = len(members), part.shape[1:], bool(shape)
        found = attached(bounds.estimate_bounds(sums[leaf], scales[leaf], *places, *sizes, nan_policy == "omit"))
        found["upper"] = found["upper"].replace(kind=np.int32(Kind.TOTAL))

        def on_paths(points: Array) -> tuple[Array, Array]:
            values, slopes = differentiate(run.model, points)
            return _flat(values.parts[leaf]), slopes[leaf]

        def search() -> dict[str, Any]:
            return {"The model's output or its gradient": ~np.asarray(bounds.usable(y, gradients[leaf]))}

        jump, data = jumps.check(on_paths, x, y, gradients[leaf], bool(shape)), Data(part[None], request)
        findings = [discrete, jump._replace(where=jump.where.reshape(shape)), *check_data(data)]
        if nan_policy == "omit":  # τ is that of the whole law, and not of the part where the model works
            findings.append(Finding(Status.BIASED, FAILED, where=sums[leaf].failed.sum() > 0))
        findings += check_model(run.first_runs(leaf, batched=False))
        labels = output_labels(outputs.axes[leaf], part.shape[1:], request.per_output)
        labels["names"] = tuple(name for name, _ in layout.groups)
        return conclude(Bounds(**found), data, labels, runs, None, findings, search).raise_or_warn()

    return trees.unflatten(outputs.structure, for_each_output(of_leaf, outputs.names, range(len(outputs.parts))))


def _check_continuous(table: Tabulated, layout: Layout) -> Finding | None:
    if not is_readable(table):
        return Finding(
            Status.NOT_SMOOTH, where=((table.atoms > 0.05) & (table.values[:, 0] < table.values[:, -1])).any()
        )
    varies = np.asarray(table.values[:, 0] < table.values[:, -1])
    if names := [layout.names[j] for j in np.flatnonzero((np.asarray(table.atoms) > 0.05) & varies)]:
        raise ValueError(
            f"The inputs {some(names)} are discrete, so gradients do not show their effect. Fix them, or use "
            "js.analyze(..., runs=..., gradients=True)."
        )
    return None


def _flat(part: Any) -> Array:
    return jnp.asarray(part, float).reshape(len(part), -1)


@jax.jit
def _kernels(table: Tabulated) -> tuple[Array, Array]:
    """τ and κ `(2, d, cells)`, and each input's variance."""
    kernel, variance = table.stein_kernel()
    return jnp.stack([kernel, table.curvature_kernel()]), variance


@jax.jit
def _at_runs(table: Tabulated, kernels: Array, x: Array) -> Array:
    return jnp.take_along_axis(kernels, table.cells(x)[None], 2)
