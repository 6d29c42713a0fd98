"""What the text of a cell means: a number, a missing value or a label."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import Any

# Full-width forms, the typographic minus, and characters that cannot be seen. NFKC would also turn 10² into 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | str.maketrans("−’", "-'", "\0\u200b\ufeff")

MISSING = {"", "na", "n/a", "nan", "-nan", "<na>", "null", "#n/a", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
# These are ordinary labels among words, as in coating "none".
MISSING_NUMBER = MISSING | {"none", "-", "?", ".", "inf", "+inf", "-inf", "infinity", "+infinity", "-infinity"}
_FORMULA = r"\s*[=+\-@]"  # how a cell begins that a spreadsheet would run
TOO_LONG = 2**53  # from here on, a float does not hold every whole number


def _pattern(mark: str, group: str) -> str:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group} '][0-9]{{3}})+)"
    return rf"[+-]?(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+|[dD][+-][0-9]+)?"  # D is Fortran's


MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal mark, and the one that may then group thousands
NUMBER = {decimal: _pattern(*marks) for decimal, marks in MARKS.items()}


def clean(cell: Any) -> Any:
    """Trim text and give it one spelling. A workbook's numbers stay numbers, so that no decimal mark applies."""
    if type(cell) in (int, float):
        return cell
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text).translate(_PLAIN)
    text = " ".join(text.split())
    return text[1:] if text[:1] == "'" != text[-1] and re.match(_FORMULA, text[1:]) else text  # undoes `as_text`


def as_text(cell: str) -> str:
    """The cell, with an apostrophe before it if a spreadsheet would take it for a formula."""
    return f"'{cell}" if re.match(_FORMULA, cell) else cell


def key(cell: Any) -> str:
    """What two names share if they differ only in letter case or spacing."""
    return str(clean(cell)).casefold()


def is_number(cell: Any) -> bool:
    """Whether the cell is a number under either decimal mark."""
    return not isinstance(cell, str) or any(re.fullmatch(pattern, cell) for pattern in NUMBER.values())


def likely_decimal(cells: Iterable[Any], default: str) -> str:
    """The decimal mark under which more of the cells are numbers."""
    texts = [cell for cell in cells if isinstance(cell, str)]
    votes = Counter(decimal for cell in texts for decimal in NUMBER if re.fullmatch(NUMBER[decimal], cell))
    return max(NUMBER, key=lambda decimal: (votes[decimal], decimal == default))


def usual_decimal(separator: str) -> str:
    return "comma" if separator == ";" else "point"


def decimal_of(cells: Any, default: str) -> str:
    """The likely decimal mark of a frame, from its first rows."""
    return likely_decimal(cells.head(1 + 20_000 // cells.shape[1]).to_numpy(object).flat, default)
