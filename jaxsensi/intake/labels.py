"""The labels that come with data. Data are paired by position, so labels are checked and then set aside."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.axes import Axes, Axis


def column_names(table: Any) -> list[Any] | None:
    """The names of the columns of a pandas or polars frame, an Arrow table or a record array."""
    if getattr(getattr(table, "dtype", None), "names", None):
        return list(table.dtype.names)
    # A pandas frame would answer to `column_names` if a column had that name.
    attribute = next((name for name in ("column_names", "columns") if hasattr(type(table), name)), "columns")
    return list(getattr(table, attribute)) if hasattr(table, attribute) and not _is_series(table) else None


def axis_labels(data: Any) -> list[Any]:
    """The labels along each axis, with None for an axis that has none. It is empty for a plain array."""
    if hasattr(type(data), "dims") and hasattr(data, "indexes"):  # xarray
        return [data.indexes.get(dim) for dim in data.dims]
    if hasattr(type(data), "axes") and hasattr(data, "iloc"):  # pandas
        return list(data.axes)
    names = column_names(data)
    return [] if names is None else [None, names]


def is_tree(data: Any) -> bool:
    """Whether data are a dict or another pytree of arrays. A plain list or tuple is one array."""
    if isinstance(data, list | tuple):
        return len(data) > 0 and (hasattr(data, "_fields") or isinstance(data[0], Mapping)) and _holds_arrays(data)
    return data is not None and trees.flatten(data, lambda leaf: bool(leaf.path))[1] is not None


def _holds_arrays(data: Any) -> bool:
    return all(hasattr(leaf.value, "shape") and np.ndim(leaf.value) for leaf in data_leaves(data)[0])


def data_leaves(data: Any) -> tuple[list[trees.Leaf], trees.Node | None]:
    """The arrays of a pytree of data, in which a list of numbers or of strings is one array."""
    return trees.flatten(data, lambda leaf: bool(leaf.path) and is_listed_array(leaf.value))


def is_listed_array(values: Any) -> bool:
    """Whether this is a list or a tuple of single values, or of such lists."""
    if type(values) not in (list, tuple):
        return False
    first = values[0] if values else None
    return is_listed_array(first) or not (is_tree(first) or len(getattr(first, "shape", ())))


def check_aligned(*tables: Any, axis: str = "index") -> None:
    """Refuse data whose rows, or with `axis="columns"` whose columns, have the same labels in different orders."""
    position = int(axis == "columns")
    labels = [axis_labels(part) for table in tables for part in _parts(table)]
    check_order([each[position] for each in labels if len(each) > position], axis)


def check_alike(*arrays: Any) -> None:
    """Refuse arrays, or lists or dicts of them, whose labels are in different orders along an axis that they share.

    Axes are matched from the last, as in broadcasting.
    """
    parts = [part for array in arrays for part in nested_arrays(array)]
    dims = [part.dims for part in parts if hasattr(type(part), "dims")]
    for each in dims[1:]:
        ours, theirs = ([dim for dim in a if dim in b] for a, b in ((dims[0], each), (each, dims[0])))
        if ours != theirs:
            raise ValueError(f"The arrays have their axes in different orders, {dims[0]} and {each}. Use .transpose.")
    labels = [each for each in map(axis_labels, parts) if each]
    for back in range(1, max(map(len, labels), default=0) + 1):
        name = "index" if back == len(labels[0]) else "columns"
        check_order([each[-back] for each in labels if len(each) >= back], name)


def check_order(labels: Iterable[Any], axis: str) -> None:
    """Refuse sequences of labels of which one is another in a different order."""
    distinct: list[Any] = []
    for each in (each for each in labels if each is not None):
        if any(_equal(each, other) for other in distinct):
            continue
        if any(len(each) == len(other) and _within(each, other) for other in distinct):
            raise ValueError(
                f"The data have the same labels in their {axis}, in different orders, and they are paired by position. "
                "Put them in one order, as with .loc or .sel, or pass .to_numpy() if the positions are right."
            )
        distinct.append(each)


def nested_arrays(values: Any) -> list[Any]:
    """The arrays in a dict or in nested lists. A list of plain numbers has none, and is not looked through."""
    if isinstance(values, Mapping):
        values = list(values.values())
    if not isinstance(values, list | tuple):
        return [values]
    first = values
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if np.isscalar(first) and (first is values[0] or set(map(type, values)) <= {list, tuple}):
        return []
    return [array for each in values for array in nested_arrays(each)]


def column_labels(y: Any) -> tuple[tuple[str, ...] | None, ...]:
    """The labels of the axes after the rows, in a form that can be kept and compared."""
    return tuple(None if each is None else tuple(map(str, each)) for each in axis_labels(y)[1:])


def shuffled_index(y: Any) -> np.ndarray | None:
    """The labels of the rows, if they are consecutive whole numbers that are out of order."""
    index = next(iter(axis_labels(y)), None)
    if index is None or index.dtype.kind not in "iuf" or index.is_monotonic_increasing:
        return None
    numbers = np.asarray(index)
    return numbers if (np.diff(np.sort(numbers)) == 1).all() else None


def labelled_axes(data: Any, first: int) -> Axes:
    """The axes of pandas or xarray data, from the `first` on. It is empty for data that have no labels."""
    labels = axis_labels(data)[first:]
    if not labels:
        return ()
    names = data.dims[first:] if hasattr(type(data), "dims") else [getattr(each, "name", None) for each in labels]
    axes: list[Axis] = []
    for at, (name, each) in enumerate(zip(names, labels, strict=True), first):
        if each is None:
            axes.append(Axis(str(name), data.shape[at]))
        else:
            axes += _levels(each) or [Axis.of(name, each)]
    return tuple(axes)


def _levels(index: Any) -> list[Axis]:
    """An axis for each level of a pandas MultiIndex that lists all their combinations, in order."""
    if getattr(index, "nlevels", 1) < 2:
        return []
    levels = [index.unique(level) for level in range(index.nlevels)]
    return list(map(Axis.of, index.names, levels)) if index.equals(type(index).from_product(levels)) else []


def output_labels(y: Any, shape: tuple[int, ...], per_output: bool) -> dict[str, Any]:
    """The static fields of a result that describe its trailing axes. `y` is the data, or just their `Axes`."""
    if not per_output:
        return {"output_shape": (), "output_names": None, "output_axes": ()}
    if isinstance(y, tuple) and all(isinstance(each, Axis) for each in y):
        axes, labels = y, tuple(axis.texts if axis.labels else None for axis in y)
    else:
        axes, labels = labelled_axes(y, 1), column_labels(y)
    return {"output_shape": shape, "output_names": labels[0] if len(labels) == 1 else None, "output_axes": axes}


def _parts(table: Any) -> Sequence[Any]:
    return [leaf.value for leaf in data_leaves(table)[0]] if is_tree(table) else [table]


def _is_series(data: Any) -> bool:
    return hasattr(type(data), "iloc") and data.ndim == 1


def _equal(a: Any, b: Any) -> bool:
    return bool(a.equals(b)) if hasattr(a, "equals") and hasattr(b, "equals") else list(a) == list(b)


def _within(a: Any, b: Any) -> bool:
    return bool(a.isin(b).all()) if hasattr(a, "isin") and hasattr(b, "isin") else set(a) <= set(b)
