"""The exact order of 64-bit host data, which a device with x64 off could not tell."""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from jaxsensi.kernels.sorting import order_keys

_CHUNK = 2**19  # entries, at least, that one thread sorts at a time


def sort_columns(blocks: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """As `sorting.sort`, the `order` and the `fresh` flags `(d, n)` of the columns of some blocks `(n, k)`."""
    step = -(-_CHUNK // len(blocks[0]))
    chunks = [block[:, start : start + step] for block in blocks for start in range(0, block.shape[1], step)]
    if len(chunks) == 1:
        return _sort(chunks[0])
    with ThreadPoolExecutor(min(len(chunks), os.cpu_count() or 1, 8)) as pool:
        orders, flags = zip(*pool.map(_sort, chunks), strict=True)
    return np.concatenate(orders), np.concatenate(flags)


def _sort(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """NumPy sorts numbers three times as fast as it finds their order. So each key's last bits give way to its row."""
    keys, n = order_keys(np.ascontiguousarray(block.T)), len(block)
    last_bits = np.uint64((1 << n.bit_length()) - 1)
    packed = keys & ~last_bits
    packed |= np.arange(n, dtype=np.uint64)
    packed.sort()
    packed &= last_bits
    order = packed.view(np.int64)
    ascending = np.take_along_axis(keys, order, 1) if len(keys) > 1 else keys[0].take(order)
    for j in np.flatnonzero((ascending[:, 1:] < ascending[:, :-1]).any(1)):
        mend = np.argsort(ascending[j], kind="stable")  # which is quick on a list that is nearly sorted
        order[j], ascending[j] = order[j, mend], ascending[j, mend]
    fresh = np.ones(order.shape, bool)
    np.not_equal(ascending[:, 1:], ascending[:, :-1], out=fresh[:, 1:])
    return order.astype(np.int32), fresh
