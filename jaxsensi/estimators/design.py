"""The estimator of a sampling design: formulas (7) and (8) of docs/formulas.md."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import controls, samples
from jaxsensi.estimators.contrasts import Family, Margins, Scheme
from jaxsensi.estimators.few_rows import allow_for_few_rows, allow_in_variance, flag_out_of_range
from jaxsensi.estimators.moments import mean_of, moments
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import flag_space, flag_undefined, one_count
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.sketch import fold
from jaxsensi.inference.term import with_floors
from jaxsensi.kernels import loops
from jaxsensi.kernels.backend import few_products
from jaxsensi.kernels.derivatives import gram, safe
from jaxsensi.kernels.runs import ByRun
from jaxsensi.spaces.index import Index, Invariance
from jaxsensi.spaces.space import Space


def estimate_design(index: Index, y: Array, scheme: Scheme, options: Options) -> dict[str, Any]:
    """The indices of each kind, such as "first" and "total", and the moments, from runs `(runs, n, ...)`."""
    chex.assert_shape(y, (scheme.runs, scheme.n, ...))
    rows = samples.usable_rows(index, y, Rows(scheme.n, blocks=scheme.blocks), options)

    def one_output(y: Array) -> dict[str, Any]:
        return _all_indices(*samples.embed(index, y, rows), scheme, options)

    # The Sobol' index of one column is a few short passes over its runs, which gain from being made together.
    size = 6 * scheme.runs * scheme.n if index.invariance is Invariance.COMMON_SCALE and index.q is None else None
    results = one_count(samples.each_output(one_output, y, options, 1, size))
    return results | moments(mean_of(index, y, rows, options), results["variance"], index.given.factor)


def _all_indices(space: Space, failed: Array, scheme: Scheme, options: Options) -> dict[str, Any]:
    rows, variance, dtype = space.rows, space.spread.value, space.spread.value.dtype
    # The slopes come from the rows in `head`. A user who asks for the influence function gets all rows.
    head = slice(controls.HEAD if rows.blocks else None)
    shown = slice(None) if options.influence else head

    kurtosis = space.kurtosis()
    between = [space.between(pairs) for pairs in scheme.pairs]
    shares = [each.shares for each in between], space.spread.shares, space.moment(1).shares
    counts = rows.by_block(rows.weights(dtype))
    of_blocks = _margins(scheme, space.block_sums(scheme.pairs, shares), counts * variance)
    of_rows = _margins(scheme, jax.tree.map(lambda each: each[..., shown], shares), variance)
    sketched, unit = not (rows.blocks or options.influence), safe(jax.lax.stop_gradient(variance))
    if sketched:
        signs = fold(rows.weights(dtype))
        of_buckets = _margins(scheme, jax.tree.map(lambda each: fold(rows.masked(each)), shares), signs * variance)

    def one_member(family: Family, member: Any) -> Any:
        # Formula (7): the numerators, V and the controls, each less its mean.
        by_row, by_block = family.statistics(of_rows, member), family.statistics(of_blocks, member)
        means = by_block.sum(-1) / rows.size(dtype)
        by_row, by_block = by_row - means[:, None], by_block - means[:, None] * counts
        buckets = family.statistics(of_buckets, member) - means[:, None] * signs if sketched else None

        # An estimated Q moves the numerators and V. Where its nodes are rows, that is part of those rows' influence.
        at_nodes = [each.nodes for each in between], space.spread.nodes
        effects = controls.node_effects(family, member, space.nodes.weights, *at_nodes, scheme.runs)
        from_nodes = controls.node_parts(space.nodes, effects)
        if "rows" in from_nodes:
            own = from_nodes.pop("rows")
            by_row = by_row.at[: len(own)].add(own[:, shown])
            by_block = by_block.at[: len(own)].add(rows.by_block(own))
            buckets = None if buckets is None else buckets.at[: len(own)].add(fold(rows.masked(own)))
        by_row = rows.pick(shown).masked(by_row)

        # Formula (8): regress on the controls, and divide the numerators by V.
        if options.per_output and family.shared and space.nodes.attribution is None:
            scatter = _scatter_in_two(family, member, of_rows, of_blocks, rows, head)
        else:
            scatter = gram(by_row[:, head])
        scatter *= rows.size(dtype) / rows.pick(head).size(dtype)
        summary = controls.Summary(
            rows.size(dtype), means, scatter, by_block if rows.blocks else None, from_nodes, buckets
        )
        term = controls.projected_terms(summary, family, rows.blocks, by_row if options.influence else None, unit)
        term = with_floors(term, own_nodes=controls.own_node_bias(term, space.nodes.own_share, variance))
        term = flag_undefined(term.replace(n=rows.count), variance <= 0, failed, scheme.least_rows)
        term = allow_for_few_rows(term, kurtosis, term.n, controls.fitted_slopes(summary, family, rows.blocks))
        term = allow_in_variance(term, kurtosis, term.n)
        return options.returned(flag_out_of_range(flag_space(term, space)))

    results: dict[str, Any] = {}
    size = 8 * max(of_rows.others.size, space.spread.nodes.size)  # a member has about 8 statistics
    for family in scheme.families:
        one = jax.checkpoint(partial(one_member, family), prevent_cse=False)
        results = family.by_kind(loops.each(one, family.members, size=size)) | results
    return results | {"variance": results["variance"].replace(unit=(unit * space.unit)[None])}


def _scatter_in_two(
    family: Family, member: Any, of_rows: Margins, of_blocks: Margins, rows: Rows, head: slice
) -> Array:
    """A short cut to the `gram` of the centred statistics. Those that all members share are then handled only once."""

    def centred(only: Sequence[int]) -> Array:
        by_row, by_block = (family.statistics(margins, member, only) for margins in (of_rows, of_blocks))
        return rows.pick(head).masked(by_row[:, head] - by_block.sum(-1, keepdims=True) / rows.size(by_row.dtype))

    order = [k for k in range(len(family.statistics(of_blocks, member))) if k not in family.shared]
    own, shared, back = centred(order), centred(family.shared), np.argsort([*order, *family.shared])
    across = few_products(own, shared)
    return jnp.block([[gram(own), across], [across.T, gram(shared)]])[back[:, None], back]


def _margins(scheme: Scheme, shares: Any, variance: Array) -> Margins:
    between, spread, level = jax.tree.map(ByRun, shares)
    return Margins(between, spread, level, scheme.others(spread.rows), variance)
