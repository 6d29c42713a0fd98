"""From a model's outputs, in any layout, to the runs `(runs, n, ...)` that the estimators take.

Past this door, runs keep one order: A, B, and then the others as the design lists them.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.names import input_names
from jaxsensi.base.pytree import is_traced
from jaxsensi.intake import arrays
from jaxsensi.intake.classes import are_codes
from jaxsensi.intake.labels import check_alike
from jaxsensi.kernels import backend
from jaxsensi.kernels.derivatives import no_derivative

_STEP = (
    "The event Y <= z is a step, so the derivative in y or the thresholds would be 0. Use "
    "js.CramerVonMises(js.Atoms(z), smoothing=0.05) in js.given_data, or wrap them in stop_gradient."
)


def pair_runs(y: Any, y_frozen: Any, names: Any) -> tuple[list[Any], tuple[str, ...] | None]:
    """The runs, in parts that join to `(1 + inputs, n, ...)`, and the inputs' names if they have an axis."""
    check_alike(y, y_frozen)
    y = arrays.as_outputs(y, "y")
    arrays.check_rows(len(y), 0, "y")
    if isinstance(y_frozen, Mapping):
        if names is not None:
            raise ValueError("y_frozen is a dict, whose keys are its names and have no order. Leave out `names`.")
        names, parts = list(y_frozen), [arrays.as_outputs(part, "y_frozen")[None] for part in y_frozen.values()]
        single = False
    else:
        frozen = arrays.as_outputs(y_frozen, "y_frozen", rows=len(y) > 0)
        single = frozen.shape == y.shape
        parts = [frozen[None] if single else frozen]
    if not sum(map(len, parts)) or any(part.shape[1:] != y.shape for part in parts):
        got = [part.shape[1:] for part in parts] if isinstance(y_frozen, Mapping) else parts[0].shape
        raise ValueError(
            f"y_frozen must have the shape of y, {y.shape}, or {('inputs', *y.shape)} with the inputs first; "
            f"got {got}. If the runs do not come in pairs, use js.given_data."
        )
    if any(are_codes(part) != are_codes(y) for part in parts):
        raise TypeError("One of y and y_frozen holds labels and the other numbers. Give both in one form.")
    labels = input_names(names, sum(map(len, parts)))
    return [y[None], *parts], None if single else labels


def by_run(y: Any, runs: int) -> Any:
    """From a design's order `(n * runs, ...)` to the estimator's `(runs, n, ...)`, which has B second, not last."""
    return _by_run(y, runs) if isinstance(y, np.ndarray) else _by_run_compiled(y, runs)


def _by_run(y: Any, runs: int) -> Any:
    if math.prod(y.shape[1:]) >= 16:  # long outputs move in one pass
        return y[_by_run(np.arange(len(y), dtype=np.int32), runs)]
    return y.reshape(-1, runs, *y.shape[1:]).swapaxes(0, 1)[np.r_[0, runs - 1, 1 : runs - 1][:runs]]


_by_run_compiled = partial(jax.jit, static_argnums=1)(_by_run)


