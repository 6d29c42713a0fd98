"""The statistics of a design's row from which its indices are estimated: formula (7) of docs/formulas.md.

Runs are ordered A, B, then C_j, which is A with group j from B, then for second order C'_j, which is B with group j
from A. Write ⟨P, Q⟩ for the inner product of two runs' centred test functions. Its mean is 0 if they are independent.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.blocks import Blocks, blocks_of

A, B = 0, 1


class Margins(NamedTuple):
    """What the contrasts are linear in. The last axis is the rows, or the nodes."""

    between: Any  # the distances `(pairs, n)` of two runs, for each list in `Scheme.pairs`
    spread: Any  # (runs, n) a run's mean distance to the sample
    level: Any  # (runs, n) ∫ T_z dQ
    others: Any  # (n,) the mean of `spread` over the runs after A and B
    variance: Any  # () the mean of `spread` over A and B


class Contrasts(NamedTuple):
    numerators: list[Array]  # each has the mean of an index times the variance, and is 0 for an unused input
    controls: list[Array]  # each has mean 0
    denominator: Array | None = None  # it has the mean V. By default it is the variance of A and B.


def _entries(at: Any, leaf: Array) -> Array:
    return leaf[at] if leaf.ndim else leaf


class Family(NamedTuple):
    """Indices that are estimated alike, from `contrasts(margins, member)`."""

    kinds: tuple[str, ...]  # one per numerator
    members: np.ndarray
    contrasts: Callable[[Margins, Any], Contrasts]
    swaps: int = 0  # how many `Scheme._swapped` follow the common controls
    shared: tuple[int, ...] = ()  # the statistics that are the same for all members. It changes no result.

    def statistics(self, m: Margins, member: Any, only: Sequence[int] | None = None) -> Array:
        """The numerators, the variance and the controls `(k, n)`, or `only` some. Each is its own influence."""
        numerators, controls, denominator = self.contrasts(m, member)
        variance = m.spread[A] + m.spread[B] - m.variance if denominator is None else denominator
        listed = [*numerators, variance, *controls]
        return jnp.stack(listed if only is None else [listed[k] for k in only])

    def by_kind(self, term: Any) -> dict[str, Any]:
        """Split the indices and V `(members, numerators + 1)`. Numerators of one kind are the only member's groups.

        The first member's V stands for all. They differ only in their controls.
        """
        term = term.replace(n=term.n[0])
        places: dict[str, Any] = {kind: np.s_[:, k] for k, kind in enumerate(self.kinds)}
        if len(places) < len(self.kinds):
            places = {self.kinds[0]: np.s_[0, :-1]}
        places["variance"] = np.s_[:1, -1]
        return {kind: jax.tree.map(partial(_entries, at), term) for kind, at in places.items()}

    def independent_pairs(self, k: int) -> np.ndarray:
        """Each pair of independent runs, as weights `(3, pairs, k)` on the statistics.

        They give the control that brings the pair in, its inner product, and its variance.
        """
        unit, at = np.eye(k, dtype=np.float32), len(self.kinds)
        pairs = [(unit[at + 1], unit[at + 1], unit[at])] if k > at + 1 else []
        for moved in range(at + 3, at + 3 + 2 * self.swaps, 2):
            pairs.append((unit[moved + 1], unit[at + 1] + unit[moved] - unit[moved + 1], unit[at] + unit[moved]))
        return np.array(pairs, np.float32).reshape(-1, 3, k).swapaxes(0, 1)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Scheme:
    """The runs of a row, and the indices that they give."""

    groups: int
    second_order: bool
    n: int  # rows
    sampler: str  # how they were drawn
    least_rows = 16

    @property
    def blocks(self) -> Blocks | None:
        return blocks_of(self.sampler, self.n)

    @property
    def runs(self) -> int:
        return 2 + self.groups * (2 if self.second_order else 1)

    @property
    def couples(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self.groups), 2)) if self.second_order else []

    @property
    def pairs(self) -> list[np.ndarray]:
        """Lists `(pairs, 2)` of runs to compare: A with each run, B with each run, then those of second order."""
        pairs = [[(base, run) for run in range(self.runs)] for base in (A, B)]
        if self.second_order:
            c, mirror = range(2, 2 + self.groups), range(2 + self.groups, self.runs)
            across = [(c[i], mirror[j]) for couple in self.couples for i, j in (couple, couple[::-1])]
            pairs.append([*zip(c, mirror, strict=True), *across])
        return [np.array(each) for each in pairs]

    @property
    def families(self) -> list[Family]:
        if not self.second_order:
            return [Family(("first", "total"), np.arange(self.groups), self._single, 0, (2, 3, 4, 6, 8))]
        couples = np.array([(k, i, j) for k, (i, j) in enumerate(self.couples)])
        return [
            Family(("first", "total"), np.arange(self.groups), self._mirrored, 1, (2, 3, 4)),
            Family(("second",), couples, self._interaction, 2, (1, 2, 3)),
        ]

    def others(self, spread: Array) -> Array:
        return spread[min(2, self.runs - 1) :].mean(0)

    def _common(self, m: Margins) -> list[Array]:
        """⟨A, B⟩, and that all runs have one variance."""
        base = m.spread[A] + m.spread[B]
        return [base - m.variance - m.between[A][B], m.others - base / 2]

    def _single(self, m: Margins, j: Any) -> Contrasts:
        moved = m.spread[2 + j] - m.spread[A]
        first = moved + (m.between[A][B] - m.between[B][2 + j])  # ⟨B, C⟩ − ⟨B, A⟩
        one_law = [moved, m.spread[B] - m.spread[A], m.level[2 + j] - m.level[A], m.level[B] - m.level[A]]
        return Contrasts([first, m.between[A][2 + j]], [*self._common(m), *one_law])

    def _swapped(self, m: Margins, j: Any) -> list[Array]:
        """(C, C') is another independent pair, with the law of (A, B)."""
        moved = (m.spread[2 + j] - m.spread[A]) + (m.spread[2 + self.groups + j] - m.spread[B])
        return [moved, m.between[2][j] - m.between[A][B]]

    def _mirrored(self, m: Margins, j: Any) -> Contrasts:
        c, mirror = 2 + j, 2 + self.groups + j
        first = (m.between[A][B] - m.between[B][c]) + (m.between[2][j] - m.between[A][mirror])
        total = m.between[A][c] + m.between[B][mirror]
        return Contrasts([first / 2, total / 2], [*self._common(m), *self._swapped(m, j)])

    def _interaction(self, m: Margins, member: Any) -> Contrasts:
        k, i, j = member
        # C_i and C'_j share groups i and j and nothing else. Their index, less those of i and j alone:
        joint = m.between[2][self.groups + 2 * k] + m.between[2][self.groups + 2 * k + 1]
        alone_i, alone_j = (m.between[B][2 + each] + m.between[A][2 + self.groups + each] for each in (i, j))
        second = ((alone_i - joint) + (alone_j - 2 * m.between[A][B])) / 2
        return Contrasts([second], [*self._common(m), *self._swapped(m, i), *self._swapped(m, j)])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Pair(Scheme):
    """A Pick-Freeze pair, as a design with no controls."""

    groups: int = 0
    second_order: bool = False
    n: int = 0
    sampler: str = "random"
    least_rows = 4

    @property
    def pairs(self) -> list[np.ndarray]:
        return super().pairs[:1]

    @property
    def families(self) -> list[Family]:
        def shared(m: Margins, member: Any) -> Contrasts:
            return Contrasts(self._common(m)[:1], [])

        return [Family(("pair",), np.zeros(1, int), shared)]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Dependent(Scheme):
    """For dependent inputs, one run C_j cannot share group j with B and all the rest with A.

    So after A and B come the runs that share all but group j with A, and then those that share group j with B. Each has
    the inputs' joint law, so the controls that compare the runs' laws still have mean 0.
    """

    @property
    def runs(self) -> int:
        return 2 + 2 * self.groups

    def _single(self, m: Margins, j: Any) -> Contrasts:
        for_total, for_first = super()._single(m, j), super()._single(m, self.groups + j)
        return Contrasts(
            [for_first.numerators[0], for_total.numerators[1]], for_total.controls + for_first.controls[2::2]
        )
