"""The labels that come with data. Data are paired by position, so labels are checked and then set aside."""

from collections.abc import Mapping
from typing import Any


def check_aligned(*tables: Any, axis: str = "index") -> None:
    """Data are paired by position, so refuse pandas objects whose labels say that they are in different orders."""
    parts = [part for table in tables for part in (table.values() if isinstance(table, Mapping) else [table])]
    labels = [getattr(part, axis) for part in parts if hasattr(getattr(part, axis, None), "equals")]
    for other in labels[1:]:
        if not other.equals(labels[0]) and len(other) == len(labels[0]) and other.isin(labels[0]).all():
            raise ValueError(
                f"The pandas objects have the same labels in their {axis}, in different orders, and they are paired by "
                "position. Align them with .loc, or pass .to_numpy() if the positions are right."
            )


def output_labels(y: Any, shape: tuple[int, ...], per_output: bool) -> dict[str, Any]:
    """The static fields of a result that describe its trailing axes."""
    columns = getattr(y, "columns", None) if per_output else None
    return {
        "output_shape": shape if per_output else (),
        "output_names": None if columns is None else tuple(map(str, columns)),
    }
