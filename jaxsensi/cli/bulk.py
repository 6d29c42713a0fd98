"""A short cut for a long, regular text file: its two ends are read cell by cell, and Arrow parses what they show.

It gives up wherever the file is not like its ends, and the file is then read cell by cell.
"""

import re
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsensi.base.extras import require
from jaxsensi.base.warning import SensitivityWarning, warn
from jaxsensi.cli.cells import MARKS, TOO_LONG, clean, decimal_of, key, usual_decimal

LEAST_BYTES = 2**20
_END = 2**17  # bytes of each end
_MISSING = ["", "NA", "N/A", "n/a", "NaN", "nan", "null"]
_WIDE_GAPS = b"\t", b"  ", b"\n ", b" \n", b" \r"  # where Arrow would split a spaced file otherwise


def read(data: bytes, options: Namespace, by_cell: Callable[[bytes, Namespace], tuple[Any, str]]) -> Any:
    """The frame and its decimal mark, as `files.read` gives them but with numbers for numeric columns, or None."""
    with warnings.catch_warnings(record=True) as notices:  # They hold for the file only if it is like its ends.
        warnings.simplefilter("always", SensitivityWarning)
        found = _read(data, options, by_cell)
    for notice in notices if found else ():
        warn(str(notice.message))
    return found


def _read(data: bytes, options: Namespace, by_cell: Callable[[bytes, Namespace], tuple[Any, str]]) -> Any:
    head, tail = data[: data.rfind(b"\n", 0, _END) + 1], data[data.find(b"\n", len(data) - _END) + 1 :]
    if not head or b"\0" in head or options.encoding:
        return None
    try:
        ends, separator = by_cell(head + tail, options)
        decimal = options.decimal or decimal_of(ends, usual_decimal(separator))
        if separator == " " and any(data.find(gap, len(head) - 1) >= 0 for gap in _WIDE_GAPS):
            return None
        mark = MARKS[decimal][0]
        parse = partial(_parse, data, int(ends.index[0]) - 1, separator, mark)
        numeric = _numeric_columns(ends, mark, options)
        table = parse(numeric) if any(numeric) else None
        if table is not None and (exact := _held_exactly(table, numeric, parse)) != numeric:
            numeric = exact
            table = parse(numeric) if any(numeric) else None
    except ValueError:
        return None
    end = len(data) - (len(tail) - len(tail.rstrip()))
    if table is None or table.num_rows != data.count(b"\n", 0, end) + 2 - ends.index[0]:
        return None  # it has empty lines
    if any(_read_otherwise(table.column(j), j) for j, is_numeric in enumerate(numeric) if not is_numeric):
        return None
    pd = require("pandas", "tables")
    columns = [
        each.to_numpy() if is_numeric else _cleaned(each)
        for each, is_numeric in zip(table.columns, numeric, strict=True)
    ]
    if np.logical_and.reduce(
        [np.isnan(each) for each, is_numeric in zip(columns, numeric, strict=True) if is_numeric]
    ).any():
        return None  # a row with no number may be no run
    lines = pd.RangeIndex(ends.index[0], ends.index[0] + table.num_rows, name="line")
    frame = pd.DataFrame(
        {j: pd.Series(each, lines, each.dtype, copy=False) for j, each in enumerate(columns)}, copy=False
    )
    return frame.set_axis(ends.columns, axis=1), decimal


def _numeric_columns(ends: Any, mark: str, options: Namespace) -> list[bool]:
    """Labels stay text, in which 1.1 and 1.10 differ."""
    listed = [*options.categorical, *filter(None, [options.clusters])]
    labels = {key(part) for name in listed for part in (name, *name.split(","))}
    plain = re.compile(rf"[+-]?([0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)([eE][+-]?[0-9]+)?")
    cells = (set(ends.iloc[:, j]).difference(_MISSING) for j in range(ends.shape[1]))
    return [
        bool(each) and key(name) not in labels and all(map(plain.fullmatch, each))
        for name, each in zip(ends.columns, cells, strict=True)
    ]


def _held_exactly(table: Any, numeric: list[bool], parse: Callable[[list[bool]], Any]) -> list[bool]:
    """The numeric columns, less those in which long numbers that are written differently became the same float."""
    long = [
        is_numeric and bool((np.abs(each.to_numpy()) >= TOO_LONG).any())
        for each, is_numeric in zip(table.columns, numeric, strict=True)
    ]
    if not any(long):
        return numeric
    text = parse([is_numeric and not is_long for is_numeric, is_long in zip(numeric, long, strict=True)])
    return [
        is_numeric and not (is_long and len(cells.unique()) > len(floats.unique()))
        for is_numeric, is_long, cells, floats in zip(numeric, long, text.columns, table.columns, strict=True)
    ]


def _parse(data: bytes, skipped: int, separator: str, mark: str, numeric: list[bool]) -> Any:
    pa, csv = require("pyarrow", "tables"), require("pyarrow.csv", "tables")
    types = {str(j): pa.float64() if is_numeric else pa.string() for j, is_numeric in enumerate(numeric)}
    return csv.read_csv(
        pa.py_buffer(data),
        csv.ReadOptions(skip_rows=skipped, column_names=list(types)),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(column_types=types, null_values=_MISSING, decimal_point=mark),
    )


def _read_otherwise(column: Any, position: int) -> bool:
    """Whether a column of text has a quote after a space, which Arrow keeps, or begins a line that may be a comment."""
    pattern = r'^\s+"' + r"|^\s*#" * (position == 0)
    compute = require("pyarrow.compute", "tables")
    return bool(compute.any(compute.match_substring_regex(column, pattern)).as_py())


def _cleaned(column: Any) -> np.ndarray:
    levels = column.combine_chunks().dictionary_encode()
    return np.array([clean(each) for each in levels.dictionary.to_pylist()], object)[levels.indices.to_numpy()]
