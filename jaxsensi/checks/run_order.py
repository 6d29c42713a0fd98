"""Whether outputs are in the order of a design, judged from the outputs alone.

There is one rule: two runs are alike if they share inputs, and not otherwise. Likeness is a positive definite kernel of
the outputs' ranks, so its mean is 0 for independent runs, and grows with the set of inputs that two runs share.

The same code runs in JAX under a transform, and in NumPy in a direct call, where it then needs no compiling.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.checks.base import Data, Finding, FirstRuns
from jaxsensi.checks.likeness import Ranks
from jaxsensi.designs.layout import Layout
from jaxsensi.inference.status import Status
from jaxsensi.intake.labels import shuffled_index
from jaxsensi.intake.runs import by_run, by_run_and_column, run_numbers
from jaxsensi.kernels.sorting import ascending

AS_TEXT = "The outputs seem to be sorted by their run numbers as text, in which 10 comes before 2."
MISPLACED = (
    "Runs that should share no input have outputs that are alike. The outputs are out of order, or the design has "
    "another layout."
)
UNRELATED = (
    "Runs that should share inputs have outputs that are no more alike than any others. Unless the output is nearly "
    "all noise or all interaction, the outputs are out of order, or come from no design."
)
_REMEDY = (
    "Give one output per point of the design, in its order: sort run numbers as numbers, not as text, and pass "
    "from_salib the sampler's calc_second_order. For runs that follow no design, use js.given_data."
)
CLEAR = 3  # standard errors by which one arrangement must beat another
_SIGNAL = 0.2  # a design with this share of its variance from additive effects is very seldom called unrelated
_GLANCE, _LOOK = 2**13, 2**17  # outputs that are read at first, and where those leave a doubt
_COLUMNS = 3


def check(data: Data) -> Finding | None:
    if data.layout is None or not (is_traced(data.runs) or is_readable(data.runs)):
        return None
    if is_traced(data.runs):
        return Finding(Status.MISMATCHED, where=_traced_misfit(jax.lax.stop_gradient(data.runs), data.layout))
    reason = misfit(data.runs, data.layout)
    return None if reason is None else Finding(Status.MISMATCHED, f"{reason} {_REMEDY}")


def check_model(first: FirstRuns) -> Finding | None:
    """A model of many runs that is not traced may return them in another order."""
    if first.traced is not None or first.y is None or not first.vectorized or first.layout.plain:
        return None
    reason = misfit(by_run(first.y, first.layout.runs), first.layout)
    return None if reason is None else Finding(Status.MISMATCHED, f"{reason} {_REMEDY}")


def misfit(runs: Any, layout: Layout) -> str | None:
    """Why the runs `(runs, n, ...)` cannot be those of the layout, if they cannot."""
    runs = _in_numpy_if_free(runs)
    if _sorted_as_text(runs, layout):
        return AS_TEXT
    excess, related = _scores(runs, layout, _GLANCE)
    if (excess > -3.5 or related < 2) and runs.shape[1] > _rows(runs, _GLANCE):
        excess, related = _scores(runs, layout, _LOOK)
    return MISPLACED if excess > 0 else UNRELATED if related < 0 else None


@jax.jit(static_argnums=1)
def _traced_misfit(runs: Any, layout: Layout) -> Any:
    excess, related = _scores(runs, layout, _LOOK)
    return _sorted_as_text(runs, layout) | (excess > 0) | (related < 0)


def runs_of(values: Any, layout: Layout, given: Any) -> Any:
    """The runs `(runs, n, ...)` of outputs `values`, which came in the object `given`.

    A shuffled index may hold the run numbers, or be left over from sorting by them. The outputs show which.
    """
    runs, numbers = by_run_and_column(values, layout.runs), shuffled_index(given)
    if numbers is None or len(numbers) != len(values):
        return runs
    aligned = by_run(values[np.argsort(numbers)], layout.runs)
    if _redraws(layout):
        better: float = CLEAR * (bool(misfit(runs, layout)) - bool(misfit(aligned, layout)))
    else:
        better = preference(aligned, runs, len(layout.groups))
    if abs(better) < CLEAR:
        warn(
            "The index of y holds consecutive numbers out of order, and the outputs were taken by position. Pass "
            "y.sort_index() if those are the run numbers, or y.to_numpy() if the positions are right."
        )
    return aligned if better >= CLEAR else runs


def preference(first: Any, second: Any, groups: int) -> float:
    """By how many standard errors the first of two arrangements of the same outputs is more like a design."""
    if not is_readable(first, second):
        return 0.0
    differences = []
    for pair in zip(*(_columns(_in_numpy_if_free(each), _LOOK) for each in (first, second)), strict=True):
        if pair[0].usable and pair[1].usable:
            a, b = (np.add(*each.shared(groups)).mean(0) - 2 * each.likeness(0, 1) for each in pair)
            by_likeness = (a.mean() - b.mean()) / np.sqrt((a.var() + 1e-9) / len(a) + b.var() / len(b))
            (r, i), (s, j) = (each.correlation(groups) for each in pair)
            by_correlation = (r / np.sqrt(i) - s / np.sqrt(j)) / np.sqrt(1 / i + 1 / j)
            differences.append(float(by_likeness + by_correlation * pair[0].common) / np.sqrt(2))
    return max(differences, key=abs, default=0.0)


def _scores(runs: Any, layout: Layout, size: int) -> tuple[Any, Any]:
    """The standard errors by which runs are more alike than a design allows, and than unrelated runs could be."""
    columns = _columns(runs, size)
    xp, scores = columns[0].xp, [(_redrawn if _redraws(layout) else _frozen)(each, layout) for each in columns]
    usable = xp.stack([each.usable for each in columns])
    excess, related = (xp.where(usable, xp.stack(each), -np.inf).max() for each in zip(*scores, strict=True))
    # The A and B of a scout's row are alike, as neither comes from the proposal.
    return xp.where(layout.weighted, -np.inf, excess), xp.where(usable.any(), related, np.inf)


def _frozen(ranks: Ranks, layout: Layout) -> tuple[Any, Any]:
    """`_scores` of one column of a Pick-Freeze design."""
    xp, n, groups = ranks.xp, ranks.n, len(layout.groups)
    # A and B share nothing, and neither do B and the next row's A.
    apart = [ranks.likeness(0, 1)[1:], ranks.likeness(np.s_[1, :-1], np.s_[0, 1:])]
    if groups > 1 and layout.members.sum(0).max() == 1:
        # What A shares with AB_j is what AB_i shares with AB_j, and group i besides, which B shares with AB_i.
        ab = np.arange(2, 2 + groups)
        apart.append((ranks.likeness(ab, np.roll(ab, 1)) + ranks.likeness(1, ab) - ranks.likeness(0, ab)).mean(0)[1:])
    # Two coordinates of a short Sobol' sequence can be dependent, which raises one of these. So the largest is capped.
    means = ascending(xp.stack(apart).mean(1))
    total = means[:-1].sum() + xp.minimum(means[-1], 2 * xp.maximum(means[-2], 0) + 0.02)
    excess = (total - 0.03) * xp.sqrt(n / xp.maximum(xp.stack(apart).sum(0).var(), len(apart) - 1)) - 4.5

    # With few rows or a rare event, a right design may show little, so less is asked of it.
    correlation, information = ranks.correlation(groups)
    asked = xp.minimum(3.5, _SIGNAL * information**0.5 * ranks.common - 2.2)
    if xp is np and correlation > asked + 2:  # the usual case, which needs no more
        return excess, np.inf
    likeness = xp.maximum(*(each.sum() / each.size**0.5 for each in ranks.shared(groups)))
    # In a product of signs, any two runs are independent. But B and all the AB_j multiply to a power of A.
    signs = xp.where(ranks.scores > 0, 1.0, -1.0)
    product = (abs((signs[1 : 2 + groups].prod(0) * signs[0] ** (groups - 1)).mean()) - signs.mean() ** 2) * n**0.5
    best = xp.maximum(*(each.sum(1).max() for each in ranks.shared(groups))) / n**0.5
    related = xp.stack([correlation - asked, likeness - asked - 0.5, best - 5, product - 4]).max()
    return excess, xp.where(asked < 0, np.inf, related)


def _redrawn(ranks: Ranks, layout: Layout) -> tuple[Any, Any]:
    """`_scores` of one column of any design whose runs between A and B each share something with one of those."""
    between, root = slice(2, None), ranks.n**0.5
    shared = (ranks.likeness(0, between) + ranks.likeness(1, between)).mean(0)
    related = shared.mean() * root / (shared.std() + 1e-9) - 3
    enough = ranks.n * ranks.common**2 >= 128
    return (ranks.likeness(0, 1).mean() - 0.1) * root - 6, ranks.xp.where(enough, related, 0)


def _sorted_as_text(runs: Any, layout: Layout) -> Any:
    """Whether undoing such a sort gives a better design. It keeps ten runs in a row together, so it is hard to see."""
    if _redraws(layout):
        return False
    ranks, groups = _columns(runs, _GLANCE, 1)[0], len(layout.groups)
    (correlation, information), count = ranks.correlation(groups), len(runs)
    doubtful, found = ranks.usable & (correlation <= 0.7 * information**0.5), False
    for start in (0, 1) if ranks.xp is jnp or doubtful else ():
        positions = _text_positions(start + run_numbers(count, ranks.n), start, count * runs.shape[1])
        undone = _columns(
            runs[np.argsort(run_numbers(count, 1)[:, 0])[positions % count], positions // count], _GLANCE, 1
        )
        needed = ranks.xp.maximum(1.3 * correlation, 0) + 4 / (ranks.common + 1e-9) ** 0.5
        found |= doubtful & undone[0].usable & (undone[0].correlation(groups)[0] > needed)
    return found


def _text_positions(numbers: np.ndarray, start: int, total: int) -> np.ndarray:
    """Where some numbers stand once `total` numbers from `start` are sorted as text."""
    longest = len(str(start + total))
    unit = 10 ** (longest - 1 - np.log10(np.maximum(numbers, 1)).astype(np.int64))
    positions = np.zeros_like(numbers)
    for digits in range(1, longest + 1):  # count those of each length that come before
        step, low = 10 ** (longest - digits), 10 ** (digits - 1) if digits > 1 else start
        positions += np.clip(numbers * unit // step + (step > unit), low, min(10**digits, start + total)) - low
    return positions


def _redraws(layout: Layout) -> bool:
    return layout.dependent or layout.shapley


def _in_numpy_if_free(runs: Any) -> Any:
    """A NumPy array where that takes no copy, as indexing a JAX array compiles a program."""
    in_memory = isinstance(runs, np.ndarray) or {device.platform for device in runs.devices()} == {"cpu"}
    return np.asarray(runs) if in_memory else runs


def _rows(runs: Any, size: int) -> int:
    return 1 << max(size // len(runs), 32).bit_length() - 1  # a power of two, at which a Sobol' sequence is balanced


def _columns(runs: Any, size: int, count: int = _COLUMNS) -> list[Ranks]:
    """The first rows of a few columns, spread over the output and ending with its last."""
    head = runs[:, : _rows(runs, size)]
    head = (head if is_traced(head) else np.asarray(head)).reshape(*head.shape[:2], -1)
    return [Ranks(head[..., j].astype(float)) for j in {(head.shape[2] - 1) * (k + 1) // count for k in range(count)}]
