"""Dates, periods and durations, as seconds."""

import contextlib
import datetime
import itertools
from typing import Any

from jaxsensi.base.extras import require
from jaxsensi.base.warning import warn

_DATE = r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ].*|/[0-9]{4}-[0-9]{2}-[0-9]{2})?"
_PERIOD = r"[12][0-9]{3}(-(0[1-9]|1[0-2])|-?Q[1-4])"
_CLOCK = r"[0-9]+:[0-5][0-9]:[0-5][0-9](\.[0-9]+)?"
_ISO_DURATION = r"-?P([0-9]+D|([0-9]+D)?T(?=[0-9])([0-9]+H)?([0-9]+M)?([0-9]+(\.[0-9]+)?S)?)"
_DURATION = rf"-?[0-9]+ days?(,? \+?{_CLOCK})?|-?{_CLOCK}|{_ISO_DURATION}"
_ZONE_NAME = r"\[[\w/+-]+\]$|(?<=[+-][0-9]{2}:[0-9]{2}) [A-Za-z][\w/+-]*$"  # after an offset, which says it all
_LOCAL_DAYS = "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"
_NAMED_DAYS = "%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"
_LOCAL_CLOCKS = "", " %H:%M", " %H:%M:%S", " %I:%M %p", " %I:%M:%S %p"


def from_text(text: Any) -> Any:
    """Seconds, with NaN for a cell that is not valid. It is None unless all cells have the form of one kind of time."""
    pandas = require("pandas", "tables")
    if text.str.fullmatch(_DURATION).all():
        return text.map({cell: _duration(cell) for cell in text.unique()}).astype(float)
    if text.str.fullmatch(_PERIOD).all():
        return from_typed(text.map({cell: pandas.Period(cell).start_time for cell in text.unique()}))
    if not text.str.fullmatch(_DATE).all():
        return _from_local_dates(text)
    text = text.astype(object).str.replace(_ZONE_NAME, "", regex=True).str.replace(" ?(UTC|GMT)$", "Z", regex=True)
    text = text.str.replace("/[0-9-]{10}$", "", regex=True)  # a week is written from its first day to its last
    return from_typed(pandas.to_datetime(text, format="ISO8601", utc=True, errors="coerce"))


def _from_local_dates(text: Any) -> Any:
    """Seconds, for dates as a spreadsheet saves them, if they can be read in just one way."""
    readings = []
    for form in map("".join, itertools.product(_LOCAL_DAYS + _NAMED_DAYS, _LOCAL_CLOCKS)):
        with contextlib.suppress(ValueError):
            datetime.datetime.strptime(text.iloc[0], form)  # The first cell rules out most forms at little cost.
            readings.append(require("pandas", "tables").to_datetime(text, format=form))
    if any(not each.equals(readings[0]) for each in readings):
        warn(
            f"In the column {text.name!r}, {text.iloc[0]!r} may have the day or the month first, so it counts as text. "
            "Write dates as in 2026-03-01."
        )
        return None
    return from_typed(readings[0]) if readings else None


def from_typed(column: Any) -> Any:
    """Seconds, or None unless the column's dtype is one of times, periods or durations."""
    if str(column.dtype).startswith("period"):
        column = column.dt.start_time
    if column.dtype.kind == "M":
        column = column - column.min()
    return column.dt.total_seconds() if column.dtype.kind == "m" else None


def _duration(cell: str) -> float:
    try:
        return require("pandas", "tables").Timedelta(cell).total_seconds()
    except ValueError:
        return float("nan")
