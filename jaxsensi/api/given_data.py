"""Indices from a table of runs."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsensi.api import faults
from jaxsensi.api.call import Request, call, labelled
from jaxsensi.base.names import Groups, resolve_groups
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.given_data import estimate_table
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.subsets import Subsets, subsets_of
from jaxsensi.estimators.table_shapley import estimate_table_shapley
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Influence
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.grids import SalibOrder
from jaxsensi.intake.labels import check_aligned, output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.runs import by_run
from jaxsensi.intake.structure import Structure, row_structure
from jaxsensi.intake.table import Table
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.spaces.index import Index


class Question(NamedTuple):
    """What a user asks of a table: the arguments of `given_data` that concern `x`."""

    names: Any
    groups: Any
    categorical: Any
    smoother: Smoother | None
    clusters: Any
    mesh: Mesh | None = None
    total: bool = False
    shapley: bool = False


def given_data(
    x: Any,
    y: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    clusters: Any = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    mesh: Mesh | None = None,
) -> Estimate:
    """Estimate the first-order index of each input, or of each group of inputs, from any table of runs.

    Args:
        x: `(n,)`, `(n, d)`, a data frame, or a dict or another pytree of arrays `(n, ...)`. A leaf has one index.
        y: `(n,)`, or `(n, ...)` for a vector, a curve or a point of a metric space per row. A dict or another
            pytree of those gives that structure of results.
        index: what to measure.
        names: one per column of `x`.
        groups: maps a name to columns, given by name or position. There is then one index per group.
        categorical: columns whose values are labels. Strings, booleans and categorical dtypes need no listing.
        smoother: `Window`, `Neighbours`, `Ridge` or `CrossFit`; None picks one for each group.
        clusters: one label per row, `(n,)`, where rows come in groups that are independent only of each other: repeated
            runs, or blocks of a time series. None looks for repeated inputs and for a grid, unless `x` is traced. False
            says that the rows are independent.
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
    question = Question(names, groups, categorical, smoother, clusters, mesh)
    return analyze_table(x, y, question, Request(index, per_output, nan_policy))


