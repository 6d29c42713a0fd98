"""Results as an xarray dataset."""

from typing import Any

import numpy as np

from jaxsensi.base.extras import require
from jaxsensi.report.summary import Summaries, Summary, axis_titles


def dataset(summaries: Summaries) -> Any:
    """A variable for each of the numbers and for the status, in types that netCDF can store."""
    xr = require("xarray", "xarray")
    parts = {title: _one(xr, each, "pair" if title == "second" else "input") for title, each in summaries.items()}
    if "estimate" in parts:
        return parts["estimate"]
    whole = xr.concat([parts["first"], parts["total"]], xr.DataArray(["first", "total"], dims="order", name="order"))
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
    for title, axis in zip(axis_titles(summary.axes), summary.axes, strict=True):
        sizes[title] = axis.size
        if axis.labels is not None:
            coordinates[title] = axis.values if axis.is_scale else axis.values.astype(str)
    variables = {
        name: (list(sizes), column.reshape(list(sizes.values()))) for name, column in summary.columns().items()
    }
    notes = [*summary.notes, *(fault.message for fault in summary.faults)]
    about = {"level": summary.level, "n": int(summary.n.min()), "dropped": summary.dropped, "notes": " ".join(notes)}
    return xr.Dataset(variables, coordinates, about)
