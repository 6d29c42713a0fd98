"""The names and labels of an output's axes, in a form that can be hashed, compared and stored."""

from typing import Any, NamedTuple

import numpy as np


class Axis(NamedTuple):
    name: str | None
    size: int
    labels: tuple[Any, ...] | None = None  # numbers or strings; for times, counts of the unit of `dtype`
    dtype: str | None = None

    @classmethod
    def of(cls, name: Any, labels: Any) -> "Axis":
        """From a NumPy array or a pandas index."""
        if hasattr(labels, "to_timestamp") and str(labels.dtype).startswith("period"):
            labels = labels.to_timestamp()
        if getattr(labels, "tz", None) is not None:
            labels = labels.tz_localize(None)
        array, name = np.asarray(labels), None if name is None else str(name)
        if array.dtype.kind not in "iufmM":
            return cls(name, len(array), tuple(map(str, labels)), "O")
        plain = array.astype(np.int64) if array.dtype.kind in "mM" else array
        return cls(name, len(array), tuple(plain.tolist()), array.dtype.str)

    @property
    def values(self) -> np.ndarray:
        """The labels `(size,)` with their type, or else positions."""
        return np.arange(self.size) if self.labels is None else np.array(self.labels, self.dtype)

    @property
    def is_scale(self) -> bool:
        """Whether the labels are numbers or times, along which a curve can be drawn."""
        return self.labels is not None and self.dtype != "O"

    @property
    def texts(self) -> tuple[str, ...]:
        values = self.values
        if values.dtype.kind == "M":
            whole = (unit for unit in ("D", "m", "s") if (values.astype(f"M8[{unit}]") == values).all())
            return tuple(map(str, values.astype(f"M8[{next(whole, 'us')}]")))
        if values.dtype.kind == "m":
            return tuple(str(each.astype("m8[us]").item()) for each in values)
        return tuple(f"{each:.8g}" if values.dtype.kind == "f" else str(each) for each in values)


Axes = tuple[Axis, ...]
