"""Every index as a weighted sum of closed indices. The closed index of a set is that of its inputs together."""

import itertools
from typing import NamedTuple

import numpy as np

from jaxsensi.estimators.shapley import shapley_weights

NONE, ALL = 0, 1  # the places of the empty set and of the set of all inputs
MOST_EXACT = 6  # groups for whose Shapley effects every subset is used
ORDERS = 4  # of more groups, each also in reverse, which makes the interactions of pairs exact


class KeptSets(NamedTuple):
    members: np.ndarray  # (sets, d) bool
    weights: dict[str, np.ndarray]  # (indices, sets) for each kind of index, such as "first"


def kept_sets(groups: np.ndarray, *, second_order: bool, shapley: bool) -> KeptSets:
    """The sets that the indices of some `groups` `(g, d)` of inputs need."""
    g, d = groups.shape
    one = np.eye(g)
    if shapley:
        subsets, weights = _for_shapley_effects(g)
        sets, by_kind = subsets @ groups, {"shapley": np.pad(weights, [(0, 0), (2, 0)])}
    else:
        pairs = np.array([one[i] + one[j] for i, j in itertools.combinations(range(g), 2) if second_order])
        sets = np.vstack([groups, ~groups, *[pairs @ groups > 0 for _ in range(second_order)]])
        place = np.eye(2 + len(sets), dtype=np.float32)
        alone, others, couples = np.split(place[2:], [g, 2 * g])
        by_kind = {"first": alone, "total": place[ALL] - others}
        by_kind |= {"second": couples - pairs @ alone} if second_order else {}
    members = np.vstack([np.zeros(d, bool), np.ones(d, bool), sets])
    return KeptSets(members, {kind: each.astype(np.float32) for kind, each in by_kind.items()})


def _for_shapley_effects(g: int) -> tuple[np.ndarray, np.ndarray]:
    """Subsets `(subsets, g)` of the groups, and their weights `(g, subsets)`."""
    if g <= MOST_EXACT:
        return (np.arange(1, 2**g)[:, None] >> np.arange(g)) % 2 == 1, shapley_weights(g)[:, 1:]
    orders = np.random.default_rng(0).random((ORDERS, g)).argsort(1)
    steps = np.vstack([orders, g - 1 - orders])[:, None]  # at which each group joins
    last = np.arange(g)[:, None]  # the step that completes a subset
    rise = (steps == last) * 1.0 - (steps == last + 1)
    return (steps <= last).reshape(-1, g), rise.reshape(-1, g).T / len(steps)
