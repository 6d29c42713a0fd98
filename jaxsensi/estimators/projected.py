"""The estimator of a sampling design: project the influence function off the statistics whose mean is known to be 0."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.entry import arrays, devices, faults
from jaxsensi.estimators import common
from jaxsensi.estimators.contrasts import ByRun, Family, Margins, Scheme
from jaxsensi.indices.space import Index, Nodes
from jaxsensi.kernels import sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import gram, norm, safe
from jaxsensi.kernels.screening import failed
from jaxsensi.report.estimate import Indices
from jaxsensi.term import Term, rounding

HEAD = 8192  # rows of a quasi-random design that fit the slopes; its standard error comes from blocks of all rows


class Summary(NamedTuple):
    """All that the estimator needs of k statistics: `ratios` numerators, their denominator, then the controls."""

    n: Array  # () float
    means: Array  # (k,)
    scatter: Array  # (k, k) the sum of products of their influence functions over n rows, perhaps judged from `HEAD`
    blocks: Array | None  # (k, blocks) the sums of those over consecutive blocks, for a quasi-random design
    parts: dict[str, Array]  # (ratios + 1, m) what an estimated Q adds outside the rows


def block_count(n: int, quasi: bool) -> int | None:
    """How many blocks give the standard error of a quasi-random design.

    Comparing blocks misses an error that they all share. That is likelier in a short sequence, which finer blocks
    make up for.
    """
    return min(max(2**16 >> (n.bit_length() - 1), 8), 64, 1 << (n.bit_length() - 2)) if quasi else None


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


def project(summary: Summary, family: Family) -> tuple[Array, Array]:
    """The values `(ratios,)`, and the weights `(ratios, k)` that the statistics have in their influence functions."""
    (n, means, scatter, blocks, _), ratios = summary, len(family.kinds)
    split, variances, tiny = ratios + 1, jnp.diag(scatter), jnp.finfo(means.dtype).tiny ** 0.5
    # A control can be identically 0, or repeat another. The ridge leaves it out without dividing by 0.
    ridge = 1e-5 * variances + jnp.maximum(1e-13 * variances.sum(), tiny)
    if blocks is not None:
        # Quasi-random points integrate some statistics far better than others. Lean less on the others.
        errors = (blocks**2).sum(-1)
        gain = (errors / (variances + ridge))[:ratios].mean()
        ridge += 0.1 * errors / (gain + 1e-6)
    controls = (scatter + jnp.diag(ridge + unseen_variance(summary, family)))[split:, split:]
    slopes = jax.scipy.linalg.solve(controls, scatter[split:, :split], assume_a="pos")
    residual = jnp.concatenate([jnp.eye(split, dtype=means.dtype), -slopes.T], axis=1)
    adjusted = einsum("ik,k->i", residual, means)
    # With a handful of rows or a rare event, the fit can be wild. The plain ratio is then the safer one.
    sound = jnp.abs(adjusted[-1] - means[ratios]) < 0.75 * means[ratios]
    residual = jnp.where(sound, residual, jnp.eye(split, len(means), dtype=means.dtype))
    adjusted = jnp.where(sound, adjusted, means[:split])
    values = adjusted[:-1] / safe(adjusted[-1])
    # Fitting the slopes costs variance, and makes the residuals look smaller than they are.
    inflation = (n - 1) / safe(n - len(controls) - 1)
    return values, (residual[:-1] - values[:, None] * residual[-1]) * inflation / safe(adjusted[-1])


def terms(summary: Summary, family: Family, rows: Array | None = None) -> Term:
    """The `Term` `(ratios,)` of the indices. Without the statistics' `rows`, it has stand-ins of the same variance."""
    (values, weights), ratios = project(summary, family), len(family.kinds)
    if rows is None and summary.blocks is None:
        variance = einsum("ik,kl,il->i", weights, summary.scatter, weights)
        resolution = jnp.finfo(values.dtype).eps * einsum("ik,k->i", weights**2, jnp.diag(summary.scatter))
        combined = norm(jnp.maximum(variance, resolution))[:, None]
    else:
        combined = einsum("ik,kn->in", weights, summary.blocks if rows is None else rows)
    parts = {name: einsum("ik,km->im", weights[:, : ratios + 1], part) for name, part in summary.parts.items()}
    term = Term(values, combined, n=summary.n, **parts)
    return term.replace(floor=rounding(values), blocks=None if summary.blocks is None else summary.blocks.shape[1])


def own_node_bias(term: Term, share: Any, variance: Array) -> Array:
    """How far an index can be off because the nodes come from the rows."""
    return jax.lax.stop_gradient(jnp.minimum(share / safe(variance), jnp.abs(term.value)))


def node_effects(family: Family, member: Any, weights: Array, between: list[Array], spread: Array, runs: int) -> Array:
    """Each node's centred effect `(ratios + 1, m)` on the numerators and the denominator. Controls are 0 at any Q."""
    same = jnp.broadcast_to(spread, (runs, len(spread)))
    effects = jnp.stack([*family.contrasts(Margins(between, same, same, spread, spread), member).numerators, spread])
    return sums.less_mean(effects, weights)


