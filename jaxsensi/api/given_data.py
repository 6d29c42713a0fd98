"""Indices from a table of runs."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxsensi.api import faults
from jaxsensi.api.call import Request, call, labelled
from jaxsensi.base.names import resolve_groups
from jaxsensi.base.pytree import is_traced
from jaxsensi.estimators.given_data import estimate_table
from jaxsensi.estimators.options import Options
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.term import Influence
from jaxsensi.intake import arrays, devices, outputs
from jaxsensi.intake.labels import check_aligned, output_labels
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
    mesh: Mesh | None = None
    total: bool = False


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
    question = Question(names, groups, categorical, smoother, mesh)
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
    question = Question(names, groups, categorical, smoother, mesh, total=True)
    return analyze_table(x, y, question, Request(index, per_output, nan_policy))


@devices.on_any_mesh
def analyze_table(x: Any, y: Any, question: Question, request: Request) -> Any:
    runs = arrays.as_numbers(y, "y")[None]
    arrays.check_rows(runs.shape[1], 1, "y")
    check_aligned(x, y)
    table = Table(x, question.names, question.categorical)
    if table.n != runs.shape[1]:
        raise ValueError(f"x has {table.n} rows and y has {runs.shape[1]}. Give both one row per run, along axis 0.")
    groups = resolve_groups(question.groups, table.names, by_position=table.ordered)
    plan = Plan(groups, table.categorical, question.smoother, complements=question.total)
    arrays.check_rows(table.n, plan.least_rows, "y")
    if not plan.traceable and is_traced(table, runs, request, jnp.zeros(())):
        raise TypeError("CrossFit calls a regressor outside JAX, so it cannot be traced. Use js.Ridge() there.")

    single = table.single and question.groups is None
    mesh = devices.automatic(question.mesh) or devices.mesh_of(table, runs)
    result = call(
        _estimate,
        request,
        runs,
        table.narrowed(),
        plan,
        mesh=mesh if plan.traceable else None,
        single=single,
        keep_units=request.influence,
        compiled=plan.traceable,
    )
    names = None if single else tuple(name for name, _ in groups)
    result = labelled(result, names=names, **output_labels(y, runs.shape[2:], request.per_output))

    def search() -> dict[str, Any]:
        return {"y": outputs.failed_rows(request.index, runs)[0], **table.faulty_rows(plan.needs_values)}

    faults.report([result.index if isinstance(result, Influence) else result], request.nan_policy, search)
    return result


def _estimate(index: Index, y: Array, table: Table, plan: Plan, options: Options) -> Any:
    return estimate_table(index, y, table.columns(), plan, options)
