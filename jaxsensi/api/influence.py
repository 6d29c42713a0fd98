"""The influence functions of the estimators. They run the estimators' own code, and keep the rows."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from jax import Array

from jaxsensi.api.analyze_design import analyze_outputs
from jaxsensi.api.from_runs import analyze_table_of_runs
from jaxsensi.api.pick_freeze import analyze_pairs
from jaxsensi.api.study import analyze_model
from jaxsensi.api.table import TableOptions, analyze_table
from jaxsensi.designs.design import Design
from jaxsensi.designs.planning import Inputs
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.term import Influence, Term
from jaxsensi.intake import devices
from jaxsensi.intake.request import Request
from jaxsensi.running.model import ModelOptions
from jaxsensi.running.stopping import Budget
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.cells import Cells
from jaxsensi.spaces.index import Index


def pick_freeze(
    y: Any,
    y_frozen: Any,
    index: Index = DEFAULT,
    *,
    names: Iterable[str] | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    weights: Any = None,
) -> Influence:
    """The efficient influence functions of `js.pick_freeze`, which has the same arguments and shapes.

    Example:
        >>> x, w, w_again = np.random.default_rng(0).normal(size=(3, 100))
        >>> js.influence.pick_freeze(x + w, x + w_again).index.rows.shape
        (100,)
    """
    return analyze_pairs(y, y_frozen, names, weights, Request(index, per_output, nan_policy, influence=True))


def given_data(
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
    plug_in: bool = False,
    weights: Any = None,
) -> Influence:
    """The efficient influence functions of `js.given_data`, which has the same arguments and shapes.

    `plug_in=True` is for discrete inputs: it gives the exact functionals of the empirical law, with each row in its
    own level. That is what `check` can verify; as an estimate it is biased upwards.

    Example:
        >>> x, w = np.random.default_rng(0).normal(size=(2, 100))
        >>> js.influence.given_data(x, x + w).psi.rows.shape
        (100,)
    """
    options = TableOptions(names, groups, categorical, *_or_plug_in(smoother, clusters, plug_in), weights=weights)
    return analyze_table(x, y, options, Request(index, per_output, nan_policy, influence=True, by_group=True))


def given_data_total(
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
    weights: Any = None,
) -> Term:
    """The `Term` of `js.given_data_total`, which has the same arguments and shapes.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2))
        >>> js.influence.given_data_total(x, x.sum(axis=1)).rows.shape
        (2, 100)
    """
    options = TableOptions(names, groups, categorical, smoother, clusters, total=True, weights=weights)
    return analyze_table(x, y, options, Request(index, per_output, nan_policy, influence=True))


def given_data_importance(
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
    plug_in: bool = False,
    weights: Any = None,
) -> Term:
    """The `Term` of `js.given_data_importance`, with the same arguments and shapes. `plug_in` is as in `given_data`.

    Example:
        >>> x = np.random.default_rng(0).integers(0, 3, size=(100, 2))
        >>> js.influence.given_data_importance(x, x.sum(axis=1), plug_in=True).rows.shape
        (2, 100)
    """
    smoother, clusters = _or_plug_in(smoother, clusters, plug_in)
    options = TableOptions(names, groups, categorical, smoother, clusters, importance=True, weights=weights)
    return analyze_table(x, y, options, Request(index, per_output, nan_policy, influence=True))


def analyze_design(
    design: Design, y: Any, index: Index = DEFAULT, *, per_output: bool = False, nan_policy: str = "raise"
) -> Any:
    """As `js.analyze_design`, but with `Term`s, which have one entry of `rows` per design row.

    Example:
        >>> model = js.models.ishigami()
        >>> design = js.sample(model.inputs, n=2048, key=jax.random.key(0))
        >>> first = js.influence.analyze_design(design, model(design.x)).first
        >>> bool(js.influence.compare(first["x2"], first["x1"]).pvalue < 0.01)
        True
    """
    return analyze_outputs(design, y, Request(index, per_output, nan_policy, influence=True))


@devices.on_any_mesh
def shapley(
    model: Callable[..., Any],
    inputs: Inputs,
    index: Index = DEFAULT,
    *,
    n: int,
    key: Array,
    sampler: str | None = None,
    groups: Mapping[Any, Any] | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
    backend: str = "auto",
    vectorized: bool = True,
) -> Term:
    """The `Term` of `js.shapley`, which has the same arguments and shapes. `rows` has an entry per design row.

    Example:
        >>> model = js.models.ishigami()
        >>> js.influence.shapley(model, model.inputs, n=256, key=jax.random.key(0)).rows.shape
        (3, 256)
    """
    design = {"sampler": sampler, "groups": groups, "second_order": False, "shapley": True}
    request, budget = Request(index, per_output, nan_policy, influence=True), Budget(n, None, None, None, False)
    return analyze_model(
        model, inputs, key, design, request, budget, ModelOptions(vectorized=vectorized, backend=backend)
    )


def from_runs(
    x: Any,
    y: Any,
    inputs: Inputs,
    index: Index = DEFAULT,
    *,
    gradients: Any = None,
    groups: Mapping[Any, Any] | None = None,
    second_order: bool = False,
    shapley: bool = False,
    surrogate: Any = True,
    per_output: bool = False,
    nan_policy: str = "raise",
) -> Any:
    """As `js.from_runs`, but with `Term`s, which have one entry of `rows` per run. The surrogate counts as given.

    Example:
        >>> inputs = [js.Normal(0, 1), js.Normal(0, 2)]
        >>> x = np.random.default_rng(0).normal(size=(64, 2)) * [1, 2]
        >>> js.influence.from_runs(x, x.sum(axis=1), inputs).total.rows.shape
        (2, 64)
    """
    wanted = {"groups": groups, "second_order": second_order, "shapley": shapley}
    request = Request(index, per_output, nan_policy, influence=True)
    return analyze_table_of_runs(x, y, inputs, gradients, wanted, surrogate, request)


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
    plug_in: bool = False,
    weights: Any = None,
) -> Term:
    """The `Term` of `js.given_data_shapley`, which has the same arguments and shapes. `plug_in` is as in `given_data`.

    Example:
        >>> x = np.random.default_rng(0).integers(0, 3, size=(100, 2))
        >>> js.influence.given_data_shapley(x, x.sum(axis=1), plug_in=True).rows.shape
        (2, 100)
    """
    options = TableOptions(
        names, groups, categorical, *_or_plug_in(smoother, clusters, plug_in), shapley=True, weights=weights
    )
    return analyze_table(x, y, options, Request(index, per_output, nan_policy, influence=True))


def _or_plug_in(smoother: Smoother | None, clusters: Any, plug_in: bool) -> tuple[Smoother | None, Any]:
    if plug_in and (smoother is not None or not (clusters is None or clusters is False)):
        raise ValueError(
            "plug_in=True takes each distinct value of x as a level, so leave out `smoother` and `clusters`."
        )
    return (Cells(plug_in=True), False) if plug_in else (smoother, clusters)
