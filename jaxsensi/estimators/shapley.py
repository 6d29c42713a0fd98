"""Shapley effects from a design: formula (13) of docs/formulas.md.

Let τ(S) be the mean distance between two runs that differ by redrawing the groups in S. A group's effect is the mean
rise in τ when it joins the groups before it in a random order, over τ of all groups, which is V.
"""

import dataclasses
import itertools
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array

from jaxsensi.estimators.contrasts import A, B, Contrasts, Family, Margins, Scheme
from jaxsensi.kernels.backend import einsum

ROWS_PER_CONTROL = 8


def shapley_weights(groups: int) -> np.ndarray:
    """The weight `(groups, 2**groups)` that each subset, numbered by its bits, has in each group's effect."""
    inside = (np.arange(2**groups) >> np.arange(groups)[:, None]) % 2
    others = inside.sum(0) - inside
    return (2 * inside - 1) / (groups * scipy.special.comb(groups - 1, others))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class AllSubsets(Scheme):
    """After A and B, run s + 1 is A with the groups of subset s redrawn.

    With independent inputs, any two runs differ by redrawing the groups in which they disagree, so every pair counts.
    """

    dependent: bool = False

    @property
    def runs(self) -> int:
        return 2**self.groups

    @property
    def pairs(self) -> list[np.ndarray]:
        with_a = super().pairs[0]
        return [with_a if self.dependent else np.array([*with_a, *itertools.combinations(range(1, self.runs), 2)])]

    @property
    def families(self) -> list[Family]:
        return [Family(("shapley",) * self.groups, np.zeros(1, int), self._effects)]

    def _numerators(self, m: Margins) -> Array:
        subset_of_run = np.r_[0, self.runs - 1, 1 : self.runs - 1]
        redrawn = np.bitwise_xor(*subset_of_run[self.pairs[0].T])
        weights = shapley_weights(self.groups)[:, redrawn] / np.bincount(redrawn)[redrawn] * (redrawn > 0)
        distances = m.between[0][:]
        return einsum("gp,pn->gn", weights.astype(distances.dtype), distances)

    def _alike(self) -> list[tuple[int, int]]:
        """Pairs of runs with one law, whose differences serve as controls."""
        return [(A, run) for run in range(1, self.runs)]

    def _effects(self, m: Margins, member: Any) -> Contrasts:
        # All effects share their controls, and the denominator is their sum. So they add up to exactly 1.
        numerators, controls = self._numerators(m), self._common(m)
        for margin in m.spread, m.level:
            if ROWS_PER_CONTROL * (len(controls) + len(self._alike())) <= self.n:
                controls += [margin[b] - margin[a] for a, b in self._alike()]
        return Contrasts(list(numerators), controls, numerators.sum(0))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class RandomOrders(AllSubsets):
    """Each row redraws the groups one after another. After A and B come the run before each group, then the one after.

    With independent inputs, that chain can be read from B as well. Under dependence that would be biased.
    """

    @property
    def runs(self) -> int:
        return 2 + 2 * self.groups

    @property
    def pairs(self) -> list[np.ndarray]:
        return [np.array([(end, run) for run in range(self.runs)]) for end in ([A] if self.dependent else [A, B])]

    def _numerators(self, m: Margins) -> Array:
        before, after = slice(2, 2 + self.groups), slice(2 + self.groups, None)
        from_a = m.between[A][after] - m.between[A][before]
        return from_a if self.dependent else (from_a + m.between[B][before] - m.between[B][after]) / 2

    def _alike(self) -> list[tuple[int, int]]:
        return [(2 + j, 2 + self.groups + j) for j in range(self.groups)]
