"""Running a surrogate for plain runs: around each of them, and on a large design."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.drawing import dimensions_of
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.redrawing import redrawn
from jaxsensi.designs.tabulated import Tabulated
from jaxsensi.estimators.kept_sets import ALL, kept_sets
from jaxsensi.estimators.plain_runs import Untested, corrections, estimate_plain_runs
from jaxsensi.inference.blocks import REPLICATES
from jaxsensi.intake import arrays, outputs, precision
from jaxsensi.intake.request import Request
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.hashing import mix
from jaxsensi.running.large_design import LargeDesign
from jaxsensi.running.surrogate import Surrogate, as_quantities, explained_share

REDRAWS = 8  # around each row, for each set. Their noise adds at most a quarter to a correction's variance.
MOST_NUMBERS = 2**21  # that their outputs, or an eighth of their points, may hold before there are fewer redraws
AMPLE = 0.005  # times 1 / √n: an error of the large design that is a hundredth of that of n runs without a surrogate


class PlainRuns(NamedTuple):
    """The runs of one output, with the laws that they follow."""

    layout: Layout  # says which indices are wanted
    table: Tabulated
    points: Any  # (n, d) all finite
    runs: Any  # (1, n, ...)
    gradients: np.ndarray | None  # (n, d, k), with NaN where unknown
    missing: Any  # the cells of the output that were gaps


def estimate(given: PlainRuns, surrogate: Surrogate, request: Request, call: Any) -> dict[str, Any]:
    """The unnamed indices of each kind. `call` is as in `LargeDesign`."""
    layout, table, points, y, gradients, missing = given
    n, shape = y.shape[1], y.shape[2:]
    folds = np.random.default_rng(0).permutation(n) % REPLICATES  # rows in a sequence's order would form stripes
    predict = surrogate.fitted(layout, points, y, folds, missing, request, gradients)

    sets = kept_sets(layout.members, second_order=layout.second_order, shapley=layout.shapley)
    numbers = len(sets.members) * n * max(math.prod(shape), points.shape[1] // 8)
    times = 1 << min(max(MOST_NUMBERS // numbers, 2), REDRAWS).bit_length() - 1
    of_redraws, of_large = _keys(surrogate.key, points[:, dimensions_of(layout).argmin()])
    pieces: list[Any] = []
    for some in redrawn(layout, surrogate.laws, table, of_redraws, points, sets.members, times):
        flat = some.reshape(-1, some.shape[-1])
        if not pieces:  # the first set keeps no input, so its points are fresh
            by_next_fold = predict(flat[: n * times], (folds.repeat(times) + 1) % REPLICATES)
        pieces.append(predict(flat, np.tile(folds.repeat(times), len(some))))
    seen, one, other = as_quantities(request, y[0], pieces[0][: n * times], by_next_fold)
    between = _missed_between(seen, one, other, table, request.per_output and bool(shape))
    untested = Untested(between, _reach(table, points))
    around = arrays.join(pieces).reshape(-1, n, times, *shape).swapaxes(1, 2).reshape(-1, n, *shape)
    predictions = outputs.failing_with(request.index, y, around[ALL * times][None])
    found = call(corrections, _joined(y, arrays.join([around[ALL * times][None], around])), sets.weights)
    r2, precise = explained_share(y, predictions, request), min(surrogate.precise, AMPLE / n**0.5)

    def finish(large: Any) -> Any:
        return estimate_plain_runs(found, large, untested, r2, precise, request.influence)

    large = LargeDesign(layout, surrogate.laws, of_large, predict, predictions, call)
    return large.refined(finish, traced=is_traced(found))


def _missed_between(y: Any, one: Any, other: Any, table: Tabulated, per_output: bool) -> Any:
    """The share of the variance of `y` `(n, ...)` that a surrogate may miss although no run shows it, as at a jump.

    It is how much the predictions of `one` fold and an `other` differ at fresh points. An output of a few levels is
    predicted exactly until a run is wrong by a whole step, and n runs show that only if its chance is over 3 / n.
    """
    xp: Any = jnp if is_traced(y, one, table) else np
    y, one, other = (xp.asarray(jax.lax.stop_gradient(each) if xp is jnp else each, float) for each in (y, one, other))
    y = xp.where(xp.isfinite(y), y, np.nan)
    low, high, steps = xp.nanmin(y, 0), xp.nanmax(y, 0), (xp.diff(xp.sort(y, 0), axis=0) > 0).sum(0)
    differences = ((xp.clip(one, low, high) - xp.clip(other, low, high)) ** 2).mean(0)
    has_levels = (4 * steps < len(y)) & (xp.asarray(table.atoms) < 0.5).any()
    missed = xp.maximum(differences, has_levels * 3 / len(y) * ((high - low) / xp.maximum(steps, 1)) ** 2)
    missed, variance = (each if per_output else each.sum() for each in (missed, xp.nanvar(y, 0)))
    return xp.asarray(missed / xp.where(variance > 0, variance, 1), jnp.result_type(float))


@jax.jit
def _reach(table: Tabulated, points: Array) -> Array:
    """Twice the furthest that an input's law goes beyond the `points`, in units of their range."""
    values, ends = jax.lax.stop_gradient((table.sign * points.T, table.values[:, np.array([0, -1])]))
    low, high = values.min(1), values.max(1)
    return 2 * (jnp.maximum(low - ends[:, 0], ends[:, 1] - high) / safe(high - low)).max()


@jax.jit
def _keys(key: Array, column: Array) -> tuple[Array, Array]:
    """Keys that depend on the order of the rows in one input. With fixed ones, all studies would share their error."""
    rises = (column[1:] > column[:-1]).astype(jnp.uint32)
    first, second = jax.random.split(
        jax.random.fold_in(key, mix(jnp.arange(len(rises), dtype=jnp.uint32) * 2 + rises).sum(dtype=jnp.uint32))
    )
    return first, second


def _joined(y: Any, predictions: Any) -> Any:
    """Both in one floating type, so that a prediction can equal an output."""
    if not is_traced(y, predictions) and precision.needs_float64(y):
        return np.concatenate([y, np.asarray(predictions)], dtype=float)
    xp: Any = np if isinstance(predictions, np.ndarray) and not is_traced(y) else jnp
    return xp.concatenate([xp.asarray(each, jnp.result_type(float)) for each in (y, predictions)])
