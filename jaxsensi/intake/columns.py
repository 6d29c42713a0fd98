"""From a column of any type to numbers: times and decimals keep their order, and labels are numbered."""

import datetime
import numbers
from fractions import Fraction
from typing import Any

import jax
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.intake.arrays import as_numbers
from jaxsensi.intake.classes import LABEL_TYPES, is_missing

_MICROSECOND = datetime.timedelta(microseconds=1)


def encode(block: Any, label: Any) -> tuple[Any, bool]:
    """A numeric block `(n, d)`, and whether it is categorical by its type."""
    dtype = str(getattr(block, "dtype", getattr(block, "type", ""))).lower()
    discrete = dtype.startswith(("bool", *LABEL_TYPES))
    if not isinstance(block, jax.Array) and not is_traced(block):
        array, missing = _on_host(block, dtype)
        if array.dtype.kind in "mM":
            block = _with_gaps(array.astype(np.int64), missing | np.isnat(array))
        elif array.dtype.kind in "OUST" or dtype.startswith(LABEL_TYPES):
            block, discrete = _codes(
                np.where(missing, np.array(None), array) if np.any(missing) else array, label, discrete
            )
        else:
            block, discrete = _with_gaps(array, missing), discrete or array.dtype == bool
    block = as_numbers(block, f"Column {label!r} of x" if label != "x" else "x")
    return block[:, None] if block.ndim == 1 else block, discrete


def from_lists(values: Any) -> np.ndarray:
    """Nested lists as an array, in which numbers stay numbers beside strings, and masked entries stay masked."""
    array = np.asarray(values)
    if array.dtype.kind in "US":
        array = np.asarray(values, object)
    if array.ndim == 2 and any(isinstance(row, np.ma.MaskedArray) for row in values):
        return np.ma.masked_array(array, [np.ma.getmaskarray(row) for row in values])
    return array


def _on_host(block: Any, dtype: str) -> tuple[np.ndarray, Any]:
    """The entries, and which of them are missing although they hold a value."""
    if isinstance(block, np.ma.MaskedArray):
        return block.data, block.mask
    if dtype.startswith(("datetime64", "period")) and hasattr(getattr(block, "array", None), "asi8"):
        return block.array.asi8, np.asarray(block.isna())  # NumPy would make an object of each zoned time or period
    if dtype.startswith("dictionary") and hasattr(block, "to_pylist"):
        return np.fromiter(block.to_pylist(), object), False
    return np.asarray(block) if dtype else from_lists(block), False


def _with_gaps(values: np.ndarray, missing: Any) -> np.ndarray:
    if not np.any(missing):
        return values
    if values.dtype == np.int64 and not np.all(missing):  # NaN needs floats, which would round long integers
        values = values - values[~missing].min()
    return np.where(missing, np.nan, values)


def _codes(column: np.ndarray, label: Any, discrete: bool) -> tuple[np.ndarray, bool]:
    """Number the labels by first appearance, so that their spelling cannot matter. Objects may be quantities."""
    levels: dict[Any, int] = {}
    entries = [None if value is np.ma.masked else value for value in column.tolist()]
    codes = np.fromiter((levels.setdefault(value, len(levels)) for value in entries), np.int64, len(column))
    missing = np.array([is_missing(level) for level in levels], bool)
    present = [level for level, gone in zip(levels, missing, strict=True) if not gone]
    quantities = [] if discrete else [_quantity(level) for level in present]
    kinds = [kind for kind, _ in quantities]
    if discrete or set(kinds) == {"labels"} or (len(set(kinds)) > 1 and "numbers" not in kinds and "labels" in kinds):
        return np.where(missing[codes], np.nan, codes), True
    if len(set(kinds)) > 1:
        usual = "numbers" if "numbers" in kinds else kinds[0]
        odd = next(level for level, kind in zip(present, kinds, strict=True) if kind != usual)
        raise TypeError(
            f"Column {label!r} of x mixes {usual} with {odd!r} (row {np.argmax(codes == levels[odd])}). Mend that "
            "entry, or make them all strings if they are labels."
        )
    amounts = [amount for _, amount in quantities]
    if amounts and all(
        isinstance(amount, int | Fraction) for amount in amounts
    ):  # exact, and maybe too long for floats
        least = min(amounts)
        amounts = [amount - least for amount in amounts] if abs(least) > 2**24 else amounts
    values = np.full(len(levels), np.nan)
    values[~missing] = amounts
    return values[codes], False


def _quantity(value: Any) -> tuple[str, Any]:
    """What kind of thing a value is, and its amount unless it is a label. Times are in nanoseconds."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return f"{value.dtype.name} values", int(value.astype(np.int64))
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return "numbers", value
    if type(value).__name__ == "Decimal":
        return "numbers", Fraction(value) if value.is_finite() else float(value)
    if type(value).__name__ == "Period":
        return f"periods of {value.freqstr}", int(value.ordinal)
    if isinstance(value, datetime.timedelta):
        return "durations", 1000 * (value // _MICROSECOND) + getattr(value, "nanoseconds", 0)
    if isinstance(value, datetime.time):
        return "times of day", _clock(value)
    if isinstance(value, datetime.date):
        return "dates", value.toordinal() * 86_400 * 10**9 + (_clock(value) if hasattr(value, "hour") else 0)
    return "labels", None


def _clock(time: Any) -> int:
    """Nanoseconds since midnight, in UTC if the time has a zone."""
    since = datetime.timedelta(hours=time.hour, minutes=time.minute, seconds=time.second, microseconds=time.microsecond)
    return 1000 * ((since - (time.utcoffset() or 0 * since)) // _MICROSECOND) + getattr(time, "nanosecond", 0)
