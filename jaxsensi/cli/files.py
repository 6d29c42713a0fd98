"""From a file to a frame of its cells, which is indexed by line number."""

import codecs
import csv
import io
import os
import re
import zipfile
from argparse import Namespace
from collections import Counter
from decimal import Decimal
from itertools import islice
from typing import Any

from jaxsensi.base.extras import require
from jaxsensi.base.warning import warn
from jaxsensi.cli import bulk, header
from jaxsensi.cli.cells import clean, is_number, key, usual_decimal

MAX_BYTES = 300 * 10**6
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
}
_CP1252 = {0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)}


def read(options: Namespace) -> tuple[Any, str]:
    """The frame, and the decimal mark that is usual in such a file. The content decides the format, not the name."""
    require("pandas", "tables")
    data = read_bytes(options.file)
    if data.startswith((b"PK\x03\x04", b"PAR1")):
        # The encoding is also that of a surrogate's file of inputs.
        for option in ["separator"] * bool(options.separator) + ["encoding"] * bool(
            options.encoding and not options.surrogate
        ):
            warn(f"--{option} has no effect, as the file is not text.")
    if data.startswith(b"PK\x03\x04"):
        return _workbook(data, options), "point"
    if options.sheet is not None:
        raise ValueError("The file is not an xlsx workbook. Leave out --sheet.")
    if data.startswith(b"PAR1"):
        return _parquet(data), "point"
    if len(data) > bulk.LEAST_BYTES and (found := bulk.read(data, options, _text)) is not None:
        return found
    frame, separator = _text(data, options)
    return frame, usual_decimal(separator)


def read_bytes(path: str) -> bytes:
    with open(path, "rb") as file:
        _check_size(os.fstat(file.fileno()).st_size, "The file")
        data = file.read(MAX_BYTES + 1)  # a pipe has no size to ask for
    _check_size(len(data), "The file")
    return data


def _text(data: bytes, options: Namespace) -> tuple[Any, str]:
    """The frame of a text file's cells, and its separator."""
    lines = io.StringIO(decode(data, options.encoding), newline=None).readlines()
    declared = re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.IGNORECASE) if lines else None  # Excel's convention
    separator = SEPARATORS.get(options.separator) or (declared[1] if declared else likely_separator(lines))
    return header.table(split(lines, separator), options.output[0]), separator


def _check_size(size: int, what: str) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} is over the limit of {MAX_BYTES // 10**6} MB. Keep fewer rows, or call js.given_data from Python."
        )


def decode(data: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for name, marks in _MARKS.items() if data.startswith(marks)), None)
    if not encoding:
        even, odd = data[:2000:2].count(0), data[1:2000:2].count(0)
        if abs(even - odd) > len(data[:2000]) / 4:  # UTF-16 without its mark: every other byte of a digit is 0
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8", "surrogateescape")
    except (UnicodeError, LookupError) as error:
        raise ValueError(f"Cannot read the file as {encoding} ({error}). Give the right --encoding.") from None
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:2000])) > 2:
        raise ValueError("The file is not text, Parquet or xlsx. Unpack it, or save it as one of those.")
    if stray := re.search("[\udc80-\udcff]", text):
        line = text.count("\n", 0, stray.start()) + 1
        warn(f"Line {line} is not UTF-8, and was read as the code page cp1252. If names look wrong, give --encoding.")
        text = text.translate(_CP1252)  # code pages agree on digits and separators, so no number depends on this
    return text.removeprefix("\ufeff").rstrip("\x1a")


