"""Which smoother serves which group of inputs."""

from typing import Any

import numpy as np

from jaxsensi.base.names import Groups
from jaxsensi.base.pytree import PyTree
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.blend import RidgeOrNeighbours
from jaxsensi.smoothers.cells import Cells
from jaxsensi.smoothers.window import Window


class Plan(PyTree):
    """The groups of a table's columns whose indices are wanted, and the smoothers that estimate them.

    Attributes:
        groups: the columns of each group.
        smoothers: each smoother that is used.
        batches: for each of those, the positions of the groups that it serves.
        complements: whether each group holds all the columns but those that the user asked about, for a total index.
        on_grid: whether the inputs were laid out and not drawn. The clusters are then the runs of equal inputs.
    """

    static = ("groups", "batches", "complements", "on_grid")

    def __init__(
        self, named: Groups, categorical: tuple[bool, ...], smoother: Any, *, complements: bool, on_grid: bool = False
    ) -> None:
        if not isinstance(smoother, Smoother | None):
            raise TypeError(
                "smoother must be js.Window(), js.Neighbours(), js.Ridge(), js.CrossFit(regressor) or None; "
                f"got {smoother!r}."
            )
        if complements:
            named = tuple((name, tuple(j for j in range(len(categorical)) if j not in group)) for name, group in named)
        self.on_grid, smoother = on_grid, Cells(plug_in=True) if on_grid else smoother
        chosen: dict[type, tuple[Smoother, list[int]]] = {}
        by_kinds: dict[tuple[bool, ...], Smoother] = {}
        for position, (name, columns) in enumerate(named):
            kinds = tuple(categorical[j] for j in columns)
            each = by_kinds[kinds] = by_kinds.get(kinds) or _choose(smoother, name, kinds)
            chosen.setdefault(type(each), (each, []))[1].append(position)
        self.groups, self.complements = tuple(columns for _, columns in named), complements
        self.smoothers = tuple(each for each, _ in chosen.values())
        self.batches = tuple(tuple(batch) for _, batch in chosen.values())

    def members(self, d: int) -> Any:
        """Whether each group has each of the d columns: `(groups, d)`."""
        members = np.zeros((len(self.groups), d), bool)
        for row, group in zip(members, self.groups, strict=True):
            row[list(group)] = True
        return members

    @property
    def least_rows(self) -> int:
        return max(each.least_rows for each in self.smoothers)

    @property
    def needs_values(self) -> bool:
        return any(each.needs_values for each in self.smoothers)

    @property
    def differentiable(self) -> bool:
        return any(each.differentiable for each in self.smoothers)

    @property
    def traceable(self) -> bool:
        return all(each.traceable for each in self.smoothers)


def _choose(given: Smoother | None, name: str, categorical: tuple[bool, ...]) -> Smoother:
    """The smoother of one group, given which of its columns are categorical."""
    if given is not None and given.plug_in:
        return given
    if all(categorical) and (given is None or len(categorical) <= 1):
        return Cells()
    if given is not None and given.one_input and len(categorical) > 1:
        raise ValueError(
            f"{type(given).__name__} sorts one column, but {name} needs {len(categorical)}. Use js.Ridge(), or "
            "smoother=None."
        )
    return given or (Window() if len(categorical) == 1 else RidgeOrNeighbours())
