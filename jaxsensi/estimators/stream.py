"""What a stream of batches has shown so far. Each Pick-Freeze input, and each output, is a problem of its own."""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree
from jaxsensi.estimators import batch_sums, controls
from jaxsensi.estimators.contrasts import Pair, Scheme
from jaxsensi.estimators.moments import Scale, mean_from_sums
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import one_count
from jaxsensi.inference.blocks import Blocks
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, screening, sums
from jaxsensi.kernels.backend import inner
from jaxsensi.kernels.compensated import RunningSums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.index import Index, Sample, needs_moments
from jaxsensi.spaces.tallies import Tally


class Stream(PyTree):
    """Running sums over the rows. The tallies and their sums have a leading axis of problems."""

    def __init__(self, tallies: Tally, scheme: Scheme, options: Options, running: RunningSums, extremes: Any) -> None:
        self.tallies, self.scheme, self.options = tallies, scheme, options  # fixed by the first batch
        self.running = running  # of `Counts`
        self.extremes = extremes  # (2, problems, ...) the largest outputs, and the largest of their negatives
        self.scale: Scale | None = None  # of each cell of the output in the first batch, if it has a mean


class Counts(NamedTuple):
    sums: batch_sums.Sums
    failed: Array  # (problems,) rows in which a run failed
    seen: Array  # (blocks,) rows, kept or not
    powers: Array | None  # (4, ..., blocks) of the outputs, for their mean


def begin_stream(index: Index, y: Array, given: Array, scheme: Scheme, options: Options) -> Stream:
    """An empty stream, whose tallies are set up on a first batch `(runs, n, ...)`.

    `given` has its first two runs as they were before the intake ranked or rescaled them.
    """
    problems, rows, failed = _problems(jax.lax.stop_gradient(y), needs_moments(index), scheme, options)
    tallies = loops.each(lambda y, failed: index.tally(Sample(y, rows.only(~failed))), problems, failed)
    stream = Stream(tallies, scheme, options, RunningSums(None, None), None)
    if index.has_mean:
        values = jax.lax.stop_gradient(sums.pool(given.astype(float_type(given))))
        values = jnp.where(jnp.isfinite(values), values, jnp.nan)
        origin = jnp.nan_to_num(jnp.nanmean(values, 0))
        stream = stream.replace(scale=Scale(origin, safe(jnp.nanmax(jnp.abs(values), 0))))
    counts, extremes = jax.eval_shape(lambda: _summarise(stream, y, given, 0))
    zeros = jax.tree.map(lambda like: jnp.zeros(like.shape, like.dtype), counts)
    return stream.replace(running=RunningSums.of(zeros), extremes=jnp.full(extremes.shape, -jnp.inf, extremes.dtype))


def add_batch(stream: Stream, y: Array, given: Array, start: Any) -> Stream:
    """Count a batch whose first row has the number `start`. With None, it follows the rows seen so far."""
    if start is None:
        start = sum(part.seen.astype(jnp.int32).sum(dtype=jnp.int32) for part in stream.running)
    counts, extremes = _summarise(stream, y, given, start)
    return merge_streams(stream, stream.replace(running=RunningSums.of(counts), extremes=extremes))


def merge_streams(a: Stream, b: Stream) -> Stream:
    """The rows of two streams with the same tallies."""
    return a.replace(running=a.running.plus(b.running), extremes=jnp.maximum(a.extremes, b.extremes))


def estimate_stream(stream: Stream, constant: Array) -> tuple[dict[str, Estimate], Estimate | None]:
    """The indices `(problems, members)` of each kind, and the mean. `constant` `(problems,)` marks constant outputs."""
    counts, scheme = stream.running.high, stream.scheme
    chex.assert_equal_shape([constant, counts.failed])
    complete = (counts.seen == jnp.asarray(block_sizes(scheme), counts.seen.dtype)).all()
    if scheme.blocks and scheme.blocks.interleaved:  # replicates are independent, whichever of their rows are in
        complete = (counts.seen > 0).all() & (counts.sums.sizes[0, 0] >= scheme.least_rows)

    def finish(tally: Tally, total: batch_sums.Sums, constant: Array, failed: Array) -> dict[str, Estimate]:
        return batch_sums.finish(tally, total, scheme, complete, (constant, failed))

    mean = stream.scale and mean_from_sums(counts.powers, counts.sums.counts[0], stream.scale, scheme.blocks, complete)
    return one_count(loops.each(finish, stream.tallies, counts.sums, constant, counts.failed > 0)), mean


def block_sizes(scheme: Scheme) -> np.ndarray:
    """How many rows each block of a whole design has."""
    return (scheme.blocks or Blocks(1)).sizes(scheme.n)


def _problems(y: Array, moments: bool, scheme: Scheme, options: Options) -> tuple[Array, Rows, Array]:
    """The problems' outputs `(problems, runs, n, ...)` with faults patched, their rows, and each one's faults."""
    mask = ~screening.failed(y, moments).any(0) if options.omit else jnp.ones(y.shape[1], bool)
    y = jnp.stack([jnp.broadcast_to(y[0], y[1:].shape), y[1:]], axis=1) if isinstance(scheme, Pair) else y[None]
    if options.per_output:
        y = jnp.moveaxis(y.reshape(*y.shape[:3], -1), 3, 1).reshape(-1, *y.shape[1:3])
    bad = jax.vmap(lambda y: screening.failed(y, moments))(y)
    return jax.vmap(screening.patch)(y, bad | ~mask), Rows(len(mask), mask), bad.any(1) & mask


def _summarise(stream: Stream, y: Array, given: Array, start: Any) -> tuple[Counts, Array]:
    """The counts and the extremes of one batch."""
    scheme = stream.scheme
    y, rows, failed = _problems(y, stream.tallies.needs_moments, scheme, stream.options)
    mask = rows.mask
    blocks, subsets = jnp.ones((1, len(mask)), bool), mask[None]
    if scheme.blocks:
        row = start + jnp.arange(len(mask), dtype=jnp.int32)
        blocks = scheme.blocks.members(row, scheme.n)
        subsets = jnp.stack([mask & (row < controls.HEAD), mask])[:, : controls.HEAD]
    summarise = partial(
        batch_sums.summarise, rows=rows, blocks=blocks & mask, subsets=subsets, start=start, scheme=scheme
    )
    parts = loops.each(summarise, stream.tallies, y)
    dtype = parts.counts.dtype
    high, low = (jax.lax.stop_gradient(f(y, axis=(1, 2))).astype(dtype) for f in (jnp.max, jnp.min))
    extremes = jnp.where(mask.any(), jnp.stack([high, -low]), -jnp.inf)
    powers = None
    if stream.scale is not None:
        values = (sums.pool(given.astype(dtype)) - stream.scale.origin) / stream.scale.unit
        values = rows.masked(jnp.moveaxis(values, 0, -1))
        powers = inner(jnp.stack([values**power for power in (1, 2, 3, 4)]), (blocks & mask).astype(values.dtype))
    return Counts(parts, failed.sum(1).astype(dtype), blocks.sum(1).astype(dtype), powers), extremes
