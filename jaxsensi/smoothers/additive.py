"""The smoother of quasi-random rows: formula (15) of docs/formulas.md.

Along one input of such rows, the others follow a pattern, which a window takes for that input's effect. So the effects
of all inputs are fitted together, each as a series in its input's rank. The fit prefers few and slow terms, and so
gives a pattern to the input in which it is slow.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from jax.scipy.special import ndtri

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.backend import einsum, inner
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.solving import cholesky
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother
from jaxsensi.smoothers.columns import Columns
from jaxsensi.smoothers.leftover import CHECKED, ByInput
from jaxsensi.smoothers.ridge import standardised
from jaxsensi.spaces.space import Space

MOST_TERMS, MOST_IN_ALL, MOST_NUMBERS = 32, 384, 2**25  # of one input's series, of all of them, and in their values
SLOW = 8  # the first terms of a series, which show whether its input matters
ROUNDS = 3  # of choosing the penalties


class Series(NamedTuple):
    terms: Array  # (d, p, n) each with mean 0 and variance 1
    products: Array  # (d p, d p) their mean products
    by_input: ByInput


class Tuning(NamedTuple):
    penalties: Array  # (d, p)
    inverse: Array  # (d p, d p) of the penalised products
    freedom: Array  # (d,) how many terms of each series are fitted, in effect
    noise: Array  # () the part of U that no series explains
    residuals: Array  # as in `Fit`


class Additive(Smoother):
    """It serves single inputs, numeric or not."""

    least_rows, one_input, solves = 16, True, True

    def __init__(self) -> None:
        self.tuning: Any = None  # once `informed_by` has learnt it

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        (d, n), ranks = columns.values.shape, jnp.clip(columns.ranks(rows), 1e-7, 1 - 1e-7)
        count = max(min(n // (2 * d), MOST_TERMS, MOST_IN_ALL // d, MOST_NUMBERS // (n * d)), 2)
        # Cosines are flat at both ends. The rank and its normal score stand for a slope and for a tail.
        waves = jnp.cos(np.pi * np.arange(1, count - 1, dtype=ranks.dtype)[:, None] * ranks[:, None])
        terms = jnp.concatenate([ranks[:, None], ndtri(ranks)[:, None], waves], axis=1)
        terms = standardised(terms.reshape(-1, n), rows)
        series = Series(
            terms.reshape(d, count, n), rows.gram(terms) / rows.size(terms.dtype), ByInput.of(columns, rows)
        )
        return series, members.argmax(1)

    def informed_by(self, shared: Series, space: Space) -> Self:
        """Choose each term's penalty: the variance of its coefficient's error, over that coefficient's likely square.

        Those squares are taken to fall as 1 / frequency², from a level that the input's slow terms set.
        """
        rows, (d, p, n), dtype = space.rows, shared.terms.shape, space.spread.value.dtype
        terms, products, count = (
            shared.terms.reshape(-1, n).astype(dtype),
            shared.products.astype(dtype),
            rows.effective(dtype),
        )
        sketch = rows.centred(jax.lax.stop_gradient(space.sketch(SKETCH)))
        moments, variance = inner(terms, rows.scaled(sketch)) / rows.size(dtype), safe(rows.mean(sketch**2).sum())
        decay, slow = np.maximum(np.arange(p, dtype=dtype) - 1, 1) ** -2, min(p, SLOW)

        def refine(state: tuple[Array, Array], _: None) -> tuple[Any, Any]:
            levels, noise = state
            penalties = noise / count / (levels[:, None] * decay) + 1e-4
            inverse = cho_solve((cholesky(products + jnp.diag(penalties.ravel())), True), jnp.eye(d * p, dtype=dtype))
            coefficients, freedom = einsum("ab,bk->ak", inverse, moments), (inverse * products).sum(1).reshape(d, p)
            residuals = sketch - einsum("ak,an->kn", coefficients, terms)
            noise = jnp.maximum(rows.mean(residuals**2).sum() / safe(1 - freedom.sum() / count), 1e-4 * variance)
            first, among = (
                coefficients.reshape(d, p, -1)[:, :slow],
                products.reshape(d, p, d, p)[np.arange(d), :slow, np.arange(d), :slow],
            )
            levels = einsum("jak,jab,jbk->j", first, among, first) - 2 * noise * freedom[:, :slow].sum(1) / count
            return (jnp.maximum(levels, noise / count / 4), noise), (penalties, inverse, freedom.sum(1), noise)

        start = jnp.full(d, variance / d), variance / 4
        penalties, inverse, freedom, noise = jax.tree.map(
            lambda each: each[-1], jax.lax.scan(refine, start, length=ROUNDS)[1]
        )
        residuals = sketch - einsum("ak,an->kn", einsum("ab,bk->ak", inverse, moments), terms)
        return self.replace(tuning=Tuning(penalties, inverse, freedom, noise, residuals[:, rows.shuffled()[:CHECKED]]))

    def fit(self, shared: Series, own: Array, space: Space) -> Fit:
        space, (d, p, n), tuning = space.features(), shared.terms.shape, self.tuning
        rows, dtype = space.rows, space.spread.value.dtype
        terms, products, count = (
            shared.terms.astype(dtype),
            shared.products.astype(dtype).reshape(d, p, d, p)[own],
            rows.effective(dtype),
        )
        # An input that is correlated with this one passes on the part of its effect that this one predicts.
        correlated = (jnp.abs(products[0, :, 0]) > 4 / jnp.sqrt(count)) & (np.arange(d) != own)
        factor = cholesky(products[:, own] + 1e-3 * jnp.eye(p, dtype=dtype))
        passed = cho_solve((factor, True), (products * correlated[:, None]).reshape(p, -1))
        solver = jnp.concatenate([tuning.inverse.reshape(d, p, -1)[own], einsum("pa,ab->pb", passed, tuning.inverse)])
        to_coefficients = rows.scaled(einsum("pa,an->pn", solver, terms.reshape(-1, n))) / rows.size(dtype)

        def shares(geometry: Any, t: Array) -> Array:
            t = rows.centred(t[0])
            coefficients, passed_on = inner(to_coefficients, t[None]).reshape(2, p)
            effect = einsum("p,pn->n", coefficients + passed_on, terms[own])
            # The second term is the one-step correction, twice the effect's product with the residuals.
            explained = rows.mean(effect**2) + 2 * (tuning.penalties[own] * coefficients**2).sum()
            return rows.centred((t - effect) ** 2) + (rows.mean(t**2) - explained) * count / safe(count - 1)

        # Noise would add `chance` to the effect, and an interaction that the points balance adds nothing.
        unexplained, chance = space.average(shares), tuning.noise * tuning.freedom[own]
        unexplained = unexplained._replace(value=unexplained.value + chance / count / 2)
        # What is left along this input is a fast effect of its own, or another's that the points mimic.
        missed = shared.by_input.missed(tuning.residuals, own[None])
        bias = jnp.where(missed > space.spread.value / 5, missed, 0)
        # An effect within twice the noise of its slow terms is shrunk to nothing, so the interval must reach that far.
        return Fit(unexplained, space, bias, floor=0.6 * missed, per_row=SLOW * tuning.noise + chance)
