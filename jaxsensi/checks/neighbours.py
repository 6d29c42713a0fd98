"""The assumption of the Given-Data estimator: rows that are neighbours in one input are independent in the others.

Repeated runs, quasi-random points, curves and crossed sets all break it. Inputs that merely depend on each other do
not, as a wide window then predicts the others as well as the next row does. docs/formulas.md has the statistics.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks.excerpts import Excerpt, chosen_inputs, excerpts, sample_rows
from jaxsensi.intake.table import Table
from jaxsensi.kernels.backend import einsum

EVIDENT = 5  # standard errors. Chance then gives an alarm in under 1% of tables, with up to 24 inputs.
APART = 0.8  # a mean distance between ranks, in standard deviations, that no slope gives. Independent ones have 1.15.
MEMORY = 0.35  # how much more often the next row is the closer one than not, at an autocorrelation of 0.7
PREDICTED = 0.05  # the share of an input's variance that another must explain, for the two to be named


class Pattern(NamedTuple):
    """What the k `chosen_inputs` of a table show. A matrix is indexed by the sorted input, and then by the other."""

    repeats: Any  # (k, k) neighbours are equal in both far more often than other rows are
    alike: Any  # (k, k) they are closer than other rows are
    unlike: Any  # (k, k) or further apart
    even: Any  # () windows of one input hold the others more evenly than chance allows, as quasi-random points do
    one_at_a_time: Any  # () rows differ in one input, as in sweeps and Morris's trajectories
    drifts: Any  # () successive rows are close in most inputs, as in a time series
    predicts: Any  # (k, k) wide windows predict the other input, which is no fault
    correlated: Any  # (k, k) the same from two windows, which alone can be trusted on quasi-random rows

    @property
    def found(self) -> Any:
        """Whether the assumption fails."""
        return (self.repeats | self.alike | self.unlike).any() | self.even | self.one_at_a_time | self.drifts


def pattern_of(table: Table, labels: Table | None) -> Pattern:
    """Look at a table of two or more columns. Rows with one of the `labels` may depend on each other."""
    if is_readable(table, labels):
        blocks = [np.asarray(block) for block in table.blocks]
        codes = None if labels is None else np.unique(np.asarray(labels.blocks[0])[:, 0], return_inverse=True)[1]
        with np.errstate(all="ignore"):
            return _pattern(blocks, codes, table.categorical, np)
    return _traced(jax.lax.stop_gradient(table), labels and labels.narrowed())


@jax.jit
def _traced(table: Table, labels: Table | None) -> Pattern:
    return _pattern(table.blocks, None if labels is None else labels.cluster_numbers(), table.categorical, jnp)


def _pattern(blocks: list[Any], clusters: Any, categorical: tuple[bool, ...], xp: Any) -> Pattern:
    chosen = chosen_inputs(len(categorical))
    others = ~np.eye(len(chosen), dtype=bool)
    # Labels have no neighbours, and may well be nested, as towns are in countries.
    numeric = ~np.array(categorical)[chosen]
    sortable = others & numeric[:, None]
    x = _side_by_side(blocks, chosen, xp)
    views = excerpts(x, clusters, xp)
    repeats, alike, unlike = (
        xp.stack(each).any(0) & sortable for each in zip(*(_near_and_far(view, xp) for view in views), strict=True)
    )
    even = xp.stack([_is_even(view, others, xp) for view in views]).any()
    return Pattern(
        repeats,
        alike,
        unlike,
        even,
        _one_at_a_time(blocks, clusters, xp) | _around_one_point(views[0], numeric, xp),
        _drifts(x, numeric, clusters, xp),
        _predicts(views[0], 8, (1, 2), xp) & others,
        _predicts(views[0], 2, (1,), xp) & others,
    )


def _near_and_far(view: Excerpt, xp: Any) -> tuple[Any, Any, Any]:
    """Compare the distance from each row to the next with that to a row `lag` places on."""
    m, count = view.ranks.shape[-1], xp.maximum(view.count, 1)[:, None]

    # All lags are taken in one step. The first is 1, and the last is the longest.
    lags = np.array([1, *sorted({2, max(m // 128, 2), max(-(-m // 16), 2)})])
    later = np.arange(m) + lags[:, None]

    def ahead(values: Any) -> Any:
        """From `(k, ..., m)` to `(lags, k, ..., m)`."""
        if xp is np:
            return np.stack([np.roll(values, -lag, -1) for lag in lags])
        return jnp.moveaxis(values[..., later % m], -2, 0)

    def excess(differences: Any, counts: Any) -> tuple[Any, Any]:
        """Their sum, and how large chance can make it."""
        differences = differences * counts
        return differences.sum(-1), EVIDENT * xp.sqrt((differences**2).sum(-1))

    distances, valid = abs(view.ranks[None] - ahead(view.ranks)), later[:, None] < count[None]
    valid = (valid if view.clusters is None else valid & (view.clusters[None] != ahead(view.clusters)))[:, :, None]
    capped = xp.minimum(distances**2 / 2, 1)
    total, chance = excess(capped[1:] - capped[:1], valid[1:] & valid[:1])
    # A dependence that wide windows see, such as a slope or a step, parts about `lag` pairs of rows.
    alike, unlike = (total > chance + 2 * lags[1:, None, None]).any(0), (total < -chance).any(0)
    near, far, counts, far_counts = distances[0], distances[-1], valid[0], valid[-1]

    # Exact copies show even where they are few. A value that many rows share, such as a default, is no sign of them.
    tied = (view.places == view.places[:, later[0] % m])[:, None] & counts
    rare, others = (np.arange(m) - view.places < max(m // 32, 2))[:, None], len(near) - 1

    def copies(near: Any, far: Any) -> Any:
        equal = (near == 0) & ~np.eye(others + 1, dtype=bool)[..., None]
        several = equal.sum(1, keepdims=True) >= min(others, 2)
        return (equal & several & (far.sum(1, keepdims=True) > APART * others)).astype(np.float32)

    if xp is np and not tied.any():  # as in most tables
        return np.zeros_like(alike), alike, unlike
    total, chance = excess(copies(near, far) - copies(far, near), tied & rare & far_counts)
    # The blocks of a chain cut through a few of its repeats, which does no harm.
    repeats = (total > chance) & (view.clusters is None or total > count / 10)
    repeats &= repeats.T  # a column that is derived from another, such as its square, shows the sign one way only
    return repeats | (alike & ((tied & (near == 0)).sum(-1) > 0.9 * count)), alike, unlike


def _by_window(view: Excerpt, values: Any, windows: int, xp: Any) -> tuple[Any, Any, Any]:
    """An analysis of variance of `values` `(k, k, m)` over windows of the sorted input, which keep ties together.

    It gives the share of their variance that lies between the windows, its normal score, and where it is defined.
    """
    count = view.count[:, None]
    counts = np.arange(values.shape[-1]) < count
    window = xp.where(counts, view.places * windows // xp.maximum(count, 1), -1).astype(np.int8)
    members = (window[:, None] == np.arange(windows, dtype=np.int8)[:, None]).astype(np.float32)  # (k, windows, m)
    values = (values - values[..., :1]) * counts[:, None].astype(np.float32)  # so that a constant is exactly 0
    # NumPy's `@` would wake the threads of its BLAS, which then spin beside the estimator's for longer than that runs.
    sums, sizes = (np.einsum if xp is np else einsum)("jkm,jwm->jkw", values, members), members.sum(2)
    of_mean = sums.sum(-1) ** 2 / xp.maximum(count, 1).astype(np.float32)
    total = (values**2).sum(-1) - of_mean
    share = xp.maximum((sums**2 / xp.maximum(sizes, 1)[:, None]).sum(-1) - of_mean, 0) / xp.maximum(total, 1e-9)
    freedom = (sizes > 0).sum(1, keepdims=True) - 1
    spread = 2 / (9 * xp.maximum(freedom, 1))  # Wilson and Hilferty's normal score of a χ²
    score = (xp.cbrt(share * (count - 1) / xp.maximum(freedom, 1)) - 1 + spread) / xp.sqrt(spread)
    return share, score, (freedom > 0) & (total > 1e-3)


def _is_even(view: Excerpt, others: np.ndarray, xp: Any) -> Any:
    """Whether windows differ from each other less than by chance: clearly so in all, and in most pairs of inputs."""
    _, score, defined = _by_window(view, view.ranks, min(max(view.ranks.shape[-1] // 16, 4), 32), xp)
    defined &= others
    # A few dependent pairs must not hide the rest. Each pair is met twice.
    pooled = xp.where(defined, xp.minimum(score, 1.5), 0).sum() / xp.sqrt(2 * xp.maximum(defined.sum(), 1))
    return (pooled < -4) & ((defined & (score < 0)).sum() >= 0.7 * defined.sum())


def _predicts(view: Excerpt, windows: int, powers: tuple[int, ...], xp: Any) -> Any:
    """Whether so many windows of one input tell the mean of a power of another."""
    found = [_by_window(view, view.ranks**power, windows, xp) for power in powers]
    return xp.stack([defined & (share > PREDICTED) & (score > EVIDENT) for share, score, defined in found]).any(0)


def _one_at_a_time(blocks: list[Any], clusters: Any, xp: Any) -> Any:
    """Successive rows differ in just one input far more often than others do, and it is not always the same input."""
    rows = sample_rows(len(blocks[0]) - 1)[:256]

    compared = np.stack([rows, rows + 1, np.roll(rows, 1)])  # each row, the next one, and any other
    differs = xp.concatenate([own[1:] != own[:1] for own in (block[compared] for block in blocks)], axis=2)
    apart = True if clusters is None else clusters[compared[1:]] != clusters[compared[:1]]
    changes_alone = (differs & ((differs.sum(2) == 1) & apart)[..., None]).mean(1)
    successive, chance = changes_alone[0], changes_alone[1].sum()
    beyond_chance = successive.sum() - chance > max(0.25, 2.5 / len(rows) ** 0.5)
    return beyond_chance & (successive.sum() > 0.6) & (successive.max() < 0.6 * successive.sum())


def _around_one_point(view: Excerpt, numeric: np.ndarray, xp: Any) -> Any:
    """Nearly every row differs from one point in just one input, in any order. Indicators of a label are no sweeps."""
    inputs, position = np.arange(len(numeric)), np.arange(view.places.shape[1])
    counts, moved = (
        position < view.count[:, None],
        view.ranks[0] != view.ranks[inputs, inputs, view.count // 2][:, None],
    )
    swept = numeric & (((view.places == position) & counts).sum(1) > 2)
    return (((moved.sum(0) == 1) & counts[0]).sum() > 0.9 * view.count[0]) & (swept.sum() >= 2)


def _drifts(x: Any, numeric: np.ndarray, clusters: Any, xp: Any) -> Any:
    """In most inputs, the next row is closer than one far on, and that fades. In a sorted table it does not."""
    n = len(x)
    rows = sample_rows(n - max(n // 4, 1))[:1024]
    near, far, farther = (abs(x[rows + lag] - x[rows]) for lag in (1, max(n // 16, 1), n // 4))
    apart = True if clusters is None else (clusters[rows] != clusters[rows + 1])[:, None]

    def closer(a: Any, b: Any) -> Any:
        return (a < b).astype(np.float32) - (a > b).astype(np.float32)

    at_first, later = (closer(near, far) * apart).mean(0), closer(far, farther).mean(0)
    drifting = numeric & (at_first > max(MEMORY, 4 / len(rows) ** 0.5)) & (at_first > 2 * later)
    return drifting.sum() > max(numeric.sum() // 2, 1)


def _side_by_side(blocks: list[Any], chosen: np.ndarray, xp: Any) -> Any:
    """The `chosen` columns `(n, k)` as floats. A table of one block needs no copy."""
    starts = np.cumsum([0, *(block.shape[1] for block in blocks)])
    parts = []
    for block, start in zip(blocks, starts, strict=False):
        own = chosen[(start <= chosen) & (chosen < start + block.shape[1])] - start
        part = block if len(own) == block.shape[1] else block[:, own]
        parts.append(part if part.dtype in (np.float32, np.float64) else part.astype(float))
    return parts[0] if len(parts) == 1 else xp.concatenate(parts, axis=1)
