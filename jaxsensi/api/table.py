"""What the Given-Data functions share: from a table to its outcome."""

import contextlib
import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsensi.api.call import call
from jaxsensi.api.ending import Outcome, conclude
from jaxsensi.base import blas
from jaxsensi.base.extras import require
from jaxsensi.base.names import Groups, resolve_groups
from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.checks.base import Data, Finding
from jaxsensi.checks.grids import SalibOrder, noise_of_single_runs
from jaxsensi.checks.independence import kind_of_totals
from jaxsensi.checks.row_structure import Structure, host_columns, row_structure
from jaxsensi.checks.suites import check_data
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.given_data import estimate_table, with_mean
from jaxsensi.estimators.moments import attached
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.pairwise import estimate_pairwise
from jaxsensi.estimators.subsets import Subsets, subsets_of
from jaxsensi.estimators.table_importance import estimate_importance
from jaxsensi.estimators.table_shapley import estimate_table_shapley
from jaxsensi.estimators.table_steps import estimate_in_steps
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.decisions import Kind
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import pick_inputs
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.chains import stack_chains
from jaxsensi.intake.labels import check_aligned, output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.intake.table import Table
from jaxsensi.intake.weights import as_row_weights, without_unweighted
from jaxsensi.kernels.sizes import MOST_SHARED, shared_size
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.window import Window
from jaxsensi.spaces.index import Index


class TableOptions(NamedTuple):
    """What a user asks of a table: the arguments of `given_data` that concern `x`."""

    names: Any
    groups: Any
    categorical: Any
    smoother: Smoother | None
    clusters: Any
    mesh: Mesh | None = None
    total: bool = False
    shapley: bool = False
    importance: bool = False
    progress: bool = False
    weights: Any = None


@unchecked()
@devices.on_any_mesh
def analyze_table(x: Any, y: Any, options: TableOptions, request: Request) -> Any:
    x, y, clusters, weights = stack_chains(x, y, options.clusters, options.weights)
    options = options._replace(clusters=clusters, weights=weights)
    return each_leaf(lambda y, name: table_outcome(x, y, options, request).raise_or_warn(), y)


def table_outcome(x: Any, y: Any, options: TableOptions, request: Request) -> Outcome:
    runs = arrays.as_outputs(y, "y")[None]
    arrays.check_rows(runs.shape[1], 1, "y")
    request = request.for_outputs(runs, y)
    missing = request.gaps(runs)
    runs = gaps.filled(runs, missing)
    check_aligned(x, y, options.clusters, options.weights)
    table = Table(x, options.names, options.categorical)
    if table.n != runs.shape[1]:
        raise ValueError(f"x has {table.n} rows and y has {runs.shape[1]}. Give both one row per run, along axis 0.")
    weights, faulty = as_row_weights(options.weights, (table.n,), omit=request.nan_policy == "omit")
    options, runs = options._replace(weights=weights), without_unweighted(runs, weights)
    groups = (
        table.leaves
        if options.groups is None
        else resolve_groups(options.groups, table.names, by_position=table.ordered)
    )
    subsets, estimated = _subsets(groups) if options.shapley else (None, groups)
    structure = _structure(table, runs, options, request)
    plan = Plan(
        estimated,
        table.categorical,
        options.smoother,
        table.n,
        complements=options.total,
        on_grid=structure.on_grid,
        even=structure.even,
        importance=options.importance,
        pairwise=request.pairwise,
    )

    single = table.single and options.groups is None
    result = _from_design(structure.design, groups, runs, options, request)
    from_design = result is not None
    if not from_design:
        result = _from_rows(table, structure, runs, plan, subsets, options, single, request)
    rows = table.n // structure.design.runs if from_design and structure.design else table.n
    data = Data(runs, request, table, weights=weights)
    findings: list[Any] = [*structure.findings, *check_data(data), Finding(Status.NOT_FINITE, where=faulty)]
    if structure.on_grid and structure.labels and not any(each.status for each in structure.findings):
        findings.append(noise_of_single_runs(structure.labels.blocks[0][:, 0], host_columns(table), runs[0]))
    labels = output_labels(y, runs.shape[2:], request.per_output) | {"names": None if single else tuple(dict(groups))}
    if options.total or options.importance:  # an importance is the total index of a fit that has no noise
        labels["kind"] = np.int32(Kind.TOTAL) if from_design else kind_of_totals(table, structure.labels, weights)
    elif not (from_design or structure.on_grid):
        labels["kind"] = np.int32(Kind.OF_A_TABLE)

    def search() -> dict[str, Any]:
        return {"y": outputs.failed_rows(request.index, runs)[0], **table.faulty_rows(plan.needs_values)}

    return conclude(result, data, labels, rows, missing, findings, search)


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


def _structure(table: Table, runs: Any, options: TableOptions, request: Request) -> Structure:
    """A grid is exact only if it is known that no row is dropped. The index of the empirical law assumes nothing."""
    if isinstance(options.smoother, Smoother) and options.smoother.plug_in:
        return Structure()
    kept = None
    if request.nan_policy == "omit":
        kept = np.zeros(table.n, bool) if is_traced(runs) else ~outputs.failed_rows(request.index, runs)[0]
    totals = options.total or options.shapley or options.importance
    return row_structure(table, options.clusters, default=options.smoother is None, totals=totals, kept=kept)


