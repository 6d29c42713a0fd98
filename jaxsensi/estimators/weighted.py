"""The estimator of a design that was drawn from a proposal: formulas (20) to (22) of docs/formulas.md.

Its one building block is the index of the inputs that two runs share. Every other index is a sum of those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsensi.estimators import samples
from jaxsensi.estimators.contrasts import A, Scheme
from jaxsensi.estimators.few_rows import AMPLE_DOF, HEAVY, LEAST_CARRIERS, flag_out_of_range
from jaxsensi.estimators.moments import moments
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.shared_sets import Pairs, pairs_of
from jaxsensi.estimators.terms import flag_space, flag_undefined, one_count
from jaxsensi.estimators.weighted_means import carriers, centred, dropped_share, weighted_mean, with_errors
from jaxsensi.inference.estimate import Remainder
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, rounding, with_floors
from jaxsensi.kernels import sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.features import Features, rows_last
from jaxsensi.spaces.index import Index
from jaxsensi.spaces.smoothing import SmoothedSpace

SCOUT_SHARE = 1 / 16  # of the rows follow the true law, and as many again a wide one
WIDE = 2.5  # the standard deviation of a wide scout's scores. One in 50 then reaches a region of probability 1e-7.
NEGLIGIBLE = 0.05  # the share of the rare outcome that may lie where the proposal does not go
ENOUGH_HITS = 10  # scouts of the true law in a region, from which they measure it


def estimate_weighted(
    index: Index, y: Array, log_weights: Array, beyond: Array, scheme: Scheme, options: Options
) -> dict[str, Any]:
    """As `estimate_design`, with the `log_weights` `(runs, n, partners)` and the `beyond` `(n, 2)` of a `Design`."""
    rows = samples.usable_rows(index, y, Rows(scheme.n, blocks=scheme.blocks), options)
    weights, pairs = jnp.exp(log_weights), pairs_of(scheme)

    def one_output(y: Array) -> dict[str, Any]:
        # A space takes the law of Y from its first two runs, with one weight a row. So A stands for both.
        law = rows.replace(weight=weights[A, :, 0]).normalised()
        space, failed = samples.embed(index, jnp.concatenate([y[:1], y]), law)
        features = space.features()
        own = weights.astype(features.nodes.weights.dtype)
        statistics = _statistics(features, own, beyond.T, pairs, rows)
        terms = _indices(statistics, features, pairs, rows) | {"variance": _variance(statistics, features, rows)}
        terms = {kind: _judged(term, statistics, failed, rows) for kind, term in terms.items()}
        terms |= {kind: flag_out_of_range(flag_space(flag_space(terms[kind], space), features)) for kind in pairs.sums}
        terms["variance"] = terms["variance"].replace(unit=(statistics.unit * space.unit)[None])
        if index.is_event:
            below = features.at(jax.tree.map(lambda z: z[0], features.nodes.z))[1:3]
            rare = jnp.where(centred(below, own[:2, :, 0], rows)[1] > 0.5, 1 - below, below)
            term = weighted_mean(rare[None], own[:2, :, 0], rows).flag(failed, Status.NOT_FINITE)
            term = term.flag(rows.total(rare).sum() <= 0, Status.POOR_PROPOSAL)
            terms["probability"] = term.flag(statistics.missed > NEGLIGIBLE, Status.MISSED_REGION)
        return {kind: options.returned(term) for kind, term in terms.items()}

    results, mean = one_count(samples.each_output(one_output, y, options, 1)), None
    if index.has_mean:
        values = rows_last(y[:2] if index.given.y is None else index.given.y)
        mean = weighted_mean(values.astype(float_type(values)), weights[:2, :, 0].astype(float_type(values)), rows)
        missed = results["variance"].status[0] == Status.MISSED_REGION
        mean = options.returned(mean.flag(missed, Status.MISSED_REGION))
    return results | moments(mean, results["variance"], index.given.factor, results.get("probability"))


class Statistics(NamedTuple):
    """Weighted statistics of the centred test functions t, integrated over Q. Each is in units of about V."""

    by_row: Array  # (3, sets, n) a pair's ⟨t, t'⟩, its mean ‖t‖² with each run's own weight, and that with the pair's
    by_node: Array  # (3, sets, m) their means at each node
    unit: Array  # ()
    missed: Array  # () the share of V that seems to lie where neither the proposal nor a scout measures it


def _statistics(features: Features, weights: Array, beyond: Array, pairs: Pairs, rows: Rows) -> Statistics:
    alone, (first, second) = weights[..., 0], pairs.runs
    together = weights[second, :, pairs.columns]

    def at_node(z: Any) -> tuple[Array, Array]:
        raw = features.at(z)[1:]
        t = centred(raw, alone, rows)[0]
        square = t**2 + (raw * (1 - raw) * (t != 0).any() if isinstance(features, SmoothedSpace) else 0)
        own = alone * square
        parts = (
            together * t[first] * t[second],
            (own[first] + own[second]) / 2,
            together * (square[first] + square[second]) / 2,
        )
        by_row = rows.masked(jnp.stack(parts).mean(2))
        missed = _missed(*jax.lax.stop_gradient((square[:2], alone[:2])), beyond, rows)
        return by_row, jnp.append(rows.mean(by_row), missed)

    q = features.nodes.weights
    by_row, listed = sums.over_nodes(at_node, features.nodes.z, q, max(features.size, 3 * together.size))
    by_node = listed[:-1].reshape(3, len(first), -1)
    unit = safe(jax.lax.stop_gradient(rows.mean(by_row[1, -1])))
    return Statistics(by_row / unit, by_node / unit, unit, (listed[-1] * by_node[1, -1] * q).sum() / unit)


def _missed(square: Array, weights: Array, beyond: Array, rows: Rows) -> Array:
    """Formula (22): the probability of a rare outcome that only wide scouts reach, relative to the one measured."""
    scaled = square / safe(square.max())
    rare = scaled > rows.total(weights * scaled**2).sum() / safe(rows.total(weights * scaled).sum()) / 4
    scouts, hits = 2 * SCOUT_SHARE * rows.size(square.dtype), rows.total((rare & beyond).astype(square.dtype)).sum()
    probability = ndtr(WIDE * ndtri(jnp.minimum((hits + hits**0.5) / scouts, 0.5)))
    return jnp.where(probability * scouts < ENOUGH_HITS, probability / safe(rows.mean(weights * rare).mean()), 0)


def _shared(parts: Array, blend: Array) -> tuple[Array, Array]:
    """The numerator and the denominator `(sets, ...)` of formula (21)."""
    inner, own, joint = parts
    return inner[:-1] - inner[-1:], own[:-1] + blend[:, None] * (joint - own)[:-1] - inner[-1:]


def _blend(by_row: Array, rows: Rows) -> Array:
    """How far each denominator leans to the pair's weight. All the way, an unused input gets a total of exactly 0."""
    control, count = (by_row[2] - by_row[1])[:-1], rows.size(by_row.dtype)
    mean, control = rows.mean(control), rows.centred(control)
    # Weights with a tail that the rows have not seen give the control a mean, and it is then left out.
    variance = rows.mean(control**2)
    variance += jnp.maximum(count * mean**2 - 9 * variance, 0) * count**0.5
    plain = _shared(by_row, jnp.zeros_like(mean))
    (top, bottom), (with_top, with_bottom) = map(rows.mean, plain), (rows.mean(each * control) for each in plain)
    blend = jnp.zeros_like(mean)
    for _ in range(3):
        value = jnp.maximum(top / safe(bottom + blend * mean), 0.1)
        blend = jnp.clip((with_top / value - with_bottom) / (variance + 1e-9), 0, 1)
    return blend


