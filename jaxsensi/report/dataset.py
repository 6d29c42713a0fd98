"""Results as an xarray dataset."""

import html.entities
import re
from typing import Any

import numpy as np

from jaxsensi.base.extras import require
from jaxsensi.report.summary import Summaries, Summary, axis_titles

_RESERVED = (
    r"byte|char|u?short|u?int(64)?|float|real|double|bool|string[0-9]*"  # types, and xarray's axes of characters
)


def dataset(summaries: Summaries) -> Any:
    """A variable for each of the numbers and for the status, in types that netCDF can store."""
    xr = require("xarray", "xarray")
    parts = {title: _one(xr, each, "pair" if title == "second" else "input") for title, each in summaries.items()}
    if "estimate" in parts:
        return parts["estimate"]
    orders = [title for title in parts if title != "second"]
    whole = xr.concat([parts[title] for title in orders], xr.DataArray(orders, dims="order", name="order"))
    if "second" not in parts:
        return whole
    return whole.assign({f"second_{name}": variable for name, variable in parts["second"].items()})


def _one(xr: Any, summary: Summary, inputs: str) -> Any:
    names = np.array(list(dict.fromkeys(summary.labels.get("input", ()))), str)
    members = len(summary.value) // max(len(names), 1) // summary.outputs
    sizes = {"batch": members} if "batch" in summary.labels else {}
    coordinates: dict[str, Any] = {}
    if len(names):
        sizes[inputs], coordinates[inputs] = len(names), names
    storable = tuple(axis._replace(name=axis.name and _netcdf_name(axis.name)) for axis in summary.axes)
    for title, axis, stored in zip(axis_titles(storable), summary.axes, storable, strict=True):
        sizes[title] = axis.size
        renamed = {} if stored.name == axis.name else {"long_name": axis.name}
        if axis.labels is not None or renamed:
            coordinates[title] = title, axis.values.astype(str) if axis.dtype == "O" else axis.values, renamed
    variables = {
        name: (list(sizes), column.reshape(list(sizes.values()))) for name, column in summary.columns().items()
    }
    notes = [*summary.notes, *(fault.message for fault in summary.faults)]
    about = {"level": summary.level, "n": int(summary.n.min()), "dropped": summary.dropped, "notes": " ".join(notes)}
    return xr.Dataset(variables, coordinates, about)


def _netcdf_name(name: str) -> str:
    """A name that each of xarray's writers takes: "m/s" becomes "m per s", and "λ" becomes "lambda"."""
    name = re.sub(r"[\x00-\x1f\x7f']", "_", re.sub(r"\s*/\s*", " per ", name)).strip()
    name = "".join(  # SciPy's writer has only Latin-1
        char if ord(char) < 256 else html.entities.codepoint2name.get(ord(char), f"u{ord(char):04x}") for char in name
    )
    return name if re.match(r"[\w\xa1-\xff]", name) and not re.fullmatch(_RESERVED, name) else f"output_{name}"
