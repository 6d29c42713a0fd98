"""From the runs `(runs, n, ...)` to the space of each output."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.options import Options
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, screening
from jaxsensi.kernels.sorting import Sorted
from jaxsensi.spaces.index import Index, Sample, needs_moments
from jaxsensi.spaces.space import Space


def usable_rows(index: Index, y: Array, rows: Rows, options: Options) -> Rows:
    """The `rows`, less those in which a run failed or the weight is missing, if such rows are to be dropped."""
    if not options.omit:
        return rows
    rows = rows if rows.weight is None else rows.only(~jnp.isnan(rows.weight))
    return rows.only(~screening.failed(y, needs_moments(index)).any(0))


def embed(index: Index, y: Array, rows: Rows, ahead: Sorted | None = None) -> tuple[Space, Array]:
    """The space of one output, and whether a row that counts has failed. `ahead` is its sort, if that was done."""
    if rows.mask is not None:
        y = screening.patch(y, screening.failed(y, needs_moments(index)) | ~rows.mask)
    y, failed, flattened, bounds = screening.screen(y, needs_moments(index))
    if ahead is not None:  # it was sorted before its rounding noise was flattened
        position = jnp.arange(len(ahead.order), dtype=jnp.int32)
        ahead = ahead._replace(fresh=ahead.fresh & (~flattened.any() | (position == 0)))
    return index.embed(Sample(y, rows, ahead, bounds)), failed


def each_output(f: Callable[[Any], Any], y: Any, options: Options, axis: int, size: int | None = None) -> Any:
    """`f(y)`, or with `per_output` `f` of each column, with the columns' axes at `axis` of each result.

    `y` may be a pytree of arrays with the same columns. `size` is as in `loops.each`.
    """
    cells = jax.tree.leaves(y)[0].shape[2:]
    if not options.per_output or not cells:
        return f(y)
    results = loops.each(f, jax.tree.map(lambda y: jnp.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0), y), size=size)

    def arrange(leaf: Array) -> Array:
        at = min(axis, leaf.ndim - 1)  # a count of rows has no axis of its own
        leaf = jnp.moveaxis(leaf, 0, at)
        return leaf.reshape(*leaf.shape[:at], *cells, *leaf.shape[at + 1 :])

    return jax.tree.map(arrange, results)
