"""The steps that the estimators share, inside the compiled kernel."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.indices.space import Average, Index, InOrder, Space
from jaxsensi.kernels import screening
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.sums import pool
from jaxsensi.report.estimate import Estimate
from jaxsensi.status import Status
from jaxsensi.term import Influence, Term, rounding


def embed(index: Index, y: Array, keep: Array | None) -> tuple[Space, Array]:
    """The space of one output `(runs, n, ...)`, and whether a row that counts has failed."""
    if keep is not None:
        y = screening.patch(y, screening.failed(y, index.needs_moments) | ~keep)
    y, failed = screening.neutralise(y, index.needs_moments)
    return index.embed(y, keep), failed


def kept_rows(index: Index, y: Array, omit: bool) -> Array | None:
    """The rows `(n,)` in which no run failed, if the others are to be dropped."""
    return ~screening.failed(y, index.needs_moments).any(0) if omit else None


def each_output(f: Callable[[Array], Any], y: Array, per_output: bool, axis: int, loop: Any = jax.lax.map) -> Any:
    """`f(y)`, or `f` of each column of `y` `(runs, n, ...)`, with the columns' axes at `axis` of each result."""
    if not per_output or y.ndim == 2:
        return f(y)
    results = loop(f, jnp.moveaxis(y.reshape(*y.shape[:2], -1), 2, 0))

    def arrange(leaf: Array) -> Array:
        leaf = jnp.moveaxis(leaf, 0, axis)
        return leaf.reshape(*leaf.shape[:axis], *y.shape[2:], *leaf.shape[axis + 1 :])

    return jax.tree.map(arrange, results)


def is_result(node: Any) -> bool:
    return isinstance(node, Term | Estimate)


def label(results: Any, **static: Any) -> Any:
    """Set static fields on every result."""
    return jax.tree.map(lambda result: result.replace(**static), results, is_leaf=is_result)


def one_count(results: Any) -> Any:
    """Mapping over inputs and outputs repeats `n`, which is the same for all."""
    return jax.tree.map(lambda result: result.replace(n=result.n.ravel()[0]), results, is_leaf=is_result)


def judge(term: Term, varies: Any, failed: Array, least_rows: int) -> Term:
    """Set the status of a term, which becomes NaN if it is undefined."""
    value = term.value
    term = term.flag(failed, Status.NOT_FINITE).flag(term.n < least_rows, Status.TOO_FEW_ROWS)
    return term.flag(~varies, Status.CONSTANT).flag(~jnp.isfinite(value), Status.NOT_FINITE)


def index_term(space: Space | InOrder, unexplained: Average, total: Average) -> Term:
    """1 − E D(Y, Y') / E D(Y, Ỹ), by the quotient rule."""
    denominator = safe(total.value)
    ratio = unexplained.value / denominator
    slope = jax.tree.map(lambda a, b: (ratio * b - a) / denominator, unexplained, total)
    return space.term(slope._replace(value=1 - ratio)).replace(floor=rounding(ratio))


def with_moments(space: Space, unexplained: Average, total: Average, index: Term) -> Influence:
    """Add ψ = φ1 − E D(Y, Y') and φ2 = φ1 − E D(Y, Ỹ) to the index."""
    phi1 = space.moment(2)
    phi1 = phi1._replace(rows=pool(phi1.rows))

    def less(distance: Average) -> Term:
        term = space.term(jax.tree.map(lambda a, b: space.unit * (a - b), phi1, distance))
        undefined = (index.status == Status.NOT_FINITE) | (index.status == Status.TOO_FEW_ROWS)
        return term.replace(value=jnp.where(undefined, jnp.nan, term.value), status=index.status * undefined)

    return Influence(less(unexplained), less(jax.tree.map(jnp.zeros_like, total)), less(total), index)
