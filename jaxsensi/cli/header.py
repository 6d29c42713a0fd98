"""Finding the table among titles, units, comments and empty rows."""

from collections import Counter
from itertools import islice, takewhile
from typing import Any

from jaxsensi.base.extras import require
from jaxsensi.base.warning import warn
from jaxsensi.cli.cells import MISSING, is_number, key

Rows = dict[int, list[Any]]  # the cells of each line, by its number
_TOP = 200  # the header is among this many rows, besides comments
_SUMMARIES = {"total", "totals", "grand total", "sum", "mean", "average"}


def table(rows: Rows, output: str) -> Any:
    """A frame of the rows below the header, indexed by line number."""
    rows = {line: cells for line, cells in rows.items() if _filled(cells)}
    if not rows:
        raise ValueError("The file is empty. It needs a row of column names, then one row per run.")
    start = _header(rows, output)
    names = [str(name) for name in _uncommented(rows[start])]
    # Files that were joined end to end repeat their header.
    body = {line: cells for line, cells in rows.items() if line > start and cells != rows[start]}
    if comments := _comments(body, names):
        warn(f"Left out {len(comments):,} line{'s' * (len(comments) > 1)} of comments, from line {min(comments)} on.")
        body = {line: cells for line, cells in body.items() if line not in comments}
    if not body:
        raise ValueError(f"There are no rows below the column names on line {start}. Add one row per run.")
    line, cells = next(iter(body.items()))
    if len(body) > 1 and not any(is_number(cell) or key(cell) in MISSING - {""} for cell in cells):
        warn(f"Left out line {line}, which has no numbers and looks like a row of units.")
        del body[line]
    if all(len(cells) == len(names) + 1 and str(cells[0]).isdigit() and cells[-1] != "" for cells in body.values()):
        names = [""] * (len({cells[0] for cells in body.values()}) == len(body)) + names  # R's row names have no title
    if any(len(cells) != len(names) for cells in body.values()):
        names = names[: max(j + 1 for j, name in enumerate(names) if name)]
        _check_widths(body, len(names), start)
    _check_summaries(body)
    pd = require("pandas", "tables")
    data = [cells[: len(names)] for cells in body.values()]
    return pd.DataFrame(data, index=pd.Index(list(body), name="line"), columns=names, dtype=object)


def has_numbers(rows: Rows, name: str) -> bool:
    """Whether numbers stand below a cell with this name."""
    for column in zip(*islice(rows.values(), _TOP), strict=False):
        keys = list(map(key, column))
        if key(name) in keys and any(map(is_number, column[keys.index(key(name)) + 1 :])):
            return True
    return False


def _header(rows: Rows, output: str) -> int:
    """Of the rows that name the output, the one most nearly as full as the data: a title may name it too."""
    plain = [line for line, cells in rows.items() if not _is_marked(cells)] or list(rows)
    end = plain[:_TOP][-1] if len(plain) >= _TOP else max(rows)
    top = {line: _uncommented(rows[line]) for line in takewhile(lambda line: line <= end, rows)}
    usual = Counter(_filled(rows[line]) for line in plain[-_TOP:][::-1]).most_common(1)[0][0]
    named = [line for line, cells in top.items() if {key(output), key(output.split(",")[0])} & set(map(key, cells))]
    words = [line for line, cells in top.items() if _filled(cells) and not any(map(is_number, cells))]
    if not named and not words:
        raise ValueError(f"No row at the top of the file names the column {output!r}. Add a row of column names.")
    best = min(named or words, key=lambda line: (abs(_filled(top[line]) - usual), -line if named else line))
    start = next(line for line in top if top[line] == top[best])
    if start != next(iter(top)):
        warn(f"Took the column names from line {start}, and left out what is above it.")
    return start


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _uncommented(cells: list[Any]) -> list[Any]:
    """NumPy and gnuplot put the names behind a comment sign."""
    first = str(cells[0])
    if first == "#":
        return cells[1:]
    return [first[1:].strip(), *cells[1:]] if first.startswith("#") else cells


def _is_marked(cells: list[Any]) -> bool:
    """Whether the row begins as a comment or a code fence does. A spreadsheet's #N/A does not count."""
    return str(cells[0]).startswith(("#", "```")) and key(cells[0]) not in MISSING


def _comments(body: Rows, names: list[str]) -> set[int]:
    """The lines that are comments, or runs that were commented out. A label, such as #12, may begin with the sign."""
    marked = {line: cells for line, cells in body.items() if _is_marked(cells)}
    if not marked:
        return set()
    firsts = {cells[0] for line, cells in body.items() if line not in marked}
    numeric = 2 * sum(map(is_number, firsts)) > len(firsts) and 2 * len(marked) < len(body)
    named = max(j + 1 for j, name in enumerate(names) if name)

    def is_run(cells: list[Any]) -> bool:
        fits = len(cells) >= named and not _filled(cells[len(names) :]) and any(map(is_number, cells))
        return fits and not numeric and cells[0] != "#" and cells[0].lstrip("# ") not in firsts

    return {line for line, cells in marked.items() if not is_run(cells)}


def _check_widths(body: Rows, width: int, start: int) -> None:
    for line, cells in body.items():
        if len(cells) < width or _filled(cells[width:]):
            raise ValueError(
                f"Line {line} has {len(cells)} field{'s' * (len(cells) > 1)}, but the header on line {start} has "
                f"{width}. Mend the line, put quotes round fields that hold the separator, or give --separator."
            )


def _check_summaries(body: Rows) -> None:
    """A row of totals would pass for a run, and an extreme one."""
    for line, cells in islice(reversed(body.items()), 5):
        j, first = next((j, cell) for j, cell in enumerate(cells) if cell != "")
        if key(first).rstrip(":") in _SUMMARIES and sum(other[j : j + 1] == [first] for other in body.values()) == 1:
            raise ValueError(f"Line {line} begins with {first!r}, so it looks like a summary and not a run. Remove it.")