def _from_design(design: SalibOrder | None, groups: Groups, runs: Any, options: TableOptions, request: Request) -> Any:
    """The design's own estimate, which is far better than a smoother's. It is None if the design cannot answer."""
    wanted = [tuple(sorted(columns)) for _, columns in groups]
    if design is None or options.smoother is not None or request.influence or options.shapley or options.importance:
        return None
    if options.weights is not None or not set(wanted) <= set(design.groups):
        return None
    by_design = by_run(runs[0], design.runs)
    sampler = "sobol" if design.quasi_random else "random"
    scheme = Scheme(len(design.groups), design.second_order, by_design.shape[1], sampler)
    result = attached(call(estimate_design, request, by_design, scheme))["total" if options.total else "first"]
    chosen = np.array([design.groups.index(columns) for columns in wanted])
    return pick_inputs(result, chosen)


def _from_rows(
    table: Table,
    structure: Structure,
    runs: Any,
    plan: Plan,
    subsets: Subsets | None,
    options: TableOptions,
    single: bool,
    request: Request,
) -> Any:
    arrays.check_rows(table.n, plan.least_rows, "y")
    if not plan.traceable and is_traced(table, runs, request, options.weights, jnp.zeros(())):
        raise TypeError("CrossFit calls a regressor outside JAX, so it cannot be traced. Use js.Ridge() there.")
    if options.mesh is not None and not plan.traceable:
        warn("CrossFit runs on the host, so mesh= has no effect. Leave it out, or use js.Ridge().")
    mesh = (devices.automatic(options.mesh) or devices.mesh_of(table, runs)) if plan.traceable else None
    direct = mesh is None and is_readable(table, runs, request, structure.labels, options.weights, jnp.zeros(()))
    fits, count = math.prod(runs.shape[2:]) if request.per_output else 1, None
    placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves((table, runs))) if direct else True
    plain_rows = structure.labels is None and options.weights is None
    if not placed and plain_rows and _may_be_filled(plan.for_outputs(fits), request, runs):
        count, size = np.int32(table.n), shared_size(table.n)
        table, runs = table.replace(blocks=[_filled(each, size, 0) for each in table.blocks]), _filled(runs, size, 1)
    table = table.narrowed(plan.needs_values, sort=direct and _sorts_long_columns(plan, table, request))
    in_steps = options.progress and direct
    with contextlib.ExitStack() as stack:
        estimator: Any = _estimate
        if in_steps:
            bar = stack.enter_context(require("tqdm.auto", "progress").tqdm(total=len(plan.groups) * fits, unit="fit"))
            estimator = partial(_estimate, by_group=partial(estimate_in_steps, bar.update))
        if direct and any(each.solves for each in plan.smoothers):
            stack.enter_context(blas.one_thread(blas.OF_JAX))
        result = call(
            estimator,
            request,
            runs,
            *(table, structure.labels and structure.labels.narrowed(), count, options.weights, plan, subsets),
            mesh=mesh,
            single=single,
            keep_units=request.influence and subsets is None and not plan.importance,
            compiled=plan.traceable and not in_steps,
        )
        return jax.block_until_ready(result) if direct else result


def _may_be_filled(plan: Plan, request: Request, runs: Any) -> bool:
    """Whether the table may get dropped rows up to its `shared_size`. Other indices draw nodes by its length."""
    index, scalar = request.index, request.per_output or math.prod(runs.shape[2:]) == 1
    same_nodes = (
        type(index) is Sobol or index.labels or (type(index) is CramerVonMises and scalar and index.smoothing is None)
    )
    short = runs.shape[1] <= MOST_SHARED and not request.influence
    return short and same_nodes and all(each.ignores_filler for each in plan.smoothers)


def _sorts_long_columns(plan: Plan, table: Table, request: Request) -> bool:
    """Whether most columns of a long table are to be sorted with all their rows."""
    sorts = sum(
        len(batch) for each, batch in zip(plan.smoothers, plan.batches, strict=True) if isinstance(each, Window)
    )
    return table.n > MOST_SHARED and 2 * sorts > len(table.names) and request.nan_policy != "omit"


def _filled(values: Any, size: int, axis: int) -> np.ndarray:
    """With copies of the last row. On a device, this would itself compile a program for each length."""
    return np.asarray(values).take(np.arange(size), axis, mode="clip")


def _estimate(
    index: Index,
    y: Array,
    table: Table,
    labels: Table | None,
    count: Array | None,
    weights: Array | None,
    plan: Plan,
    subsets: Subsets | None,
    options: Options,
    by_group: Callable[..., Any] = estimate_table,
) -> Any:
    """Only the first `count` rows are the user's, if it is given."""
    mask = None if count is None else jnp.arange(y.shape[1], dtype=jnp.int32) < count
    rows = Rows(y.shape[1], mask, None if labels is None else labels.cluster_numbers(), weight=weights)
    arguments = index, y, table.columns(), rows, plan, options
    if subsets is not None:
        return with_mean(estimate_table_shapley(by_group, subsets, *arguments), *arguments)
    if plan.pairwise:
        return estimate_pairwise(by_group, *arguments)
    return with_mean(estimate_importance(by_group, *arguments) if plan.importance else by_group(*arguments), *arguments)