def likely_separator(lines: list[str]) -> str:
    """The first separator that most lines hold equally often. The last lines are used, as titles stand at the top."""
    filled = (line for line in reversed(lines) if re.search(r"\w", line) and not re.match(r"\s*#+\s", line))
    last = list(islice(filled, 200))
    uncommented = [line for line in last if not line.lstrip().startswith("#")]  # but labels may begin with #
    last = uncommented if len(uncommented) > 2 else last if len(last) > 1 else lines[::-1]
    sample = [re.sub(r'"[^"]*"', "q", line).strip() for line in reversed(last[:50]) if re.search(r"\w", line)]
    for separator in "\t;|,":
        count, times = Counter(line.count(separator) for line in sample or [""]).most_common(1)[0]
        if count and (times > len(sample) / 2 or all(separator in line for line in sample)):
            words = sample[-1].split()
            decimal_commas = separator == "," and all(
                is_number(word) and word[-1] != "," for word in words if "," in word
            )
            return " " if decimal_commas and len(words) > 1 else separator
    return " " if sample and all(len(line.split()) > 1 for line in sample[-3:-1]) else ","


def split(lines: list[str], separator: str) -> header.Rows:
    if separator == " ":
        lines = [line.replace("\t", " ").strip() + "\n" for line in lines]
    rows, line = {}, 1
    texts = (  # A lone quote in a comment must not swallow the lines below it.
        text.replace('"', "") if text[:1] == "#" and number == line and text.count('"') % 2 else text
        for number, text in enumerate(lines, 1)
    )
    reader = csv.reader(texts, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if reader.line_num > line and "\n" in cells[-1] and reader.line_num == len(lines) and cells[-1][-1] == "\n":
                raise csv.Error("a quote is never closed")  # it has swallowed the rest of the file
            rows[line], line = list(map(clean, cells)), reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"Cannot split line {line} into fields ({error}). Check its quotes.") from None
    return rows


def _workbook(data: bytes, options: Namespace) -> Any:
    pd = require("pandas", "tables")
    require("openpyxl", "tables")
    try:
        _check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).infolist()), "Unpacked, the file")
        book = pd.ExcelFile(io.BytesIO(data), engine="openpyxl")
    except (zipfile.BadZipFile, KeyError, OSError):
        raise ValueError("The file is a damaged workbook or another kind of archive. Save it as xlsx or CSV.") from None
    with book:
        names = [name for name in book.sheet_names if options.sheet is None or key(name) == key(options.sheet)]
        if not names:
            raise ValueError(f"There is no sheet {options.sheet!r}. Give --sheet one of {book.sheet_names}.")
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    cells = {name: grid.to_numpy(na_value="#N/A") for name, grid in grids.items()}  # only an error cell is NaN
    sheets = {name: {i + 1: list(map(clean, row)) for i, row in enumerate(cells[name])} for name in names}
    found = [name for name in names if header.has_numbers(sheets[name], options.output[0])]
    if len(found) > 1:
        raise ValueError(f"The sheets {found} all have a column {options.output[0]!r}. Choose one with --sheet.")
    name = found[0] if found else max(names, key=lambda name: len(sheets[name]))
    if len(names) > 1:
        warn(f"Read the sheet {name!r}. --sheet chooses another.")
    return header.table(sheets[name], options.output[0])


def _parquet(data: bytes) -> Any:
    try:
        file = require("pyarrow.parquet", "tables").ParquetFile(io.BytesIO(data))
    except (ValueError, OSError):
        raise ValueError("The Parquet file is damaged or cut short. Write it again.") from None
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, "Unpacked, the file")
    frame = file.read().to_pandas()
    frame = frame.reset_index(drop=not any(frame.index.names), allow_duplicates=True)
    frame.columns, frame.index = [str(clean(name)) for name in frame.columns], (frame.index + 1).rename("row")
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "O" and isinstance(next(iter(frame.iloc[:, j].dropna()), None), Decimal):
            frame.isetitem(j, frame.iloc[:, j].astype(float))
        elif dtype.kind not in "iufmM" and dtype != "category" and not str(dtype).startswith("period"):
            frame.isetitem(j, frame.iloc[:, j].astype(object).map(clean, na_action="ignore").fillna("").astype(object))
    return frame
