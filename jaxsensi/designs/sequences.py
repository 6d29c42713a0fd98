"""Points of the unit cube, each computed from its own number, so that any stretch can be drawn by itself."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.directions import direction_numbers
from jaxsensi.inference.blocks import REPLICATES
from jaxsensi.kernels.hashing import SCRAMBLE_WORDS, owen_scramble, random_bits

MAX_POINTS = 2**30
MAX_SOBOL_DIMS = 21201
_BLOCK = 256


def check_sampler(sampler: str, dims: int) -> None:
    """Refuse an unknown sampler, or more dimensions than it has."""
    if sampler not in ("sobol", "replicated", "random"):
        raise ValueError(f"sampler must be 'replicated', 'sobol' or 'random'; got {sampler!r}.")
    if sampler != "random" and dims > MAX_SOBOL_DIMS:
        raise ValueError(
            f"sampler={sampler!r} has {MAX_SOBOL_DIMS} dimensions, enough for {MAX_SOBOL_DIMS // 2} inputs; "
            f"{dims} dimensions are needed. Use sampler='random'."
        )


def typed_key(key: Any) -> jax.Array:
    """Check that `key` is one random key, typed or raw, and return it typed."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if is_array and key.dtype == np.uint32 and key.shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(key)
    if is_array and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
        return key
    got = f"a {key.dtype} array of shape {key.shape}" if is_array else repr(key)
    raise TypeError(f"key must be one JAX random key; got {got}. Use jax.random.key(seed), and jax.vmap for several.")


def check_range(start: Any, count: int) -> Any:
    """Refuse points past the end of the sequence, as far as `start` is known, and return it as uint32."""
    first = 0 if is_traced(start) else int(start)
    if not 0 <= first <= first + count <= MAX_POINTS:
        raise ValueError(f"A sequence has 2**30 points; got start={first} and count={count}. Ask for fewer.")
    return start.astype(jnp.uint32) if is_traced(start) else np.uint32(first)


def unit_points(key: jax.Array, start: int | jax.Array, count: int, dims: int, sampler: str) -> jax.Array:
    """Points `start` to `start + count - 1` of a sequence, as `(dims, count)` floats strictly between 0 and 1.

    An entry depends only on the key, the point's number and the dimension's. It has 23 random bits in float32, and
    those and 9 more in float64. `start` may be traced; the caller then keeps `start + count` within 2**30.

    Example:
        >>> u = unit_points(jax.random.key(0), 4, 4, 1, "sobol")
        >>> sorted((4 * u[0]).astype(int).tolist())
        [0, 1, 2, 3]
    """
    check_sampler(sampler, dims)
    return _unit_points(typed_key(key), check_range(start, count), count, dims, sampler)


@functools.partial(jax.jit, static_argnums=(2, 3, 4))
def _unit_points(key: jax.Array, start: jax.Array, count: int, dims: int, sampler: str) -> jax.Array:
    if sampler == "sobol":
        bits = owen_scramble(sobol_bits(start, count, dims), _seeds(key, dims, 1))
    elif sampler == "replicated":
        # Row i is point i // REPLICATES of scramble i mod REPLICATES.
        points = sobol_bits(start // REPLICATES, count // REPLICATES + 2, dims)[:, :, None]
        scrambles = owen_scramble(points, _seeds(jax.random.fold_in(key, 2), dims, REPLICATES)[:, :, None])
        bits = jax.lax.dynamic_slice_in_dim(scrambles.reshape(dims, -1), start % REPLICATES, count, axis=1)
    else:
        bits = random_bits(start + jnp.arange(count, dtype=jnp.uint32), _seeds(key, dims, 1))
    # The midpoints of a grid that the dtype holds exactly: none rounds to 0 or 1, or into the next cell.
    digits = min(jnp.finfo(jnp.result_type(float)).nmant, 32)
    return ((bits >> (32 - digits)).astype(float) + 0.5) * 2.0**-digits


def _seeds(key: jax.Array, dims: int, scrambles: int) -> jax.Array:
    """Random words `(words, dims, scrambles)`. Those of a dimension do not depend on how many there are."""
    counters = jnp.arange(dims * SCRAMBLE_WORDS * scrambles, dtype=jnp.uint32).reshape(dims, -1, scrambles)
    return random_bits(counters.swapaxes(0, 1), jax.random.bits(key, (4,), jnp.uint32))


def sobol_bits(start: jax.Array, count: int, dims: int) -> jax.Array:
    """Unscrambled Sobol' points in SciPy's order, times 2**32: `(dims, count)` uint32."""
    directions = direction_numbers(dims)[..., None]  # (32, dims, 1)

    def points(i: jax.Array) -> jax.Array:
        digits = ((i ^ (i >> 1)) >> jnp.arange(32, dtype=jnp.uint32)[:, None, None]) & 1
        return jnp.bitwise_xor.reduce(digits * directions, axis=0)

    # A point is linear in the bits of its number, so it is one xor of its block's first point and an offset.
    blocks = start // _BLOCK + jnp.arange(count // _BLOCK + 2, dtype=jnp.uint32)
    bits = points(blocks * _BLOCK)[:, :, None] ^ points(jnp.arange(_BLOCK, dtype=jnp.uint32))[:, None, :]
    return jax.lax.dynamic_slice_in_dim(bits.reshape(dims, -1), start % _BLOCK, count, axis=1)
