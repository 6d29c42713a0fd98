"""The weights of a design that was drawn from a proposal: formula (20) of docs/formulas.md.

A row is drawn by the proposal or by a scout. A weight is the true density of the inputs that a statistic reads, over
their density under that mixture. The proposal may itself be a mixture, from which A and B each pick a component.
A pair may then be far likelier in one order than in the other, so its density is the mean of the two.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp

from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.weighted import SCOUT_SHARE, WIDE
from jaxsensi.kernels import loops
from jaxsensi.kernels.backend import einsum

SCALES = (1.0, WIDE)  # of the scouts' normal scores


class Density(NamedTuple):
    """Some laws at the points of a design: at A and B, or for dependent inputs at all runs. Laws lie along axis 0."""

    ratios: Array  # (laws, runs, d, n) the logarithm of each input's density, over its true one
    scores: Array  # (laws, runs, d, n) each input's normal score under that law
    correlations: Any  # (laws, d, d), or None for independent inputs


def of_normal_scores(z: Array, means: Array, scales: Array, correlation: Any) -> Density:
    """Laws under which the true scores `z` `(runs, d, n)` have other `means` `(laws, d)` and `scales` `(laws,)`."""
    scales = scales[:, None, None, None]
    own = (z[None] - means[:, None, :, None]) / scales
    same = None if correlation is None else jnp.broadcast_to(correlation, (len(means), *correlation.shape))
    return Density((z[None] - own) * (z[None] + own) / 2 - jnp.log(scales), own, same)


@jax.jit(static_argnums=0)
def log_weights(
    layout: Layout, z: Array, correlation: Any, positions: Any, proposal: Density, shares: Array, truth: Density | None
) -> tuple[Array, Array]:
    """`Design.log_weights`, and whether the proposal is thinner than the scouts at A and at B `(n, 2)`.

    Args:
        z, correlation: the true scores `(runs, d, n)` of the points, and their correlation.
        proposal, shares: its components, and how likely each is `(2, components)` for A and for B.
        truth: the true law, as a function of its parameters. The weights take all their derivative from it.
    """
    scouts = of_normal_scores(z, jnp.zeros((len(SCALES), z.shape[1])), jnp.array(SCALES), correlation)
    laws = jax.tree.map(lambda *parts: jnp.concatenate(parts), proposal, scouts)

    def read(laws: Density) -> tuple[Array, Array]:
        return _read_dependent(layout, laws, positions) if layout.dependent else _read(layout, laws, positions)

    # The first scout is the true law itself, whose copula the others are taken relative to.
    count, log_shares = shares.shape[1], jnp.log(shares).reshape(2, -1, 1, 1, 1, 1)
    one, other = (part - part[count : count + 1] for part in read(laws))
    each_way = logsumexp(one[:count] + log_shares[0], 0) + logsumexp(other[:count] + log_shares[1], 0)
    proposed = logsumexp(each_way, 0, keepdims=True) + np.log((1 - len(SCALES) * SCOUT_SHARE) / 2)
    both = (one + other)[:, 0]
    weights = -logsumexp(jnp.concatenate([proposed, both[count:] + np.log(SCOUT_SHARE)]), 0)
    if truth is not None:
        density = jnp.add(*read(truth))[0, 0]
        weights += density - jax.lax.stop_gradient(density)
    at_the_ends = logsumexp(both[:count, np.array([0, -1]), 0] + jnp.log(shares[0])[:, None, None], 0)
    return weights.transpose(2, 0, 1), (at_the_ends < np.log(SCOUT_SHARE)).T


def _from_b(layout: Layout, positions: Any) -> Any:
    """`Layout.from_b`, with a last axis for the rows, which has length 1 unless each has its own order."""
    if positions is None:
        return layout.from_b[..., None]
    return positions.T[None, layout.members.argmax(0)] < np.arange(layout.runs, dtype=np.int32)[:, None, None]


def _read(layout: Layout, laws: Density, positions: Any) -> tuple[Array, Array]:
    """The log ratios `(laws, 2, runs, partners, n)` of what each run and a partner read of A, and of B.

    The second of the 2 is for the same points, had the run been drawn in the place of A or B, and that one from it.
    """
    from_b = _from_b(layout, positions)
    mirrored = range(1 + len(layout.groups), layout.runs - 1) if layout.second_order else ()
    partners = from_b[np.array([[run, 0, layout.runs - 1, *mirrored] for run in range(layout.runs)])]

    def total(reads: Any, ratios: Array) -> Array:
        if positions is None:
            return einsum("rpd,kdn->krpn", reads[..., 0].astype(ratios.dtype), ratios)
        return einsum("rpdn,kdn->krpn", reads.astype(ratios.dtype), ratios)

    a, b, own = laws.ratios[:, 0], laws.ratios[:, 1], from_b[:, None]
    one, other = total(~(own & partners), a), total(own | partners, b)
    whole = one[:, :, :1] + other[:, :, :1]
    one_back = one.at[:, :, 1:3].set(jnp.concatenate([whole, total(~own, b)], 2))
    other_back = other.at[:, :, 1:3].set(jnp.concatenate([total(own, a), whole], 2))
    return jnp.stack([one, one_back], 1), jnp.stack([other, other_back], 1)


def _read_dependent(layout: Layout, laws: Density, positions: Any) -> tuple[Array, Array]:
    """The same. A run reads what it keeps from one of the two, and the rest, given that, from the other."""
    kept, origin = ~_from_b(layout, positions), np.zeros(layout.runs, int)
    if not layout.shapley:
        around_b = slice(1 + len(layout.groups), -1)
        kept[around_b], origin[around_b] = layout.members[..., None], -1

    def marginal(inputs: Array, ratios: Array, scores: Array) -> Array:
        copula = _log_copula if inputs.shape[1] == 1 else _log_copula_by_row
        return jnp.where(inputs[None], ratios, 0).sum(1) + jax.vmap(copula, (None, 0, 0))(
            inputs, scores, laws.correlations
        )

    runs = laws.ratios.swapaxes(0, 1), laws.scores.swapaxes(0, 1)
    whole = loops.each(marginal, jnp.ones((*kept.shape[:2], 1), bool), *runs).swapaxes(0, 1)
    of_kept = loops.each(marginal, jnp.asarray(kept), *runs).swapaxes(0, 1)

    def by_partner(alone: Array, forth: Array, back: Array) -> Array:
        return jnp.stack([jnp.stack([alone, pair, pair], 2) for pair in (forth, back)], 1)

    own = by_partner(of_kept, whole[:, origin], whole)
    fresh = by_partner(whole - of_kept, whole - of_kept, whole[:, origin] - of_kept)
    is_a = (origin == 0)[None, None, :, None, None]
    return jnp.where(is_a, own, fresh), jnp.where(is_a, fresh, own)


def _log_copula(inputs: Array, scores: Array, correlation: Array) -> Array:
    """The log density `(n,)` of the Gaussian copula of some `inputs` `(d, 1)`, at the `scores` `(d, n)`."""
    factor = jnp.linalg.cholesky(jnp.where(inputs & inputs.T, correlation, jnp.eye(len(inputs), dtype=scores.dtype)))
    scores = jnp.where(inputs, scores, 0)
    white = jax.scipy.linalg.solve_triangular(factor, scores, lower=True)
    return ((scores - white) * (scores + white)).sum(0) / 2 - jnp.log(jnp.diag(factor)).sum()


def _log_copula_by_row(inputs: Array, scores: Array, correlation: Array) -> Array:
    rows = inputs.T[..., None], scores.T[..., None]
    return loops.each(lambda kept, own: _log_copula(kept, own, correlation)[0], *rows, size=correlation.size)
