"""A regression on a long table: the first rows are fitted, and that fit predicts the others."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.derivatives import norm
from jaxsensi.learners.linear import FoldFits, Hat, NewRows
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.geometry import Geometry
from jaxsensi.spaces.space import Average

SHARE = 16  # the parts take this much of an accelerator's memory, so that several groups can run together


class FirstFit(NamedTuple):
    """The cross-fit to the first rows, and how to get the features of others."""

    fitted: Hat | FoldFits
    terms: Callable[[Array], Array]  # from points `(d, m)` to `NewRows.terms`
    to_features: Array  # as in `NewRows`
    excess: Array  # () the share by which the fit's own variance raises its squared errors at new rows


def with_new_rows(of_first: Average, fit: FirstFit, points: Array, space: Features) -> tuple[Average, Array]:
    """U over all the rows of `points` `(d, n)`, from that over the first ones, and a floor for its standard error.

    The new rows go in parts, which bounds the memory.
    """
    rows, seen, dtype = space.rows, fit.fitted.rows, of_first.value.dtype
    parts = -(-(rows.n - seen.n) // (2 * seen.n))
    size = -(-(rows.n - seen.n) // parts)

    def as_part_of_all(found: Average, own: Rows) -> Average:
        share = own.weights(dtype).sum() / rows.size(dtype)
        return Average(share * found.value, own.masked(found.shares), share * found.nodes)

    def of_part(start: Array) -> Average:
        wanted = start + jnp.arange(size, dtype=jnp.int32)
        positions = jnp.minimum(wanted, rows.n - 1)
        new = NewRows(fit.terms(points[:, positions]), fit.to_features, rows.pick(positions).only(wanted < rows.n))

        def squared_error(geometry: Geometry, t: Array) -> Array:
            return (t[0, :size] - fit.fitted.predict(t[0, size:], new)) ** 2 / (1 + fit.excess)

        new_and_seen = jnp.concatenate([positions, jnp.arange(seen.n, dtype=jnp.int32)])
        return as_part_of_all(space.over(new.rows, new_and_seen).average(squared_error), new.rows)

    first = as_part_of_all(of_first, seen)
    later = loops.each(jax.checkpoint(of_part, prevent_cse=False), seen.n + size * sums.counters(parts), share=SHARE)
    shares = jnp.concatenate([first.shares, later.shares.ravel()])[: rows.n]
    unexplained = Average(first.value + later.value.sum(), shares, first.nodes + later.nodes.sum(0))
    # All new rows share one fit, whose error is a χ² with `excess` degrees of freedom for each row that it has seen.
    # At 1.5 times its standard deviation, a floor keeps the coverage at 90% or more.
    return unexplained, 1.5 * unexplained.value * norm(2 * fit.excess / seen.effective(dtype))
