"""What the Given-Data functions share: from a table to its outcome."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxsensi.api.call import call
from jaxsensi.api.ending import Outcome, conclude
from jaxsensi.base.names import Groups, resolve_groups
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.checks.base import Data
from jaxsensi.checks.grids import SalibOrder, noise_of_single_runs
from jaxsensi.checks.row_structure import Structure, host_columns, row_structure
from jaxsensi.checks.suites import check_data
from jaxsensi.estimators.contrasts import Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.given_data import estimate_table
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.subsets import Subsets, subsets_of
from jaxsensi.estimators.table_shapley import estimate_table_shapley
from jaxsensi.inference.rows import Rows
from jaxsensi.intake import arrays, devices, gaps, outputs
from jaxsensi.intake.chains import stack_chains
from jaxsensi.intake.labels import check_aligned, output_labels
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.intake.table import Table
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.choice import Plan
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


@unchecked()
@devices.on_any_mesh
def analyze_table(x: Any, y: Any, options: TableOptions, request: Request) -> Any:
    x, y, clusters = stack_chains(x, y, options.clusters)
    options = options._replace(clusters=clusters)
    return each_leaf(lambda y, name: table_outcome(x, y, options, request).raise_or_warn(), y)


def table_outcome(x: Any, y: Any, options: TableOptions, request: Request) -> Outcome:
    runs = arrays.as_numbers(y, "y")[None]
    arrays.check_rows(runs.shape[1], 1, "y")
    missing = request.gaps(runs)
    runs = gaps.filled(runs, missing)
    check_aligned(x, y, options.clusters)
    table = Table(x, options.names, options.categorical)
    if table.n != runs.shape[1]:
        raise ValueError(f"x has {table.n} rows and y has {runs.shape[1]}. Give both one row per run, along axis 0.")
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
    )

    single = table.single and options.groups is None
    result = _from_design(structure.design, groups, runs, options, request)
    from_design = result is not None
    if not from_design:
        result = _from_rows(table, structure, runs, plan, subsets, options.mesh, single, request)
    rows = table.n // structure.design.runs if from_design and structure.design else table.n
    data = Data(runs, request, table)
    findings: list[Any] = [*structure.findings, *check_data(data)]
    if structure.on_grid and structure.labels and not any(each.status for each in structure.findings):
        findings.append(noise_of_single_runs(structure.labels.blocks[0][:, 0], host_columns(table), runs[0]))
    labels = output_labels(y, runs.shape[2:], request.per_output) | {"names": None if single else tuple(dict(groups))}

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
    totals = options.total or options.shapley
    return row_structure(table, options.clusters, default=options.smoother is None, totals=totals, kept=kept)


def _from_design(design: SalibOrder | None, groups: Groups, runs: Any, options: TableOptions, request: Request) -> Any:
    """The design's own estimate, which is far better than a smoother's. It is None if the design cannot answer."""
    wanted = [tuple(sorted(columns)) for _, columns in groups]
    if design is None or options.smoother is not None or request.influence or options.shapley:
        return None
    if not set(wanted) <= set(design.groups):
        return None
    by_design = by_run(runs[0], design.runs)
    sampler = "sobol" if design.quasi_random else "random"
    scheme = Scheme(len(design.groups), design.second_order, by_design.shape[1], sampler)
    result = call(estimate_design, request, by_design, scheme)["total" if options.total else "first"]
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
    if mesh is not None and not plan.traceable:
        warn("CrossFit runs on the host, so mesh= has no effect. Leave it out, or use js.Ridge().")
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
    rows = Rows(y.shape[1], clusters=None if labels is None else labels.cluster_numbers())
    if subsets is None:
        return estimate_table(index, y, table.columns(), rows, plan, options)
    return estimate_table_shapley(index, y, table.columns(), rows, plan, subsets, options)
