"""Sorting and ranking along the last axis, on unsigned integer keys."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.kernels import backend, sums
from jaxsensi.kernels.hashing import permute


class Sorted(NamedTuple):
    order: Array  # (..., n) the row at each sorted position
    fresh: Array  # (..., n) whether that position's key differs from the one before


def order_keys(x: Any) -> Any:
    """Map numbers to unsigned integers of 32 or 64 bits that have their order. NumPy in gives NumPy out."""
    floating = jnp.issubdtype(x.dtype, jnp.floating)
    if x.dtype.itemsize < 4:
        x = x.astype(np.float32 if floating else np.int32)
    unsigned = np.dtype(f"uint{8 * x.dtype.itemsize}")
    sign = unsigned.type(1 << (8 * x.dtype.itemsize - 1))
    bits = x.view(unsigned)
    if floating:
        negative = (bits.view(f"int{8 * x.dtype.itemsize}") >> (8 * x.dtype.itemsize - 1)).view(unsigned)  # all ones
        keys = bits & ~sign
        keys ^= negative
        keys -= negative  # the magnitude with its sign, so -0.0 and 0.0 meet
        keys += sign
        return keys
    return bits ^ sign if jnp.issubdtype(x.dtype, jnp.signedinteger) else bits


def order_words(x: Any) -> Any:
    """`order_keys` of numbers `(...)`, as uint32 words `(1 or 2, ...)` with the most significant first."""
    keys = order_keys(x)
    if keys.dtype.itemsize == 4:
        return keys[None]
    xp: Any = np if isinstance(x, np.ndarray) else jnp
    return xp.stack([(keys >> np.uint64(32)).astype(np.uint32), keys.astype(np.uint32)])


def compare(a: Array, b: Array) -> Array:
    """The sign of a − b as int8, for two arrays of `order_words`."""
    sign = jnp.zeros(a.shape[1:], jnp.int8)
    for left, right in zip(a[::-1], b[::-1], strict=True):
        sign = jnp.where(left == right, sign, jnp.where(left > right, jnp.int8(1), jnp.int8(-1)))
    return sign


def sort(words: Array, *, shuffle_ties: bool = False) -> Sorted:
    """Sort by `words` `(w, ..., n)`, the most significant first. Ties keep their order, or take a pseudo-random one."""
    chex.assert_type(words, np.uint32)
    key, tie = _sort_pairs(words[-1], shuffle_ties)
    order = (permute(tie, inverse=True) if shuffle_ties else tie).astype(jnp.int32)
    for word in words[-2::-1] if len(words) > 1 else ():
        key, moved = _sort_pairs(take(word, order), False)
        order = take(order, moved.astype(jnp.int32))
    differs = key[..., 1:] != key[..., :-1]
    for word in (take(word, order) for word in words[1:]):
        differs |= word[..., 1:] != word[..., :-1]
    fresh = jnp.concatenate([jnp.ones_like(order[..., :1], bool), differs], axis=-1)
    return Sorted(order, fresh)


def argsort(x: Any) -> Any:
    """The stable order of numbers along the last axis, with NaN last. NumPy in gives NumPy out."""
    if isinstance(x, np.ndarray):
        return np.argsort(x, kind="stable")
    return sort(order_words(jnp.where(x == x, x, jnp.abs(x)))).order


def ascending(x: Any) -> Any:
    return np.sort(x) if isinstance(x, np.ndarray) else take(x, argsort(x))


def sort_masked(words: Array, mask: Array | None, *, shuffle_ties: bool = False) -> Sorted:
    """As `sort`, with the rows that are outside `mask` `(n,)` at the end."""
    if mask is not None:
        words = jnp.concatenate([jnp.broadcast_to(~mask, (1, *words.shape[1:])).astype(jnp.uint32), words])
    return sort(words, shuffle_ties=shuffle_ties)


def sort_pooled(y: Array, mask: Array | None) -> Sorted:
    """Sort the first two runs of the numbers `y` `(runs, n, 1, ...)` as one list, with the dropped rows at the end."""
    pooled = lax.stop_gradient(y[:2])
    return sort_masked(order_words(pooled.ravel()), None if mask is None else jnp.tile(mask, len(pooled)))


def _sort_pairs(key: Array, shuffle: bool) -> tuple[Array, Array]:
    """Sort each key with its position, or with `permute` of that."""

    def ties(dtype: Any) -> Array:
        # A bare iota is computed where it is read, and anything else is stored outside an enclosing loop.
        position = lax.broadcasted_iota(jnp.uint32 if shuffle else dtype, key.shape, key.ndim - 1)
        return permute(position).astype(dtype) if shuffle else position

    def packed(key: Array) -> tuple[Array, Array]:
        # XLA's CPU sort is fast for a single integer operand only, and its stable sort is the faster one.
        with jax.enable_x64(True):
            return unpack(lax.sort(pack(key, ties(jnp.uint64)), is_stable=True))

    def paired(key: Array) -> tuple[Array, Array]:
        # Only a sort on one key reaches the radix sort of a GPU. So ties are put in order first, once for all lists.
        if not shuffle:  # XLA keeps a sort stable by a list of int32 positions, and adds one unless it finds one
            key, position = lax.sort((key, ties(jnp.int32)), num_keys=1, is_stable=True)
            return key, position.astype(jnp.uint32)
        tie = lax.sort(permute(lax.iota(jnp.uint32, key.shape[-1])))
        key = read(key, permute(tie, inverse=True).astype(jnp.int32))
        key, tie = lax.sort((key, jnp.broadcast_to(tie, key.shape)), num_keys=1, is_stable=True)
        return key, tie

    return backend.on_cpu(packed, paired, key)


def pack(high: Array, low: Array) -> Array:
    """Join two words into a uint64, under `jax.enable_x64`. A 64-bit constant would not survive outside that."""
    half = lax.full_like(high, 32).astype(jnp.uint64)
    return lax.shift_left(high.astype(jnp.uint64), half) | low.astype(jnp.uint64)


def unpack(both: Array) -> tuple[Array, Array]:
    low = both.astype(jnp.uint32)
    return lax.shift_right_logical(both, lax.full_like(low, 32).astype(jnp.uint64)).astype(jnp.uint32), low


def take(values: Array, index: Array) -> Array:
    """`values[..., index]` for indices known to be in range. Leading axes of `index` pair with those of `values`."""
    if index.ndim > 1 and values.ndim > 1:
        return jax.vmap(take)(values, index)
    return read(backend.stored(values), index)  # or all that `values` is computed from would be gathered instead


def read(values: Array, index: Array) -> Array:
    """`take` from `values` that are in memory already."""
    return values.at[..., index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def unsort(values: Array, order: Array) -> Array:
    """Undo `take(values, order)` for a permutation `order` `(n,)`."""
    chex.assert_shape(order, values.shape[-1:])
    slots = jnp.zeros_like(values).at[..., order]
    return slots.set(values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)


def locate(ascending: Array, values: Array) -> Array:
    """How many entries of `ascending` `(m,)` lie below each of `values`. It is thrice as fast as `searchsorted`."""
    chex.assert_rank(ascending, 1)
    m = len(ascending)

    def halve(below: Array, step: Array) -> tuple[Array, None]:
        probe = jnp.minimum(below + backend.threaded(step, values.size), m)
        return jnp.where(take(ascending, probe - 1) < values, probe, below), None

    return lax.scan(halve, jnp.zeros_like(values, jnp.int32), sums.powers_of_two(m), reverse=True)[0]


def run_bounds(fresh: Array) -> tuple[Array, Array]:
    """The first position of each position's run of ties, and the position after its last.

    The flags are packed 32 to a word. Counting zeros finds the nearest one in a word, so only words need a scan.
    """
    chex.assert_rank(fresh, 1)
    n, lane = len(fresh), jnp.arange(32, dtype=jnp.uint32)
    flags = jnp.pad(fresh, (0, -n % 32), constant_values=True).reshape(-1, 32)
    word = (flags.astype(jnp.uint32) << lane).sum(1, dtype=jnp.uint32)
    base = 32 * jnp.arange(len(word), dtype=jnp.int32)

    def highest(bits: Array) -> Array:
        return 31 - lax.clz(bits).astype(jnp.int32)

    def lowest(bits: Array) -> Array:
        return highest(bits & (~bits + 1))

    # One scan serves both ends: the second row runs backwards, and counts from n.
    nearest = jnp.where(word > 0, jnp.stack([base + highest(word), n - base - lowest(word)]), 0)
    before = sums.running_max(sums.pad(jnp.stack([nearest[0, :-1], nearest[1, :0:-1]]), 1, 0))
    earlier, later = before[0], n - before[1, ::-1]
    up_to = (np.uint32(2) << lane) - 1
    behind, ahead = word[:, None] & up_to, word[:, None] & ~up_to
    starts = jnp.where(behind > 0, base[:, None] + highest(behind), earlier[:, None])
    stops = jnp.where(ahead > 0, base[:, None] + lowest(ahead), later[:, None])
    return backend.stored(starts).ravel()[:n], backend.stored(stops).ravel()[:n]
