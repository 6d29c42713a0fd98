"""Results as aligned text and as HTML. The marks are ASCII, so that any console can print them."""

import html
import math
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxsensi.report.summary import Summaries, Summary

MAX_ROWS = 30
_DECIMALS = 6  # all that float32 holds of an index
_BOUNDS = {
    "lower_bound": ">=",
    "upper_bound": "<=",
    "biased": "?",
    "coarse": "?",
    "mismatched": "!",
    "many_dropped": "?",
    "dependent": "?",
    "few_rows": "?",
    "unexplained": "?",
    "unordered": "!",
    "many_classes": "!",
    "round_off": "!",
    "poor_fit": "?",
    "not_smooth": "!",
    "poor_proposal": "?",
    "missed_region": "!",
    "out_of_range": "!",
}
_NEGATIVE = "<0"


class _Column(NamedTuple):
    title: str
    cells: list[str]
    numeric: bool = False


def as_text(summaries: Summaries, max_rows: int | None) -> str:
    """The tables, then the notes."""
    tables, notes = _layout(summaries, max_rows)
    blocks = ["\n".join("  ".join(row).rstrip() for row in zip(*map(_pad, table), strict=True)) for table in tables]
    return "\n\n".join([*blocks, "\n".join(notes)])


def as_html(summaries: Summaries, max_rows: int | None) -> str:
    """The same as `as_text`, for a notebook."""
    tables, notes = _layout(summaries, max_rows)

    def row(tag: str, table: list[_Column], cells: tuple[str, ...]) -> str:
        styles = ("right;white-space:pre;font-family:monospace" if column.numeric else "left" for column in table)
        pairs = zip(styles, map(_escape, cells), strict=True)
        return "<tr>" + "".join(f'<{tag} style="text-align:{style}">{cell}</{tag}>' for style, cell in pairs) + "</tr>"

    parts = []
    for table in tables:
        head, *body = zip(*([column.title, *column.cells] for column in table), strict=True)
        rows = "\n".join(row("td", table, cells) for cells in body)
        parts.append(f"<table><thead>{row('th', table, head)}</thead><tbody>\n{rows}\n</tbody></table>")
    return f"<div>{''.join(parts)}<p>{'<br>'.join(map(_escape, notes))}</p></div>"


def label(name: object, width: int | None = None) -> str:
    """A name on one line, without control characters, and cut in the middle if it is longer than `width`."""
    text = f"{name:.8g}" if isinstance(name, float) else str(name)
    text = "".join(" " if unicodedata.category(char) in ("Cc", "Zl", "Zp") else char for char in text)
    return text if width is None or len(text) <= width else f"{text[: width // 2 - 1]}...{text[2 - width // 2 :]}"


def _layout(summaries: Summaries, max_rows: int | None) -> tuple[list[list[_Column]], list[str]]:
    """First-order and total indices share their rows and so a table. Pairs get their own."""
    if max_rows is not None and max_rows < 1:
        raise ValueError(f"max_rows must be at least 1, or None for all rows; got {max_rows!r}.")
    tables, notes = [], _notes(summaries)
    for pairs in (False, True):
        group = {title: each for title, each in summaries.items() if (title == "second") == pairs}
        if not group:
            continue
        last = list(group.values())[-1]
        rows, cut = _shown(last, max_rows)
        by_axis = last.along_axes(as_text=True)
        labels = {axis: names for axis, names in last.labels.items() if axis != "output" or not by_axis} | by_axis
        table = [
            _Column("pair" if pairs and axis == "input" else axis, [label(name) for name in names[rows]])
            for axis, names in labels.items()
        ]
        table += [column for title, each in group.items() for column in _columns(title, each, rows)]
        if "batch" not in last.labels and np.ptp(last.n):  # each input has its own rows
            table.append(_Column("n", [f"{n:,.0f}" for n in last.n[rows]], True))
        tables.append(table)
        if cut:
            notes.append(f"{len(rows)} of {len(last.value):,} rows are shown ({cut}). to_text() gives them all.")
    return tables, notes


