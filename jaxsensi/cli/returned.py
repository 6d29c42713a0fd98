"""`--design`: the table that comes back from a simulator, in the order of the design that it was run on."""

from argparse import Namespace
from typing import Any

import numpy as np

from jaxsensi.base.extras import require
from jaxsensi.base.warning import stretches, warn
from jaxsensi.cli import codes, columns
from jaxsensi.cli.cells import MISSING_NUMBER, decimal_of, is_number, key
from jaxsensi.cli.sampling import RUN, columns_of, design_path
from jaxsensi.designs.design import Design, first_rows

_LISTED = 1000  # stretches of missing runs


def load_design(path: str) -> Design:
    """The design in a file, or the one that was saved beside a table of runs."""
    with open(path, "rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive and not design_path(path).exists():
        raise ValueError(f"--design {path!r} is no saved design. Give the .npz file that jaxsensi sample wrote.")
    return Design.load(path if is_archive else design_path(path))


def outputs_in_order(cells: Any, usual_decimal: str, design: Design, options: Namespace) -> tuple[Design, Any]:
    """The design, and a frame with the outputs of each of its runs. Missing ones are NaN, if they may be dropped."""
    names, decimal = list(cells.columns), options.decimal or decimal_of(cells, usual_decimal)

    def as_numbers(column: Any) -> Any:
        if column.name in outputs and (options.index == "classes" or _is_words(column)):
            return columns.convert(column, decimal, bool(options.decimal), True, True)
        column = column.astype(object) if column.dtype == "category" else column
        if column.dtype == object:  # a word such as "failed" is no output
            column = column.mask(column.astype(str).str.fullmatch(r"(?i)(?!true$|false$)[^\d]+"), "")
        numbers = columns.convert(column, decimal, bool(options.decimal), False, True)
        if numbers.dtype == "category":
            raise ValueError(
                f"{columns.place_of(column)} is not a number. For an output of labels, give --index classes."
            )
        return numbers.astype(float)

    def numbers_in(name: str) -> Any:
        if names.count(name) > 1:
            raise ValueError(f"{names.count(name)} columns are called {name!r}. Rename them.")
        return codes.without_codes(cells[name], failure_codes.get(name, []), as_numbers)

    outputs = columns.find_all(options.output, names, "--output")
    failure_codes = columns.codes_by_column(options.missing, names, outputs)
    for name in (name for name in failure_codes if name not in outputs):
        raise ValueError(f"With --design, --missing is for the outputs, and {name!r} is none. Leave it out.")
    total = design.n * design.layout.runs
    run = _run_numbers(cells, numbers_in(_run_column(names, options.run)), total)
    for name, planned in columns_of(design).items():
        for own in (
            own for own in names if key(own) == key(name) and (own == name or name not in names) and own not in outputs
        ):
            _check_input(cells[own], None if planned.dtype.kind == "U" else numbers_in(own), planned, run)
    y = require("pandas", "tables").DataFrame({name: numbers_in(name) for name in outputs})
    y = _one_for_each_run(y, run).reindex(range(total))
    for name in outputs:
        codes.notice_likely_codes(y[name], is_output=True)
    missing = np.flatnonzero(y.isna().any(axis=1))
    if not missing.size:
        return design, y
    listed = f"The output is missing for {len(missing):,} of {total:,} runs: {stretches(missing, _LISTED)}."
    if not options.drop_missing or missing.size == total:
        raise ValueError(f"{listed} Run them and add their rows, or give --drop-missing.")
    warn(f"{listed} The other runs of their rows were left out too.")
    rows = max(int(y.dropna().index[-1]) // design.layout.runs + 1, 16)  # a study that is not finished is a smaller one
    return first_rows(design, rows), y.head(rows * design.layout.runs)


def _is_words(column: Any) -> bool:
    """Whether an output holds several words and no number. One word alone marks runs that have all failed."""
    texts = set(column.dropna().astype(str).str.lower().unique()) - set(MISSING_NUMBER)
    return len(texts) > 1 and not texts & {"true", "false"} and not any(map(is_number, texts))


def _run_column(names: list[str], given: str | None) -> str:
    if given is None and RUN not in map(key, names):
        raise ValueError(f"The table has no column {RUN!r}. Copy the runs' numbers into it, or name theirs with --run.")
    return columns.find(given or RUN, names, "--run")


def _run_numbers(cells: Any, numbers: Any, total: int) -> np.ndarray:
    wrong = ~numbers.isin(range(total))
    if wrong.any():
        raise ValueError(
            f"{columns.place_of(cells.loc[wrong, numbers.name])} is no run of this design, whose numbers go from 0 to "
            f"{total - 1}. Keep the numbers that the runs were given, and check --design."
        )
    return numbers.to_numpy(int)


def _check_input(cells: Any, numbers: Any, planned: np.ndarray, run: np.ndarray) -> None:
    """An input that came back must be the design's, up to rounding."""
    if numbers is None:
        texts, wanted = cells.map(key).to_numpy(), np.array([key(each) for each in planned[run]], object)
        wrong = (texts != wanted) & (texts != "") & np.isin(texts, wanted)  # a spreadsheet may have respelt a label
    else:
        planned = planned.astype(float)
        wrong = np.abs(numbers.to_numpy() - planned[run]) > 0.05 * np.ptp(planned) + 5e-3 * np.abs(planned[run])
    if wrong.any():
        first = run[np.argmax(wrong)]
        raise ValueError(
            f"{columns.place_of(cells[wrong])}, but the design has {planned[first]} in run {first}. Check --design and "
            "the runs' numbers. If the column is in other units, rename it."
        )


def _one_for_each_run(y: Any, run: np.ndarray) -> Any:
    """A run may be listed again, as when it failed and was resubmitted. Then its complete line counts."""
    complete = y.notna().all(axis=1).to_numpy()
    lines, y = y.index[complete], y[complete].set_axis(run[complete])
    clash = (y != y.groupby(level=0).transform("first")).any(axis=1).to_numpy()
    if clash.any():
        number = y.index[np.argmax(clash)]
        where = " and ".join(map(str, lines[y.index == number][:5]))
        raise ValueError(f"Run {number} has different outputs on {lines.name}s {where}. Keep the one that counts.")
    return y[~y.index.duplicated()]
