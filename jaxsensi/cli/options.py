"""The command's arguments."""

import argparse
import importlib.metadata
import os
import re
import sys
from collections.abc import Sequence
from typing import Any, NoReturn

from jaxsensi.base.warning import warn
from jaxsensi.cli.files import MAX_BYTES, SEPARATORS

_FORMATS = ["table", "csv", "json"]
_OF_A_TABLE = "inputs", "categorical", "clusters", "no_clusters", "importance", "weights", "pairwise"


class _StoreOne(argparse.Action):
    """Keeps an option's last value, as argparse does, but says so if there was another."""

    given = False

    def __call__(self, parser: Any, namespace: argparse.Namespace, value: Any, option: str | None = None) -> None:
        if self.given and (earlier := getattr(namespace, self.dest)) != value:
            warn(f"{option} takes one value, so {value} counts and {earlier} does not.")
        self.given = True
        setattr(namespace, self.dest, value)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, _StoreOne)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # or -1e30 is taken for an option

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See jaxsensi --help.")  # one line, where argparse would print the usage too


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the arguments, or raise a ValueError. `sampling` says whether they ask for a design."""
    argv = list(sys.argv[1:] if argv is None else argv)
    is_a_table = os.path.exists("sample") and any(each.startswith("--o") for each in argv)
    return _sampling(argv[1:]) if argv[:1] == ["sample"] and not is_a_table else _analysis(argv)


def _sampling(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="jaxsensi sample", description="Write a table of the runs that a simulator is to make.")
    add = parser.add_argument
    add("file", metavar="INPUTS", help="the inputs and their distributions, in TOML or as SALib's parameter file")
    either = parser.add_mutually_exclusive_group(required=True).add_argument
    either("--runs", type=int, help="write this many plain runs, which serve every index; for a costly simulator")
    either(
        "--n",
        "-n",
        type=int,
        help="rows, a power of two such as 256; with d inputs, each takes d + 2 runs",
    )
    add("--to", default="design.csv", metavar="TABLE", help="where to write the runs (default: design.csv)")
    add(
        "--seed", type=int, default=0, help="with the same seed, a larger design begins with a smaller one (default: 0)"
    )
    add("--sampler", choices=["replicated", "sobol", "random"], default="replicated", help="default: replicated")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--second-order", action="store_true", help="add the runs for the interactions of pairs")
    either("--shapley", action="store_true", help="write the runs for Shapley effects")
    add("--encoding", help="of the file of inputs, such as cp1251 or shift_jis")
    options = parser.parse_args(argv, argparse.Namespace(sampling=True))
    if options.runs is not None and (options.second_order or options.shapley):
        parser.error("plain runs serve every index, so give --second-order or --shapley when you analyse them")
    return options


def _analysis(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="jaxsensi",
        usage="%(prog)s FILE --output COLUMN ... [options]\n       %(prog)s sample INPUTS (--n N | --runs N) [options]",
        description="Find which inputs drive an output, from a table with one row per run.",
        epilog="To plan the runs of a simulator, see jaxsensi sample --help.",
    )
    columns: dict = {"nargs": "+", "action": "extend", "default": [], "metavar": "COLUMN"}
    add = parser.add_argument
    add(
        "file",
        nargs="?",
        metavar="FILE",
        help=f"CSV, TSV, spaced text, Parquet or xlsx, of up to {MAX_BYTES // 10**6} MB",
    )
    add("--output", required=True, nargs="+", action="append", metavar="COLUMN", help="the columns to explain")
    add("--version", action="version", version=f"jaxsensi {_version()}")
    add("--inputs", **columns, help="default: the other columns, without row numbers and identifiers")
    add("--index", choices=["sobol", "cvm", "classes"], help="default: sobol, or classes for an output of labels")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--total", action="store_true", help="also estimate total indices")
    either("--shapley", action="store_true", help="estimate Shapley effects in place of first-order indices")
    either("--importance", action="store_true", help="estimate what each input adds to the others, net of noise")
    add("--weights", metavar="COLUMN", help="the rows' sampling weights")
    add("--categorical", **columns, help="columns whose values are labels, whatever they look like")
    add("--c", **columns, dest="categorical", help=argparse.SUPPRESS)  # an abbreviation from before --clusters
    either = parser.add_mutually_exclusive_group().add_argument
    either("--clusters", metavar="COLUMN", help="rows with one value in it are not independent, as in repeated runs")
    either("--no-clusters", action="store_true", help="form no clusters, and look for no grid or design")
    either = parser.add_mutually_exclusive_group().add_argument
    either("--drop-missing", action="store_true", help="leave out rows with a missing or infinite value")
    either("--pairwise", action="store_true", help="for each input, leave out only the rows that lack it or the output")
    add(
        "--missing",
        nargs="+",
        action="extend",
        default=[],
        metavar="CODE",
        help="outputs that mark a failed run, such as -9999; for another column, write COLUMN=CODE",
    )
    add(
        "--laws",
        metavar="INPUTS",
        help="the file of inputs that the runs were drawn from; it makes every index precise",
    )
    add("--second-order", action="store_true", help="with --laws, also estimate the interactions of pairs")
    add("--l", type=float, dest="level", default=0.95, help=argparse.SUPPRESS)  # an abbreviation from before --laws
    add("--level", type=float, default=0.95, help="of the intervals (default: 0.95)")
    add("--ranks", action="store_true", help="also show the ranks that each input may have")
    add(
        "--fixable",
        type=float,
        metavar="TOLERANCE",
        help="mark the inputs that can be fixed together, with a joint total index below this, such as 0.01",
    )
    add("--f", choices=_FORMATS, dest="format", default="table", help=argparse.SUPPRESS)  # from before --fixable
    add("--format", choices=_FORMATS, default="table", help="of standard output (default: table)")
    add("--plot", metavar="PICTURE", help="also save a plot, such as out.png, out.svg or out.pdf")
    add("--p", dest="plot", help=argparse.SUPPRESS)  # an abbreviation from before --pairwise
    add = parser.add_argument_group("for the runs of jaxsensi sample").add_argument
    add("--design", metavar="NPZ", help="the design that it wrote; the table then needs only run numbers and outputs")
    add("--run", metavar="COLUMN", help="the column of the runs' numbers (default: run)")
    add("--r", dest="run", help=argparse.SUPPRESS)  # an abbreviation from before --ranks
    add("--surrogate", metavar="INPUTS", help="cut the error with a surrogate, which needs the file of inputs")
    add = parser.add_argument_group("where the file is ambiguous").add_argument
    add("--encoding", help="of a text file, such as cp1251 or shift_jis")
    add("--separator", choices=list(SEPARATORS), help="between the fields of a text file")
    add("--se", choices=list(SEPARATORS), dest="separator", help=argparse.SUPPRESS)  # from before --second-order
    add("--decimal", choices=["point", "comma"], help="the decimal mark; the other one may group thousands")
    add("--de", choices=["point", "comma"], dest="decimal", help=argparse.SUPPRESS)  # from before --design
    add("--sheet", help="the name of a workbook's sheet")
    add("--sh", dest="sheet", help=argparse.SUPPRESS)  # an abbreviation from before --shapley
    options = parser.parse_args(argv, argparse.Namespace(sampling=False))
    if options.file is None:  # it may follow a column, as in: --output stress runs.csv
        several = [names for names in options.output if names[1:]]
        options.file = several[-1].pop() if several else parser.error("the following arguments are required: FILE")
    options.output = [name for names in options.output for name in names]
    for name, value in vars(options).items():  # as from a shell variable that is not set
        if value == "" or (isinstance(value, list) and value and not "".join(value).strip(", ")):
            parser.error(f"{'FILE' if name == 'file' else f'--{name}'} is empty. Give it a value")
    if options.pairwise and (options.total or options.shapley or options.importance):
        parser.error("--pairwise is for first-order indices. The others need all columns, so give --drop-missing")
    for name in _OF_A_TABLE if options.design else ("run", "surrogate"):
        if getattr(options, name):
            hint = ". For a table of plain runs, give the file of inputs as --laws" * (name == "surrogate")
            parser.error(
                f"--{name.replace('_', '-')} {'does not go with' if options.design else 'needs'} --design{hint}"
            )
    for name in (*_OF_A_TABLE, "surrogate") if options.laws else ("second_order",):
        if getattr(options, name):
            parser.error(f"--{name.replace('_', '-')} {'does not go with' if options.laws else 'needs'} --laws")
    if not 0 < options.level < 1:
        parser.error(f"--level must lie strictly between 0 and 1, such as 0.95 for 95%; got {options.level:g}")
    if options.fixable is not None:
        if not 0 < options.fixable < 1:
            parser.error(f"--fixable must lie strictly between 0 and 1, such as 0.01; got {options.fixable:g}")
        if options.shapley:
            parser.error("--fixable needs total indices, so it does not go with --shapley")
        options.total = not options.importance
    return options


def _version() -> str:
    try:
        return importlib.metadata.version("jaxsensi")
    except importlib.metadata.PackageNotFoundError:
        return "(not installed)"
