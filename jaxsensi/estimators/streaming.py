"""The compiled steps of the accumulator, for one output `(runs, n, ...)`. Its sums merge by addition."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import common, projected
from jaxsensi.estimators.contrasts import Family, Margins, Scheme
from jaxsensi.indices.tallies import ByNode, Closing, Tally
from jaxsensi.kernels import sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import safe
from jaxsensi.report.estimate import Estimate
from jaxsensi.status import Status

COARSE = 0.02  # the largest bound on a histogram's error that sets no status


class Moments(NamedTuple):
    """Sums over rows of k provisional statistics, for each member of a family."""

    blocks: Array  # (members, k, blocks)
    squares: Array  # (members, k, k)
    cross: Array  # (members, k, F) with the features of all runs


class Sums(NamedTuple):
    """The statistics are centred on the first batch, so these sums of their powers do not cancel."""

    counts: Array  # (blocks,) kept rows
    families: list[Moments]
    feature_blocks: Array  # (F, blocks)
    feature_squares: Array  # (F, F)
    by_node: ByNode


def summarise(tally: Tally, y: Array, keep: Array, blocks: Array, scheme: Scheme) -> Sums:
    """The sums of one batch. `blocks` `(blocks, n)` is 1 where a kept row is in a block."""
    batch = tally.batch(y, keep, scheme.pairs)
    margins = Margins(batch.between, batch.spread, batch.level, scheme.others(batch.spread), 0)
    features = sums.masked(batch.features.reshape(-1, len(keep)), keep)
    blocks = blocks.astype(features.dtype)

    def moments(family: Family, member: Any) -> Moments:
        rows = sums.masked(family.statistics(margins, member), keep)
        products = einsum("kn,ln->kl", rows, jnp.concatenate([blocks, rows, features]))
        return Moments(*jnp.split(products, [len(blocks), len(blocks) + len(rows)], axis=1))

    families = [jax.lax.map(lambda member, f=family: moments(f, member), family.members) for family in scheme.families]
    by_block, squares = einsum("fn,bn->fb", features, blocks), einsum("fn,gn->fg", features, features)
    return Sums(blocks.sum(-1), families, by_block, squares, batch.sums)


def finish(tally: Tally, total: Sums, scheme: Scheme, complete: Array, faults: tuple[Any, Any]) -> dict[str, Estimate]:
    """The estimates. Blocks give the standard error only if they are `complete`. `faults` is (constant, failed)."""
    n = total.counts.sum()
    closing = tally.close(jax.tree.map(lambda part: part / safe(n), total.by_node))
    (between, first, second), q = closing.means, closing.nodes.weights
    centre = first[:2].mean(0)
    squares = second - 2 * centre * first + centre**2
    by_node = squares[:2].mean(0)

    def integral(part: Array) -> Array:
        return einsum("...m,m->...", part, q)[..., None]

    spread, variance = integral(squares + by_node) / 2, integral(by_node)[0]
    means = Margins(integral(between), spread, integral(first), scheme.others(spread), variance)
    # If the first batch lay far from the rest, the sums have cancelled by this factor.
    cancellation = integral(second[:2].mean(0))[0] / safe(variance)
    varies = ~(cancellation * jnp.finfo(q.dtype).eps > 0.01) & ~(variance <= 0) & ~faults[0]

    def estimate(family: Family, member: Any, moments: Moments) -> dict[str, Estimate]:
        effects = projected.node_effects(family, member, q, between, by_node, scheme.runs)
        parts = projected.node_parts(closing.nodes, effects)
        weights = _feature_weights(family, member, scheme, closing, parts.pop("rows", None))
        blocks = moments.blocks + einsum("kf,fb->kb", weights, total.feature_blocks)
        cross = einsum("kf,lf->kl", moments.cross + einsum("kg,gf->kf", weights, total.feature_squares) / 2, weights)
        mean = blocks.sum(-1) / safe(n)
        scatter = moments.squares + cross + cross.T - n * mean * mean[:, None]
        summary = projected.Summary(n, family.statistics(means, member)[:, 0], scatter, None, parts)
        term = projected.terms(summary, len(family.kinds))
        result = term.estimate()
        if len(total.counts) > 1:
            blocked = projected.terms(summary._replace(blocks=blocks - mean[:, None] * total.counts), len(family.kinds))
            result = jax.tree.map(
                lambda a, b: jnp.where(complete, a, b), blocked.estimate(), result.replace(dof=len(total.counts) - 1)
            )
        term = common.judge(term.replace(value=result.value), varies, faults[1], scheme.least_rows)
        coarse = (term.status == 0) & (2 * closing.bound > COARSE * variance)
        floor = term.floor * cancellation + 2 * closing.error / safe(variance)
        stderr = jnp.where(jnp.isnan(term.value), jnp.nan, jnp.maximum(result.stderr, floor))
        status = jnp.where(coarse, jnp.int32(Status.COARSE), term.status)
        return {
            kind: Estimate(term.value[k], stderr[k], n, status[k], result.dof) for k, kind in enumerate(family.kinds)
        }

    results: dict[str, Estimate] = {}
    for family, moments in zip(scheme.families, total.families, strict=True):
        results |= jax.lax.map(lambda item, f=family: estimate(f, *item), (family.members, moments))
    return results


def _feature_weights(family: Family, member: Any, scheme: Scheme, closing: Closing, own: Array | None) -> Array:
    """What to add to each provisional statistic, as weights `(k, F)` on the features of all runs."""
    unit = jnp.eye(scheme.runs, dtype=closing.correction.dtype)
    no_distance = jnp.zeros((len(scheme.pairs), scheme.runs), unit.dtype)
    by_run = family.statistics(Margins(no_distance, unit, 0 * unit, scheme.others(unit), 0), member)
    weights = by_run[..., None] * closing.correction
    if own is not None:
        weights = weights.at[: len(own), :2].add(own[:, None] / 2)
    return weights.reshape(len(weights), -1)
