"""Whether outputs are in the order of a design, judged from the outputs alone.

Two runs that share inputs are more alike than two that share none. Likeness is measured with a positive definite kernel
of the outputs' ranks. So its mean is 0 for independent runs, and grows with the set of inputs that two runs share.
"""

from typing import Any

import numpy as np

from jaxsensi.base.pytree import is_traced

UNRELATED = (
    "Runs that should share inputs have outputs that are no more alike than any others. Unless the output is nearly "
    "all noise or all interaction, the outputs are out of order, or come from no design."
)
MISPLACED = (
    "Runs that should share no input have outputs that are alike. The outputs are out of order, or the design has "
    "another layout."
)
AS_TEXT = "The outputs seem to be sorted by their run numbers as text, in which 10 comes before 2."
_BINS = 16
_GAPS = np.abs(np.subtract.outer(np.arange(_BINS), np.arange(_BINS)))
_KERNEL = np.exp(-_GAPS / 4)  # it sees any dependence, where a correlation sees only a trend
_SIGNAL = 0.2  # a design with this share of its variance from additive effects is very seldom called unrelated
_GLANCE, _LOOK = 2**13, 2**17  # outputs that are read at first, and where those leave a doubt
_COLUMNS = 3


class _Ranks:
    """One column of outputs `(runs, n)` in the order A, B, AB_1, ..., as bins of their ranks."""

    def __init__(self, y: np.ndarray) -> None:
        some = np.sort(y.ravel()[:: 1 + y.size // 2048])
        edges = some[len(some) * np.arange(1, _BINS) // _BINS]
        # A value that several edges share gets a bin to itself.
        edges = np.where(np.r_[False, edges[1:] == edges[:-1]], np.nextafter(edges, np.inf), edges)
        self.bins = (y[None] >= edges[:, None, None]).sum(0, dtype=np.uint8)
        share = np.bincount(self.bins.ravel(), minlength=_BINS) / y.size
        mean = _KERNEL @ share
        kernel = _KERNEL - mean - mean[:, None] + mean @ share
        self.n, self.varies = y.shape[1], share.max() < 1
        kernel = kernel / np.sqrt(share @ kernel**2 @ share if self.varies else 1)
        middle = np.cumsum(share) - share / 2 - 0.5
        self.scores = middle / np.sqrt(share @ middle**2 if self.varies else 1)  # ranks of mean 0 and variance 1
        kernel += np.outer(self.scores, self.scores)
        # Independent runs get a likeness of mean 0 and variance 1.
        self.kernel = kernel.ravel() / np.sqrt(share @ kernel**2 @ share if self.varies else 1)
        self.common = min(1, 2 * (1 - share.max()))  # less than 1 for an event that is rare

    def likeness(self, first: Any, second: Any) -> np.ndarray:
        """Of the runs that two indices pick from `(runs, n)`."""
        return self.kernel.take(self.bins[first] * np.uint8(_BINS) + self.bins[second])


def misfit(runs: Any, groups: int, disjoint: bool) -> str | None:
    """Why the runs `(runs, n, ...)` cannot be those of a design with so many groups, if they cannot."""
    for size in _GLANCE, _LOOK:
        columns = _columns(runs, size)
        if size == _GLANCE and columns and _sorted_as_text(runs, columns[0], groups):
            return AS_TEXT
        excess = max((_excess(each, groups, disjoint) for each in columns), default=0)
        related = max((_relatedness(each, groups) for each in columns), default=np.inf)
        if (excess < 1 and related > 2) or runs.shape[1] <= _rows(runs, size):
            break
    return MISPLACED if excess > 4.5 else UNRELATED if related < 0 else None


def misfit_of_redrawn(runs: Any) -> str | None:
    """As `misfit`, for any design whose runs between A and B each share something with one of those."""
    verdicts = []
    for ranks in _columns(runs, _LOOK):
        between = slice(2, None)
        related = (ranks.likeness(0, between) + ranks.likeness(1, between)).mean(0)
        if (ranks.likeness(0, 1).mean() - 0.1) * np.sqrt(ranks.n) > 6:
            return MISPLACED
        # With few rows or a rare event, a right design may show little.
        verdicts.append(ranks.n * ranks.common**2 >= 128 and related.mean() < 3 * related.std() / np.sqrt(ranks.n))
    return UNRELATED if verdicts and all(verdicts) else None


def preference(first: Any, second: Any, groups: int) -> float:
    """By how many standard errors the first of two arrangements of the same outputs is more like a design."""
    differences = []
    for pair in zip(_columns(first, _LOOK), _columns(second, _LOOK), strict=False):
        a, b = (np.add(*_shared(each, groups)).mean(0) - 2 * each.likeness(0, 1) for each in pair)
        by_likeness = (a.mean() - b.mean()) / np.sqrt((a.var() + 1e-9) / len(a) + b.var() / len(b))
        (r, i), (s, j) = (_pooled_correlation(each.scores.take(each.bins), groups) for each in pair)
        by_correlation = (r / np.sqrt(i) - s / np.sqrt(j)) / np.sqrt(1 / i + 1 / j)
        differences.append(float(by_likeness + by_correlation * pair[0].common) / np.sqrt(2))
    return max(differences, key=abs, default=0.0)


def _sorted_as_text(runs: Any, ranks: _Ranks, groups: int) -> bool:
    """Whether undoing such a sort gives a better design. It keeps ten runs in a row together, so it is hard to see."""
    correlation, information = _pooled_correlation(ranks.scores.take(ranks.bins), groups)
    if correlation > 0.7 * np.sqrt(information) or ranks.n < min(runs.shape[1], _rows(runs, _GLANCE)):
        return False
    count, total = len(runs), len(runs) * runs.shape[1]
    place = np.r_[0, count - 1, 1 : count - 1]  # of each run, within its row of the design
    for start in 0, 1:
        row, at = np.divmod(_text_positions(start + place[:, None] + count * np.arange(ranks.n), start, total), count)
        for undone in _columns(_readable(runs)[np.argsort(place)[at], row], _GLANCE)[:1]:
            if (
                _pooled_correlation(undone.scores.take(undone.bins), groups)[0]
                > max(1.3 * correlation, 0) + 4 / ranks.common**0.5
            ):
                return True
    return False


def _text_positions(numbers: np.ndarray, start: int, total: int) -> np.ndarray:
    """Where some numbers stand once `total` numbers from `start` are sorted as text."""
    longest = len(str(start + total))
    unit = 10 ** (longest - 1 - np.log10(np.maximum(numbers, 1)).astype(np.int64))
    positions = np.zeros_like(numbers)
    for digits in range(1, longest + 1):  # count those of each length that come before
        step, low = 10 ** (longest - digits), 10 ** (digits - 1) if digits > 1 else start
        positions += np.clip(numbers * unit // step + (step > unit), low, min(10**digits, start + total)) - low
    return positions


def _readable(runs: Any) -> Any:
    """A NumPy array where that takes no copy, as indexing a JAX array compiles a program."""
    in_memory = isinstance(runs, np.ndarray) or {device.platform for device in runs.devices()} == {"cpu"}
    return np.asarray(runs) if in_memory else runs


def _rows(runs: Any, size: int) -> int:
    return 1 << max(size // len(runs), 32).bit_length() - 1  # a power of two, at which a Sobol' sequence is balanced


def _columns(runs: Any, size: int) -> list[_Ranks]:
    """The first rows of a few columns that vary. There are none if the values cannot be read, or many are missing."""
    if is_traced(runs) or not getattr(runs, "is_fully_addressable", True):
        return []
    head = np.asarray(_readable(runs)[:, : _rows(runs, size)])
    head = head.reshape(*head.shape[:2], -1)
    columns = []
    for j in {(head.shape[2] - 1) * (k + 1) // _COLUMNS for k in range(_COLUMNS)}:
        y = head[..., j].astype(float)
        whole = ~np.isnan(y).any(0)
        if whole.mean() >= 0.9 and whole.sum() >= 8:  # rows that are chosen by their outputs are dependent
            columns.append(_Ranks(y if whole.all() else y[:, whole]))
    return [each for each in columns if each.varies]


def _shared(ranks: _Ranks, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """The likeness `(pairs, n)` of runs that share all groups but one, and of runs that share one."""
    ab, ba = slice(2, 2 + groups), slice(2 + groups, None)
    return (
        np.concatenate([ranks.likeness(0, ab), ranks.likeness(1, ba)]),
        np.concatenate([ranks.likeness(1, ab), ranks.likeness(0, ba)]),
    )


def _relatedness(ranks: _Ranks, groups: int) -> float:
    """By how many standard errors the runs of a row are more alike than unrelated ones could be."""
    correlation, information = _pooled_correlation(ranks.scores.take(ranks.bins), groups)
    # With few rows or a rare event, a right design may show little, so less is asked of it.
    asked = min(3.5, _SIGNAL * np.sqrt(information) * ranks.common - 2.2)
    if asked < 0 or correlation > asked + 2:
        return np.inf
    pairs = _shared(ranks, groups)
    pooled = max(each.sum() / np.sqrt(each.size) for each in pairs)
    best = max(each.sum(1).max() for each in pairs) / np.sqrt(ranks.n)
    # In a product of signs, any two runs are independent. But B and all the AB_j multiply to a power of A.
    signs = np.where(ranks.scores > 0, 1, -1).take(ranks.bins)
    product = abs((signs[1 : 2 + groups].prod(0) * signs[0] ** (groups - 1)).mean()) - signs.mean() ** 2
    return float(max(correlation - asked, pooled - asked - 0.5, best - 5, product * np.sqrt(ranks.n) - 4))


def _pooled_correlation(scores: np.ndarray, groups: int) -> tuple[float, float]:
    """The correlation of a row's runs, in standard errors, with each pair weighted by the share of groups it shares.

    The second value is the sum of the squared weights, over all rows.
    """
    ab, ba, g = scores[2 : 2 + groups], scores[2 + groups :], groups
    from_b = scores[1] + ab + (ba.sum(0) - ba if len(ba) else 0)  # for each group, the sum of the runs that take B's
    from_a = scores.sum(0) - from_b
    products = ((from_a**2).sum() + (from_b**2).sum()) / (2 * g) - (scores**2).sum() / 2
    squares = ((g - 1) ** 2 + 1 + (g - 1) * (g - 2) ** 2 / 2) / g
    information = scores.shape[1] * (2 * squares + 4 * (g - 1) / g if len(ba) else squares)
    return products / np.sqrt(information), information


def _excess(ranks: _Ranks, groups: int, disjoint: bool) -> float:
    """By how many standard errors runs are more alike than a design allows."""
    # A and B share nothing, and neither do B and the next row's A.
    apart = [ranks.likeness(0, 1)[1:], ranks.likeness(np.s_[1, :-1], np.s_[0, 1:])]
    if disjoint and groups > 1:
        # What A shares with AB_j is what AB_i shares with AB_j, and group i besides, which B shares with AB_i.
        ab = np.arange(2, 2 + groups)
        surplus = ranks.likeness(ab, np.roll(ab, 1)) + ranks.likeness(1, ab) - ranks.likeness(0, ab)
        apart.append(surplus.mean(0)[1:])
    # Two coordinates of a short Sobol' sequence can be dependent, which raises one of these. So the largest is capped.
    means = np.sort([each.mean() for each in apart])
    total = means[:-1].sum() + min(means[-1], 2 * max(means[-2], 0) + 0.02)
    return float((total - 0.03) * np.sqrt(ranks.n / max(np.sum(apart, axis=0).var(), len(apart) - 1)))
