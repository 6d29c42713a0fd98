"""The Given-Data estimator: the one-step form, with a smoother for the conditional law."""

from collections.abc import Iterable, Mapping
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsensi.entry import arrays, devices, faults
from jaxsensi.entry.table import Table
from jaxsensi.estimators import common
from jaxsensi.groups import Groups, resolve_groups
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.space import Index, Space
from jaxsensi.kernels import screening, sorting, sums
from jaxsensi.kernels.backend import LARGE, sorts_at_once
from jaxsensi.kernels.derivatives import no_derivative, safe
from jaxsensi.pytree import is_traced
from jaxsensi.report.estimate import Estimate
from jaxsensi.smoothers.base import Columns, Fit, Smoother
from jaxsensi.smoothers.cells import Cells
from jaxsensi.smoothers.choice import choose
from jaxsensi.status import Status
from jaxsensi.term import Term

TOLERANCE = 0.005  # a smaller bias sets no status
_RANKS = (
    "This smoother uses only the order of x, so the derivative in x would be 0. Pass smoother=js.Ridge(), or wrap x in "
    "stop_gradient."
)


def given_data(
    x: Any,
    y: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the first-order index of each input, or of each group of inputs, from any i.i.d. table of runs.

    Args:
        x: `(n,)`, `(n, d)`, a dict of columns or a data frame.
        y: `(n,)`, or `(n, ...)` for a vector, a curve or a point of a metric space per row.
        index: what to measure.
        names: one per column of `x`.
        groups: maps a name to columns, given by name or position. There is then one index per group.
        categorical: columns whose values are labels. Strings, booleans and categorical dtypes need no listing.
        smoother: `Window`, `Neighbours`, `Ridge` or `CrossFit`; None picks one for each group.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: for rows with NaN, or infinity where moments are needed: "raise", "omit" or "propagate".
        mesh: split the inputs over these devices. In a direct call, the default is the mesh that `x` is sharded on.

    Returns:
        An `Estimate` whose value is `()` for an `x` of shape `(n,)`, else `(inputs,)`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(10_000, 2))
        >>> js.given_data(x, x[:, 0] + 2 * x[:, 1]).value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    return run(x, y, index, names, groups, categorical, smoother, per_output, nan_policy, mesh=mesh)


