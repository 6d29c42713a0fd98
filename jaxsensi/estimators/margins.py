"""A design's distances, row by row and summed over blocks of rows. All its statistics are linear in these."""

from typing import Any

import jax
from jax import Array

from jaxsensi.estimators.contrasts import Margins, Scheme
from jaxsensi.kernels import sums
from jaxsensi.kernels.blocks import Blocks
from jaxsensi.kernels.runs import ByRun, summed_squares
from jaxsensi.spaces.columns import ColumnSpace
from jaxsensi.spaces.space import Space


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
        return summed_squares(space.points[0], scheme.pairs, blocks)
    return jax.tree.map(lambda rows: by_block(rows, space.keep, blocks), parts)
