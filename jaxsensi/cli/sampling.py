"""`jaxsensi sample`: from a file of inputs to a table of the runs to make."""

import csv
import pathlib
from argparse import Namespace
from typing import Any

import jax
import numpy as np

from jaxsensi.api.sample import sample
from jaxsensi.cli import inputs_file
from jaxsensi.cli.cells import key
from jaxsensi.designs.design import Design

RUN = "run"  # the column of the runs' numbers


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
    chosen = {name: getattr(options, name) for name in ("n", "sampler", "second_order", "shapley")}
    with jax.enable_x64(True):
        design = sample(described.inputs, key=jax.random.key(options.seed), groups=described.groups, **chosen)
        columns = columns_of(design)
    if RUN in map(key, columns):
        raise ValueError(f"An input is called {RUN!r}, as the column of the runs' numbers is. Rename it.")
    design.save(saved)
    runs = design.n * design.layout.runs
    with open(table, "x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter="," if table.suffix.lower() == ".csv" else "\t", lineterminator="\n")
        writer.writerow([RUN, *columns])
        writer.writerows(zip(range(runs), *map(_cells, columns.values()), strict=True))
    return (
        f"Wrote {runs:,} runs to {table}, and their design to {saved}.\n"
        f"Save the outputs in a table with the column {RUN!r}, then: jaxsensi TABLE --design {saved} --output COLUMN\n"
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
    return np.where(column, "true", "false").tolist() if column.dtype == bool else column.tolist()
