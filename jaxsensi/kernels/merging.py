"""Sorting one list together with each of several others."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.sorting import Sorted, order_words, pack, unpack

FRESH = np.uint32(2**31)  # the bit of a position that says that its key is new


def map_pooled(f: Callable[[Array, Sorted], Any], y: Array, keep: Array | None) -> Any:
    """Stack `f(pair, sort_pooled(pair, keep))` over the pairs of the first run of `y` `(runs, n)` with another.

    Where a merge is quick, the first run is sorted only once, which halves the sorting.
    """
    first, others, n = y[0], y[1:], y.shape[1]

    def in_batches(sort: Callable[[Array], Any], read: Callable[[Any], Sorted]) -> Any:
        def some(numbers: Array) -> Any:
            items = numbers, sort(others[numbers])
            return lax.map(lambda item: f(jnp.stack([first, others[item[0]]]), read(item[1])), items)

        return sums.map_in_batches(some, sums.counters(len(others)), backend.sorts_at_once(2 * n))

    def pooled() -> Any:
        return in_batches(
            jax.vmap(lambda other: sorting.sort_pooled(jnp.stack([first, other]), keep)), lambda same: same
        )

    def merged() -> Any:
        shared = _sort(order_words(first)[0])
        return in_batches(
            lambda some: _sort_and_merge(shared, order_words(some)[0]),
            lambda marked: Sorted((marked & ~FRESH).astype(jnp.int32), marked >= FRESH),
        )

    if keep is None and y.dtype.itemsize <= 4 and backend.scalar_loops():
        return backend.on_cpu(merged, pooled)
    return pooled()


def _sort(keys: Array) -> Array:
    """The `keys` `(n,)` in ascending order, each packed with its position, as pairs of words `(n, 2)`."""
    with jax.enable_x64(True):
        return lax.bitcast_convert_type(
            lax.sort(pack(keys, lax.iota(jnp.uint32, len(keys))), is_stable=True), jnp.uint32
        )


@jax.custom_batching.sequential_vmap
def _sort_and_merge(shared: Array, keys: Array) -> Array:
    """The order `(lists, 2n)` of the result of `_sort` followed by each of `keys` `(lists, n)`, marked with `FRESH`."""

    def one(row: Array) -> Array:
        key, position = unpack(_merge(first, lists, row))
        return jnp.where(jnp.append(True, key[1:] != key[:-1]), position | FRESH, position)

    with jax.enable_x64(True):
        first = lax.bitcast_convert_type(shared, jnp.uint64)
        lists = lax.sort(pack(keys, len(shared) + lax.broadcasted_iota(jnp.uint32, keys.shape, 1)), is_stable=True)
        return lax.map(one, np.arange(len(keys), dtype=np.uint32))


def _merge(a: Array, lists: Array, row: Array) -> Array:
    """Merge the ascending `a` and `lists[row]`, of one length and with no entry in common.

    It fills in from both ends. Neither end can run out of a list, and the processor works on both at once.
    """
    n, zero = len(a), np.uint32(0)
    put = partial(lax.dynamic_update_index_in_dim, axis=0)

    def heads(i: Array, j: Array) -> tuple[Array, Array]:
        return lax.dynamic_slice(a, [i], [1])[0], lax.dynamic_slice(lists, [row, j], [1, 1])[0, 0]

    def step(done: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        out, low, high = state  # how many entries each end has taken from `a`
        small, large = heads(low, done - low), heads(n - 1 - high, n - 1 - done + high)
        out = put(put(out, lax.min(*small), done), lax.max(*large), 2 * n - 1 - done)
        return out, low + lax.lt(*small).astype(jnp.uint32), high + lax.gt(*large).astype(jnp.uint32)

    empty = jnp.zeros(2 * n, jnp.uint32).astype(a.dtype)
    return lax.fori_loop(zero, np.uint32(n), step, (empty, zero, zero))[0]