def _indices(statistics: Statistics, features: Features, pairs: Pairs, rows: Rows) -> dict[str, Term]:
    blend = _blend(statistics.by_row, rows)
    top, bottom = _shared(statistics.by_row, blend)
    variance = safe(rows.mean(bottom))[:, None]
    value = rows.mean(top)[:, None] / variance
    at_top, at_bottom = _shared(statistics.by_node, blend)
    shared = _term(
        value[:, 0], (top - value * bottom) / variance, (at_top - value * at_bottom) / variance, features, rows
    )

    unseen, too_low = _unseen(*jax.lax.stop_gradient((statistics.by_row[:, :-1], shared.value)), rows)

    terms = {}
    for kind, (coefficients, constant) in pairs.sums.items():
        matrix = jnp.asarray(coefficients, value.dtype)
        term = shared.map_parts(lambda part, matrix=matrix: einsum("is,sn->in", matrix, part))
        term = Term(
            einsum("is,s->i", matrix, shared.value) + constant,
            term.rows,
            term.nodes,
            drawn=term.drawn,
            overlap=term.overlap,
        )
        sides = (norm(einsum("is,s->i", jnp.maximum(side * matrix, 0) ** 2, too_low**2)) for side in (-1, 1))
        term = term.replace(remainder=Remainder(*sides))
        term = _summing_to_one(term) if kind == "shapley" else term
        own_nodes = jnp.minimum(features.nodes.own_share / statistics.unit, jnp.abs(term.value))
        floor = norm(einsum("is,s->i", matrix**2, unseen**2))
        terms[kind] = with_floors(term, unseen_rows=floor, own_nodes=own_nodes, rounding=rounding(value))
    return terms


