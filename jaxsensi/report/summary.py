"""An estimate as flat columns on the host, from which its tables, frames and plots are all made."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsensi.base.axes import Axes
from jaxsensi.base.extras import require
from jaxsensi.base.pytree import is_traced

NUMBERS = ("value", "stderr", "low", "high", "pvalue")


class Fault(NamedTuple):
    """A status other than OK."""

    code: int
    word: str
    message: str


class Summary(NamedTuple):
    """One row per value. Each array is `(rows,)`, in the order of `value.ravel()`."""

    labels: dict[str, np.ndarray]  # those of "batch", "input" and "output" or "threshold" that the estimate has
    value: np.ndarray
    stderr: np.ndarray
    low: np.ndarray
    high: np.ndarray
    pvalue: np.ndarray
    status: np.ndarray  # as words
    n: np.ndarray
    level: float
    outputs: int  # how many consecutive rows each input has
    faults: list[Fault]  # those that occur
    notes: tuple[str, ...]
    surrogate: Any  # its `r2` and `gain`, or None
    axes: Axes  # of the output. Their sizes multiply to `outputs`.
    dropped: int  # the most rows that were left out
    is_index: bool = True  # and not a mean, a variance or a difference
    ranks: Any = None  # (best, worst), if they were asked for
    fixable: Any = None  # whether each row's input is fixable within `tolerance`, if that was asked for
    tolerance: float | None = None

    @property
    def covers_zero(self) -> np.ndarray:
        """Where the interval holds 0. One that cannot be trusted says nothing of that."""
        return (self.status == "ok") & (self.low <= 0) & (self.high >= 0)

    @property
    def below_zero(self) -> np.ndarray:
        return (self.status == "ok") & (self.high < 0) & self.is_index

    def along_axes(self, *, as_text: bool = False) -> dict[str, np.ndarray]:
        """Each row's label on each axis of the output, where those say more than `labels` does."""
        if "output" not in self.labels or not any(axis.name or (axis.labels and self.axes[1:]) for axis in self.axes):
            return {}
        places = np.unravel_index(np.arange(len(self.value)) % self.outputs, [axis.size for axis in self.axes])
        labels = (np.array(axis.texts, object) if as_text else axis.values for axis in self.axes)
        return {title: each[at] for title, each, at in zip(axis_titles(self.axes), labels, places, strict=True)}

    def columns(self) -> dict[str, np.ndarray]:
        """The numbers, and each status as a word."""
        return {name: getattr(self, name) for name in (*NUMBERS, "status")}

    def decisions(self) -> dict[str, np.ndarray]:
        """The columns of the decisions that were asked for."""
        ranks = {} if self.ranks is None else dict(zip(("best_rank", "worst_rank"), self.ranks, strict=True))
        return ranks | ({} if self.fixable is None else {"fixable": self.fixable})


# The estimates of one result, by title: "estimate" alone, or "first", "total" and perhaps "second".
Summaries = dict[str, Summary]


