"""Means over the runs of a design that was drawn from a proposal, and how far their weights can be trusted."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.few_rows import HEAVY, LEAST_CARRIERS
from jaxsensi.estimators.terms import flag_undefined
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, over_units, rounding, with_floors
from jaxsensi.kernels.derivatives import norm, safe

UNSEEN = 3  # Weights have a long tail, so a sample may lack this many rows such as those that carry its error.


def centred(t: Array, weights: Array, rows: Rows) -> tuple[Array, Array]:
    """`t` `(runs, n)` less its common value, or if no value holds half of the weight, less its mean; and that centre.

    Any centre gives the same indices. With this one the common runs, whose weights are large, count for nothing.
    """
    base, share = t[:2].ravel(), rows.masked(weights[:2]).ravel()
    share /= safe(share.sum())
    mean = (share * base).sum()
    nearest = base[jnp.argmin(jnp.abs(base - mean))]
    centre = jnp.where((share * (base == nearest)).sum() > 0.5, nearest, mean)
    return t - centre, centre


def weighted_mean(values: Array, weights: Array, rows: Rows) -> Term:
    """The mean `(...)` of `values` `(..., 2, n)` at A and B, as a multiple of its `unit`."""
    flat = rows.masked(values).reshape(-1, *weights.shape)
    t, centre = jax.vmap(lambda each: centred(each, weights, rows))(flat)
    by_row = rows.masked((weights[None] * t).mean(1)).reshape(*values.shape[:-2], -1)
    unit = safe(jax.lax.stop_gradient(rows.mean(jnp.abs(by_row))))
    by_row /= unit[..., None]
    rest = rows.mean(by_row)
    term = Term(centre.reshape(unit.shape) / unit + rest, rows.centred(by_row))
    term = with_floors(
        term, rounding=rounding(rest) * jnp.abs(term.value), dropped=dropped_share(rows, rest.dtype) * jnp.abs(rest)
    )
    return flag_undefined(
        with_errors(term, jax.lax.stop_gradient(by_row), rows), jnp.bool_(False), jnp.bool_(False), 2
    ).replace(unit=unit)


def with_errors(term: Term, carried: Array, rows: Rows) -> Term:
    """The term with its sampling error. It gets a status if few rows carry the weighted statistic `carried`."""
    squares, count = jax.lax.stop_gradient(term.rows) ** 2, rows.size(carried.dtype)
    extreme = norm(squares.sum(-1) / safe(carriers(squares))) / count
    term = with_floors(over_units(term.replace(n=rows.count), rows), extreme_rows=UNSEEN * extreme)
    uneven = (carriers(carried) > 0) & (HEAVY * carriers(carried) < count)
    return term.flag(uneven & (carriers(carried**2) < LEAST_CARRIERS), Status.POOR_PROPOSAL)


def carriers(values: Array) -> Array:
    """How many rows of equal size would do for `values` `(..., n)`."""
    values = jnp.abs(values) / safe(jnp.abs(values).max(-1, keepdims=True))
    return values.sum(-1) ** 2 / safe((values**2).sum(-1))


def dropped_share(rows: Rows, dtype: Any) -> Array:
    """The relative error that dropped rows may leave in a mean. They may have been like the rest, or had no weight."""
    return (1 - rows.size(dtype) / rows.n) / 2
