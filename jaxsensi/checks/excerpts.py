"""The few thousand rows of a table that `neighbours` reads, so that its cost does not grow with the table.

A direct call picks them in NumPy, which needs no compiling, and a traced call picks the same rows in JAX.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.kernels import backend, sorting
from jaxsensi.kernels.hashing import mix

SAMPLE, STRETCH = 2048, 1024  # rows
MOST_INPUTS = 24
_WIDTH = 64  # rows that are compared in one step


class Excerpt(NamedTuple):
    """For each of k inputs, m rows in that input's order, with those that count first."""

    ranks: Any  # (k, k, m) the ranks of all k inputs, with mean 0 and variance 1 over the table
    places: Any  # (k, m) the first position of each row's run of ties
    clusters: Any  # (k, m) or None
    count: Any  # (k,)


def chosen_inputs(d: int) -> np.ndarray:
    """All of them, or of many the first few and others that are evenly spaced."""
    half = MOST_INPUTS // 2
    return np.arange(d) if d <= MOST_INPUTS else np.r_[:half, np.linspace(half, d - 1, half).astype(int)]


def sample_rows(n: int) -> np.ndarray:
    """At most `SAMPLE` of n rows, in a fixed random order."""
    return np.random.default_rng(0).choice(n, min(n, SAMPLE), replace=False)