def _shown(summary: Summary, max_rows: int | None) -> tuple[np.ndarray, str]:
    """The rows to print, and how they were chosen if they are not all. The first rows could miss all that matter."""
    if max_rows is None or len(summary.value) <= max_rows:
        return np.arange(len(summary.value)), ""
    curves = summary.value.reshape(-1, summary.outputs)
    points = min(summary.outputs, max_rows, max(max_rows // len(curves), 3))
    largest = np.sort(np.argsort(-np.fmax.reduce(curves, axis=1), kind="stable")[: max_rows // points])
    present = np.flatnonzero((summary.status.reshape(curves.shape) != "missing").any(0))
    spaced = present[np.linspace(0, len(present) - 1, min(points, len(present))).round().astype(int)]
    rules = ["the largest"] * (len(largest) < len(curves)) + ["evenly spaced"] * (points < summary.outputs)
    return (largest[:, None] * summary.outputs + spaced).ravel(), ", ".join(rules)


def _columns(title: str, summary: Summary, rows: np.ndarray) -> list[_Column]:
    form = _format(summary.value[rows], summary.stderr[rows], summary.is_index)
    value, low, high = (_align(numbers[rows], form) for numbers in (summary.value, summary.low, summary.high))
    bounds = [_BOUNDS.get(word, "") for word in summary.status[rows]]
    missing = np.isnan(summary.value[rows])
    value = ["nan" if gone else f"{a} {b}" if a else b for a, b, gone in zip(bounds, value, missing, strict=True)]
    intervals = ["" if gone else f"[{a}, {b}]" for a, b, gone in zip(low, high, missing, strict=True)]
    columns = [_Column(title, value, True), _Column(f"{100 * summary.level:.6g}% interval", intervals, True)]
    if summary.ranks is not None:
        ranks = zip(*(each[rows] for each in summary.ranks), strict=True)
        columns.append(_Column("rank", [f"{best}-{worst}" if best < worst else f"{best}" for best, worst in ranks]))
    for mark, where in (_NEGATIVE, summary.below_zero), ("fixable", summary.fixable):
        if where is not None and where[rows].any():
            columns.append(_Column("", np.where(where[rows], mark, "").tolist()))
    return columns


def _format(value: np.ndarray, stderr: np.ndarray, is_index: bool) -> str:
    """One format for a column. It shows two digits of the largest standard error, and one more if most are smaller."""
    errors = stderr[np.isfinite(value) & (stderr > 0) & (stderr < math.inf)]
    size = np.abs(value[np.isfinite(value)]).max(initial=errors.max(initial=0))
    if not (size == 0 or (1e-7 if is_index else 1e-3) < size < 1e7):
        return ".3e"
    if not errors.size:
        return "z.3f"
    widest, typical = (1 - math.floor(math.log10(each)) for each in (errors.max(), np.median(errors)))
    return f"z.{min(max(min(typical, widest + 1), 0), _DECIMALS)}f"


def _align(numbers: np.ndarray, form: str) -> list[str]:
    texts = ["" if math.isnan(number) else format(number, form) for number in numbers]
    return [text.rjust(max(map(len, texts))) for text in texts]


def _notes(summaries: Summaries) -> list[str]:
    everything = summaries.values()
    counts = np.concatenate([each.n for each in everything])
    notes = ["n = " + " to ".join(dict.fromkeys(f"{n:,.0f}" for n in (counts.min(), counts.max())))]
    if dropped := max(each.dropped for each in everything):
        notes[0] += (
            f", after {'up to ' * bool(np.ptp(counts))}{dropped:,} row{'s were' if dropped > 1 else ' was'} dropped"
        )
    if any(each.is_index and each.covers_zero.any() for each in everything):
        notes.append("Where an interval holds 0, no effect was shown. It may still be as large as the upper end.")
    if any(each.ranks is not None for each in everything):
        notes.append("The ranks hold for all inputs together. Rank 1 is the largest index.")
    notes += [_on_the_fixable(each) for each in everything if each.fixable is not None]
    if any(each.below_zero.any() for each in everything):
        notes.append(f"{_NEGATIVE} marks an interval that lies below 0. For an index, read it as no sign of an effect.")
    if any(each.is_index and (each.value < -(10**-_DECIMALS) / 2).any() for each in everything):
        notes.append("Estimates are not clipped, so sampling error can make a small index negative.")
    if "total" in summaries and (summaries["first"].value > summaries["total"].value + 10**-_DECIMALS).any():
        notes.append("A first-order index above its total comes from sampling error, or from dependent inputs.")
    notes += _on_the_surrogate([each for each in everything if each.surrogate])
    notes += dict.fromkeys(note for each in everything for note in each.notes)
    faults = sorted({fault for each in everything for fault in each.faults})
    return notes + [f"{_BOUNDS.get(fault.word, 'nan')} {fault.message}" for fault in faults]


def _on_the_fixable(summary: Summary) -> str:
    limit = f"at most {summary.tolerance:g}, with {100 * summary.level:.6g}% confidence"
    if summary.fixable.any():
        return f"Together, the fixable inputs have a total index of {limit}."
    return f"No input is fixable: none was shown to have a total index of {limit}."


def _on_the_surrogate(summaries: list[Summary]) -> list[str]:
    """Its worst R², and its gain on the widest interval, which is the one that more runs would be for."""
    if not summaries:
        return []
    r2 = np.fmin.reduce(np.concatenate([np.ravel(each.surrogate.r2) for each in summaries]))
    if not np.isfinite(r2):  # the output has no index, and its status says why
        return []
    fit = f"The surrogate predicts {'over 99.99%' if r2 > 0.9999 else f'{max(r2, 0):.2%}'} of the variance"
    if summaries[0].surrogate.gain is None:
        return [f"{fit} at runs that it has not seen."]
    errors = np.concatenate([each.stderr for each in summaries])
    gains = np.concatenate([np.ravel(each.surrogate.gain) for each in summaries])
    gain = np.fmax.reduce(errors * gains) / max(np.fmax.reduce(errors), 1e-30)
    return [f"{fit}, and made the widest interval {gain:,.1f} times narrower."] if np.isfinite(gain) else []


def _pad(column: _Column) -> list[str]:
    cells = [column.title, *column.cells]
    widths = [_width(cell) for cell in cells]
    widest = max(widths)
    gaps = [" " * (widest - width) for width in widths]
    return [gap + cell if column.numeric else cell + gap for cell, gap in zip(cells, gaps, strict=True)]


def _width(text: str) -> int:
    """How many cells of a terminal the text takes."""
    return sum(1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char))


def _escape(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # a notebook would typeset what lies between two dollars
