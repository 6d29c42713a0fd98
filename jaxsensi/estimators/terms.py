"""From the means U and V to the `Term` of an index. The estimators differ only in how they get those means."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Influence, Term, each_result, rounding, with_floors
from jaxsensi.kernels import sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.spaces.space import Average, Space


def index_term(space: Space, unexplained: Average, variance: Average, *, centre: bool = True) -> Term:
    """S = 1 − U / V, formula (2), with its influence function, formula (3).

    Where U and V are the plain means of their shares, that has mean 0 up to rounding, and need not `centre`.
    """
    denominator = safe(variance.value)
    ratio = unexplained.value / denominator
    influence = jax.tree.map(lambda u, v: (ratio * v - u) / denominator, unexplained, variance)
    term = as_term(space, influence._replace(value=1 - ratio), centre)
    return flag_space(with_floors(term, rounding=rounding(ratio)), space)


def as_term(space: Space, average: Average, centre: bool = True) -> Term:
    """Centre the rows' shares, and add what an estimated Q contributes through its nodes. A weight multiplies both."""
    parts: dict[str, Array] = {}
    if space.nodes.attribution is not None:
        parts = space.nodes.attribution(sums.less_mean(average.nodes, space.nodes.weights))
    influence = (space.rows.centred if centre else space.rows.masked)(average.shares + parts.pop("rows", 0))
    return Term(average.value, space.rows.scaled(influence), n=space.rows.count, **parts)


def with_moments(space: Space, unexplained: Average, variance: Average, index: Term) -> Influence:
    """Add φ1, ψ = φ1 − U and φ2 = φ1 − V to the index."""
    phi1 = space.moment(2)
    phi1 = phi1._replace(shares=sums.pool(phi1.shares))
    undefined = (index.status == Status.NOT_FINITE) | (index.status == Status.TOO_FEW_ROWS)

    def less(distance: Average) -> Term:
        term = as_term(space, jax.tree.map(lambda a, b: space.unit * (a - b), phi1, distance))
        return term.replace(
            value=jnp.where(undefined, jnp.nan, term.value), status=jnp.where(undefined, index.status, 0)
        )

    return Influence(less(unexplained), less(jax.tree.map(jnp.zeros_like, variance)), less(variance), index)


def flag_undefined(term: Term, constant: Any, failed: Any, least_rows: int) -> Term:
    """Flag an index that is undefined, which makes it NaN. So does one that is not finite for no known cause."""
    term = term.flag(term.n < least_rows, Status.TOO_FEW_ROWS).flag(constant, Status.CONSTANT)
    return term.flag(failed | (~jnp.isfinite(term.value) & (term.status == Status.OK)), Status.NOT_FINITE)


def flag_space(term: Term, space: Space) -> Term:
    for where, status in space.faults:
        term = term.flag(where, status)
    return term


def one_count(terms: Any) -> Any:
    """A loop over inputs and outputs repeats `n`, which is the same for all."""
    return each_result(lambda term: term.replace(n=term.n.ravel()[0]), terms)
