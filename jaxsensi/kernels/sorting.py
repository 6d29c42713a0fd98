"""Sorting and ranking along the last axis, on unsigned integer keys."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.kernels import backend
from jaxsensi.kernels.hashing import permute
from jaxsensi.kernels.sums import shift


class Sorted(NamedTuple):
    order: Array  # (..., n) the row at each sorted position
    fresh: Array  # (..., n) whether that position's key differs from the one before


def order_words(x: Any) -> Any:
    """Map numbers `(...)` to uint32 words `(1 or 2, ...)` whose lexical order is that of the numbers.

    NumPy in gives NumPy out, so 64-bit host data keep their order and their ties when x64 is off.
    """
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    if x.dtype.itemsize < 4:
        x = x.astype(np.float32 if floating else np.int32)
    unsigned = np.dtype(f"uint{8 * x.dtype.itemsize}")
    sign = unsigned.type(1 << (8 * x.dtype.itemsize - 1))
    bits = x.view(unsigned)
    if floating:
        bits = xp.where(bits > sign, ~bits + unsigned.type(1), bits | sign)  # -0.0 and 0.0 meet at `sign`
    elif jnp.issubdtype(x.dtype, jnp.signedinteger):
        bits = bits ^ sign
    if x.dtype.itemsize == 4:
        return bits[None]
    return xp.stack([(bits >> unsigned.type(32)).astype(np.uint32), bits.astype(np.uint32)])


def sort(words: Array, *, shuffle_ties: bool = False) -> Sorted:
    """Sort by `words` `(w, ..., n)`, the most significant first. Ties keep their order, or take a pseudo-random one."""
    position = lax.broadcasted_iota(jnp.uint32, words.shape[1:], words.ndim - 2)
    key, tie = _sort_pairs(words[-1], permute(position) if shuffle_ties else position)
    order = (permute(tie, inverse=True) if shuffle_ties else tie).astype(jnp.int32)
    for word in words[-2::-1] if len(words) > 1 else ():
        key, moved = _sort_pairs(take(word, order), position)
        order = take(order, moved.astype(jnp.int32))
    fresh = position == 0
    for key_word in [key, *(take(word, order) for word in words[1:])]:
        fresh |= key_word != jnp.roll(key_word, 1, axis=-1)
    return Sorted(order, fresh)


def sort_kept(words: Array, keep: Array | None, *, shuffle_ties: bool = False) -> Sorted:
    """As `sort`, with the rows that `keep` `(n,)` drops at the end."""
    if keep is not None:
        words = jnp.concatenate([jnp.broadcast_to(~keep, (1, *words.shape[1:])).astype(jnp.uint32), words])
    return sort(words, shuffle_ties=shuffle_ties)


def shuffled_rows(n: int, keep: Array | None) -> Array:
    """The kept rows in a fixed pseudo-random order, then the others. It does not depend on where those are."""
    number = jnp.arange(1, n + 1, dtype=jnp.uint32) if keep is None else jnp.cumsum(keep, dtype=jnp.uint32)
    return sort_kept(permute(number)[None], keep).order


def _sort_pairs(key: Array, tie: Array) -> tuple[Array, Array]:
    def packed(key: Array, tie: Array) -> tuple[Array, Array]:
        # XLA's CPU sort is fast for a single integer operand only.
        with jax.enable_x64(True):
            high, low, half = (part.astype(jnp.uint64) for part in (key, tie, lax.full_like(key, 32)))
            both = lax.sort(lax.shift_left(high, half) | low, is_stable=False)
            return lax.shift_right_logical(both, half).astype(jnp.uint32), both.astype(jnp.uint32)

    def paired(key: Array, tie: Array) -> tuple[Array, Array]:
        key, tie = lax.sort((key, tie), num_keys=2, is_stable=False)
        return key, tie

    return backend.on_cpu(packed, paired, key, tie)


def take(values: Array, index: Array) -> Array:
    """`values[..., index]` for indices known to be in range. Leading axes of `index` pair with those of `values`."""
    if index.ndim > 1 and values.ndim > 1:
        return jax.vmap(take)(values, index)
    values = lax.optimization_barrier(values)  # or all that `values` is computed from would be gathered instead
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unsort(values: Array, order: Array) -> Array:
    """Undo `take(values, order)` for a permutation `order` `(n,)`."""
    slots = jnp.zeros_like(values).at[..., order]
    return slots.set(values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


def locate(ascending: Array, values: Array) -> Array:
    """How many entries of `ascending` `(m,)` lie below each of `values`. It is thrice as fast as `searchsorted`."""
    m = len(ascending)

    def halve(below: Array, step: Array) -> tuple[Array, None]:
        probe = jnp.minimum(below + step, m)
        return jnp.where(take(ascending, probe - 1) < values, probe, below), None

    steps = 1 << jnp.arange(m.bit_length(), dtype=jnp.int32)
    return lax.scan(halve, jnp.zeros_like(values, jnp.int32), steps, reverse=True)[0]


def run_starts(fresh: Array) -> Array:
    """For each position of `fresh` `(n,)`, where its run of ties starts: the number of smaller values."""

    def doubling(start: Array) -> Array:
        # Runs are mostly short, so a few passes beat the CPU's general scan. Its fast minimum is that of floats.
        def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
            start, reach = state
            return jnp.maximum(start, shift(start, -reach, len(start))), 2 * reach

        return lax.while_loop(lambda state: state[0].astype(jnp.float32).min() == 0, spread, (start, jnp.int32(1)))[0]

    def scan(start: Array) -> Array:
        return lax.cummax(start)

    return backend.on_cpu(doubling, scan, jnp.where(fresh, jnp.arange(1, len(fresh) + 1, dtype=jnp.int32), 0)) - 1


def run_bounds(fresh: Array) -> tuple[Array, Array]:
    """The first position of each position's run of ties, and the position after its last."""
    return run_starts(fresh), len(fresh) - run_starts(jnp.roll(fresh, -1)[::-1])[::-1]
