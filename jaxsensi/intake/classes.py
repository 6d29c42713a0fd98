"""Outputs that are labels, as numbers that show that they stand for labels.

A label's code comes from its text alone, so all batches and all processes agree on it. Its first 26 bits are a hash,
which float32 holds too. Its last 28 are a fixed tag, so runs from a checkpoint are still known as labels.
"""

import hashlib
import numbers
from typing import Any

import numpy as np

from jaxsensi.intake.labels import column_names

LABEL_TYPES = ("categor", "enum", "dictionary")  # how pandas, polars and Arrow begin the names of theirs
_HASHES, _TAG = 2**26, 0x5E1EC7D
_CODE = int(np.float64(-(2.0**17)).view(np.uint64)) | _TAG  # a hash spans the eight octaves below this
_FIXED = np.uint64(2**64 - 1 - ((_HASHES - 1) << 29))
MIXED = (
    "mixes numbers with labels. Give NaN or None for a failed run, make them all strings if they are classes, or give "
    "outputs of both kinds as a dict."
)


def is_missing(value: Any) -> bool:
    return value is None or type(value).__name__ == "NAType" or bool(value != value)


def as_codes(labels: np.ndarray, argument: str) -> np.ndarray:
    """Float64 in place of an array of strings, with NaN where one is missing."""
    levels: dict[Any, int] = {}
    places = np.fromiter((levels.setdefault(each, len(levels)) for each in labels.ravel().tolist()), np.int64)
    codes, taken = np.full(len(levels), np.nan), set()
    for place, label in enumerate(levels):
        if is_missing(label):
            continue
        if isinstance(label, numbers.Number):
            raise TypeError(f"{argument} {MIXED}")
        text = label if isinstance(label, bytes) else str(label).encode(errors="surrogatepass")
        number = int.from_bytes(hashlib.sha256(text).digest()[:4]) % _HASHES
        while number in taken:
            number = (number + 1) % _HASHES
        taken.add(number)
        codes[place] = np.uint64(_CODE | number << 29).view(np.float64)
    return codes[places].reshape(labels.shape)


def are_codes(values: Any) -> bool:
    """Whether an array came from `as_codes`. Its first value that is not missing shows that."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return False
    first = next((each for each in values.flat if each == each), np.float64(0))
    return bool(first.view(np.uint64) & _FIXED == np.uint64(_CODE))


def is_categorical(y: Any) -> bool:
    """Whether a column, or each column of a frame, has a type for labels."""
    columns = [y] if (names := column_names(y)) is None else [y[name] for name in names]
    types = (str(getattr(each, "dtype", getattr(each, "type", ""))).lower() for each in columns)
    return all(each.startswith(LABEL_TYPES) for each in types)
