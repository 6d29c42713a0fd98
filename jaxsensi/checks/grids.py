"""Recognising tables whose inputs were laid out by plan: grids, orthogonal arrays and SALib's samples."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks.base import Finding
from jaxsensi.checks.excerpts import SAMPLE
from jaxsensi.checks.repeats import joint_numbers, level_numbers
from jaxsensi.inference.status import Status

SMALL_ARRAY = 100  # rows. In a larger orthogonal array, the bias of treating the rows as random is within the error.


def may_be_grid(sample: Iterable[np.ndarray], n: int) -> bool:
    """Whether the levels in a sample of the rows make few enough combinations for n rows to cover three quarters."""
    combinations, varying = 1, 0
    for column in sample:
        levels = len(np.unique(column))
        combinations, varying = combinations * levels, varying + (levels > 1)
        if 3 * combinations > 4 * n:
            return False
    return varying >= 2 and (n <= SAMPLE or n % combinations == 0 or n < combinations)


def grid_cells(columns: Iterable[np.ndarray]) -> tuple[np.ndarray, bool] | None:
    """Each row's combination of levels and whether none is missing, if the rows fill a grid or nearly do.

    On a grid all combinations have equally many runs. Random rows would repeat some before they reach three quarters.
    """
    levels: list[np.ndarray] = []
    for column in columns:
        # One level's count rules out most random tables, at less cost than numbering a long column.
        share = np.count_nonzero(column == column[0]) / len(column)
        if len(column) > 2**16 and not levels and abs(1 / share - round(1 / share)) > 1e-9:
            return None
        levels.append(level_numbers(column))
    combinations = math.prod(int(each.max()) + 1 for each in levels)
    cells = joint_numbers(levels)
    counts = np.bincount(cells)
    if counts.min() < counts.max():
        return None
    complete = len(counts) == combinations
    return (cells, complete) if complete or (4 * len(counts) >= 3 * combinations and len(counts) >= 24) else None


def is_orthogonal_array(columns: list[np.ndarray]) -> bool:
    """Whether a small table has three or more columns, and each two of them fill a grid."""
    if len(columns[0]) > SMALL_ARRAY:
        return False
    levels = [each for each in map(level_numbers, columns) if each.any()]

    def balanced(a: np.ndarray, b: np.ndarray) -> bool:
        return np.ptp(np.bincount(a * (b.max() + 1) + b, minlength=(a.max() + 1) * (b.max() + 1))) == 0

    return len(levels) >= 3 and all(itertools.starmap(balanced, itertools.combinations(levels, 2)))


def noise_of_single_runs(cells: np.ndarray, columns: Any, y: Any) -> Finding | None:
    """With one run in each of a grid's `cells`, the result is exact only if the outputs `(n, ...)` have no noise.

    Noise would show in the interaction of all inputs, so it is ruled out only where that is 0.
    """
    if cells.max() + 1 < len(cells):
        return None
    shape = [size for size in (len(np.unique(column)) for column in columns) if size > 1]
    xp: Any = np if is_readable(y) else jnp
    y = xp.asarray(y, float)[np.argsort(cells)].reshape(len(cells), -1)
    rest = y.reshape(*shape, -1)
    for axis in range(len(shape)):
        rest = rest - rest.mean(axis, keepdims=True)
    noisy = ((rest**2).reshape(y.shape).mean(0) > 1e-9 * y.var(0) + (3e-7 * abs(y).max(0)) ** 2).any()
    warning = (
        "Each cell of the grid was run once, so noise cannot be told from the interaction of all inputs, which is "
        "not 0. The indices are exact if the output has no noise. If it has, repeat the runs, so that the intervals "
        "can show it."
    )
    return Finding(Status.UNEXPLAINED, warning, warning.partition(" The indices")[0], noisy)


class SalibOrder(NamedTuple):
    groups: tuple[tuple[int, ...], ...]  # the columns that each run takes from B
    second_order: bool
    quasi_random: bool

    @property
    def runs(self) -> int:
        return len(self.groups) * (1 + self.second_order) + 2


def salib_order(columns: list[np.ndarray]) -> SalibOrder | None:
    """The layout of rows that come in SALib's order: A, each AB, perhaps each BA, and B."""
    n, d = len(columns[0]), len(columns)
    if n < 64 or not any(column[0] == column[1] for column in columns):
        return None
    for count, second in itertools.product(range(d, 1, -1), (True, False)):
        runs = count * (1 + second) + 2
        if n % runs or n < 16 * runs:
            continue
        # The first rows rule out nearly all other tables.
        if all(_follows(column[: 16 * runs].reshape(-1, runs), count, second) for column in columns):
            whole = [column.reshape(-1, runs) for column in columns]
            from_b = np.array([(each[:, 1 : 1 + count] != each[:, :1]).any(0) for each in whole]).T
            drawn = all(_is_drawn(each) for each in whole)
            if drawn and from_b.any(1).all() and all(_follows(each, count, second) for each in whole):
                groups = tuple(tuple(np.flatnonzero(member).tolist()) for member in from_b)
                return SalibOrder(groups, second, _quasi_random([each[:, 0] for each in whole]))
    return None


def _is_drawn(column: np.ndarray) -> bool:
    """Whether A and B of a column `(rows, runs)` vary and differ, or it is constant. A sorted grid fails only this."""
    a, b = column[:, 0], column[:, -1]
    return bool((column == a[0]).all() or ((a != a[0]).any() and (b != b[0]).any() and (a != b).any()))


def _follows(column: np.ndarray, count: int, second: bool) -> bool:
    """Whether a column `(rows, runs)` is B's in at most one of the `count` AB runs, and the reverse in the BA runs."""
    a, b = column[:, :1], column[:, -1:]
    from_b = (column[:, 1 : 1 + count] != a).any(0)
    pattern = np.r_[from_b, ~from_b] if second else from_b
    return bool(from_b.sum() <= 1 and (column[:, 1:-1] == np.where(pattern, b, a)).all())


def _quasi_random(columns: list[np.ndarray]) -> bool:
    """In a Sobol' sequence, points 2k and 2k + 1 lie on opposite sides of each column's median."""
    upper = np.array([column[: len(column) // 2 * 2] > np.median(column) for column in columns])
    return bool(np.mean(upper[:, ::2] != upper[:, 1::2]) > 0.75)
