"""Finding cells of an output, by position or by label."""

import operator
from typing import Any

import numpy as np

from jaxsensi.base.axes import Axes, Axis
from jaxsensi.base.warning import some
from jaxsensi.report.summary import axis_titles


def find(axes: Axes, places: tuple[Any, ...], labels: dict[str, Any]) -> tuple[tuple[int | slice, ...], Axes]:
    """An index for each axis, and the axes that it leaves. The arguments are those of `Estimate.cell`."""
    titles = axis_titles(axes)
    if not axes:
        raise ValueError("This result has no cells. Give each cell of an output its own indices with per_output=True.")
    if len(places) > len(axes) or set(labels) - set(titles[len(places) :]):
        raise ValueError(f"The output has the axes {titles}. Pick along each at most once; got {(*places, *labels)}.")
    at = [_position(axis, place) for axis, place in zip(axes, places, strict=False)]
    rest = zip(axes[len(places) :], titles[len(places) :], strict=True)
    at += [_labelled(axis, labels[title]) if title in labels else slice(None) for axis, title in rest]
    left = (
        axis._replace(size=len(range(axis.size)[part]), **_labels(axis, part))
        for axis, part in zip(axes, at, strict=True)
        if isinstance(part, slice)
    )
    return tuple(at), tuple(left)


def _labels(axis: Axis, part: slice) -> dict[str, Any]:
    """Positions become labels where a slice would otherwise number them anew."""
    if axis.labels is None and range(axis.size)[part] != range(axis.size):
        return {"labels": tuple(range(axis.size)[part]), "dtype": "<i8"}
    return {"labels": axis.labels and axis.labels[part]}


def _position(axis: Axis, place: Any) -> int | slice:
    if isinstance(place, slice):
        if not range(axis.size)[place]:
            raise IndexError(f"{place} holds none of the {axis.size} positions of that axis.")
        return place
    try:
        position = operator.index(place)
    except TypeError:
        return _labelled(axis, place)
    if not -axis.size <= position < axis.size:
        raise IndexError(f"Position {position} is beyond an axis of {axis.size}. Give a label by the axis's name.")
    return position


def _labelled(axis: Axis, label: Any) -> int:
    if isinstance(label, slice) or np.ndim(label):
        raise TypeError(f"Give one label, or without the axis's name a position or a slice; got {label!r}.")
    values = axis.values
    if values.dtype.kind in "mM":
        found = values == np.array(label, values.dtype.kind + "8")
    elif values.dtype.kind == "O" or isinstance(label, str):
        found = np.array(axis.texts) == str(label)
    else:  # a label may have been rounded to 32 bits
        found = values == label if (values == label).any() else np.isclose(values, label, rtol=2e-7, atol=0)
    if found.sum() != 1:
        raise KeyError(f"{found.sum()} cells have the label {label!r}. The labels are {some(list(axis.texts))}.")
    return int(found.argmax())