def excerpts(x: Any, clusters: Any, xp: Any) -> list[Excerpt]:
    """A sample of the table `x` `(n, k)`, which shows large clusters. A long table also gives a stretch of each input.

    The rows of a stretch are neighbours in the whole table, so they show the patterns that sampling thins out.
    """
    (n, k), rows = x.shape, sample_rows(len(x))
    sample = x[rows].T
    ascending, known = sorting.ascending(sample), xp.maximum((~xp.isnan(sample)).sum(1), 1)

    def rank(values: Any) -> Any:
        """Where the values `(k, ...)` lie among those of the sample. Only equal values get equal ranks."""
        flat = values.reshape(k, -1)
        above = xp.clip(_below(ascending, flat, xp), 1, known[:, None] - 1)
        low, high = _pick(ascending, above - 1, xp), _pick(ascending, above, xp)
        within = xp.clip(xp.nan_to_num((high - flat) / xp.where(high > low, high - low, 1)), -1, 2)
        found = above.astype(np.float32) - xp.where(flat == low, 1, within).astype(np.float32)
        return xp.where(xp.isnan(flat), np.nan, found).reshape(values.shape)

    ranks = rank(sample)
    mean = xp.nansum(ranks, 1) / known
    scale = xp.sqrt(xp.nansum((ranks - mean[:, None]) ** 2, 1) / known) + 1e-9

    def excerpt(rows: Any, keys: Any, ranks: Any, counts: Any, length: int) -> Excerpt:
        """`rows`, `keys` and `counts` are `(k, m)`, and `ranks` is `(k, k, m)`. Ties keep their random order."""
        counts &= ~xp.isnan(ranks).any(1)
        order = sorting.argsort(xp.where(counts, keys, np.nan))
        own = None if clusters is None else clusters[rows]
        if own is not None:  # a run of rows from one cluster counts once
            in_order, counts = _pick(own, order, xp), _pick(counts, order, xp)
            counts &= xp.diff(in_order, prepend=-1) != 0
            first = sorting.argsort((~counts).astype(np.int32))
            order = _pick(order, first, xp)
        order, count = order[:, :length], xp.minimum(counts.sum(1), length)
        keys = xp.where(np.arange(order.shape[1]) < count[:, None], _pick(keys, order, xp), np.inf)
        scores = (ranks - mean[:, None].astype(np.float32)) / scale[:, None].astype(np.float32)
        scores = xp.nan_to_num(_pick(xp.broadcast_to(scores, (k, *scores.shape[1:])), order[:, None], xp))
        places = _run_starts(keys, xp)
        return Excerpt(scores, places, None if own is None else _pick(own, order, xp), count)

    everywhere = xp.broadcast_to(rows, sample.shape)
    found = [excerpt(everywhere, ranks, ranks[None], xp.ones(sample.shape, bool), len(rows))]
    if n > SAMPLE:
        reach = math.ceil(0.6 * STRETCH * SAMPLE / n) + 1
        low, high = (
            _pick(ascending, xp.clip(known // 2 + step, 0, known - 1)[:, None], xp)[:, 0] for step in (-reach, reach)
        )
        rows, counts = _rows_between(x, low, high, xp)
        shuffle = sorting.argsort(xp.where(counts, mix(rows.astype(np.uint32)) >> 1, np.uint32(2**31)))
        rows, counts = _pick(rows, shuffle, xp), _pick(counts, shuffle, xp)
        values = x[rows]  # (k, m, k)
        ranks = rank(values.transpose(2, 0, 1)).swapaxes(0, 1)
        # Values that differ by rounding alone count as ties, as their last digits can tell how they were computed.
        keys = xp.round((values[np.arange(k), :, np.arange(k)] - low[:, None]) / (high - low)[:, None] * 2**14)
        found.append(excerpt(rows, keys, ranks, counts, STRETCH))
    return found


def _rows_between(x: Any, low: Any, high: Any, xp: Any) -> tuple[Any, Any]:
    """For each column, the first rows `(k, m)` whose value lies strictly between its bounds, and which are real."""
    (n, k), wanted = x.shape, np.arange(3 * STRETCH // 2)
    blocks = x[: n - n % _WIDTH].reshape(-1, _WIDTH * k)
    low, high = xp.tile(low, _WIDTH), xp.tile(high, _WIDTH)
    if xp is np:
        step = max(2**17 // blocks.shape[1], 1)  # blocks that a CPU's cache holds
        parts = ((start, blocks[start : start + step]) for start in range(0, len(blocks), step))
        found = [start * blocks.shape[1] + np.flatnonzero((part > low) & (part < high)) for start, part in parts]
        row, column = np.divmod(np.concatenate(found), k)
        each = [row[column == j] for j in range(k)]
        return np.stack([np.resize(own, len(wanted)) for own in each]), wanted < np.array([[len(own)] for own in each])
    # First find each row's block, as a running count over all rows would take as long as a sort.
    inside = ((blocks > low) & (blocks < high)).reshape(-1, _WIDTH, k)
    ends = jnp.cumsum(inside.sum(1, dtype=jnp.int32).T, 1)
    block = jnp.minimum(_below(ends, jnp.broadcast_to(wanted + 1, (k, len(wanted))), xp), len(inside) - 1)
    later = _pick(ends, block, xp) - 1 - wanted  # rows of that block that come after it
    from_end = jax.lax.cumsum(inside[block, :, np.arange(k)[:, None]].astype(jnp.int32), 2, reverse=True)
    return block * _WIDTH + jnp.maximum((from_end > later[..., None]).sum(2) - 1, 0), wanted < ends[:, -1:]


def _run_starts(ascending: Any, xp: Any) -> Any:
    """The first position of each entry's run of ties, in k sorted lists."""
    if xp is jnp:
        return _below(ascending, ascending, xp)
    fresh = ascending != np.roll(ascending, 1, 1)
    return np.maximum.accumulate(np.where(fresh, np.arange(ascending.shape[1]), 0), 1)


def _below(ascending: Any, values: Any, xp: Any) -> Any:
    """How many of each of k `ascending` lists lie below each of its `values` `(k, m)`."""
    if xp is jnp:
        # An accelerator compares all pairs in one launch, where each step of a bisection would take several.
        method = "compare_all" if backend.accelerated() else "scan_unrolled"
        return jax.vmap(partial(jnp.searchsorted, method=method))(ascending, values)
    # Bisect for all values at once, as np.searchsorted mispredicts a branch at every other step.
    found = np.zeros(values.shape, np.intp)
    for own, wanted, below in zip(ascending, np.ascontiguousarray(values), found, strict=True):
        length = len(own)
        while length > 1:
            half = length // 2
            below += (own[half:].take(below) < wanted) * half
            length -= half
        below += own.take(below) < wanted
    return found


def _pick(values: Any, order: Any, xp: Any) -> Any:
    if xp is np and len(values) == len(order):  # several times as quick as take_along_axis
        return np.stack([own.take(places.ravel(), -1) for own, places in zip(values, order, strict=True)])
    return xp.take_along_axis(values, order, -1)
