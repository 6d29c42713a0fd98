"""New points around given ones: some inputs are kept, and the others are drawn from their law given those."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsensi.base.programs import BoundedJit
from jaxsensi.designs import copula
from jaxsensi.designs.drawing import Quantiles, dimensions_of, from_scores, through_quantiles
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import unit_points
from jaxsensi.designs.tabulated import Tabulated
from jaxsensi.kernels.backend import einsum

MOST_NUMBERS = 2**23  # of the points that are made at once
SWEEPS = 20  # of the Gibbs sampler for the scores of discrete inputs


def redrawn(
    layout: Layout, laws: Quantiles, table: Tabulated, key: Array, x: Any, kept: np.ndarray, times: int
) -> Iterator[Array]:
    """For a few of the sets `kept` `(sets, d)` at a time, points `(sets, n, times, d)` around the points `x` `(n, d)`.

    All sets use the same fresh numbers, so two sets that differ only in an unused input give the same outputs.
    """
    n, d = x.shape
    u = unit_points(key, 0, n * times, d, "sobol")
    scores = None if laws.correlation is None else _scores(table, x, laws.correlation, key)
    parts = -(-len(kept) * u.size // MOST_NUMBERS)
    size = -(-len(kept) // parts)
    for start in range(0, len(kept), size):
        some = np.resize(kept[start : start + size], (size, d))  # one shape, for one program
        points = laws.call(_around, x, scores, some, u, dimensions_of(layout))
        yield points if start + size <= len(kept) else points[: len(kept) - start]


@BoundedJit
def _around(laws: Quantiles, x: Array, scores: Array | None, kept: Array, u: Array, dimensions: Array) -> Array:
    (n, d), u = x.shape, u[dimensions]
    if scores is None:
        fresh = through_quantiles(laws, u)
    else:
        correlation = copula.or_nan(jnp.asarray(laws.correlation, float))
        other = einsum("jk,kn->jn", jnp.linalg.cholesky(correlation), ndtri(u))
        own = jnp.repeat(scores, u.shape[1] // n, axis=1)
        z = jax.vmap(partial(copula.redraw, correlation, z=own, fresh=other), out_axes=1)(kept)
        fresh = from_scores(laws, z.reshape(d, -1))
    return jnp.where(kept[:, None, None], x[None, :, None], fresh.reshape(-1, n, u.shape[1] // n, d))


@jax.jit
def _scores(table: Tabulated, x: Array, correlation: Array, key: Array) -> Array:
    """The normal scores `(d, n)` behind the points. That of a discrete value is drawn, given the others."""
    low, high = table.scores(x)
    precision = jnp.linalg.inv(jax.lax.stop_gradient(jnp.asarray(correlation, float)))
    bounds = jax.lax.stop_gradient((low, high))

    def redraw_one(step: Array, z: Array) -> Array:
        j = step % len(z)
        mean, spread = z[j] - einsum("k,kn->n", precision[j], z) / precision[j, j], precision[j, j] ** -0.5
        a, b = ((each[j] - mean) / spread for each in bounds)
        drawn = mean + spread * jax.random.truncated_normal(jax.random.fold_in(key, step), a, b, dtype=z.dtype)
        return z.at[j].set(jnp.clip(jnp.nan_to_num(drawn), bounds[0][j], bounds[1][j]))

    drawn = jax.lax.fori_loop(0, SWEEPS * len(low), redraw_one, (bounds[0] + bounds[1]) / 2)
    return jnp.where(high > low, drawn, low)