def given_data_total(
    x: Any,
    y: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    groups: Mapping[str, Any] | None = None,
    categorical: Any = None,
    smoother: Smoother | None = None,
    clusters: Any = None,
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
    question = Question(names, groups, categorical, smoother, clusters, mesh, total=True)
    return analyze_table(x, y, question, Request(index, per_output, nan_policy))


@unchecked()
@devices.on_any_mesh
def analyze_table(x: Any, y: Any, question: Question, request: Request) -> Any:
    return each_leaf(lambda y, name: _analyze_output(x, y, question, request), y)


def _analyze_output(x: Any, y: Any, question: Question, request: Request) -> Any:
    runs = arrays.as_numbers(y, "y")[None]
    arrays.check_rows(runs.shape[1], 1, "y")
    missing = request.gaps(runs)
    runs = gaps.filled(runs, missing)
    check_aligned(x, y, question.clusters)
    table = Table(x, question.names, question.categorical)
    if table.n != runs.shape[1]:
        raise ValueError(f"x has {table.n} rows and y has {runs.shape[1]}. Give both one row per run, along axis 0.")
    groups = (
        table.leaves
        if question.groups is None
        else resolve_groups(question.groups, table.names, by_position=table.ordered)
    )
    subsets, estimated = _subsets(groups) if question.shapley else (None, groups)
    structure = _structure(table, runs, question, request)
    plan = Plan(estimated, table.categorical, question.smoother, complements=question.total, on_grid=structure.on_grid)

    single = table.single and question.groups is None
    result = _from_design(structure.design, groups, runs, question, request)
    from_design = result is not None
    if not from_design:
        result = _from_rows(table, structure, runs, plan, subsets, question.mesh, single, request)
    if not structure.trusted:
        result = faults.flag(result, Status.DEPENDENT)
    rows = table.n // structure.design.runs if from_design and structure.design else table.n
    result, messages = faults.flag_dropped(result, rows, request.nan_policy)
    names = None if single else tuple(name for name, _ in groups)
    notes = (structure.note,) * bool(structure.note) + (result.notes if from_design else ())
    result = labelled(result, names=names, notes=notes, **output_labels(y, runs.shape[2:], request.per_output))
    result = faults.flag_gaps(result, missing, request.per_output)

    def search() -> dict[str, Any]:
        return {"y": outputs.failed_rows(request.index, runs)[0], **table.faulty_rows(plan.needs_values)}

    if structure.warning:
        warn(structure.warning)
    faults.report([result.index if isinstance(result, Influence) else result], request.nan_policy, search, messages)
    return result


def _subsets(groups: Groups) -> tuple[Subsets, Groups]:
    """The subsets of the groups that Shapley effects need, and the columns of each."""
    columns = [j for _, group in groups for j in group]
    if len(columns) > len(set(columns)):
        raise ValueError(
            "Shapley effects share the output among the groups, so no input may be in two. Keep it in one."
        )
    subsets = subsets_of(len(groups))
    chosen = (list(itertools.compress(groups, members)) for members in subsets.members)
    return subsets, tuple(
        ("+".join(name for name, _ in each), sum((group for _, group in each), ())) for each in chosen
    )


def _structure(table: Table, runs: Any, question: Question, request: Request) -> Structure:
    """A grid is exact only with the default smoother, and only if it is known that no row is dropped."""
    omitting = request.nan_policy == "omit"
    grids = question.smoother is None and not (omitting and is_traced(runs))
    kept = ~outputs.failed_rows(request.index, runs)[0] if omitting and grids else None
    return row_structure(table, question.clusters, grids=grids, totals=question.total or question.shapley, kept=kept)


def _from_design(design: SalibOrder | None, groups: Groups, runs: Any, question: Question, request: Request) -> Any:
    """The design's own estimate, which is far better than a smoother's. It is None if the design cannot answer."""
    wanted = [tuple(sorted(columns)) for _, columns in groups]
    if design is None or question.smoother is not None or request.influence or question.shapley:
        return None
    if not set(wanted) <= set(design.groups):
        return None
    by_design = by_run(runs[0], design.runs)
    sampler = "sobol" if design.quasi_random else "random"
    scheme = Scheme(len(design.groups), design.second_order, by_design.shape[1], sampler)
    result = call(estimate_design, request, by_design, scheme)["total" if question.total else "first"]
    chosen = np.array([design.groups.index(columns) for columns in wanted])
    return jax.tree.map(lambda leaf: leaf[chosen] if leaf.ndim else leaf, result)


def _from_rows(
    table: Table,
    structure: Structure,
    runs: Any,
    plan: Plan,
    subsets: Subsets | None,
    mesh: Mesh | None,
    single: bool,
    request: Request,
) -> Any:
    arrays.check_rows(table.n, plan.least_rows, "y")
    if not plan.traceable and is_traced(table, runs, request, jnp.zeros(())):
        raise TypeError("CrossFit calls a regressor outside JAX, so it cannot be traced. Use js.Ridge() there.")
    mesh = devices.automatic(mesh) or devices.mesh_of(table, runs)
    arguments = table.narrowed(plan.needs_values), structure.labels and structure.labels.narrowed(), plan, subsets
    return call(
        _estimate,
        request,
        runs,
        *arguments,
        mesh=mesh if plan.traceable else None,
        single=single,
        keep_units=request.influence and subsets is None,
        compiled=plan.traceable,
    )


def _estimate(
    index: Index, y: Array, table: Table, labels: Table | None, plan: Plan, subsets: Subsets | None, options: Options
) -> Any:
    columns = table.columns()._replace(clusters=None if labels is None else labels.columns().words[:, 0])
    if subsets is None:
        return estimate_table(index, y, columns, plan, options)
    return estimate_table_shapley(index, y, columns, plan, subsets, options)
