"""From estimates and their errors to decisions: "Decisions" in docs/formulas.md.

A value with a status has no interval that can be trusted. It counts as unknown, so no decision rests on it.
"""

import enum
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.inference.sketch import BUCKETS
from jaxsensi.inference.status import Status
from jaxsensi.kernels import student


class Kind(enum.IntEnum):
    """What the values of an `Estimate` are. It is held as an array, so that results of any kinds can be stacked."""

    INDEX = 0
    TOTAL = 1  # of independent inputs. By Efron and Stein's inequality, their sum bounds the inputs' joint total.
    DEPENDENT_TOTAL = 2  # no sum does: two inputs that stand in for each other both have a total of 0
    QUANTITY = 3  # no index, but a mean, a variance or a difference
    OF_A_TABLE = 4  # a first-order index from n random rows, whose variance is about 4 S (1 − S)² / n


class Errors(NamedTuple):
    """All that is known of the errors of some values. Each array has their shape, and `direction` one more axis."""

    value: Any
    below: Any  # the remainder on each side
    above: Any
    stderr: Any
    floor: Any
    direction: Any  # of the sampling error, as a unit vector. It is 0 where that is not known.
    inverse_dof: Any
    trusted: Any


def check_share(share: Any, name: str, example: str) -> float:
    if isinstance(share, bool | str) or np.ndim(share) or not 0 < share < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, such as {example}; got {share!r}.")
    return float(share)


def share_of_risk(share: Any, sketched: bool) -> Any:
    """The part of the chance of an error that goes to a `share` of many values.

    Bonferroni's rule gives them that share itself. But the further out, the more Student's t understates the tail of an
    error that is not normal. It does so most for a few blocks, which can all err alike. bench/decisions.py shows that.
    """
    return share ** (1.25 if sketched else 1.5)


def critical(tail: float, inverse_dof: Any, xp: Any) -> Any:
    """The number of standard errors that is exceeded with the chance `tail`, on one side."""
    return student.t_quantile(max(-NormalDist().inv_cdf(tail), 0.0), 1 / inverse_dof, xp)


def difference(a: Errors, b: Errors, sketched: bool, xp: Any) -> Errors:
    """a − b. `sketched` says that the directions are estimates, and not the independent units' own."""
    known = (a.direction != 0).any(-1) & (b.direction != 0).any(-1)
    apart = xp.where(known, ((a.direction - b.direction) ** 2).sum(-1), 4)  # 2 − 2 · correlation, which is 4 at most
    sampling = (a.stderr - b.stderr) ** 2 + a.stderr * b.stderr * apart
    floor = a.floor**2 + b.floor**2
    variance = xp.maximum(sampling, floor)
    inverse_dof = xp.maximum(a.inverse_dof, b.inverse_dof)
    if sketched:  # a correlation r has the variance (1 − r²)² / BUCKETS
        noise = a.stderr * b.stderr * apart * (1 - apart / 4) / xp.where(variance > 0, variance, 1)
        inverse_dof = xp.minimum(inverse_dof + 2 * noise**2 / BUCKETS, 0.5)
    stderr, floor = _root(variance, xp), _root(floor, xp)
    remainder = a.below + b.above, a.above + b.below
    return Errors(a.value - b.value, *remainder, stderr, floor, None, inverse_dof, a.trusted & b.trusted)


def reversed_bounds(status: Any) -> Any:
    """The status of minus a value: a lower bound becomes an upper one."""
    is_bound = (status == Status.LOWER_BOUND) | (status == Status.UPPER_BOUND)
    return jnp.where(is_bound, Status.LOWER_BOUND + Status.UPPER_BOUND - status, status)


def limits(errors: Errors, tail: float, xp: Any, growth: Any = 0.0) -> tuple[Any, Any]:
    """A lower and an upper limit for each value, of which each fails with the chance `tail`.

    Where the variance rises with the index, at the rate `growth`, a value that is too low has too small an error. So
    the upper limit takes the variance at that limit, as Wilson's interval does.
    """
    score = critical(tail, errors.inverse_dof, xp)
    margin, shift = score * errors.stderr, score**2 * growth / 2
    low, high = errors.value - errors.below - margin, errors.value + errors.above + shift + xp.hypot(shift, margin)
    return xp.where(errors.trusted, low, -np.inf), xp.where(errors.trusted, high, np.inf)


def ranks(errors: Errors, level: float, sketched: bool, xp: Any) -> tuple[Any, Any]:
    """The best and the worst rank along the first axis, from the intervals of all differences."""
    count = len(errors.value)
    tail = (1 - level) / max(count * (count - 1), 2)

    def of_one(own: Errors) -> Any:
        low, high = limits(difference(jax.tree.map(lambda each: each[None], own), errors, sketched, xp), tail, xp)
        return xp.stack([1 + (high < 0).sum(0), count - (low > 0).sum(0)]).astype(np.int32)

    if xp is jnp:  # one input at a time, as all pairs together may not fit in memory
        both = jax.lax.map(of_one, errors)
    else:
        both = np.stack([of_one(Errors(*(each[j] for each in errors))) for j in range(count)])
    return both[:, 0], both[:, 1]


def discoveries(pvalues: np.ndarray, fdr: float, sketched: bool) -> np.ndarray:
    """The inputs that Benjamini and Hochberg's rule selects, from p-values `(inputs, cells)`.

    An input matters if it does in any cell, so it gets its least p-value over the share of the risk that a cell has.
    """
    least = pvalues.min(1) / share_of_risk(1 / pvalues.shape[1], sketched)
    ascending = np.sort(least)
    allowed = fdr * share_of_risk(np.arange(1, len(least) + 1) / len(least), sketched)
    return least <= ascending[ascending <= allowed].max(initial=-1)


def within_tolerance(upper: np.ndarray, tolerance: float) -> np.ndarray:
    """The most inputs whose `upper` limits `(inputs, cells)` add up to `tolerance` or less in each cell.

    They are taken from the smallest up, which for several cells may miss a larger set.
    """
    upper, chosen, left = np.maximum(upper, 0), np.zeros(len(upper), bool), np.full(upper.shape[1], float(tolerance))
    for j in np.argsort(upper.max(1), kind="stable"):
        if (upper[j] <= left).all():
            chosen[j], left = True, left - upper[j]
    return chosen


def for_each_member(f: Callable[[Any], np.ndarray], array: np.ndarray, outputs: int) -> np.ndarray:
    """`f` of each `(inputs, cells)` in an array `(*batch, inputs, *cells)`, whose cells have so many axes."""
    *batch, inputs = array.shape[: array.ndim - outputs]
    return np.reshape([f(each) for each in array.reshape(math.prod(batch), inputs, -1)], (*batch, inputs))


def _root(square: Any, xp: Any) -> Any:
    """With the derivative 0 at 0."""
    return xp.where(square <= 0, 0, xp.sqrt(xp.where(square <= 0, 1, square)))
