"""Shapley effects from a table. Each is a weighted sum of the indices of subsets, and so is its influence function."""

import dataclasses

import chex
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.few_rows import flag_out_of_range
from jaxsensi.estimators.given_data import estimate_table
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.subsets import Subsets
from jaxsensi.estimators.terms import one_count
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Influence, Term, condensed
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import norm
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index

TOLERATED = 0.15  # the weight that subsets with a bound may have in an effect that gets no status


def estimate_table_shapley(
    index: Index, y: Array, columns: Columns, plan: Plan, subsets: Subsets, options: Options
) -> Term:
    """The effects `(groups, ...)`. The groups of `plan` are the `subsets`."""
    chex.assert_shape(subsets.weights, (None, len(plan.groups)))
    by_rows = dataclasses.replace(options, per_output=False, influence=True)

    def one_output(y: Array) -> Term:
        terms = estimate_table(index, y, columns, plan, by_rows)
        assert isinstance(terms, Influence)
        effects = _combine(terms.index, subsets)
        return effects if options.influence else condensed(effects)

    keep = samples.kept_rows(index, y, options)
    if keep is not None and options.per_output and jnp.issubdtype(y.dtype, jnp.floating):
        y = jnp.where(keep.reshape(1, -1, *[1] * (y.ndim - 2)), y, jnp.nan)  # so that all outputs drop the same rows
    return one_count(samples.each_output(one_output, y, options, 1))


def _combine(terms: Term, subsets: Subsets) -> Term:
    weights, deviations = (jnp.asarray(each, terms.value.dtype) for each in subsets[1:])
    effects = terms.map_parts(lambda part: einsum("gs,sn->gn", weights, part))
    if deviations.shape[1]:
        # `drawn` holds the errors of the library's own random choices, each times their number.
        errors = [einsum("gds,s->gd", deviations, terms.value)]
        errors += [] if effects.drawn is None else [effects.drawn / effects.drawn.shape[-1]]
        effects = effects.replace(drawn=jnp.concatenate(errors, axis=1) * sum(each.shape[1] for each in errors))

    # Subsets enter with both signs, so a bound on them is a bias of unknown sign.
    is_bound = (terms.status >= Status.LOWER_BOUND) & (terms.status <= Status.BIASED)
    other = jnp.where(is_bound | (terms.status == Status.OUT_OF_RANGE) | (terms.status == 0), len(Status), terms.status)
    effects = effects.replace(
        value=einsum("gs,s->g", weights, terms.value),
        floor=norm(einsum("gs,s->g", weights**2, terms.floor**2)),
        status=jnp.full(len(weights), other.min() % len(Status)),
        inverse_dof=jnp.full(len(weights), terms.inverse_dof.max()),
    )
    biased = einsum("gs,s->g", jnp.abs(weights), is_bound.astype(weights.dtype)) > TOLERATED
    return flag_out_of_range(effects.flag(biased, Status.BIASED))
