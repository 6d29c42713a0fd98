"""The one-step estimator from plain runs: formulas (16) and (17) of docs/formulas.md.

A surrogate g has its own indices, from a large design. The runs correct them, to first order in what g misses. The rest
is at most ρ / V, where ρ is twice the mean distance from an output to its prediction.
"""

from functools import partial
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.few_rows import allow_for_few_rows, flag_out_of_range, typical_extreme
from jaxsensi.estimators.kept_sets import ALL, NONE
from jaxsensi.estimators.large_design import SCRAMBLES, own_error, usable_or_zero
from jaxsensi.estimators.moments import KINDS, in_unit, mean_of, moments
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import as_term, flag_space, flag_undefined, one_count
from jaxsensi.inference.estimate import Remainder, SurrogateEffect
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, rounding, with_floors
from jaxsensi.kernels import loops, screening, sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.learners.base import EXACT_FIT
from jaxsensi.spaces.index import Given, Index, Invariance, Sample, needs_moments

LEAST_RUNS = 16
POOR = 0.2  # the remainder from which a value says too little without its interval
EXTRAPOLATION = 10  # beyond the outputs that it was tested on, a surrogate may be this many times as wrong


class Corrections(NamedTuple):
    """What the runs add to the surrogate's own quantities. All are in units of V."""

    numerators: dict[str, Term]  # (indices,) for each kind
    variance: Term  # (1,)
    missed: Term  # (1,) ρ
    moments: Any  # those of the outputs, whose `variance` is again the correction, with V as its unit
    predicted: Any = None  # the `Term` of the mean of their predictions


class Untested(NamedTuple):
    """What held-out runs cannot show of a surrogate's error."""

    between: Array  # () or one for each output: the share of the variance that it may miss between the runs
    beyond: Array  # () twice the furthest that an input's law goes beyond the runs, in units of their range


def corrections(index: Index, runs: Array, weights: dict[str, Array], options: Options) -> Corrections:
    """`runs` `(2 + sets · redraws, n, ...)` has the outputs, g at their rows, and g at each set's redraws around those.

    `weights` are those of `KeptSets`.
    """
    rows = samples.usable_rows(index, runs[:1], Rows(runs.shape[1]), options)
    found = one_count(samples.each_output(partial(_of_one_output, index, rows, weights), runs, options, 1))
    given = runs if index.given.y is None else index.given.y
    mean, predicted = (mean_of(index.replace(given=Given()), given[k : k + 1], rows, options) for k in (0, 1))
    both = moments(mean, found.moments, index.given.factor)
    # V̂ is too large by ‖E r‖². Where D is a squared difference, the means show that. Elsewhere it is at most ρ.
    variance, rho = both["variance"], jnp.maximum(found.missed.value[0], 0)
    if index.degree == 2:
        shift = (mean.value * mean.unit - predicted.value * predicted.unit) ** 2
        variance = variance.replace(
            value=variance.value - (shift if options.per_output else shift.sum()) / variance.unit
        )
    else:
        variance = variance.replace(remainder=Remainder(rho, 0 * rho))
    return found._replace(moments=both | {"variance": variance}, predicted=predicted)


def _of_one_output(index: Index, rows: Rows, weights: dict[str, Array], runs: Array) -> Corrections:
    sets = next(iter(weights.values())).shape[1]
    runs, failed, unit = _screened(index, runs, rows)
    y, redrawn = runs[0], runs[2:].reshape(sets, -1, *runs.shape[1:])
    space = index.embed(Sample(y[None], rows))
    variance = as_term(space, space.variance())

    # Formula (16): the same mean with the outputs, and with their predictions in their place.
    both = _unexplained(index, jnp.stack([y, redrawn[ALL, 0]]), redrawn, rows, space.unit)
    value, own = jax.tree.map(lambda each: each[0] - each[1], (both.value, (both.rows, both.nodes)))
    scale = safe(variance.value)

    def over_variance(combination: Array) -> Term:
        ratio = einsum("is,s->i", combination, value) / scale

        def influence(of_sets: Array, of_variance: Array) -> Array:
            return (einsum("is,sn->in", combination, of_sets) - ratio[:, None] * of_variance[None]) / scale

        parts = jax.tree.map(influence, own, (variance.rows, variance.nodes))
        term = flag_undefined(Term(ratio, *parts, n=rows.count), variance.value <= 0, failed, LEAST_RUNS)
        return allow_for_few_rows(flag_space(term, space), space.kurtosis(), term.n)

    place = jnp.eye(sets, dtype=value.dtype)
    closed = place[NONE, None] - place  # a set's closed index has the numerator V − U
    numerators = {
        kind: over_variance(einsum("is,st->it", w.astype(value.dtype), closed)) for kind, w in weights.items()
    }
    of_variance, unit = over_variance(place[NONE, None]), (scale * space.unit * unit)[None]
    return Corrections(numerators, of_variance, over_variance(place[ALL, None]), of_variance.replace(unit=unit))


