"""Which smoother serves which group of inputs."""

from typing import Any

import numpy as np

from jaxsensi.base.names import Groups
from jaxsensi.base.pytree import PyTree
from jaxsensi.smoothers.additive import Additive
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.blend import RidgeOrNeighbours, RidgeWithScores
from jaxsensi.smoothers.cells import Cells
from jaxsensi.smoothers.window import Window


class Plan(PyTree):
    """The groups of a table's columns whose indices are wanted, and the smoothers that estimate them.

    Attributes:
        groups: the columns of each group.
        smoothers: each smoother that is used.
        batches: for each of those, the positions of the groups that it serves.
        complements: whether each group holds all the columns but those that the user asked about, for a total index.
        whole: whether a last group holds all the columns, to show what no fit explains.
        on_grid: whether the inputs were laid out and not drawn. The clusters are then the runs of equal inputs.
        even: whether the rows are quasi-random.
        pairwise: whether each group omits its own rows. A grid and quasi-random rows are fitted with all columns.
        importance: whether the groups are complements and then all the columns, whose indices are to be subtracted.
    """

    static = ("groups", "batches", "complements", "whole", "on_grid", "even", "importance", "pairwise")

    def __init__(
        self,
        named: Groups,
        categorical: tuple[bool, ...],
        smoother: Any,
        n: int,
        *,
        complements: bool,
        on_grid: bool,
        even: bool,
        importance: bool = False,
        pairwise: bool = False,
    ) -> None:
        if not isinstance(smoother, Smoother | None):
            raise TypeError(
                "smoother must be js.Window(), js.Neighbours(), js.Ridge(), js.CrossFit(regressor) or None; "
                f"got {smoother!r}."
            )
        everything, smoother = tuple(range(len(categorical))), Cells(plug_in=True) if on_grid else smoother
        if complements or importance:
            named = tuple((name, tuple(j for j in everything if j not in group)) for name, group in named)
        named += (("the fit to all inputs", everything),) * importance
        # Neighbours would add their noise to the difference of two fits. Noisy rows need only about √n centres.
        several = RidgeWithScores(128 if n <= 2**13 else 256) if importance else RidgeOrNeighbours()
        each_group = [
            _choose(smoother, several, name, tuple(categorical[j] for j in columns), even) for name, columns in named
        ]
        # In all columns at once, a smoother that only compares neighbours would leave far more than it does in a total.
        of_all = _choose(
            smoother if smoother and (smoother.needs_values or smoother.plug_in) else None,
            several,
            "",
            categorical,
            even,
        )
        self.whole = complements and n >= of_all.least_rows
        self.groups = tuple(columns for _, columns in named) + (everything,) * self.whole
        self.complements, self.on_grid, self.even, self.importance = complements, on_grid, even, importance
        self.pairwise = pairwise and not (on_grid or even)
        chosen: dict[type, tuple[Smoother, list[int]]] = {}
        for position, each in enumerate(each_group + [of_all] * self.whole):
            chosen.setdefault(type(each), (each, []))[1].append(position)
        self.smoothers = tuple(each for each, _ in chosen.values())
        self.batches = tuple(tuple(batch) for _, batch in chosen.values())

    def for_outputs(self, count: int) -> "Plan":
        return self.replace(smoothers=[each.for_fits(len(self.groups) * count) for each in self.smoothers])

    def each_alone(self, categorical: tuple[bool, ...]) -> list[tuple["Plan", tuple[bool, ...], list[int]]]:
        """For each kind of group: the plan of a table of just its columns, their kinds, and the groups' positions."""
        found = []
        for smoother, batch in zip(self.smoothers, self.batches, strict=True):
            by_kind: dict[tuple[bool, ...], list[int]] = {}
            for position in batch:
                by_kind.setdefault(tuple(categorical[j] for j in self.groups[position]), []).append(position)
            for kinds, positions in by_kind.items():
                alone = self.replace(groups=(tuple(range(len(kinds))),), smoothers=(smoother,), batches=((0,),))
                found.append((alone, kinds, positions))
        return found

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
        """The fit to all columns does without: it then shows nothing."""
        asked = len(self.groups) - self.whole
        return any(
            each.needs_values and batch[0] < asked for each, batch in zip(self.smoothers, self.batches, strict=True)
        )

    @property
    def differentiable(self) -> bool:
        return any(each.differentiable for each in self.smoothers)

    @property
    def traceable(self) -> bool:
        return all(each.traceable for each in self.smoothers)


def _choose(
    given: Smoother | None, several: Smoother, name: str, categorical: tuple[bool, ...], even: bool
) -> Smoother:
    """The smoother of one group, given which of its columns are categorical. `several` is the default for a group."""
    if given is not None and given.plug_in:
        return given
    if even and given is None and len(categorical) == 1:
        return Additive()
    if all(categorical) and (given is None or len(categorical) <= 1):
        return Cells()
    if given is not None and given.one_input and len(categorical) > 1:
        raise ValueError(
            f"{type(given).__name__} sorts one column, but {name} needs {len(categorical)}. Use js.Ridge(), or "
            "smoother=None."
        )
    return given or (Window() if len(categorical) == 1 else several)
