"""From the runs `(runs, n, ...)` to the space of each output."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.options import Options
from jaxsensi.kernels import loops, screening
from jaxsensi.kernels.sorting import Sorted
from jaxsensi.spaces.index import Index, Sample, needs_moments
from jaxsensi.spaces.space import Space


def kept_rows(index: Index, y: Array, options: Options) -> Array | None:
    """The rows `(n,)` in which no run failed, if the others are to be dropped."""
    return ~screening.failed(y, needs_moments(index)).any(0) if options.omit else None


def embed(index: Index, y: Array, keep: Array | None, ahead: Sorted | None = None) -> tuple[Space, Array]:
    """The space of one output, and whether a row that counts has failed. `ahead` is its sort, if that was done."""
    if keep is not None:
        y = screening.patch(y, screening.failed(y, needs_moments(index)) | ~keep)
    y, failed, flattened = screening.screen(y, needs_moments(index))
    if ahead is not None:  # it was sorted before its rounding noise was flattened
        position = jnp.arange(len(ahead.order), dtype=jnp.int32)
        ahead = ahead._replace(fresh=ahead.fresh & (~flattened.any() | (position == 0)))
    return index.embed(Sample(y, keep, ahead)), failed


def each_output(f: Callable[[Array], Any], y: Array, options: Options, axis: int, size: int | None = None) -> Any:
    """`f(y)`, or with `per_output` `f` of each column, with the columns' axes at `axis` of each result.

    `size` is as in `loops.each`.
    """
    if not options.per_output or y.ndim == 2:
        return f(y)
    results = loops.each(f, jnp.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0), size=size)

    def arrange(leaf: Array) -> Array:
        at = min(axis, leaf.ndim - 1)  # a count of rows has no axis of its own
        leaf = jnp.moveaxis(leaf, 0, at)
        return leaf.reshape(*leaf.shape[:at], *y.shape[2:], *leaf.shape[at + 1 :])

    return jax.tree.map(arrange, results)
