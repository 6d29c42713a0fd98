"""Formulas (4), (7) and (8) of docs/formulas.md from sums that merge by addition, for one output `(runs, n, ...)`."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import controls
from jaxsensi.estimators.contrasts import Family, Margins, Scheme
from jaxsensi.estimators.few_rows import allow_for_few_rows, allow_in_variance, flag_out_of_range
from jaxsensi.estimators.terms import flag_undefined
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.sketch import BUCKETS, fold
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, rounding, with_floors
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.backend import dot, einsum, inner
from jaxsensi.kernels.derivatives import safe
from jaxsensi.spaces.tallies import ByNode, Closing, Tally

COARSE = 0.02  # the largest bound on a histogram's error that sets no status


class Moments(NamedTuple):
    """Sums over rows of k quantities, and of their products with l others, in each of a few subsets of the rows."""

    blocks: Array  # (..., k, blocks + BUCKETS) over each block, and then the buckets of a sketch
    first: Array  # (..., k, subsets)
    products: Array  # (..., subsets, k, l)


class Sums(NamedTuple):
    """The statistics are centred on the first batch, so these sums of their powers do not cancel."""

    counts: Array  # (blocks,) kept rows
    signs: Array  # (BUCKETS,) the sketch of a 1 in each of those
    sizes: Array  # (subsets,) kept rows
    families: list[Moments]  # each member's provisional statistics, with themselves and then with the features
    features: Moments  # those of all runs, with themselves
    by_node: ByNode


def summarise(tally: Tally, y: Array, rows: Rows, blocks: Array, subsets: Array, start: Array, scheme: Scheme) -> Sums:
    """The sums of a batch from row `start`.

    `blocks` `(blocks, n)` marks kept rows, and `subsets` `(subsets, h)` some of the first h.
    """
    chex.assert_shape(y, (scheme.runs, rows.n, ...))
    batch = tally.batch(y, rows, scheme.pairs)
    features = batch.features.reshape(-1, rows.n)
    blocks, subsets, head = blocks.astype(features.dtype), subsets.astype(features.dtype), slice(subsets.shape[1])

    def margins(view: Callable[[Array], Array]) -> Margins:
        between, spread, level = jax.tree.map(view, batch[:3])
        return Margins(between, spread, level, scheme.others(spread), 0)

    def by_block(values: Array) -> Array:
        return jnp.concatenate([inner(values, blocks), fold(rows.masked(values), start)], -1)

    def moments(totals: Array, values: Array, others: Array) -> Moments:
        return Moments(totals, inner(values, subsets), inner(subsets[:, None] * values, others))

    totals, leading = margins(by_block), margins(lambda values: values[..., head])

    def member(family: Family, j: Any) -> Moments:
        values = family.statistics(leading, j)
        return moments(family.statistics(totals, j), values, jnp.concatenate([values, features[:, head]]))

    families = [loops.each(partial(member, family), family.members) for family in scheme.families]
    own = moments(by_block(features), features[:, head], features[:, head])
    # Reading the features shards this as they are. Each device would fold all the rows of a constant.
    signs = fold(jnp.where(jnp.isnan(features[0]), jnp.nan, blocks.sum(0)), start)
    return Sums(blocks.sum(-1), signs, subsets.sum(-1), families, own, batch.sums)


def finish(tally: Tally, total: Sums, scheme: Scheme, complete: Array, faults: tuple[Any, Any]) -> dict[str, Estimate]:
    """The estimates. `faults` is (constant, failed).

    A quasi-random design that is `complete` uses its blocks and its first subset. Until then its rows count as i.i.d.,
    which overstates the error, and the last subset gives their variance.
    """
    subset = jnp.where(complete, 0, len(total.sizes) - 1)
    n = total.counts.sum()
    closing = tally.close(jax.tree.map(lambda part: part / safe(n), total.by_node))
    (between, first, second, _), q = closing.means, closing.nodes.weights
    centre = first[:2].mean(0)
    squares = second - 2 * centre * first + centre**2
    by_node = squares[:2].mean(0)

    def integral(part: Array) -> Array:
        return dot(part, q)[..., None]

    spread, variance = integral(squares + by_node) / 2, integral(by_node)[0]
    means = Margins([integral(each) for each in between], spread, integral(first), scheme.others(spread), variance)
    # If the first batch lay far from the rest, the sums have cancelled by this factor.
    cancellation = integral(second[:2].mean(0))[0] / safe(variance)
    lost = (cancellation * jnp.finfo(q.dtype).eps > 0.01) & ~faults[0]
    constant = ((variance <= 0) & ~lost) | faults[0]
    unit = safe(jax.lax.stop_gradient(variance))

    def estimate(family: Family, member: Any, moments: Moments) -> Estimate:
        effects = controls.node_effects(family, member, q, between, by_node, scheme.runs)
        parts = controls.node_parts(closing.nodes, effects)
        own_share = closing.own_share / safe(n) if scheme.groups else 0.0
        weights = _feature_weights(family, member, scheme, closing, parts.pop("rows", None))
        features, k = total.features, len(weights)
        moments = jax.tree.map(lambda part: closing.scale * part, moments)
        blocks, buckets = jnp.split(
            moments.blocks + einsum("kf,fb->kb", weights, features.blocks), [len(total.counts)], -1
        )
        first = (moments.first + einsum("kf,fs->ks", weights, features.first))[:, subset]
        products, size, mean = moments.products[subset], total.sizes[subset], blocks.sum(-1) / safe(n)
        cross = einsum(
            "kf,lf->kl", products[:, k:] + einsum("kg,gf->kf", weights, features.products[subset]) / 2, weights
        )
        cross -= mean[:, None] * (first - size * mean / 2)
        provisional = closing.scale * products[:, :k]
        left = jnp.diag(jnp.diag(provisional)) * jnp.finfo(q.dtype).eps  # by rounding, if the correction cancels it
        scatter = (provisional + cross + cross.T + left) * n / safe(size)
        buckets -= mean[:, None] * total.signs
        summary = controls.Summary(n, family.statistics(means, member)[:, 0], scatter, None, parts, buckets)
        term = controls.projected_terms(summary, family, unit=unit)
        if len(total.counts) > 1:
            by_block = summary._replace(blocks=blocks - mean[:, None] * total.counts)
            blocked = controls.projected_terms(by_block, family, scheme.blocks, unit=unit)
            term = term.replace(by_unit=term.rows, dof=blocked.dof, notes=blocked.notes)
            term = jax.tree.map(
                partial(jnp.where, complete), *(_padded(each, BUCKETS + len(total.counts)) for each in (blocked, term))
            )
        # Rows that are far from the first batch's cancel or overflow the sums of their powers.
        overflowed = ~jnp.isfinite(term.stderr) & (jnp.isfinite(term.value) | (tally.index is None)) & jnp.isfinite(n)
        coarse = lost | overflowed | (2 * closing.bound > COARSE * variance)
        term = term.replace(value=jnp.where(lost, jnp.nan, term.value)).flag(coarse, Status.COARSE)
        term = flag_undefined(term, constant, faults[1], scheme.least_rows)
        term = with_floors(
            term,
            rounding=rounding(term.value) * jnp.maximum(cancellation, 1),
            binning=2 * closing.error / safe(variance),
            own_nodes=controls.own_node_bias(term, own_share, variance),
        )
        term = allow_for_few_rows(term, closing.kurtosis, n, controls.fitted_slopes(summary, family, scheme.blocks))
        term = allow_in_variance(term, closing.kurtosis, n)
        return flag_out_of_range(term).estimate()

    results: dict[str, Estimate] = {}
    for family, moments in zip(scheme.families, total.families, strict=True):
        results = family.by_kind(loops.each(partial(estimate, family), family.members, moments)) | results
    return results | {"variance": results["variance"].replace(unit=unit[None])}


def _padded(term: Term, units: int) -> Term:
    by_unit = sums.pad(term.by_unit, 0, units - term.by_unit.shape[-1])
    return term.replace(rows=by_unit, by_unit=by_unit)


def _feature_weights(family: Family, member: Any, scheme: Scheme, closing: Closing, own: Array | None) -> Array:
    """What to add to each provisional statistic, as weights `(k, F)` on the features of all runs."""
    unit = jnp.eye(scheme.runs, dtype=closing.correction.dtype)
    no_distance = [jnp.zeros((len(pairs), scheme.runs), unit.dtype) for pairs in scheme.pairs]
    by_run = family.statistics(Margins(no_distance, unit, 0 * unit, scheme.others(unit), 0), member)
    weights = by_run[..., None] * closing.correction
    if own is not None:
        weights = weights.at[: len(own), :2].add(own[:, None] / 2)
    return weights.reshape(len(weights), -1)