def summarise(estimate: Any, level: float, ranks: bool = False, tolerance: float | None = None) -> Summary:
    """Bring an `Estimate` to the host, with its interval at `level`, and perhaps its ranks and its fixable inputs."""
    if is_traced(estimate):
        raise TypeError("The result is being traced and has no values yet. Return it from the transform first.")
    estimate = jax.tree.map(np.asarray, estimate)
    if estimate.value.dtype.kind in "biuOU":
        raise TypeError(f"value must hold floating-point numbers; got dtype {estimate.value.dtype}.")
    shape, names = estimate.value.shape, estimate.names
    own = (*(() if names is None else (len(names),)), *estimate.output_shape)
    batch = shape[: len(shape) - len(own)]
    if (*batch, *own) != shape:
        raise ValueError(f"value has shape {shape}, but its names need it to end in {own}. Use vmap's out_axes=0.")
    grid = (math.prod(batch), 1 if names is None else len(names), math.prod(estimate.output_shape))

    def flat(array: np.ndarray, *axes: int) -> np.ndarray:
        return np.broadcast_to(array.reshape(axes), grid).ravel()

    labels = {}
    if batch:
        labels["batch"] = flat(positions(batch), -1, 1, 1)
    if names is not None:
        labels["input"] = flat(np.array(names, object), 1, -1, 1)
    if estimate.output_shape:
        title, outputs = estimate._outputs()
        labels[title] = flat(outputs, -1, 1, grid[2])
    with np.errstate(all="ignore"):
        numbers = (estimate.value, estimate.stderr, *estimate.interval(level), estimate.pvalue)
    value, stderr, low, high, pvalue = (np.asarray(each, float).reshape(math.prod(grid)) for each in numbers)
    faults = estimate._faults()
    words = {0: "ok"} | {fault.code: fault.word for fault in faults}
    status = np.array([words[code] for code in np.broadcast_to(estimate.status, shape).ravel().tolist()], str)
    n = np.ravel(estimate.n) if np.shape(estimate.n) == shape else flat(estimate.n, -1, 1, 1)
    return Summary(
        labels,
        value,
        stderr,
        low,
        high,
        pvalue,
        status,
        n,
        level,
        grid[2],
        faults,
        (
            *estimate.notes,
            *_on_the_unexplained(estimate.unexplained),
            *_on_the_remainder(estimate.remainder, estimate.surrogate),
            *_on_the_probability(estimate, level),
        ),
        estimate.surrogate,
        estimate._axes(),
        int(np.max(estimate.dropped, initial=0)),
        estimate._is_index,
        [each.ravel() for each in estimate.ranks(level)] if ranks else None,
        None if tolerance is None else flat(estimate._fixable(tolerance, level), -1, grid[1], 1),
        tolerance,
    )


def _on_the_unexplained(shares: Any) -> list[str]:
    if shares is None or not np.any(shares > 0):
        return []
    amount = " to ".join(dict.fromkeys(f"{share:.3f}" for share in (shares[shares > 0].min(), np.nanmax(shares))))
    return [f"No fit explains {amount} of the output's variation, and that much is in every total."]


def _on_the_probability(estimate: Any, level: float) -> list[str]:
    found = (estimate.moments or {}).get("probability")
    if found is None or found.value.ndim or not found.value > 0:
        return []
    value, low, high = (each * found.unit for each in (found.value, *found.interval(level)))
    return [f"The event has the probability {value:.2e}, with the interval [{low:.2e}, {high:.2e}]."]


def _on_the_remainder(remainder: Any, surrogate: Any) -> list[str]:
    most = 0 if remainder is None else np.fmax.reduce(np.ravel(remainder.below + remainder.above), initial=0)
    if most < 0.01:
        return []
    if surrogate is None:
        return [f"What the rows may not have shown adds up to {most:.2f} to each interval. More rows cut that."]
    return [
        f"What the surrogate misses adds up to {most:.2f} to each interval. More runs cut that, unless it is noise."
    ]


def axis_titles(axes: Axes) -> list[str]:
    """A distinct title for each axis, which is none of a result's own."""
    taken, titles = {*NUMBERS, "status", "n", "order", "batch", "input", "pair", "result"}, []
    for j, axis in enumerate(axes):
        title = axis.name or ("output" if len(axes) == 1 else f"output_{j}")
        while title in taken:
            title = f"output_{title}"
        titles.append(title)
        taken.add(title)
    return titles


def positions(shape: tuple[int, ...]) -> np.ndarray:
    """Flat labels for axes that have no names: 0, 1, ... for one axis, and "0,0", "0,1", ... for several."""
    return np.arange(shape[0]) if len(shape) == 1 else np.array([",".join(map(str, at)) for at in np.ndindex(shape)])


def frame(summaries: Summaries) -> Any:
    """A pandas frame with a row per value, indexed by the labels, and first by "order" if there are several."""
    pd = require("pandas", "tables")
    parts, fixable = [], next((each.fixable for each in summaries.values() if each.fixable is not None), None)
    for title, each in summaries.items():
        if fixable is not None:  # it is a fact about an input, and no pair is said to be fixable
            each = each._replace(fixable=np.zeros(len(each.value), bool) if title == "second" else fixable)
        labels = ({"order": title} if len(summaries) > 1 else {}) | each.labels
        part = pd.DataFrame(each.along_axes() | labels | each.columns() | {"n": each.n} | each.decisions())
        parts.append(part.set_index(list(labels)) if labels else part)
    return pd.concat(parts)
