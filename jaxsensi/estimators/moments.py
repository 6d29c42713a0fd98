"""The output's mean and the index's denominator V, which every result carries.

Each is kept as a multiple of its `unit`, so that the square of its error neither overflows nor underflows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.few_rows import ORDINARY, allow_for_few_rows, allow_for_weights
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import as_term, flag_undefined
from jaxsensi.inference.blocks import Blocks
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, over_units, rounding, with_floors
from jaxsensi.kernels import sums
from jaxsensi.kernels.derivatives import norm, safe
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.features import rows_last
from jaxsensi.spaces.index import Index
from jaxsensi.spaces.space import Average, Space

KINDS = "mean", "variance", "probability"  # their keys among an estimator's results


def moments(mean: Any, variance: Any, factor: Array | None = None, probability: Any = None) -> dict[str, Any]:
    """Both, as a result keeps them. `mean` is None for an output that has none.

    `variance` has a leading axis of length 1, so that it went through the loops as one more input would. `factor` is
    what the intake has divided it by. The `probability` of an event under a proposal has such an axis too.
    """
    found = {"variance": rescaled(_only(variance), factor)} | ({} if mean is None else {"mean": mean})
    found |= {} if probability is None else {"probability": _only(probability)}
    return {kind: _kept(each) for kind, each in found.items()}


def rescaled(variance: Any, factor: Array | None) -> Any:
    """V in the user's units, where the intake has divided it by a `factor`."""
    return variance if factor is None else variance.replace(unit=variance.unit * factor.reshape(variance.unit.shape))


def _only(moment: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, moment.replace(n=moment.n.ravel()[0]))


def _kept(moment: Any) -> Any:
    moment = moment.replace(output_shape=moment.value.shape)
    return moment if isinstance(moment, Term) else moment.replace(sketch=None)


def mean_of(index: Index, y: Array, rows: Rows, options: Options, units: Any = over_units) -> Any:
    """The mean `(...)` of the first two runs of `y` `(runs, n, ...)`. `units(term, rows)` counts its clusters."""
    if not index.has_mean:
        return None
    y = y[:2] if index.given.y is None else index.given.y
    t = rows_last(y.astype(float_type(y)))
    t = sums.pool(jnp.moveaxis(t if rows.mask is None else jnp.where(rows.mask, t, 0), -2, 0))
    mean, unit = rows.mean(t), safe(jax.lax.stop_gradient(rows.mean(jnp.abs(t))))
    deviation = (t - mean[..., None]) / unit[..., None]
    term = units(Term(mean / unit, rows.weighted(deviation), n=rows.count), rows)
    squares = jax.lax.stop_gradient(deviation) ** 2
    term = _assessed(term, rows.mean(squares), rows.mean(squares**2), rows.effective(t.dtype))
    return options.returned(allow_for_weights(term, rows).replace(unit=unit))


def variance_of(space: Space, variance: Average, failed: Array, count: Array, units: Any = over_units) -> Any:
    """The `Estimate` `(1,)` of a space's V, from `count` independent rows. `units` is as in `mean_of`."""
    size = safe(jax.lax.stop_gradient(variance.value))
    term = as_term(space, jax.tree.map(lambda part: part / size, variance))
    term = flag_undefined(units(term, space.rows), space.spread.value <= 0, failed, 2)
    term = allow_for_few_rows(
        with_floors(term, rounding=rounding(size), second_order=2 / safe(count.astype(size.dtype))),
        space.kurtosis(),
        count,
    )
    return jax.tree.map(
        lambda leaf: leaf[None],
        allow_for_weights(term, space.rows).estimate().replace(unit=size * space.unit, sketch=None),
    )


class Scale(NamedTuple):
    """Where the cells of an output lie, so that their powers lose no digits."""

    origin: Array
    unit: Array


def mean_from_sums(powers: Array, counts: Array, scale: Scale, blocks: Blocks | None, complete: Any = True) -> Any:
    """The mean's `Estimate` from the sums `(4, ..., blocks)` of the powers of some `counts` `(blocks,)` of rows.

    Unless the `blocks` are `complete`, the rows count as independent.
    """
    n = counts.sum()
    first, second, _, fourth = powers.sum(-1) / safe(n)
    error = norm(n * (second - first**2))[..., None]
    term = Term(first + scale.origin / scale.unit, error, n=n)
    if blocks:
        term = over_units(term.replace(rows=powers[0] - first[..., None] * counts), Rows(blocks.number, blocks=blocks))
        term = term.replace(by_unit=jnp.where(complete, term.by_unit, error * blocks.number**-0.5))
    return _assessed(term, second, fourth, n).estimate().replace(unit=scale.unit)


def _assessed(mean: Term, second: Array, fourth: Array, n: Array) -> Term:
    """Give a mean its floors and its status, from the `second` and the `fourth` moment of n rows."""
    kurtosis, n = fourth / safe(second) / safe(second), safe(n)
    # As in `few_rows`, the sample may lack an extreme row or two. Each would lie √κ standard deviations out.
    unseen = 2 * norm(second * (kurtosis - ORDINARY)) / n
    mean = allow_for_few_rows(flag_undefined(mean, False, False, 2), kurtosis, n)
    mean = mean.flag(second <= 0, Status.FEW_ROWS)  # equal outputs say nothing of a rare one that differs
    # Even points resolve a step to one row, and all the blocks may round it alike.
    return with_floors(
        mean,
        unseen_rows=unseen,
        one_row=norm(second) / n,
        rounding=rounding(second) * (jnp.abs(mean.value) + norm(second)),
    )


def in_unit(term: Term, unit: Array) -> Term:
    """The same mean or V, as a multiple of another `unit`."""
    factor = term.unit / unit
    floors = {name: each * factor for name, each in term.floors.items()}
    return term.map_parts(lambda part: part * factor[..., None]).replace(
        value=term.value * factor, floors=floors, unit=unit
    )


def attached(results: dict[str, Any]) -> dict[str, Any]:
    """The indices of each kind, each with the mean and V that stood among them."""
    found = {kind: results[kind] for kind in KINDS if kind in results}
    return {kind: each.replace(moments=found or each.moments) for kind, each in results.items() if kind not in KINDS}