def given_data_total(
    x: Any,
    y: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate total indices: 1 minus the index of all the other columns of `x` together.

    Noise, and inputs that are not in `x`, count towards every total. Arguments and shapes are those of `given_data`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4000, 2))
        >>> js.given_data_total(x, x[:, 0] * x[:, 1]).value.round(1)
        Array([1., 1.], dtype=float32)
    """
    return run(x, y, index, names, groups, categorical, smoother, per_output, nan_policy, mesh=mesh, total=True)


@devices.on_any_mesh
def run(
    x: Any,
    y: Any,
    index: Index,
    names: Any,
    groups: Any,
    categorical: Any,
    smoother: Smoother | None,
    per_output: bool,
    nan_policy: str,
    *,
    mesh: Mesh | None = None,
    total: bool = False,
    influence: bool = False,
    plug_in: bool = False,
) -> Any:
    arrays.check_options(index, per_output, nan_policy)
    runs = arrays.as_numbers(y, "y")[None]
    arrays.check_rows(runs.shape[1], 1, "y")
    arrays.check_aligned(x, y)
    table = Table(x, names, categorical)
    if table.n != runs.shape[1]:
        raise ValueError(f"x has {table.n} rows and y has {runs.shape[1]}. Give both one row per run, along axis 0.")
    named = resolve_groups(groups, table.names, by_position=table.ordered)
    if total:
        named = tuple((name, tuple(j for j in range(len(table.names)) if j not in group)) for name, group in named)
    smoothers, batches = choose(named, table.categorical, Cells(plug_in=True) if plug_in else smoother)
    arrays.check_rows(table.n, max(each.least_rows for each in smoothers), "y")
    kernel: Any = _compiled
    mesh = devices.automatic(mesh) or devices.mesh_of(table, runs)
    if not all(each.traceable for each in smoothers):
        if is_traced(table, runs, index, jnp.zeros(())):
            raise TypeError("CrossFit calls a regressor outside JAX, so it cannot be traced. Use js.Ridge() there.")
        kernel, mesh = _kernel, None
    result = arrays.call(
        kernel,
        *arrays.prepare(index, runs, per_output, units=influence),
        table.narrowed(),
        smoothers,
        groups=named,
        batches=batches,
        per_output=bool(per_output),
        omit=nan_policy == "omit",
        influence=influence,
        total=total,
        mesh=mesh,
        single=table.single and groups is None,
    )
    labels = None if table.single and groups is None else tuple(name for name, _ in named)
    result = common.label(result, names=labels, **arrays.output_labels(y, runs.shape[2:], per_output))

    def search() -> dict[str, Any]:
        bad = screening.failed(devices.to_host(runs), index.needs_moments)[0]
        return {"y": bad, **table.faulty_rows(any(each.needs_values for each in smoothers))}

    faults.report([result.index if influence and not total else result], nan_policy, search)
    return result


def _kernel(
    index: Index,
    y: Array,
    table: Table,
    smoothers: tuple[Smoother, ...],
    *,
    groups: Groups,
    batches: tuple[tuple[int, ...], ...],
    per_output: bool,
    omit: bool,
    influence: bool,
    total: bool,
    single: bool,
    mesh: Mesh | None,
) -> Any:
    """Each smoother serves one batch of the groups."""
    y = devices.replicate(jnp.asarray(y), mesh)
    if not any(each.differentiable for each in smoothers):
        table = no_derivative(table, _RANKS)
    words, values, categorical, source = table.columns()
    members: Any = np.array([[j in group for j in range(len(values))] for _, group in groups])
    finite = any(each.needs_values for each in smoothers)
    bad = ~jnp.isfinite(values) if finite else jnp.isnan(values)
    values = jnp.where(bad, 0, values)
    keep, front = common.kept_rows(index, y, omit), None
    if keep is not None:
        keep &= ~(bad & members.any(0)[:, None]).any(0)
        front = sorting.sort((~keep).astype(jnp.uint32)[None]).order
        words, values, keep, y = words[..., front], values[..., front], keep[front], y[:, front]
    failed_groups = (members & table.failed(finite)).any(1) & (not omit)
    columns = Columns(devices.by_column(words, mesh), values, categorical, None if omit else source)
    prepared = [
        each.prepare(columns, members[list(batch)], keep) for each, batch in zip(smoothers, batches, strict=True)
    ]

    # Long columns are sorted a few at a time, as they are needed, unless several outputs or devices share that work.
    late = [each.sorts and y.shape[1] >= LARGE and not per_output and mesh is None for each in smoothers]
    prepared = [
        (shared, own if waits else each.finish(shared, own))
        for each, waits, (shared, own) in zip(smoothers, late, prepared, strict=True)
    ]

    def estimate(y: Array) -> Any:
        space, failed = common.embed(index, y, keep)
        results = []
        for smoother, batch, waits, (shared, own) in zip(smoothers, batches, late, prepared, strict=True):
            one = partial(_one_group, smoother, smoother.space(space), shared, influence, total, front)
            items = own, failed | failed_groups[np.array(batch)]
            if waits:
                some = partial(_finish_and_map, smoother, shared, one)
                results.append(sums.map_in_batches(some, items, sorts_at_once(y.shape[1])))
            else:
                results.append(devices.split(partial(smoother.map, one), items, mesh))
        back = np.argsort(np.concatenate(batches))
        return jax.tree.map(lambda *parts: jnp.concatenate(parts)[back] if len(parts) > 1 else parts[0], *results)

    loop = min(smoothers, key=lambda each: each.traceable).map
    result = common.each_output(estimate, y, per_output, 1, loop)
    return devices.replicate(common.one_count(jax.tree.map(lambda leaf: leaf[0], result) if single else result), mesh)


_compiled = jax.jit(
    _kernel, static_argnames=("groups", "batches", "per_output", "omit", "influence", "total", "single", "mesh")
)


def _finish_and_map(smoother: Smoother, shared: Any, one: Any, items: Any) -> Any:
    own, failed = items
    return smoother.map(one, (smoother.finish(shared, own), failed))


def _one_group(
    smoother: Smoother, space: Space, shared: Any, influence: bool, total: bool, front: Any, item: Any
) -> Any:
    own, failed = item
    fit: Fit = smoother.fit(shared, own, space)
    n = sums.count(len(fit.unexplained.rows), space.keep).astype(fit.unexplained.rows.dtype)
    unexplained, view, plug_in = fit.unexplained, fit.view, smoother.plug_in
    if influence and view:
        unexplained, view = unexplained._replace(rows=sorting.unsort(unexplained.rows, view.order)), None
    spread = (view or space).total()
    if not plug_in:
        # No row is its own neighbour, so leave out of both means what a row adds by meeting itself.
        spread = jax.tree.map(lambda part: part * n / safe(n - 1), spread)
        unexplained, spread = (each._replace(value=each.value - space.self_distance) for each in (unexplained, spread))
    term = common.judge(
        common.index_term(view or space, unexplained, spread), space.varies, failed, smoother.least_rows
    )
    bias, floor = (jax.lax.stop_gradient(part / safe(spread.value)) for part in (fit.bias, fit.floor))
    biased = bias > jnp.maximum(term.stderr / 2, TOLERANCE)
    # A bias too small for a status can still exceed the sampling error, as can the resolution of n rows.
    limits = term.floor, floor, jnp.minimum(bias, TOLERANCE) / 2, 0 if plug_in else 0.5 / safe(n)
    term = term.replace(floor=reduce(jnp.maximum, limits))
    term = term.flag(biased, Status.UPPER_BOUND if total else Status.LOWER_BOUND)
    if total:
        term = term.map_parts(jnp.negative).replace(value=1 - term.value)
    if not influence:
        return term.estimate()

    def restore(term: Term) -> Term:
        return term if front is None else term.replace(rows=sorting.unsort(term.rows, front))

    terms = term if total else common.with_moments(space, unexplained, spread, term)
    return jax.tree.map(restore, terms, is_leaf=common.is_result)
