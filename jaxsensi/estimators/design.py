"""The estimator of a sampling design: formulas (7) and (8) of docs/formulas.md."""

from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import controls, samples
from jaxsensi.estimators.contrasts import Family, Scheme
from jaxsensi.estimators.few_rows import allow_for_few_rows, flag_out_of_range
from jaxsensi.estimators.margins import by_block, margins, summed_parts
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import one_count, set_status
from jaxsensi.inference.term import Term, condensed
from jaxsensi.kernels import loops, sums
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.spaces.index import Index, Invariance
from jaxsensi.spaces.space import Space


def estimate_design(index: Index, y: Array, scheme: Scheme, options: Options) -> dict[str, Term]:
    """The indices of each kind, such as "first" and "total", from runs `(runs, n, ...)` in the order of `scheme`."""
    chex.assert_shape(y, (scheme.runs, scheme.n, ...))
    keep = samples.kept_rows(index, y, options)

    def one_output(y: Array) -> dict[str, Term]:
        return _all_indices(*samples.embed(index, y, keep), scheme, options)

    # The Sobol' index of one column is a few short passes over its runs, which gain from being made together.
    size = 6 * scheme.runs * scheme.n if index.invariance is Invariance.COMMON_SCALE and index.q is None else None
    return one_count(samples.each_output(one_output, y, options, 1, size))


def _all_indices(space: Space, failed: Array, scheme: Scheme, options: Options) -> dict[str, Term]:
    keep, blocks, variance = space.keep, scheme.blocks, space.spread.value
    # The slopes come from the rows in `head`. A user who asks for the influence function gets all rows.
    head = slice(controls.HEAD if blocks else None)
    shown = slice(None) if options.influence else head
    n = sums.count(scheme.n, keep)
    fitted = sums.count(len(range(scheme.n)[head]), None if keep is None else keep[head]).astype(variance.dtype)

    kurtosis = space.kurtosis()
    between = [space.between(pairs) for pairs in scheme.pairs]
    parts = [each.rows for each in between], space.spread.rows, space.moment(1).rows
    counts = by_block(jnp.ones(scheme.n, variance.dtype), keep, blocks)
    of_blocks = margins(scheme, summed_parts(space, scheme, parts, blocks), counts * variance)
    of_rows = margins(scheme, jax.tree.map(lambda rows: rows[..., shown], parts), variance)

    def one_member(family: Family, member: Any) -> Term:
        # Formula (7): the numerators, V and the controls, each less its mean.
        rows, block_sums = family.statistics(of_rows, member), family.statistics(of_blocks, member)
        means = block_sums.sum(-1) / safe(counts.sum())
        rows, block_sums = rows - means[:, None], block_sums - means[:, None] * counts

        # An estimated Q moves the numerators and V. Where its nodes are rows, that is part of those rows' influence.
        at_nodes = [each.nodes for each in between], space.spread.nodes
        effects = controls.node_effects(family, member, space.nodes.weights, *at_nodes, scheme.runs)
        from_nodes = controls.node_parts(space.nodes, effects)
        if "rows" in from_nodes:
            own = from_nodes.pop("rows")
            rows = rows.at[: len(own)].add(own[:, shown])
            block_sums = block_sums.at[: len(own)].add(by_block(own, keep, blocks))
        rows = sums.masked(rows, None if keep is None else keep[shown])

        # Formula (8): regress on the controls, and divide the numerators by V.
        scatter = gram(rows[:, head]) * (n.astype(means.dtype) / safe(fitted))
        summary = controls.Summary(n.astype(means.dtype), means, scatter, block_sums if blocks else None, from_nodes)
        term = controls.projected_terms(summary, family, blocks, rows if options.influence else None).replace(n=n)
        term = term.replace(floor=term.floor + controls.own_node_bias(term, space.nodes.own_share, variance))
        term = set_status(term, variance <= 0, failed, scheme.least_rows)
        term = flag_out_of_range(allow_for_few_rows(term, kurtosis, n, controls.fitted_slopes(summary, family, blocks)))
        return term if options.influence else condensed(term)

    results: dict[str, Term] = {}
    size = 8 * max(of_rows.others.size, space.spread.nodes.size)  # a member has about 8 statistics
    for family in scheme.families:
        one = jax.checkpoint(partial(one_member, family), prevent_cse=False)
        results |= family.by_kind(loops.each(one, family.members, size=size))
    return results