def _unseen(by_row: Array, value: Array, rows: Rows) -> tuple[Array, Array]:
    """For each set's index, a floor and how far it may be too low, because of pairs that the rows lack.

    Where hardly a pair has the rare outcome twice, or only once, or where the proposal is wasteful, the next may weigh
    as much as a single run. Where pairs are many but a few carry them, the index is allowed the error of a count of
    single runs. Pairs that were not seen can only raise it.
    """
    inner, own, joint = by_row
    one_run, count = 1 / safe(carriers(own)), rows.size(own.dtype)
    hits = jnp.minimum((jnp.abs(inner) / safe(joint)).sum(-1), (joint > inner).sum(-1).astype(own.dtype))
    lacking, uneven = jnp.clip(1 - hits / LEAST_CARRIERS, 0, 1), jnp.clip(1 - carriers(inner) / AMPLE_DOF, 0, 1)
    lacking = jnp.where(one_run * count > 2 * HEAVY, jnp.maximum(lacking, uneven), lacking)
    return 2 * one_run * lacking, norm(jnp.abs(value) * one_run) * uneven


def _term(value: Array, by_row: Array, by_node: Array, features: Features, rows: Rows) -> Term:
    """A term `(k,)` from its influence at each row, and at each node of a Q that may be estimated."""
    nodes, parts = features.nodes, {}
    if nodes.attribution is not None:
        parts = jax.vmap(nodes.attribution)(sums.less_mean(by_node, nodes.weights))
    if "rows" in parts:
        by_row += features.rows.scaled(parts.pop("rows"))
    return Term(value, rows.centred(by_row), **parts)


def _summing_to_one(term: Term) -> Term:
    total = safe(term.value.sum())
    value = term.value / total
    return term.map_parts(lambda part: (part - value[:, None] * part.sum(0, keepdims=True)) / total).replace(
        value=value
    )


def _variance(statistics: Statistics, features: Features, rows: Rows) -> Term:
    by_row, by_node = (each[1, -1:] - each[0, -1:] for each in (statistics.by_row, statistics.by_node))
    term = _term(rows.mean(by_row), by_row, by_node, features, rows)
    return with_floors(term, rounding=rounding(by_row), dropped=dropped_share(rows, by_row.dtype))


def _judged(term: Term, statistics: Statistics, failed: Array, rows: Rows) -> Term:
    """The term with its sampling error and its status."""
    square = jax.lax.stop_gradient(statistics.by_row[1, -1])
    term = flag_undefined(with_errors(term, square, rows), square.max() <= 0, failed, Scheme.least_rows)
    return term.flag(statistics.missed > NEGLIGIBLE, Status.MISSED_REGION)