def by_run_and_column(y: Any, runs: int) -> Any:
    """`by_run`, with each column's runs together in memory where that pays: an estimator takes one column at a time.

    NumPy moves them four times as fast as the CPU's compiled code.
    """
    if y.size < backend.LARGE or math.prod(y.shape[1:]) < 16 or not _in_memory(y):
        return by_run(y, runs)
    y, order = np.asarray(y), run_numbers(runs, len(y) // runs).ravel()
    columns, step = backend.aligned_array((*y.shape[1:], len(y)), y.dtype), max(backend.LARGE // y[0].size, 128)
    for start in range(0, len(y), step):  # as many rows as stay in the cache
        columns[..., start : start + step] = np.moveaxis(y[order[start : start + step]], 0, -1)
    return np.moveaxis(columns.reshape(*y.shape[1:], runs, -1), (-2, -1), (0, 1))


def _in_memory(*parts: Any) -> bool:
    """Whether NumPy can read these arrays with no copy, and a CPU will take what it makes of them."""
    return not (is_traced(parts) or backend.accelerated() or any(getattr(part, "committed", False) for part in parts))


def run_numbers(runs: int, rows: int, start: int = 0) -> np.ndarray:
    """The place `(runs, rows)` of each run in a design's `x`, for some rows from row `start`."""
    return _by_run(np.arange(start * runs, (start + rows) * runs), runs)


def scipy_runs(f_A: Any, f_B: Any, f_AB: Any) -> Any:
    """From SciPy's `(s, n)`, `(s, n)` and `(d, s, n)` to the runs `(2 + d, n, s)`. One output has no last axis."""
    check_alike(f_A, f_B, f_AB)
    a, b, c = arrays.as_outputs(f_A, "f_A"), arrays.as_outputs(f_B, "f_B"), arrays.as_outputs(f_AB, "f_AB")
    shapes = f"{a.shape}, {b.shape} and {c.shape}"
    if 1 in (a.ndim, b.ndim, c.ndim - 1):  # one output, whose axis the others may still have
        a, b = (part[0] if part.ndim == 2 and len(part) == 1 else part for part in (a, b))
        c = c[:, 0] if c.ndim == 3 and c.shape[1] == 1 else c
    if a.ndim > 2 or b.shape != a.shape or c.shape[1:] != a.shape or not len(c):
        raise ValueError(f"f_A and f_B must be (s, n), and f_AB (d, s, n); got {shapes}.")
    on_host = not is_traced(a, b, c) and (
        any(isinstance(part, np.ndarray) for part in (a, b, c)) or _in_memory(a, b, c)
    )
    return _from_scipy(*map(np.asarray, (a, b, c))) if on_host else _from_scipy_compiled(a, b, c)


def _from_scipy(a: Any, b: Any, c: Any) -> Any:
    if a.ndim == 1 or len(a) == 1:
        return arrays.join([part.reshape(-1, a.shape[-1]) for part in (a, b, c)])
    # In memory, each output keeps its runs together, as the estimator will want them.
    parts = [a[:, None], b[:, None], c.swapaxes(0, 1)]
    if not isinstance(a, np.ndarray):
        return jnp.concatenate(parts, 1).transpose(1, 2, 0)
    joined = backend.aligned_array((len(a), 2 + len(c), a.shape[1]), np.result_type(*parts))
    return np.concatenate(parts, 1, out=joined).transpose(1, 2, 0)


_from_scipy_compiled = jax.jit(_from_scipy)


def events(y: Any, z: Any) -> Any:
    """`(n, m)`: 1 where y ≤ z, 0 where not, and NaN where y is NaN."""
    xp: Any = jnp
    if is_traced(y, z):
        y, z = no_derivative((jnp.asarray(y), jnp.asarray(z)), _STEP)
    elif isinstance(y, np.ndarray):  # compare on the host, as narrowing could carry a value across a threshold
        xp, z = np, np.asarray(z)
    if jnp.issubdtype(y.dtype, jnp.floating) and y.dtype.itemsize == 4:
        z = z.astype(y.dtype)  # float32(0.1) is to count as at most 0.1, as it does under jit
    with jax.numpy_dtype_promotion("standard"):
        return xp.where(xp.isnan(y)[:, None], np.float32("nan"), (y[:, None] <= z[None]).astype(np.float32))


def around_each_group(runs: Any, positions: Any) -> Any:
    """For a chain of runs that redraws one group after another: A, B, the run before each group, and the one after.

    `runs` is in the order of `by_run`, and `positions` `(n, groups)` says at which step each group was redrawn.
    """
    xp: Any = np if isinstance(runs, np.ndarray) and not is_traced(positions) else jnp
    positions, last = xp.asarray(positions).T, len(runs) - 1
    steps = xp.concatenate([positions, positions + 1])
    where = xp.where(steps == 0, 0, xp.where(steps == last, 1, steps + 1))
    return xp.concatenate([runs[:2], xp.take_along_axis(runs, where.reshape(*where.shape, *[1] * (runs.ndim - 2)), 0)])
