"""Each index of a design as a sum of the indices of the inputs that pairs of its runs share."""

from typing import Any, NamedTuple

import numpy as np

from jaxsensi.estimators.contrasts import A, B, Dependent, Scheme
from jaxsensi.estimators.shapley import AllSubsets, RandomOrders, shapley_weights


class Pairs(NamedTuple):
    """The sets of inputs whose indices are estimated, and how those add up to the indices that are wanted."""

    runs: np.ndarray  # (2, sets, k): k pairs of runs that share each set. The last set is empty.
    columns: np.ndarray  # (sets, k) the first run's place among the partners of the second
    sums: dict[str, tuple[np.ndarray, Any]]  # by kind, the coefficients `(indices, sets)` and a constant


def pairs_of(scheme: Scheme) -> Pairs:
    g, c = scheme.groups, range(2, 2 + scheme.groups)
    column = {A: 1, B: 2} | {2 + g + j: 3 + j for j in range(g)}
    coefficients: dict[str, tuple[np.ndarray, float]]
    if isinstance(scheme, RandomOrders):  # the run before each group, and the run after it
        sets = [[(A, run)] for run in range(2, scheme.runs)]
        sets += [] if scheme.dependent else [[(B, run)] for run in range(2, scheme.runs)]
        rise = np.hstack([np.eye(g), -np.eye(g)])
        coefficients = {"shapley": (rise if scheme.dependent else np.hstack([rise, -rise]) / 2, 0)}
    elif isinstance(scheme, AllSubsets):  # run s + 1 shares subset s with B, and the other groups with A
        last = scheme.runs - 1
        sets = [[(A, last - s + 1)] + [(B, s + 1)] * (not scheme.dependent) for s in range(1, last)]
        coefficients = {"shapley": (shapley_weights(g)[:, 1:-1], 1 / g)}
    elif scheme.second_order:
        sets = [[(B, run), (A, run + g)] for run in c] + [[(A, run), (B, run + g)] for run in c]
        sets += [[(c[j] + g, c[i]), (c[i] + g, c[j])] for i, j in scheme.couples]
        unit = np.eye(len(sets))
        second = [unit[2 * g + k] - unit[i] - unit[j] for k, (i, j) in enumerate(scheme.couples)]
        coefficients = {"first": (unit[:g], 0), "total": (-unit[g : 2 * g], 1), "second": (np.array(second), 0)}
    else:
        sets = [[(B, run + g * isinstance(scheme, Dependent))] for run in c] + [[(A, run)] for run in c]
        coefficients = {"first": (np.eye(g, 2 * g), 0), "total": (-np.eye(g, 2 * g, g), 1)}
    runs = np.array([*sets, [(A, B)] * len(sets[0])]).transpose(2, 0, 1)
    return Pairs(runs, np.vectorize(column.get)(runs[0]), coefficients)
