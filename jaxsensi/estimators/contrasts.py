"""The statistics of a design's row from which its indices are estimated.

Runs are ordered A, B, then C_j, which is A with group j from B, then for second order C'_j, which is B with group j
from A. Write ⟨P, Q⟩ for the inner product of two runs' centred test functions. Its mean is 0 if they are independent.
"""

import dataclasses
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

A, B = 0, 1


class Margins(NamedTuple):
    """What the contrasts are linear in. The last axis is the rows, or the nodes."""

    between: Any  # (pairs, n) the distance of two runs, in the order of `Scheme.pairs`
    spread: Any  # (runs, n) a run's mean distance to the sample
    level: Any  # (runs, n) ∫ T_z dQ
    others: Any  # (n,) the mean of `spread` over the runs after A and B
    variance: Any  # () the mean of `spread` over A and B


class Contrasts(NamedTuple):
    numerators: list[Array]  # each has the mean of an index times the variance, and is 0 for an unused input
    controls: list[Array]  # each has mean 0


class Family(NamedTuple):
    """Indices that are estimated alike, from `contrasts(margins, member)`."""

    kinds: tuple[str, ...]  # one per numerator
    members: np.ndarray
    contrasts: Callable[[Margins, Any], Contrasts]

    def statistics(self, m: Margins, member: Any) -> Array:
        """The numerators, the variance and the controls `(k, n)`. Each is its own influence function."""
        numerators, controls = self.contrasts(m, member)
        return jnp.stack([*numerators, m.spread[A] + m.spread[B] - m.variance, *controls])


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The runs of a row, and the indices that they give."""

    groups: int
    second_order: bool
    least_rows = 16

    @property
    def runs(self) -> int:
        return 2 + self.groups * (2 if self.second_order else 1)

    @property
    def couples(self) -> list[tuple[int, int]]:
        return list(itertools.combinations(range(self.groups), 2)) if self.second_order else []

    @property
    def pairs(self) -> np.ndarray:
        """The pairs of runs `(pairs, 2)` whose distance is needed."""
        c, mirror = range(2, 2 + self.groups), range(2 + self.groups, self.runs)
        pairs = [(A, B), *((base, run) for runs in (c, mirror) for base in (A, B) for run in runs)]
        if self.second_order:
            pairs += zip(c, mirror, strict=True)
            pairs += [(c[i], mirror[j]) for i, j in self.couples] + [(c[j], mirror[i]) for i, j in self.couples]
        return np.array(pairs)

    @property
    def families(self) -> list[Family]:
        if not self.second_order:
            return [Family(("first", "total"), np.arange(self.groups), self._single)]
        couples = np.array([(k, i, j) for k, (i, j) in enumerate(self.couples)])
        return [
            Family(("first", "total"), np.arange(self.groups), self._mirrored),
            Family(("second",), couples, self._interaction),
        ]

    def others(self, spread: Array) -> Array:
        return spread[min(2, self.runs - 1) :].mean(0)

    def _distance(self, m: Margins, block: int, j: Any) -> Array:
        """Blocks 0 to 4 are (A, C), (B, C), (A, C'), (B, C') and (C, C'), for each group."""
        return m.between[1 + block * self.groups + j]

    def _common(self, m: Margins) -> list[Array]:
        """⟨A, B⟩, and that all runs have one variance."""
        base = m.spread[A] + m.spread[B]
        return [base - m.variance - m.between[0], m.others - base / 2]

    def _single(self, m: Margins, j: Any) -> Contrasts:
        moved = m.spread[2 + j] - m.spread[A]
        first = moved + (m.between[0] - self._distance(m, 1, j))  # ⟨B, C⟩ − ⟨B, A⟩
        one_law = [moved, m.spread[B] - m.spread[A], m.level[2 + j] - m.level[A], m.level[B] - m.level[A]]
        return Contrasts([first, self._distance(m, 0, j)], [*self._common(m), *one_law])

    def _swapped(self, m: Margins, j: Any) -> list[Array]:
        """(C, C') is another independent pair, with the law of (A, B)."""
        moved = (m.spread[2 + j] - m.spread[A]) + (m.spread[2 + self.groups + j] - m.spread[B])
        return [moved, self._distance(m, 4, j) - m.between[0]]

    def _mirrored(self, m: Margins, j: Any) -> Contrasts:
        first = (m.between[0] - self._distance(m, 1, j)) + (self._distance(m, 4, j) - self._distance(m, 2, j))
        total = self._distance(m, 0, j) + self._distance(m, 3, j)
        return Contrasts([first / 2, total / 2], [*self._common(m), *self._swapped(m, j)])

    def _interaction(self, m: Margins, member: Any) -> Contrasts:
        k, i, j = member
        # C_i and C'_j share groups i and j and nothing else. Their index, less those of i and j alone:
        joint = self._distance(m, 5, k) + self._distance(m, 5, len(self.couples) + k)
        alone_i, alone_j = (self._distance(m, 1, each) + self._distance(m, 2, each) for each in (i, j))
        second = ((alone_i - joint) + (alone_j - 2 * m.between[0])) / 2
        return Contrasts([second], [*self._common(m), *self._swapped(m, i), *self._swapped(m, j)])


@dataclasses.dataclass(frozen=True)
class Pair(Scheme):
    """A Pick-Freeze pair, as a design with no controls."""

    groups: int = 0
    second_order: bool = False
    least_rows = 4

    @property
    def families(self) -> list[Family]:
        def shared(m: Margins, member: Any) -> Contrasts:
            return Contrasts(self._common(m)[:1], [])

        return [Family(("pair",), np.zeros(1, int), shared)]
