"""The tails of the beta law, and their inverse. The gamma law is its limit for a large b.

JAX's `betainc` has no derivative in a and b. Both it and `gammainc` subtract large log-gammas, which costs float32 two
digits at a shape of 50, and neither has a logarithm or an inverse.

A point x is given by its offset t = logit(x) − logit(μ) from the mean μ = a / (a + b). Let y = 1 − x and ν = 1 − μ.
The loops have derivatives in forward mode only.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.designs import tails
from jaxsensi.designs.tails import LOG_ROOT_2PI, Tails

_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_MOST_STEPS = 30  # of Halley's method, which takes about four


def log_ratios(a: Array, b: Array, t: Array) -> tuple[Array, Array]:
    """log(x / μ) and log(y / ν)."""

    def log_ratio(own: Array, other: Array, t: Array) -> Array:
        change = other * jnp.expm1(-t)
        far = jnp.logaddexp(jnp.log(own), jnp.log(other) - t)
        return -jnp.where(jnp.abs(change) < 0.5, jnp.log1p(change), far)

    mu, nu = a / (a + b), b / (a + b)
    return log_ratio(mu, nu, t), log_ratio(nu, mu, -t)


def log_peak(a: Array, b: Array) -> Array:
    """log(μᵃ νᵇ / B(a, b)), the log density of t at 0."""
    remainders = _stirling_remainder(jnp.stack(jnp.broadcast_arrays(a, b, a + b)))
    return jnp.log(a * (b / (a + b))) / 2 - LOG_ROOT_2PI - remainders[0] - remainders[1] + remainders[2]


def _stirling_remainder(a: Array) -> Array:
    """log Γ(a) less Stirling's formula. The series is summed at a + k, where it is right to the last digit."""
    steps = 3 if a.dtype == jnp.float32 else 10
    between = a[..., None] + jnp.arange(steps, dtype=a.dtype)
    inverse = 1 / (a + steps)
    series = sum(each * inverse ** (2 * k + 1) for k, each in enumerate(_STIRLING))
    return series + ((between + 0.5) * jnp.log1p(1 / between) - 1).sum(-1)


def tails_at(a: Array, b: Array, t: Array) -> Tails:
    return _tails_and_slopes(a, b, log_peak(a, b), t)[0]


def offset_at(a: Array, b: Array, wanted: Tails) -> Array:
    """The t with these tails, by Halley's method on the log odds, which are nearly linear in it."""
    peak, odds, eps = log_peak(a, b), wanted.below - wanted.above, jnp.finfo(a.dtype).eps
    tolerance = eps ** (1 / 3) + 32 * eps * jnp.abs(odds)  # the step that follows cubes the error

    def step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        t, unsettled, count = state
        found, slope, bend = _tails_and_slopes(a, b, peak, t)
        excess = (found.below - wanted.below) - (found.above - wanted.above)
        newton = excess / slope
        moved = t - newton / jnp.clip(1 - newton * bend / 2, 0.5, 2)
        # A settled point rests, so that it does not depend on the others.
        return jnp.where(unsettled, moved, t), unsettled & (jnp.abs(excess) > tolerance), count + 1

    # The start is about Chernoff's bound. From that side the steps do not overshoot.
    depth = jnp.maximum(-wanted.below - wanted.above - jnp.log(4.0), 0)
    light, heavy = (depth / jnp.where(wanted.is_lower, *pair) for pair in ((b, a), (a, b)))
    start = jnp.log1p(jnp.sqrt(2 * light) + light) + jnp.sqrt(2 * heavy) + heavy
    start = jax.lax.stop_gradient(jnp.where(wanted.is_lower, -start, start))
    state = start, jnp.isfinite(start), 0
    return jax.lax.while_loop(lambda state: state[1].any() & (state[2] < _MOST_STEPS), step, state)[0]


def _tails_and_slopes(a: Array, b: Array, peak: Array, t: Array) -> tuple[Tails, Array, Array]:
    """The tails, the derivative of their log odds in t, and the derivative of the logarithm of that."""
    log_x, log_y = log_ratios(a, b, t)
    x, y = a / (a + b) * jnp.exp(log_x), b / (a + b) * jnp.exp(log_y)
    gap = a * (b / (a + b)) * (jnp.expm1(log_y) - jnp.expm1(log_x))  # a·y − b·x
    is_below = gap > x - 0.5  # the side on which the fraction converges faster
    mirrored = (jnp.where(is_below, *pair) for pair in ((a, b), (b, a), (x, y), (y, x), (gap, -gap)))
    fraction = _fraction(*mirrored, terms=_terms(a, b))
    found = tails.from_one(a * log_x + b * log_y + peak - jnp.log(fraction), is_below, jnp)
    slope = fraction * jnp.exp(-jnp.where(is_below, found.above, found.below))
    return found, slope, gap - slope * (jnp.exp(found.above) - jnp.exp(found.below))


def _fraction(a: Array, b: Array, x: Array, y: Array, gap: Array, *, terms: Array) -> Array:
    """xᵃ yᵇ / B(a, b) over the lower tail: the even part of the continued fraction 8.17.22 of the DLMF.

    It is summed from its far end. A test of convergence would stop at a whole b, where the derivative goes on.
    """

    def add_term(k: Array, rest: Array) -> Array:
        m = (terms - k).astype(a.dtype)
        inverse = 1 / (a + (2 * m - 1))
        shared = m * ((b - m) * x) * inverse
        denominator = m + shared + (a + m) / (a + (2 * m + 1)) * (gap + 1 + m * (1 + y))
        return (a + (m - 1)) * shared * ((a + b + (m - 1)) * x * inverse) / (denominator + rest)

    return a / (a + 1) * (gap + 1) + jax.lax.fori_loop(0, terms, add_term, jnp.zeros_like(gap))


def _terms(a: Array, b: Array) -> Array:
    """Enough for the last digit. Small shapes need digits² terms, and large ones their cube root times digits^(2/3)."""
    digits = -jnp.log(jnp.finfo(a.dtype).eps)
    shape = jnp.nan_to_num(jnp.minimum(a, b)).max().clip(0, 1e9)
    return jnp.maximum(digits**2 / 8, 1.2 * jnp.cbrt(shape * digits**2)).astype(jnp.int32)
