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
from jaxsensi.estimators.plain_runs import corrections, estimate_plain_runs
from jaxsensi.inference.blocks import REPLICATES
from jaxsensi.intake import arrays, outputs, precision
from jaxsensi.intake.request import Request
from jaxsensi.kernels.hashing import mix
from jaxsensi.running.large_design import LargeDesign
from jaxsensi.running.surrogate import Surrogate, explained_share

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
    predict = surrogate.fitted(layout, points, y, folds, missing, gradients)

    sets = kept_sets(layout.members, second_order=layout.second_order, shapley=layout.shapley)
    numbers = len(sets.members) * n * max(math.prod(shape), points.shape[1] // 8)
    times = 1 << min(max(MOST_NUMBERS // numbers, 2), REDRAWS).bit_length() - 1
    of_redraws, of_large = _keys(surrogate.key, points[:, dimensions_of(layout).argmin()])
    pieces = [
        predict(each.reshape(-1, each.shape[-1]), np.tile(folds.repeat(times), len(each)))
        for each in redrawn(layout, surrogate.laws, table, of_redraws, points, sets.members, times)
    ]
    around = arrays.join(pieces).reshape(-1, n, times, *shape).swapaxes(1, 2).reshape(-1, n, *shape)
    predictions = outputs.failing_with(request.index, y, around[ALL * times][None])
    found = call(corrections, _joined(y, around), sets.weights)
    r2, precise = explained_share(y, predictions, request.per_output), min(surrogate.precise, AMPLE / n**0.5)

    def finish(large: Any) -> Any:
        return estimate_plain_runs(found, large, r2, precise, request.influence)

    large = LargeDesign(layout, surrogate.laws, of_large, predict, predictions, call)
    return large.refined(finish, traced=is_traced(found))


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
