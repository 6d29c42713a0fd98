"""A few sums of an influence function, which tell how the errors of two estimates go together.

Unit i, a row, a cluster or a block, goes into bucket i mod 32 with a fixed pseudo-random sign. Units are independent,
so the inner product of two estimates' buckets is unbiased for their covariance. Up to 32 units, it is the units' own.
"""

import math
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
    *lead, n = values.shape
    numbers = jnp.arange(n, dtype=jnp.uint32) + jnp.asarray(first).astype(jnp.uint32)
    signed = jnp.where(_is_negated(numbers).reshape(*[1] * len(lead), n), -values, values)
    # Rows that are sharded stay on their devices if each of those folds its own.
    devices = math.gcd(n, jax.device_count()) if n > BUCKETS else 1
    if devices == 1:
        buckets = _tiled_sums(signed)
    else:
        places = (np.arange(BUCKETS) - n // devices * np.arange(devices)[:, None]) % BUCKETS
        own = _tiled_sums(signed.reshape(*lead, devices, n // devices))
        buckets = own[..., np.arange(devices)[:, None], places].sum(-2)
    return buckets if isinstance(first, int) and not first % BUCKETS else jnp.roll(buckets, first % BUCKETS, -1)


def _tiled_sums(values: Array) -> Array:
    *lead, n = values.shape
    values = sums.pad(values, 0, -n % BUCKETS) if n % BUCKETS else values
    return values.reshape(*lead, -(-n // BUCKETS), BUCKETS).sum(-2)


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