def node_parts(nodes: Nodes, effects: Array) -> dict[str, Array]:
    return {} if nodes.attribution is None else jax.vmap(nodes.attribution)(effects)


def run(
    y: Any,
    scheme: Scheme,
    names: tuple[str, ...],
    quasi: bool,
    index: Index,
    per_output: bool,
    nan_policy: str,
    *,
    influence: bool = False,
    given: Any = None,
) -> Any:
    """Analyse the outputs `(runs, n, ...)`, ordered as in `Scheme`. `given` is the object that they came in."""
    arrays.check_options(index, per_output, nan_policy)
    arrays.check_rows(y.shape[1], scheme.least_rows, "The design")
    options = {"per_output": bool(per_output), "omit": nan_policy == "omit", "influence": influence}
    blocks = block_count(y.shape[1], quasi)
    results = arrays.call(_kernel, *arrays.prepare(index, y, per_output), scheme=scheme, blocks=blocks, **options)
    indices = assemble(results, scheme, names, arrays.output_labels(given, y.shape[2:], per_output))

    def search() -> dict[str, Any]:
        return {f"the design, at {scheme.runs} runs a row,": failed(devices.to_host(y), index.needs_moments).any(0)}

    faults.report([each for each in indices if each is not None], nan_policy, search)
    faults.check_range([] if influence else [indices.first, indices.total])
    return indices


def assemble(results: dict[str, Any], scheme: Scheme, names: tuple[str, ...], outputs: dict[str, Any]) -> Indices:
    couples = tuple(f"{names[i]}:{names[j]}" for i, j in scheme.couples)
    labels = {"first": names, "total": names, "second": couples}
    return Indices(**{kind: each.replace(names=labels[kind], **outputs) for kind, each in results.items()})


@partial(jax.jit, static_argnames=("scheme", "blocks", "per_output", "omit", "influence"))
def _kernel(
    index: Index, y: Array, *, scheme: Scheme, blocks: int | None, per_output: bool, omit: bool, influence: bool
) -> Any:
    keep = common.kept_rows(index, y, omit)
    n, head = sums.count(y.shape[1], keep), slice(HEAD if blocks else None)
    shown = slice(None) if influence else head
    fitted = sums.count(len(range(y.shape[1])[head]), None if keep is None else keep[head])

    def estimate(y: Array) -> dict[str, Any]:
        space, failed = common.embed(index, y, keep)
        between, spread = [space.between(pairs) for pairs in scheme.pairs], space.spread
        by_row = [each.rows for each in between], space.spread_by_run(), space.moment(1).rows

        def margins(parts: Any, rows: Any = 1) -> Margins:
            between, spreads, level = jax.tree.map(ByRun, parts)
            return Margins(between, spreads, level, scheme.others(spreads.rows), rows * spread.value)

        def by_block(rows: Array) -> Array:
            return sums.block_sums(sums.masked(rows, keep), blocks or 1)

        counts = by_block(jnp.ones(y.shape[1], spread.value.dtype))
        summed = space.block_margins(scheme.pairs, blocks) if blocks else None
        totals = margins(summed or jax.tree.map(by_block, by_row), counts)
        leading = margins(jax.tree.map(lambda rows: rows[..., shown], by_row))

        def member(family: Family, j: Any) -> dict[str, Any]:
            ratios, rows, total = len(family.kinds), family.statistics(leading, j), family.statistics(totals, j)
            means = total.sum(-1) / safe(counts.sum())
            rows, total = rows - means[:, None], total - means[:, None] * counts
            effects = node_effects(
                family, j, space.nodes.weights, [b.nodes for b in between], spread.nodes, scheme.runs
            )
            parts = node_parts(space.nodes, effects)
            if "rows" in parts:
                own = parts.pop("rows")
                rows, total = rows.at[: ratios + 1].add(own[:, shown]), total.at[: ratios + 1].add(by_block(own))
            rows = sums.masked(rows, None if keep is None else keep[shown])
            scatter = gram(rows[:, head]) * (n.astype(means.dtype) / safe(fitted.astype(means.dtype)))
            summary = Summary(n.astype(means.dtype), means, scatter, total if blocks else None, parts)
            term = terms(summary, family, rows if influence else None).replace(n=n)
            term = term.replace(floor=term.floor + own_node_bias(term, space.nodes.own_share, spread.value))
            term = common.judge(term, space.varies, failed, scheme.least_rows)
            return {kind: term[k] if influence else term[k].estimate() for k, kind in enumerate(family.kinds)}

        results: dict[str, Any] = {}
        together = sums.BLOCK // (8 * max(leading.others.size, spread.nodes.size))  # a member has about 8 statistics
        for family in scheme.families:
            one = jax.checkpoint(partial(member, family), prevent_cse=False)
            if together > 1:
                results |= sums.map_in_batches(jax.vmap(one), family.members, together)
            else:
                results |= jax.lax.map(one, family.members)
        return results

    return common.one_count(common.each_output(estimate, y, per_output, 1))
