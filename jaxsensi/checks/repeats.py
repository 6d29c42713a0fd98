"""Finding the rows of a table that repeat a set of inputs.

Two rows with one value in a column may be a coincidence of rounding. The sign of a repeated run is that they then share
their value in a second column too, although rows with merely adjacent values in the first column are far apart in it.
"""

import math
from functools import reduce
from typing import Any

import numpy as np
import scipy

LEAST_LEVELS = 16  # a column with fewer values counts as discrete, and links no rows
LEAST_HITS = 8  # values of a column that show the sign, so that one shared default or zero is no evidence
LEAST_SHARE = 0.01  # of the rows. Fewer repeats move no index.
MOST_COLUMNS = 32  # that are compared


def sample_rows(n: int) -> np.ndarray:
    """Enough rows, in a fixed random order, to hold over a hundred pairs if the table consists of pairs."""
    return np.random.default_rng(0).choice(n, min(n, max(2048, 16 * math.isqrt(n))), replace=False)


def coarsened(column: np.ndarray) -> np.ndarray:
    """A column without the last digits of a float64, in which repeats can differ, unless it varies only in those."""
    size = np.abs(column).max() if column.dtype == np.float64 else 0
    return column.astype(np.float32) if 1e-30 < size < 1e30 and np.ptp(column) > 1e-2 * size else column


def repeating_columns(sample: list[np.ndarray]) -> list[int]:
    """Which of these numeric columns, on rows in random order, repeat their values together."""
    counts = _count_levels(sample)
    tied = [j for j, levels in enumerate(counts) if LEAST_LEVELS <= levels <= len(sample[j]) - LEAST_HITS]
    tied = tied[:: -(-len(tied) // MOST_COLUMNS) or 1]
    if len(tied) < 2:
        return []
    levels = np.stack([level_numbers(sample[j]) for j in tied])
    evidence: Any = np.stack([_repeats_with(column, levels) for column in levels])
    return [j for j, found in zip(tied, evidence.any(0) | evidence.any(1), strict=True) if found]


def _count_levels(columns: list[np.ndarray]) -> np.ndarray:
    counts = np.ones(len(columns), int)
    for dtype in {column.dtype for column in columns}:
        alike = [j for j, column in enumerate(columns) if column.dtype == dtype]
        ascending = np.sort([columns[j] for j in alike])
        counts[alike] += np.count_nonzero(ascending[:, 1:] != ascending[:, :-1], axis=1)
    return counts


def level_numbers(column: np.ndarray) -> np.ndarray:
    """Number the values in ascending order. Each NaN is a value of its own."""
    return np.unique(column, return_inverse=True, equal_nan=False)[1].astype(np.int32)


def _repeats_with(column: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Whether rows that tie in `column` tie in each of `levels` `(d, n)` far more often than dependence explains."""
    order, counts = np.argsort(column, kind="stable"), np.bincount(column)
    starts, level = np.cumsum(counts) - counts, column[order]
    place = np.arange(len(order)) - starts[level]
    # A trial takes a row, the next row with its value, and as a control a row with the adjacent value.
    trials = np.flatnonzero((place + 1 < counts[level]) & (place < 16))
    level, place = level[trials], place[trials]
    adjacent = np.where(level + 1 < len(counts), level + 1, level - 1)
    own, mate, control = (
        levels[:, order[at]] for at in (trials, trials + 1, starts[adjacent] + place % counts[adjacent])
    )
    hit = own == mate
    # A column that follows this one smoothly is a fixed few levels away in the control.
    chance = np.max([(np.abs(own - control) == step).sum(1) for step in range(4)], axis=0)
    hits, values = hit.sum(1), (np.add.reduceat(hit, np.flatnonzero(place == 0), axis=1) > 0).sum(1)
    clear = (hits > 3 * chance) & (_g_statistic(hits, chance, len(trials)) > 16) & (values >= LEAST_HITS)
    return clear & (levels != column).any(1)


def _g_statistic(a: np.ndarray, b: np.ndarray, trials: int) -> np.ndarray:
    """Twice the log likelihood ratio of two rates against one, for `a` and `b` successes in as many trials each."""

    def log_likelihood(successes: np.ndarray, count: int) -> np.ndarray:
        xlogy = scipy.special.xlogy
        return xlogy(successes, successes / count) + xlogy(count - successes, 1 - successes / count)

    return 2 * (log_likelihood(a, trials) + log_likelihood(b, trials) - log_likelihood(a + b, 2 * trials))


def link_rows(columns: list[np.ndarray]) -> np.ndarray:
    """Number the clusters `(n,)` of rows that agree in all of these columns, or in too many for a coincidence."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    levels = np.stack([level_numbers(column) for column in columns])
    distinct, of_row = _distinct_rows(levels)
    surprise = np.stack(
        [_surprise(column, each)[own] for column, each, own in zip(columns, levels, distinct, strict=True)]
    )
    # A false link is then expected for under a hundredth of the clusters.
    enough = np.log(100 * (distinct.max() + 1) * math.comb(len(columns), 2))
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
