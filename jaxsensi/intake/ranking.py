"""The exact order of 64-bit host data, which a device with x64 off could not tell, and of long columns."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxsensi.kernels.backend import aligned_array
from jaxsensi.kernels.hashing import permute
from jaxsensi.kernels.sorting import order_keys

_CHUNK = 2**19  # entries, at least, that one thread sorts at a time
_CACHED = 2**16  # entries whose intermediate arrays stay in a CPU's cache


def sort_columns(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """As `sorting.sort`, the `order` and the `fresh` flags `(d, n)` of the columns of some blocks `(n, k)`."""
    step, shape = -(-_CHUNK // len(blocks[0])), (sum(block.shape[1] for block in blocks), len(blocks[0]))
    chunks = [block[:, start : start + step] for block in blocks for start in range(0, block.shape[1], step)]
    order, fresh = aligned_array(shape, np.int32), np.ones(shape, bool)
    cuts = np.cumsum([chunk.shape[1] for chunk in chunks])[:-1]
    with ThreadPoolExecutor(min(len(chunks), os.cpu_count() or 1, 8)) as pool:
        list(pool.map(_sort_into, chunks, np.split(order, cuts), np.split(fresh, cuts)))
    return order, fresh


def shuffled_orders(blocks: list[np.ndarray]) -> np.ndarray:
    """The `order` `(d, n)` that `sorting.sort` gives with `shuffle_ties`, for blocks `(n, k)` of up to 32 bits."""
    columns = [column for block in blocks for column in block.T]
    orders = aligned_array((len(columns), len(blocks[0])), np.int32)
    ties = permute(np.arange(len(blocks[0]), dtype=np.uint32))
    pieces = [slice(start, start + _CACHED) for start in range(0, len(ties), _CACHED)]

    def sort_into(column: np.ndarray, order: np.ndarray) -> None:
        packed = np.empty(len(column), np.uint64)
        for piece in pieces:
            keys = np.left_shift(order_keys(np.ascontiguousarray(column[piece])), 32, dtype=np.uint64)
            np.bitwise_or(keys, ties[piece], out=packed[piece])
        packed.sort()
        for piece in pieces:
            order[piece] = permute(packed[piece].astype(np.uint32), inverse=True)

    with ThreadPoolExecutor(min(len(columns), os.cpu_count() or 1, 8)) as pool:
        list(pool.map(sort_into, columns, orders))
    return orders


def _sort_into(block: np.ndarray, order: np.ndarray, fresh: np.ndarray) -> None:
    """NumPy sorts numbers three times as fast as it finds their order. So each key's last bits give way to its row."""
    keys, n = order_keys(np.ascontiguousarray(block.T)), len(block)
    last_bits = np.uint64((1 << n.bit_length()) - 1)
    packed = keys & ~last_bits
    packed |= np.arange(n, dtype=np.uint64)
    packed.sort()
    np.bitwise_and(packed, last_bits, out=order, casting="unsafe")
    # Only neighbours that agree in all the other bits can be tied, or out of order.
    packed |= last_bits
    alike = packed[:, 1:] == packed[:, :-1]
    for j in np.flatnonzero(alike.any(1)):
        unsure = np.flatnonzero(np.r_[alike[j], False] | np.r_[False, alike[j]])
        rows = order[j, unsure]
        whole = keys[j, rows]
        mend = np.argsort(whole, kind="stable")  # which is quick on a list that is nearly sorted
        order[j, unsure], fresh[j, unsure[1:]] = rows[mend], np.diff(whole[mend]) != 0
