"""The Pick-Freeze estimator: plug in the empirical law of the pairs."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.entry import arrays, devices, faults
from jaxsensi.estimators import common
from jaxsensi.groups import input_names
from jaxsensi.indices.sobol import Sobol
from jaxsensi.indices.space import Index, Space
from jaxsensi.kernels.screening import failed
from jaxsensi.report.estimate import Estimate

LEAST_ROWS = 4
PAIR = np.array([[0, 1]], np.int32)  # JAX remembers how it narrowed an array, also once x64 is on


def pick_freeze(
    y: Any,
    y_frozen: Any,
    index: Index = Sobol(),
    *,
    names: Iterable[str] | None = None,
    per_output: bool = False,
    nan_policy: str = "raise",
) -> Estimate:
    """Estimate an index from pairs of runs that share an input and are otherwise independent.

    Args:
        y: `(n,)`, or `(n, ...)` for a vector, a curve or a point of a metric space per row.
        y_frozen: the second run of each pair, shaped as `y`. For several inputs, one more leading axis, or a dict.
        index: what to measure.
        names: one per input.
        per_output: give each column of the output its own index, in trailing axes.
        nan_policy: for rows with NaN, or infinity if the index needs moments: "raise", "omit" or "propagate".

    Returns:
        An `Estimate` whose value is `()` or `(inputs,)`.

    Example:
        >>> x, w, w_again = np.random.default_rng(0).normal(size=(3, 10_000))
        >>> round(float(js.pick_freeze(x + w, x + w_again).value), 1)
        0.5
    """
    return run(y, y_frozen, index, names, per_output, nan_policy, influence=False)


def list_runs(y: Any, y_frozen: Any, names: Any) -> tuple[list[Any], tuple[str, ...] | None]:
    """The runs, in parts that join to `(1 + inputs, n, ...)`, and the inputs' names if they have an axis."""
    arrays.check_aligned(y, y_frozen)
    arrays.check_aligned(y, y_frozen, axis="columns")
    y = arrays.as_numbers(y, "y")
    arrays.check_rows(len(y), 0, "y")
    if isinstance(y_frozen, Mapping):
        if names is not None:
            raise ValueError("y_frozen is a dict, whose keys are its names and have no order. Leave out `names`.")
        names, parts = list(y_frozen), [arrays.as_numbers(part, "y_frozen")[None] for part in y_frozen.values()]
        single = False
    else:
        frozen = arrays.as_numbers(y_frozen, "y_frozen", rows=len(y) > 0)
        single = frozen.shape == y.shape
        parts = [frozen[None] if single else frozen]
    if not sum(map(len, parts)) or any(part.shape[1:] != y.shape for part in parts):
        got = [part.shape[1:] for part in parts] if isinstance(y_frozen, Mapping) else parts[0].shape
        raise ValueError(
            f"y_frozen must have the shape of y, {y.shape}, or {('inputs', *y.shape)} with the inputs first; "
            f"got {got}. If the runs do not come in pairs, use js.given_data."
        )
    labels = input_names(names, sum(map(len, parts)))
    return [y[None], *parts], None if single else labels


@devices.on_any_mesh
def run(y: Any, y_frozen: Any, index: Index, names: Any, per_output: bool, nan_policy: str, *, influence: bool) -> Any:
    arrays.check_options(index, per_output, nan_policy)
    parts, names = list_runs(y, y_frozen, names)
    arrays.check_rows(parts[0].shape[1], LEAST_ROWS, "y")
    options = {"per_output": bool(per_output), "omit": nan_policy == "omit", "influence": influence}
    if all(isinstance(part, jax.Array) for part in parts) and not index.visits_host:
        prepared = index, parts  # joined in the kernel, they need no copy
    else:
        prepared = arrays.prepare(index, arrays.join(parts), per_output, units=influence)
    result = arrays.call(_kernel, *prepared, single=names is None, **options)
    result = common.label(result, names=names, **arrays.output_labels(y, parts[0].shape[2:], per_output))

    def search() -> dict[str, Any]:
        bad = failed(devices.to_host(arrays.join(parts)), index.needs_moments)
        return {"y": bad[0], "y_frozen": bad[1:].any(0)}

    faults.report([result.index if influence else result], nan_policy, search)
    faults.check_range([] if influence else [result])
    return result


@partial(jax.jit, static_argnames=("single", "per_output", "omit", "influence"))
def _kernel(index: Index, parts: Any, *, single: bool, per_output: bool, omit: bool, influence: bool) -> Any:
    runs = arrays.join(parts) if isinstance(parts, list) else parts
    keep, first = common.kept_rows(index, runs, omit), runs[0]

    def estimate(space: Space, failed: Array) -> Any:
        unexplained, total = jax.tree.map(lambda part: part[0], space.between(PAIR)), space.total()
        term = common.judge(common.index_term(space, unexplained, total), space.varies, failed, LEAST_ROWS)
        return common.with_moments(space, unexplained, total, term) if influence else term.estimate()

    def one_input(frozen: Array) -> Any:
        pair = jnp.stack([first, frozen])
        return common.each_output(lambda y: estimate(*common.embed(index, y, keep)), pair, per_output, 0)

    if single:
        return common.one_count(one_input(runs[1]))
    results = None if per_output else index.map_pairs(estimate, runs, keep)
    return common.one_count(jax.lax.map(one_input, runs[1:]) if results is None else results)
