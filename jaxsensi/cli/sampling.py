"""`jaxsensi sample`: from a file of inputs to a table of the runs to make."""

import codecs
import csv
import pathlib
import re
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxsensi.api.sample import sample
from jaxsensi.base.warning import warn
from jaxsensi.base.writing import whole_file
from jaxsensi.cli import inputs_file
from jaxsensi.cli.cells import as_text, is_number, key
from jaxsensi.designs.design import Design

RUN = "run"  # the column of the runs' numbers
_SIGNS_OR_FLAG = r"[+-]+|--?[A-Za-z][\w.=-]*"  # such as -O2, which a simulator needs as it is


def write_design(options: Namespace) -> str:
    """Write the table, and beside it the design that the analysis will need. It returns what to tell the user."""
    described = inputs_file.read(options.file, options.encoding)
    table, saved = pathlib.Path(options.to), design_path(options.to)
    if table.suffix.lower() not in (".csv", ".tsv", ".txt"):
        raise ValueError(
            f"--to names a table of text. End it in .csv, or for tabs in .tsv or .txt; got {options.to!r}."
        )
    for path in (path for path in (table, saved) if path.exists()):
        raise ValueError(
            f"{str(path)!r} exists, and may belong to runs that were made. Delete it, or give --to a new name."
        )
    if not table.parent.is_dir():
        raise ValueError(f"--to {options.to!r} is in a folder that does not exist. Make the folder first.")
    chosen = {name: getattr(options, name) for name in ("n", "runs", "sampler", "second_order", "shapley")}
    groups = described.groups if options.runs is None else None
    with jax.enable_x64(True):
        design = sample(described.inputs, key=jax.random.key(options.seed), groups=groups, **chosen)
        columns = columns_of(design)
    if RUN in map(key, columns):
        raise ValueError(f"An input is called {RUN!r}, as the column of the runs' numbers is. Rename it.")
    runs = design.n * design.layout.runs
    try:
        with whole_file(table) as file:
            delimiter = "," if table.suffix.lower() == ".csv" else "\t"
            writer = csv.writer(codecs.getwriter("utf-8")(file), delimiter=delimiter, lineterminator="\n")
            writer.writerow([RUN, *map(_text, columns)])
            writer.writerows(zip(range(runs), *map(_cells, columns.values()), strict=True))
            design.save(saved)
    except BaseException:
        saved.unlink(missing_ok=True)  # Alone, it would only block the next try.
        raise
    laws = "" if options.runs is None else f" --laws {options.file}"
    return (
        f"Wrote {runs:,} runs to {table}, and their design to {saved}.\n"
        f"Save the outputs in a table with the column {RUN!r}, then: "
        f"jaxsensi TABLE --design {saved}{laws} --output COLUMN\n"
    )


def design_path(table: str) -> pathlib.Path:
    return pathlib.Path(table).with_suffix(".npz")


def columns_of(design: Design) -> dict[str, np.ndarray]:
    """The inputs that are one value a run, by name."""
    points = jax.tree.map(np.asarray, design.replace(form=None))._runs()
    if design.form is None:
        return dict(zip(design.names, points.T, strict=True))
    leaves = zip(design.form.slots, design.form.leaves(points), strict=True)
    return {slot.name: leaf for slot, leaf in leaves if slot.shape == ()}


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind == "U":
        texts = {level: _text(level) for level in np.unique(column).tolist()}
        return [texts[level] for level in column.tolist()]
    return np.where(column, "true", "false").tolist() if column.dtype == bool else column.tolist()


def _text(text: str) -> str:
    if as_text(text) == text or is_number(text) or re.fullmatch(_SIGNS_OR_FLAG, text):
        return text
    warn(f"The table has {as_text(text)} for {text}, so that a spreadsheet keeps it as text.")
    return as_text(text)
