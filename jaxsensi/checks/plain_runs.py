"""Whether the rows of a table are separate draws from the laws that a user says they have."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks import hidden_scores, rare_values
from jaxsensi.checks.base import Finding
from jaxsensi.checks.neighbours import pattern_of
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.tabulated import Tabulated
from jaxsensi.inference.status import Status
from jaxsensi.intake.table import Table
from jaxsensi.kernels.backend import einsum

CHANCE = 1e-4  # of a false alarm from each of the tests, for all inputs together
MOST_ROWS = 2048  # that count as evidence. With more, the table of quantiles would be too coarse.
OVERHANG = 0.01  # of an input's central range, by which rounding may put a value beyond an end
_REMEDY = "Pass the inputs that the rows were drawn from, or use js.given_data, which needs no laws."
SHARED = (
    "The rows are not separate draws: they share values or follow a path, as repeats, designs and chains do. So the "
    "surrogate is tested on rows like those that it has seen, and the intervals may be too narrow. Keep one row of "
    "each such set, or use js.given_data or js.analyze_design."
)


class Misfit(NamedTuple):
    outside: Any  # (d,) some values cannot occur under the input's law
    uneven: Any  # (d,) the values are spread otherwise than its law has them
    linked: Any  # (d, d) the two have another correlation than the stated one


def check_points(x: Any, present: Any, layout: Layout, laws: Quantiles, table: Tabulated) -> list[Finding | None]:
    """For the points `x` `(n, d)`, of which the rows that are `present` count."""
    choices = {slot.start for slot in (laws.form.slots if laws.form else ()) if slot.values}
    discrete = table.discrete if is_readable(table) else np.array([j in choices for j in range(x.shape[1])])
    return [
        _check_rows(x[present] if is_readable(x) else x, discrete),
        _check_laws(table, x, present, laws.correlation, layout.names),
        hidden_scores.check(x, laws.correlation, layout.names),
        rare_values.finding(rare_values.of_a_design(Design(x, x, layout, form=laws.form), len(x), laws)),
    ]


def _check_laws(table: Tabulated, x: Any, present: Any, correlation: Any, names: tuple[str, ...]) -> Finding | None:
    misfit = _misfit(*jax.lax.stop_gradient((table, x, present, correlation)))
    if not is_readable(misfit):
        return Finding(Status.MISMATCHED, where=misfit.outside.any() | misfit.uneven.any() | misfit.linked.any())
    outside, uneven, linked = map(np.asarray, misfit)
    if (outside | uneven).any():
        fault = "lie outside" if outside.any() else "do not follow"
        named = [repr(names[j]) for j in np.flatnonzero(outside if outside.any() else uneven)]
        note = f"The values of {some(named)} {fault} the law that inputs gives."
    elif linked.any():
        pairs = [f"{names[i]!r} and {names[j]!r}" for i, j in np.argwhere(np.triu(linked))]
        note = f"The rows have another correlation than inputs gives, between {some(pairs)}."
    else:
        return None
    return Finding(Status.MISMATCHED, f"{note} {_REMEDY}", note)


@jax.jit
def _misfit(table: Tabulated, x: Array, present: Array, correlation: Any) -> Misfit:
    (n, d), weights = x.shape, present / jnp.maximum(present.sum(), 1).astype(x.dtype)
    evidence = jnp.minimum(present.sum(), MOST_ROWS).astype(x.dtype)
    values, central = table.sign * x.T, np.searchsorted(table.levels, [0.01, 0.99])
    slack = OVERHANG * jnp.diff(table.values[:, central])
    beyond = (values < table.values[:, :1] - slack) | (values > table.values[:, -1:] + slack)
    outside = einsum("jn,n->j", beyond.astype(x.dtype), weights) > 1e-4

    # Under the law, these are uniform: a row at an atom gets a random place within that atom's probability.
    low, high = map(ndtr, table.scores(x))
    u = low + (high - low) * np.random.default_rng(0).random((d, n), np.float32)
    # Neyman's smooth test: the means of the first Legendre polynomials are 0.
    t = 2 * u - 1
    legendre = jnp.stack([3**0.5 * t, 5**0.5 * (3 * t**2 - 1) / 2, 7**0.5 * (5 * t**2 - 3) * t / 2])
    smooth = evidence * (einsum("kjn,n->kj", legendre, weights) ** 2).sum(0) > scipy.special.chdtri(3, CHANCE / d)
    # A law that is too wide leaves a tail empty, which n rows do with chance (1 − gap)ⁿ.
    gap = jnp.maximum(jnp.where(present, low, 1).min(1), jnp.where(present, 1 - high, 1).min(1))
    empty = evidence * jnp.log1p(-gap) < np.log(CHANCE / d / 2)

    # Fisher's test of the normal scores. A discrete input shows only part of its correlation, so a weaker one passes.
    z = ndtri(jnp.clip(u, 1e-6, 1 - 1e-6))
    z -= einsum("jn,n->j", z, weights)[:, None]
    covariance = einsum("jn,kn->jk", z * weights[None], z)
    seen = covariance / jnp.sqrt(jnp.outer(jnp.diag(covariance), jnp.diag(covariance)))
    stated = jnp.eye(d, dtype=x.dtype) if correlation is None else jnp.asarray(correlation, x.dtype)
    discrete = table.atoms > 0.01
    weakened = jnp.clip(seen, jnp.minimum(stated, 0), jnp.maximum(stated, 0))
    expected = jnp.where(discrete[:, None] | discrete[None], weakened, stated)
    score = jnp.abs(jnp.arctanh(seen) - jnp.arctanh(expected)) * jnp.sqrt(jnp.maximum(evidence - 3, 0))
    linked = (score > -scipy.special.ndtri(CHANCE / d**2)) & ~np.eye(d, dtype=bool)
    return Misfit(outside, smooth | empty, linked)


def _check_rows(x: Any, discrete: np.ndarray) -> Finding | None:
    """Quasi-random rows are no fault here, as the surrogate is not a mean of neighbours."""
    if np.count_nonzero(~discrete) < 2:
        return None
    x = x[:, np.flatnonzero(~discrete)]
    pattern = pattern_of(Table(x, None, None), None)
    shared = pattern.repeats.any() | pattern.one_at_a_time | pattern.drifts | _has_copies(x)
    return Finding(Status.DEPENDENT, SHARED, "The rows are not separate draws.", shared)


def _has_copies(x: Any) -> Any:
    """Whether more pairs of rows are equal than the ties within each column explain. That shows in few rows too."""
    xp: Any = np if is_readable(x) else jnp
    n = len(x)

    def equal_pairs(ascending: Any) -> Any:
        return (xp.arange(n) - xp.searchsorted(ascending, ascending)).sum(dtype=float)

    some = x[:, :8]  # so many columns hardly agree by chance
    rows = some[xp.lexsort(some.T)]
    numbers = xp.concatenate([xp.zeros(1, int), xp.cumsum((rows[1:] != rows[:-1]).any(1))])
    pairs = n * (n - 1) / 2
    by_chance = pairs * xp.stack([equal_pairs(xp.sort(column)) / pairs for column in some.T]).prod()
    return equal_pairs(numbers) > 3 * by_chance + max(n / 20, 4)
