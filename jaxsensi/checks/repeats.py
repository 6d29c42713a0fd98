"""From the columns in which a table's rows repeat to its clusters: sets of repeated runs, or blocks of a chain."""

import math
from functools import reduce

import numpy as np


def coarsened(column: np.ndarray) -> np.ndarray:
    """A column without the last digits of a float64, in which repeats can differ, unless it varies only in those."""
    size = np.abs(column).max() if column.dtype == np.float64 else 0
    return column.astype(np.float32) if 1e-30 < size < 1e30 and np.ptp(column) > 1e-2 * size else column


def level_numbers(column: np.ndarray) -> np.ndarray:
    """Number the values in ascending order. Each NaN is a value of its own."""
    return np.unique(column, return_inverse=True, equal_nan=False)[1].astype(np.int32)


def link_rows(columns: list[np.ndarray]) -> np.ndarray:
    """Number the clusters `(n,)` of rows that agree in all of these columns, or in too many for a coincidence."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    levels = np.stack([level_numbers(column) for column in columns])
    distinct, of_row = _distinct_rows(levels)
    surprise = np.stack(
        [_surprise(column, each)[own] for column, each, own in zip(columns, levels, distinct, strict=True)]
    )
    # A false link is then expected for under a hundredth of the clusters.
    enough = np.log(100 * (distinct.max() + 1) * max(math.comb(len(columns), 2), 1))
    links = []
    for column in distinct[:8]:
        order = np.argsort(column, kind="stable")
        for lag in range(1, 4):
            pairs = np.stack([order[:-lag], order[lag:]])
            pairs = pairs[:, column[pairs[0]] == column[pairs[1]]]
            agree = distinct[:, pairs[0]] == distinct[:, pairs[1]]
            links.append(pairs[:, (agree.sum(0) >= 2) & ((agree * surprise[:, pairs[0]]).sum(0) > enough)])
    ends, count = np.concatenate(links, axis=1), distinct.shape[1]
    graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1][of_row].astype(np.int32)


def _distinct_rows(levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows `(d, m)` of `levels` `(d, n)` in lexical order, and which of them each row is."""
    number = joint_numbers(list(levels))
    first = np.empty(number.max() + 1, int)
    first[number] = np.arange(len(number))
    return levels[:, first], number


def joint_numbers(levels: list[np.ndarray]) -> np.ndarray:
    """Number the combinations of some columns' `level_numbers` in lexical order."""
    return reduce(
        lambda joint, column: level_numbers(joint.astype(np.int64) * (int(column.max()) + 1) + column), levels
    )


def _surprise(column: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each level, −log of the chance that an unrelated row has it too.

    That is the level's share of the rows, or less if the values have digits to spare. A far commoner level, such as a
    default, keeps its share.
    """
    counts = np.bincount(levels)
    gaps = np.diff(np.unique(column[np.isfinite(column)])).astype(float)
    crowding = gaps.min() / np.median(gaps) if len(gaps) else 1
    return -np.log(counts / len(levels) * np.where(counts > 20 * np.median(counts), 1, max(crowding, 1e-12)))


def chain_blocks(columns: list[np.ndarray], clusters: np.ndarray) -> np.ndarray | None:
    """Blocks `(n,)` of consecutive rows, if the table reads as a Markov chain.

    In a chain, the repeats follow each other, and the columns' autocorrelations fade. Those of a sorted table do not.
    """
    n = len(clusters)
    if np.count_nonzero(np.diff(clusters)) > 1.1 * clusters.max() + 1:
        return None
    times, moves = [], np.flatnonzero(np.diff(np.stack([level_numbers(column) for column in columns])).any(0))
    for column in columns[:8]:
        ranks = level_numbers(column).astype(float)
        each_move, each_row = _autocorrelation(ranks[moves]), _autocorrelation(ranks)
        faded = int(np.argmax(each_row < 0.05))
        if each_move[1] > max(0.2, 4 / math.sqrt(len(moves))) and 0 < faded < n / 5:
            times.append(2 * each_row[:faded].sum() - 1)
    if 2 * len(times) <= len(columns[:8]):
        return None
    return (np.arange(n) * max(int(n / (10 * max(times))), 8) // n).astype(np.int32)


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    power = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    products = np.fft.irfft(power)[: len(values)]
    return products / max(products[0], 1e-300)