def _screened(index: Index, runs: Array, rows: Rows) -> tuple[Array, Array, Any]:
    """Runs that are safe to compute with, whether one that counts has failed, and by what their D was divided."""
    if rows.mask is not None:
        runs = screening.patch(runs, jnp.broadcast_to(~rows.mask, runs.shape[:2]))
    failed = screening.failed(runs, needs_moments(index)).any()
    runs = jnp.where(failed, 1, runs.at[:1].set(screening.screen(runs[:1], needs_moments(index)).y))
    if index.invariance is Invariance.COMMON_SCALE and index.q is None:  # or the square of the unit could overflow
        exponent = jnp.frexp(jax.lax.stop_gradient(jnp.abs(runs[0]).max()))[1]
        return jnp.ldexp(runs, -exponent), failed, jnp.ldexp(jnp.ones((), runs.dtype), exponent * index.degree)
    return runs, failed, 1.0


def _unexplained(index: Index, outputs: Array, redrawn: Array, rows: Rows, unit: Any) -> Term:
    """For each of `outputs` `(2, n, ...)` as Y and each set, the mean of 2 D(Y, g(X')) − D(g(X), g(X')).

    Where Q is the law of Y, a row's own node would part its output from its prediction, however close they are. So the
    rows are cut in two halves, and each takes its nodes from the other.
    """
    (sets, redraws, n), half = redrawn.shape[:3], -(-rows.n // 2)
    order = rows.shuffled()
    members = jnp.append(order, order[: n % 2]).reshape(half, 2).T
    counts = rows.count > jnp.arange(2 * half, dtype=jnp.int32).reshape(half, 2).T
    others = 4 + np.arange(sets * redraws)
    pairs = np.array([(run, other) for run in (2, 3) for other in others])

    def one_half(which: Array, side: Array) -> tuple[Array, dict[str, Array]]:
        own, y = members[side], outputs[which]
        first = jnp.stack([y[members[1 - side]], y[members[1 - side]], y[own], outputs[1, own]])
        runs = jnp.concatenate([first, jax.lax.collapse(redrawn, 0, 2)[:, own]])
        space = index.embed(Sample(runs, Rows(half, None if rows.mask is None and n % 2 == 0 else counts[1])))

        def combined(distances: Array) -> Array:
            from_y, from_g = distances.reshape(2, sets, redraws, distances.shape[-1]).mean(2)
            return (2 * from_y - from_g) * (space.unit / unit)

        between, attribution = space.between(pairs), space.nodes.attribution
        at_nodes = sums.less_mean(combined(between.nodes), space.nodes.weights)
        return combined(between.shares), {} if attribution is None else jax.vmap(attribution)(at_nodes)

    shares, parts = loops.each(one_half, *jnp.indices((2, 2), jnp.int32).reshape(2, 4))

    def by_row(halves: Array) -> Array:
        return jnp.moveaxis(halves, 1, -1).reshape(2, sets, -1)[..., jnp.argsort(order)]

    shares, parts = jax.tree.map(lambda each: each.reshape(2, 2, *each.shape[1:]), (shares, parts))
    as_nodes = by_row(parts["rows"][:, ::-1]) if "rows" in parts else 0
    nodes = parts["nodes"].mean(1) if "nodes" in parts else None
    return Term(rows.mean(by_row(shares)), rows.centred(by_row(shares) + as_nodes), nodes)


@partial(jax.jit, static_argnums=5)
def estimate_plain_runs(
    found: Corrections,
    large: dict[str, tuple[Term, Term]],
    untested: Untested,
    r2: Array,
    precise: Any,
    influence: bool,
) -> tuple[dict[str, Any], Array]:
    """The indices of each kind, and the factor by which the large design's error is too large not to matter.

    `large` has the surrogate's indices, as they are and with its outputs cut to the range that the runs have tested.
    """
    corrected = {kind: _corrected_moment(kind, *large[kind], found, untested) for kind in found.moments}
    large = {kind: each for kind, each in large.items() if kind not in KINDS}
    terms = {
        kind: _corrected(*large[kind], found.numerators[kind], found, untested, kind == "shapley") for kind in large
    }
    of_large = jnp.stack([jnp.nanmax(norm((own_error(each[0]) ** 2).sum(-1)), 0) for each in large.values()]).max(0)
    widest = jnp.stack([jnp.nanmax(each.stderr + sum(each.remainder) / 4, 0) for each in terms.values()]).max(0)
    excess = jnp.nanmax(of_large / jnp.maximum(widest / 2, precise))
    if not influence:
        terms = {kind: each.estimate().replace(surrogate=SurrogateEffect(r2, None)) for kind, each in terms.items()}
    return terms | corrected, excess


def _corrected_moment(kind: str, own: Term, within_range: Term, found: Corrections, untested: Untested) -> Any:
    """The surrogate's own mean or V, with what the runs add."""
    runs = found.moments[kind]
    own, within_range = usable_or_zero(*(in_unit(each, runs.unit) for each in (own, within_range)))
    correction = runs
    if kind == "mean":  # that of the residuals
        predicted = in_unit(found.predicted, runs.unit)
        correction = runs.replace(value=runs.value - predicted.value, rows=runs.rows - predicted.rows)
    term = _with_large_design(correction.replace(value=own.value + correction.value), own)
    doubt = _doubt(found, untested)[0]
    term = _with_doubts(term, own, within_range, runs, doubt)
    return with_floors(term, rounding=4 * rounding(own.value) * jnp.abs(own.value)).estimate().replace(sketch=None)


def _corrected(
    own: Term, within_range: Term, numerator: Term, found: Corrections, untested: Untested, shares: bool
) -> Any:
    """S(g) + (the correction of its numerator − S(g) · that of V) / V, with its remainder."""
    chex.assert_equal_shape([own.value, numerator.value])
    own, within_range = usable_or_zero(own, within_range)
    s, variance = own.value, found.variance
    value = s + numerator.value - s * variance.value
    rows = numerator.rows - s[..., None] * variance.rows
    nodes = jax.tree.map(lambda a, b: a - s[..., None] * b, numerator.nodes, variance.nodes)
    term = _with_large_design(numerator.replace(value=value, rows=rows, nodes=nodes), own)

    # Formula (17): the truth is between that value and ρ / V more.
    rho, bound = _missed(found, untested)
    # Within that range, the best guess is the surrogate's own numerator. `shares` divide ρ, so that they sum to 1.
    guess = rho * jnp.clip(s, 0, 1) if shares else jnp.clip(-numerator.value, 0, rho)
    term = term.replace(value=value + guess, remainder=Remainder(guess, bound - guess))

    term = _with_doubts(term, own, within_range, numerator, _doubt(found, untested))
    return flag_out_of_range(with_floors(term, rounding=4 * rounding(s))).flag(bound > POOR, Status.POOR_FIT)


def _with_large_design(term: Term, own: Term) -> Term:
    """Add the sampling error of the surrogate's `own` value to that of the runs."""
    of_large = [own_error(own), *([] if own.drawn is None else [own.drawn / own.drawn.shape[-1]])]
    drawn = jnp.concatenate(of_large, -1) * sum(each.shape[-1] for each in of_large)
    term = term.replace(nodes=jax.tree.map(jnp.add, own.nodes, term.nodes), drawn=drawn, floors={})
    share = (own_error(own) ** 2).sum(-1) / safe(term.stderr**2)  # of the variance, which 8 scrambles estimate
    return term.replace(inverse_dof=jnp.maximum(term.inverse_dof, jnp.nan_to_num(share) ** 2 / SCRAMBLES.number))


def _missed(found: Corrections, untested: Untested) -> tuple[Array, Array]:
    """ρ / V, and a bound on it that allows for its own error."""
    rho = jnp.maximum(found.missed.value, 0)
    return rho, jnp.maximum(rho + 2 * found.missed.replace(floors={}).stderr, untested.between[None])


def _doubt(found: Corrections, untested: Untested) -> Array:
    """How much it counts that no run has shown how wrong g is in the far tails.

    That is less the better g does elsewhere, unless it has to go far beyond the runs in some input. An exact fit is
    trusted there too.
    """
    rho, bound = _missed(found, untested)
    return jnp.minimum(jnp.maximum(EXTRAPOLATION * norm(bound), (rho > EXACT_FIT) * untested.beyond), 1)


def _with_doubts(term: Term, own: Term, within_range: Term, runs: Term, doubt: Array) -> Term:
    """Give a corrected value the floors of the `runs` and of the surrogate's `own`, as far as there is `doubt`."""
    term = with_floors(
        term,
        **{name: doubt * each for name, each in runs.floors.items()},
        # A few rows can carry all that g misses, and then the sample may lack one more like them.
        few_residuals=term.stderr + typical_extreme(term.rows[None], term.n),
        extrapolation=doubt * jnp.abs(own.value - within_range.value),
        large_design=own.floor,
    )
    return term.flag(own.status == Status.FEW_ROWS, Status.FEW_ROWS)
