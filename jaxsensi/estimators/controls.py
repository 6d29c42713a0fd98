"""Regression on controls, formula (8) of docs/formulas.md: the statistics of a design whose mean is known to be 0."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.contrasts import Family, Margins
from jaxsensi.inference.blocks import Blocks
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.sketch import stand_in
from jaxsensi.inference.term import Term, over_units, rounding, with_floors
from jaxsensi.kernels import sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.solving import solve_positive
from jaxsensi.spaces.nodes import Nodes

HEAD = 8192  # rows of a quasi-random design that fit the slopes; its standard error comes from blocks of all rows


class Summary(NamedTuple):
    """All that the estimator needs of k statistics: `ratios` numerators, their denominator, then the controls."""

    n: Array  # () float
    means: Array  # (k,)
    scatter: Array  # (k, k) the sum of products of their influence functions over n rows, perhaps judged from `HEAD`
    blocks: Array | None  # (k, blocks) the sums of those over each block, for a quasi-random design
    parts: dict[str, Array]  # (ratios + 1, m) what an estimated Q adds outside the rows
    buckets: Array | None = None  # (k, BUCKETS) the sketch of their influence functions, for independent rows


def unseen_variance(summary: Summary, family: Family) -> Array:
    """What to add `(k,)` to the controls' scatter, where the rows understate it.

    If an event is so rare that no row has it in both of two independent runs, their inner product is a multiple of
    their variance V in the sample, and the fit would halve V. In truth the two are uncorrelated, and the product of
    scalars has variance V². So a product is given at least V² times their squared correlation.
    """
    weights = family.independent_pairs(len(summary.means))
    control, both = weights[0], weights[1:]
    (own, shared), (_, other) = einsum("ipk,kl,jpl->ijp", both, summary.scatter, both)
    correlation = jnp.where(own > 0, jnp.minimum(shared / safe(own) * (shared / safe(other)), 1), 1)
    least = correlation * summary.n * summary.means[len(family.kinds)] ** 2
    return einsum("p,pk->k", jnp.maximum(least - own, 0), control)


def project(summary: Summary, family: Family, unit: Array) -> tuple[Array, Array]:
    """The indices and then V / `unit`, and the weights `(ratios + 1, k)` of the statistics in their influence."""
    (n, means, scatter, blocks, *_), ratios = summary, len(family.kinds)
    split, variances, tiny = ratios + 1, jnp.diag(scatter), jnp.finfo(means.dtype).tiny ** 0.5
    # A control can be identically 0, or repeat another. The ridge leaves it out without dividing by 0.
    ridge = 1e-5 * variances + jnp.maximum(1e-13 * variances.sum(), tiny)
    if blocks is not None:
        # Quasi-random points integrate some statistics far better than others. Lean less on the others.
        errors = (blocks**2).sum(-1)
        gain = (errors / (variances + ridge))[:ratios].mean()
        ridge += 0.1 * errors / (gain + 1e-6)
    controls = (scatter + jnp.diag(ridge + unseen_variance(summary, family)))[split:, split:]
    slopes = solve_positive(controls, scatter[split:, :split])
    residual = jnp.concatenate([jnp.eye(split, dtype=means.dtype), -slopes.T], axis=1)
    adjusted = einsum("ik,k->i", residual, means)
    # With a handful of rows or a rare event, the fit can be wild. The plain ratio is then the safer one.
    sound = jnp.abs(adjusted[-1] - means[ratios]) < 0.75 * means[ratios]
    residual = jnp.where(sound, residual, jnp.eye(split, len(means), dtype=means.dtype))
    adjusted = jnp.where(sound, adjusted, means[:split])
    values = adjusted[:-1] / safe(adjusted[-1])
    # Fitting the slopes costs variance, and makes the residuals look smaller than they are.
    inflation = (n - 1) / safe(n - len(controls) - 1)
    weights = (residual[:-1] - values[:, None] * residual[-1]) * inflation / safe(adjusted[-1])
    return jnp.append(values, adjusted[-1] / unit), jnp.concatenate([weights, residual[-1:] * inflation / unit])


def projected_terms(
    summary: Summary, family: Family, blocks: Blocks | None = None, rows: Array | None = None, unit: Any = 1.0
) -> Term:
    """The `Term` of the indices, and last of V / `unit`. Without the statistics' `rows`, it has stand-ins for them."""
    (values, weights), ratios = project(summary, family, unit), len(family.kinds)
    if rows is None and summary.blocks is None:
        variance = einsum("ik,kl,il->i", weights, summary.scatter, weights)
        resolution = jnp.finfo(values.dtype).eps * einsum("ik,k->i", weights**2, jnp.diag(summary.scatter))
        error = norm(jnp.maximum(variance, resolution))
        combined = (
            error[:, None]
            if summary.buckets is None
            else stand_in(einsum("ik,kb->ib", weights, summary.buckets), error)
        )
    else:
        combined = einsum("ik,kn->in", weights, summary.blocks if rows is None else rows)
    parts = {name: einsum("ik,km->im", weights[:, : ratios + 1], part) for name, part in summary.parts.items()}
    term = with_floors(Term(values, combined, n=summary.n, **parts), rounding=rounding(values))
    return over_units(term, Rows(combined.shape[1], blocks=blocks))


def fitted_slopes(summary: Summary, family: Family, blocks: Blocks | None) -> int:
    """How many slopes the interval must allow for. Blocks show the error of the fit by themselves."""
    return 0 if blocks else len(summary.means) - len(family.kinds) - 1


def own_node_bias(term: Term, share: Any, variance: Array) -> Array:
    """How far an index can be off because the nodes come from the rows."""
    return jnp.minimum(share / safe(variance), jnp.abs(term.value))


def node_effects(family: Family, member: Any, weights: Array, between: list[Array], spread: Array, runs: int) -> Array:
    """Each node's centred effect `(ratios + 1, m)` on the numerators and the denominator. Controls are 0 at any Q."""
    same = jnp.broadcast_to(spread, (runs, len(spread)))
    numerators, _, denominator = family.contrasts(Margins(between, same, same, spread, spread), member)
    effects = jnp.stack([*numerators, spread if denominator is None else denominator])
    return sums.less_mean(effects, weights)


def node_parts(nodes: Nodes, effects: Array) -> dict[str, Array]:
    return {} if nodes.attribution is None else jax.vmap(nodes.attribution)(effects)
