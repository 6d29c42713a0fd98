"""The subsets of inputs whose indices give Shapley effects, and their weights: formula (14) of docs/formulas.md."""

from typing import NamedTuple

import numpy as np
import scipy

from jaxsensi.estimators.shapley import shapley_weights

MOST_EXACT = 7  # groups for which every subset is used
MOST_GROUPS = 40


class Subsets(NamedTuple):
    members: np.ndarray  # (subsets, groups) bool
    weights: np.ndarray  # (groups, subsets) from the subsets' indices to the effects
    deviations: np.ndarray  # (groups, draws, subsets) the same to the jackknife's errors, if subsets were drawn


def subsets_of(groups: int) -> Subsets:
    """All subsets but the empty one, whose index is 0, or for many groups a sample that is the same in every call."""
    if groups > MOST_GROUPS:
        raise ValueError(
            f"Shapley effects from a table take at most {MOST_GROUPS} inputs or groups; got {groups}. Screen the "
            "inputs with js.given_data first, or join them with groups=."
        )
    if groups <= MOST_EXACT:
        members = (np.arange(1, 2**groups)[:, None] >> np.arange(groups)) % 2 == 1
        return Subsets(members, shapley_weights(groups)[:, 1:], np.zeros((groups, 0, len(members))))

    # The effects are a weighted least-squares fit of the subsets' indices by sums over their members.
    rng, draws, sizes = np.random.default_rng(0), 5 * groups, np.arange(2, groups - 1)
    mass = 1 / (sizes * (groups - sizes))
    drawn = rng.random((draws, groups)).argsort(1) < rng.choice(sizes, draws, p=mass / mass.sum())[:, None]
    # All single groups are used. Each subset comes with its complement, which makes pairwise terms exact.
    half = np.vstack([np.eye(groups, dtype=bool), drawn])
    share = np.r_[np.full(groups, 2 / (groups - 1) / groups), np.full(draws, mass.sum() / draws)]
    weights = _fit(half, share)
    without_one = [
        _fit(half, share * np.r_[np.ones(groups), (np.arange(draws) != k) * draws / (draws - 1)]) for k in range(draws)
    ]
    deviations = (np.stack(without_one, axis=1) - np.mean(without_one, axis=0)[:, None]) * ((draws - 1) / draws) ** 0.5
    return Subsets(np.vstack([half, ~half, np.ones(groups, bool)]), weights, deviations)


def _fit(half: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The weights `(groups, subsets)` of the fit to `half` and their complements that sums to the index of all."""
    members, groups = np.vstack([half, ~half]).astype(float), half.shape[1]
    weighted = members.T * np.tile(share, 2)
    system = np.block([[weighted @ members, np.ones((groups, 1))], [np.ones(groups), 0]])
    return np.linalg.solve(system, scipy.linalg.block_diag(weighted, 1))[:groups]
