"""The command's arguments."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from jaxsensi.cli.files import MAX_BYTES, SEPARATORS


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See jaxsensi --help.")  # one line, where argparse would print the usage too


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the arguments, or raise a ValueError."""
    parser = _Parser(
        prog="jaxsensi",
        usage="%(prog)s FILE --output COLUMN [options]",
        description="Find which inputs drive an output, from a table with one row per run.",
    )
    columns: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add = parser.add_argument
    add("file", metavar="FILE", help=f"CSV, TSV, spaced text, Parquet or xlsx, of up to {MAX_BYTES // 10**6} MB")
    add("--output", required=True, action="append", metavar="COLUMN", help="the column to explain; repeat it for more")
    add("--inputs", **columns, help="default: the other columns, without row numbers and identifiers")
    add("--index", choices=["sobol", "cvm"], default="sobol", help="Sobol' (default) or Cramer-von Mises")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--total", action="store_true", help="also estimate total indices")
    either("--shapley", action="store_true", help="estimate Shapley effects in place of first-order indices")
    add("--categorical", **columns, help="columns whose values are labels, whatever they look like")
    add("--c", **columns, dest="categorical", help=argparse.SUPPRESS)  # an abbreviation from before --clusters
    either = parser.add_mutually_exclusive_group().add_argument
    either("--clusters", metavar="COLUMN", help="rows with one value in it are not independent, as in repeated runs")
    either("--no-clusters", action="store_true", help="the rows are independent: look for no repeats, grid or design")
    add("--drop-missing", action="store_true", help="leave out rows with a missing or infinite value")
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--format", choices=["table", "csv", "json"], default="table", help="of standard output (default: table)")
    add("--plot", metavar="PICTURE", help="also save a plot, such as out.png, out.svg or out.pdf")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="of a text file, such as cp1251 or shift_jis")
    add("--separator", choices=list(SEPARATORS), help="between the fields of a text file")
    add("--decimal", choices=["point", "comma"], help="the decimal mark; the other one may group thousands")
    add("--sheet", help="the name of a workbook's sheet")
    add("--sh", dest="sheet", help=argparse.SUPPRESS)  # an abbreviation from before --shapley
    options = parser.parse_args(argv)
    if not 0 < options.level < 1:
        parser.error(f"--level must lie strictly between 0 and 1, such as 0.95 for 95%; got {options.level:g}")
    return options
