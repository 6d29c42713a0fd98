"""Values such as -9999 that stand for a failed run or a missing value: those that are named, and likely ones."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsensi.base.warning import warn
from jaxsensi.cli.cells import key

_NEIGHBOURS = 10  # Where a law is merely clipped, one gap exceeds the next 10 together with a chance of 2**-10.


def without_codes(cells: Any, codes: list[str], convert: Callable[[Any], Any]) -> Any:
    """`convert(cells)`, with NaN for the `codes`. A number is found by its value, and a word by its text."""
    if not codes:
        return convert(cells)
    is_code = np.zeros(len(cells), bool)
    if cells.dtype.kind == "O":
        is_code = cells.astype(object).map(key).isin([key(code) for code in codes]).to_numpy()
        cells = cells.mask(is_code, "") if cells.dtype == object else cells.mask(is_code)
    column = convert(cells)
    for code in codes:
        if column.dtype.kind in "iuf" and re.fullmatch(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?", code):
            is_code = is_code | (column == float(code)).to_numpy(bool, na_value=False)
    if not is_code.any():
        warn(f"--missing changes nothing in the column {cells.name!r}, where no cell is {' or '.join(codes)}.")
    return column.mask(is_code)


def notice_likely_codes(column: Any, is_output: bool) -> None:
    """An input may well have a level that stands apart, so there only nines are suspect."""
    if column.dtype.kind not in "iuf" or column.isna().all():
        return
    if not (is_output or _is_nines(column.min()) or _is_nines(column.max())):
        return
    values, counts = np.unique(column.dropna().to_numpy(float), return_counts=True)
    found = {}
    for _ in range(2):  # from below, then from above
        while len(values) > 2 and (_is_far_nines(values) or (is_output and _is_lone_peak(values, counts))):
            found[f"{'' if is_output else f'{column.name}='}{values[0]:.15g}"] = counts[0]
            values, counts = values[1:], counts[1:]
        values, counts = values[::-1], counts[::-1]
    if found:
        warn(
            f"In {sum(found.values()):,} of {len(column):,} rows, {column.name!r} is exactly "
            f"{' or '.join(each.rpartition('=')[2] for each in found)}, far from its other values. If that marks a "
            f"failed run or a missing value, give --missing {' '.join(found)} --drop-missing."
        )


def _is_nines(value: float) -> bool:
    return bool(re.fullmatch(r"-99|-?9{3,}(\.9+)?", f"{value:.15g}"))


def _is_far_nines(values: np.ndarray) -> bool:
    """Whether the first of these sorted values is such as -999, and further from the rest than their range."""
    return _is_nines(values[0]) and abs(values[1] - values[0]) > abs(values[-1] - values[1])


def _is_lone_peak(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the first of these sorted values is far more common than the rest, and stands apart from them."""
    if len(values) <= _NEIGHBOURS + 1 or counts[0] <= 2 * np.median(counts):
        return False
    only_negative = values[0] < 0 <= values[1] and values[0] % 1 == 0
    return only_negative or abs(values[1] - values[0]) > abs(values[_NEIGHBOURS + 1] - values[1])
