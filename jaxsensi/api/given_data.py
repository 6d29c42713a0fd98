"""Indices from a table of runs."""

from collections.abc import Iterable, Mapping
from typing import Any

from jax.sharding import Mesh

from jaxsensi.api.table import TableOptions, analyze_table
from jaxsensi.base.pytree import is_readable
from jaxsensi.base.settings import unchecked
from jaxsensi.checks.row_structure import QUASI_RANDOM, row_structure
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.estimate import Estimate
from jaxsensi.intake.request import Request
from jaxsensi.intake.table import Table
from jaxsensi.smoothers.base import Smoother
from jaxsensi.spaces.index import Index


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
    mesh: Mesh | None = None,
    weights: Any = None,
) -> Estimate:
    """Estimate the first-order index of each input, or of each group of inputs, from any table of runs.

    Args:
        x: `(n,)`, `(n, d)`, a data frame, or a dict or another pytree of arrays `(n, ...)`. A leaf has one index.
        y: `(n,)`, or `(n, ...)` for a vector, a curve or a point of a metric space per row. A dict or another
            pytree of those gives that structure of results.
        index: what to measure. An output of strings or of a categorical type gets `Classes` by default.
        names: one per column of `x`.
        groups: maps a name to columns, given by name or position. There is then one index per group.
        categorical: columns whose values are labels. Strings, booleans and categorical dtypes need no listing.
        smoother: `Window`, `Neighbours`, `Ridge` or `CrossFit`; None picks one for each group.
        clusters: one label per row, `(n,)`, where rows come in groups that are independent only of each other: repeated
            runs, or blocks of a time series. None looks for repeats, a grid or quasi-random points. If `x` is traced,
            those only give a status, so pass `js.find_clusters(x)`. False forms no clusters.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: for rows with NaN, or infinity where moments are needed: "raise", "omit" or "propagate". With
            "pairwise", each index omits only the rows that lack its own columns or the output.
        mesh: split the inputs over these devices. In a direct call, the default is the mesh that `x` is sharded on.
        weights: `(n,)`, not negative, on any scale. The indices are then those of the law that gives each row this much
            weight, as for an importance sample, a survey, or another law of an input.

    Returns:
        An `Estimate` whose value is `()` for an `x` of shape `(n,)`, else `(inputs,)`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(10_000, 2))
        >>> js.given_data(x, x[:, 0] + 2 * x[:, 1]).value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """
    options = TableOptions(names, groups, categorical, smoother, clusters, mesh, weights=weights)
    return analyze_table(x, y, options, Request(index, per_output, nan_policy, by_group=True))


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
    mesh: Mesh | None = None,
    progress: bool = False,
    weights: Any = None,
) -> Estimate:
    """Estimate total indices: 1 minus the index of all the other columns of `x` together.

    Noise, and inputs that are not in `x`, count towards every total, so for observed data use `given_data_importance`.
    Arguments and shapes are those of `given_data`.
    `progress` shows a bar that counts the fits, in a direct call with no mesh. It needs the `progress` extra.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4000, 2))
        >>> js.given_data_total(x, x[:, 0] * x[:, 1]).value.round(1)
        Array([1., 1.], dtype=float32)
    """
    options = TableOptions(
        names, groups, categorical, smoother, clusters, mesh, total=True, progress=progress, weights=weights
    )
    return analyze_table(x, y, options, Request(index, per_output, nan_policy))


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
    mesh: Mesh | None = None,
    progress: bool = False,
    weights: Any = None,
) -> Estimate:
    """Estimate what each input or group adds once the others are known: the index of all, less that of the others.

    It is 0 for an input that adds nothing, whatever the noise, and equals the total index where there is none. The
    interval reaches upwards by what the fit to all inputs has likely not learnt. Arguments and shapes are those of
    `given_data_total`.

    Example:
        >>> *x, noise = np.random.default_rng(0).normal(size=(3, 2000))
        >>> abs(js.given_data_importance(np.transpose(x), x[0] + noise).value.round(1))
        Array([0.5, 0. ], dtype=float32)
    """
    options = TableOptions(
        names, groups, categorical, smoother, clusters, mesh, importance=True, progress=progress, weights=weights
    )
    return analyze_table(x, y, options, Request(index, per_output, nan_policy))


@unchecked()
def find_clusters(x: Any, *, categorical: Any = None) -> Any:
    """What a direct call finds in the rows of `x`, in the form that `clusters=` takes. Pass it into `jit`.

    Returns:
        A label for each row `(n,)` if the rows repeat, "quasi-random" for points such as Sobol's, and else None.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(100, 2)).repeat(5, axis=0)
        >>> len(np.unique(js.find_clusters(x)))
        100
    """
    table = Table(x, None, categorical)
    if not is_readable(table):
        raise TypeError("find_clusters reads the values of x, so call it outside jit, vmap and grad.")
    found = row_structure(table, None, default=True)
    if found.labels is not None and not found.on_grid:
        return found.labels.blocks[0][:, 0]
    return QUASI_RANDOM if found.even else None
