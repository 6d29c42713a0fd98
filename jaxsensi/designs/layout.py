"""Which runs make up a row of a design."""

import dataclasses

import numpy as np

from jaxsensi.base.names import Groups
from jaxsensi.designs.sequences import check_sampler
from jaxsensi.estimators.contrasts import Dependent, Scheme
from jaxsensi.estimators.shapley import AllSubsets, RandomOrders


@dataclasses.dataclass(frozen=True)
class Layout:
    """The runs of one row, in SALib's order: A, AB_1 to AB_g, then BA_1 to BA_g if `second_order`, then B.

    AB_j is A with the inputs of group j taken from B, and BA_j the reverse. `as_dict` says whether the model takes a
    dict of columns or one array.

    With `dependent` inputs, the runs between A and B are, for each group, A with that group redrawn given the rest, and
    then for each group, B with the rest redrawn given that group.

    With `shapley`, each run is A with some groups redrawn: run r has those whose bits are set in r if there are
    `all_subsets`, and else the first r groups of an order that each row draws for itself.

    With no groups the design is `plain`: a row is the one run A. A `weighted` one is drawn from a proposal.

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
    dependent: bool = False
    shapley: bool = False
    weighted: bool = False

    def __post_init__(self) -> None:
        check_sampler(self.sampler, self.dimensions)
        members = [j for _, group in self.groups for j in group]
        if self.shapley and (sorted(members) != list(range(len(self.names))) or len(self.groups) < 2):
            raise ValueError(
                "Shapley effects share the output among two or more inputs or groups, and each input must be in "
                f"exactly one group; got {[name for name, _ in self.groups]} for {list(self.names)}."
            )
        if not self.second_order:
            return
        if self.dependent or self.shapley:
            raise ValueError(
                "second_order=True is for the Sobol' decomposition, which needs independent inputs and is no part of "
                "Shapley effects. Leave it out; groups= gives the index of two inputs together."
            )
        if len(self.groups) < 2:
            raise ValueError(
                f"second_order=True needs at least two inputs or groups; got {len(self.groups)}. Leave it out."
            )
        shared = [self.names[j] for j in np.flatnonzero(self.members.sum(0) > 1)]
        if shared:
            raise ValueError(
                f"second_order=True needs disjoint groups, but {shared} are in more than one. "
                "Keep each input in one group, or leave second_order out."
            )

    @property
    def plain(self) -> bool:
        return not self.groups

    def of_plain_runs(self) -> "Layout":
        """The same inputs and sampler, with one run a row."""
        return dataclasses.replace(self, groups=(), second_order=False, shapley=False)

    @property
    def block(self) -> int:
        """How many runs a model is traced and checked on. One alone would not show how it treats its rows."""
        return max(self.runs, 3)

    @property
    def runs(self) -> int:
        """The number of model runs per row."""
        if self.plain:
            return 1
        if self.shapley:
            return 2 ** len(self.groups) if self.all_subsets else len(self.groups) + 1
        return (2 if self.second_order or self.dependent else 1) * len(self.groups) + 2

    @property
    def partners(self) -> int:
        """How many weights a run has: alone, with A, with B, and for second order with each BA_j."""
        return 3 + len(self.groups) * self.second_order

    def scheme(self, n: int) -> Scheme:
        """The estimator's view of n such rows."""
        shape = len(self.groups), self.second_order, n, self.sampler
        if self.shapley:
            return (AllSubsets if self.all_subsets else RandomOrders)(*shape, self.dependent)
        return (Dependent if self.dependent else Scheme)(*shape)

    @property
    def all_subsets(self) -> bool:
        """Whether the groups are so few that running every subset beats random orders."""
        return self.shapley and len(self.groups) <= 4

    @property
    def has_orders(self) -> bool:
        return self.shapley and not self.all_subsets

    @property
    def dimensions(self) -> int:
        """How many random numbers a row takes."""
        return min(self.runs, 2) * len(self.names) + len(self.groups) * self.has_orders

    @property
    def members(self) -> np.ndarray:
        """Whether each group has each input: `(groups, d)` bool."""
        members = np.zeros((len(self.groups), len(self.names)), bool)
        for row, (_, group) in zip(members, self.groups, strict=True):
            row[list(group)] = True
        return members

    @property
    def from_b(self) -> np.ndarray:
        """Whether each run takes each input from B, or under dependence does not keep A's: `(runs, d)` bool."""
        ab, a = self.members, np.zeros(len(self.names), bool)
        if self.shapley:
            return (np.arange(self.runs)[:, None] >> ab.argmax(0)) % 2 == 1
        if self.dependent:
            return np.vstack([a, ab, ab | True, ~a])
        return np.vstack([a, ab, ~ab, ~a] if self.second_order else [a, ab, ~a])
