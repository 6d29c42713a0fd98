"""Sorting one list together with each of several others."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.loops import SortAhead
from jaxsensi.kernels.sorting import Sorted, order_words, pack, unpack

FRESH = np.uint32(2**31)  # the bit of a position that says that its key is new


def pooled_sorts(y: Array, mask: Array | None) -> SortAhead:
    """`sort_pooled` of the first run of `y` `(runs, n)` with each other run, as items for `loops.each`.

    Where a merge is quick, the first run is sorted only once, which halves the sorting.
    """
    chex.assert_rank(y, 2)
    first, others, n = y[0], y[1:], y.shape[1]

    def sort_each_pair(numbers: Array) -> Sorted:
        return jax.vmap(lambda other: sorting.sort_pooled(jnp.stack([first, other]), mask))(others[numbers])

    if mask is not None or y.dtype.itemsize > 4 or not backend.scalar_loops():
        return SortAhead(sort_each_pair, sums.counters(len(others)), 2 * n)
    shared = backend.on_cpu(_sort, lambda keys: jnp.zeros((n, 2), jnp.uint32), order_words(first)[0])

    def merge_each_pair(numbers: Array) -> Sorted:
        marked = _sort_and_merge(shared, order_words(others[numbers])[0])
        return Sorted((marked & ~FRESH).astype(jnp.int32), marked >= FRESH)

    return SortAhead(partial(backend.on_cpu, merge_each_pair, sort_each_pair), sums.counters(len(others)), 2 * n)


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
