"""A design's distances, row by row and summed over blocks of rows. All its statistics are linear in these."""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxsensi.estimators.contrasts import ByRun, Margins, Scheme
from jaxsensi.kernels import backend, sums
from jaxsensi.kernels.blocks import Blocks
from jaxsensi.kernels.geometry import Squared
from jaxsensi.spaces.columns import ColumnSpace
from jaxsensi.spaces.space import Space, pick_runs


def margins(scheme: Scheme, parts: Any, variance: Array) -> Margins:
    """`Margins` from the `parts` (between, spread, level)."""
    between, spread, level = jax.tree.map(ByRun, parts)
    return Margins(between, spread, level, scheme.others(spread.rows), variance)


def by_block(rows: Array, keep: Array | None, blocks: Blocks | None) -> Array:
    """The sums of the kept `rows` `(..., n)` over each block, or over all of them."""
    return (blocks or Blocks(1)).sums(sums.masked(rows, keep))


def summed_parts(space: Space, scheme: Scheme, parts: Any, blocks: Blocks | None) -> Any:
    """`by_block` of each of the `parts`."""
    n = space.points.shape[-1]
    if (
        isinstance(space, ColumnSpace)
        and len(space.points) == 1
        and blocks
        and n % blocks.number == 0
        and space.keep is None
    ):
        return _summed_squares(space.points[0], scheme, blocks)
    return jax.tree.map(lambda rows: by_block(rows, space.keep, blocks), parts)


def _summed_squares(y: Array, scheme: Scheme, blocks: Blocks) -> Any:
    """A short cut for one column `(runs, n)`. With the rows split first, each square is summed as it is made."""
    t, distance = blocks.split(y), Squared().distance
    between = [distance(pick_runs(t, a, 0), pick_runs(t, b, 0)).sum(-1) for a, b in map(np.transpose, scheme.pairs)]
    level = t.sum(-1)
    to_mean = distance(t, backend.fence(level[:2].sum() / y[:2].size)).sum(-1)
    return between, to_mean + to_mean[:2].mean(), level
