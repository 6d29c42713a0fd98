"""A few sums of an influence function, which tell how the errors of two estimates go together.

Unit i, a row, a cluster or a block, goes into bucket i mod 32 with a fixed pseudo-random sign. Units are independent,
so the inner product of two estimates' buckets is unbiased for their covariance. Up to 32 units, it is the units' own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.hashing import permute

BUCKETS = 32  # a correlation from this many widens the interval of a difference by 2% or less


class Sketch(NamedTuple):
    """What an `Estimate` keeps of its `Term`, besides the standard error."""

    buckets: Array  # (*value.shape, BUCKETS) on any scale
    floor: Array  # the largest floor of the standard error that no other estimate shares


def fold(values: Array, first: Array | int = 0) -> Array:
    """The buckets `(..., BUCKETS)` of the units `(..., n)`, whose numbers begin at `first`."""
    values = sums.pad(values, 0, -values.shape[-1] % BUCKETS) if values.shape[-1] % BUCKETS else values
    tiles = values.reshape(*values.shape[:-1], values.shape[-1] // BUCKETS, BUCKETS)
    numbers = jnp.arange(values.shape[-1], dtype=jnp.uint32) + jnp.asarray(first).astype(jnp.uint32)
    buckets = jnp.where(_is_negated(numbers).reshape((1,) * (values.ndim - 1) + tiles.shape[-2:]), -tiles, tiles).sum(
        -2
    )
    return buckets if isinstance(first, int) and not first % BUCKETS else jnp.roll(buckets, first % BUCKETS, -1)


def fold_in_order(values: Array, order: Array) -> Array:
    """`fold` of the units `(n,)`, where unit `order[i]` stands at position i."""
    slots = (order & BUCKETS - 1) + BUCKETS * _is_negated(order.astype(jnp.uint32)).astype(order.dtype)
    return jnp.subtract(*sums.scatter(values, slots, 2 * BUCKETS).reshape(2, BUCKETS))


def stand_in(buckets: Array, error: Array) -> Array:
    """Units `(..., BUCKETS)` that go together as the `buckets` do, and whose squares add up to that of `error`."""
    buckets = jax.lax.stop_gradient(buckets)
    length = norm((buckets**2).sum(-1, keepdims=True))
    return jnp.where(length > 0, buckets / safe(length), BUCKETS**-0.5) * error[..., None]


def _is_negated(numbers: Array) -> Array:
    return permute(numbers) >= np.uint32(2**31)
