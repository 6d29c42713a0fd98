"""Which runs make up a row of a design."""

import dataclasses

import numpy as np

from jaxsensi.base.names import Groups
from jaxsensi.designs.sequences import check_sampler


@dataclasses.dataclass(frozen=True)
class Layout:
    """The runs of one row, in SALib's order: A, AB_1 to AB_g, then BA_1 to BA_g if `second_order`, then B.

    AB_j is A with the inputs of group j taken from B, and BA_j the reverse. `as_dict` says whether the model takes a
    dict of columns or one array.

    Example:
        >>> layout = Layout(("u", "v"), (("u", (0,)), ("v", (1,))), False, "sobol", False)
        >>> layout.runs, layout.from_b.astype(int).tolist()
        (4, [[0, 0], [1, 0], [0, 1], [1, 1]])
    """

    names: tuple[str, ...]
    groups: Groups
    second_order: bool
    sampler: str
    as_dict: bool

    def __post_init__(self) -> None:
        check_sampler(self.sampler, 2 * len(self.names))
        if not self.second_order:
            return
        if len(self.groups) < 2:
            raise ValueError(
                f"second_order=True needs at least two inputs or groups; got {len(self.groups)}. Leave it out."
            )
        members = [j for _, group in self.groups for j in group]
        shared = [name for j, name in enumerate(self.names) if members.count(j) > 1]
        if shared:
            raise ValueError(
                f"second_order=True needs disjoint groups, but {shared} are in more than one. "
                "Keep each input in one group, or leave second_order out."
            )

    @property
    def runs(self) -> int:
        """The number of model runs per row."""
        return (2 if self.second_order else 1) * len(self.groups) + 2

    @property
    def from_b(self) -> np.ndarray:
        """Whether each run takes each input from B: `(runs, d)` bool."""
        ab = np.zeros((len(self.groups), len(self.names)), bool)
        for row, (_, group) in zip(ab, self.groups, strict=True):
            row[list(group)] = True
        a = np.zeros(len(self.names), bool)
        return np.vstack([a, ab, ~ab, ~a] if self.second_order else [a, ab, ~a])
