"""The laws of lifetimes, extremes and proportions."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from jaxsensi.designs import incomplete_beta, tails
from jaxsensi.designs.distributions import Distribution, elementwise, from_nearer_end
from jaxsensi.designs.tails import Tails

_RARE = -40  # the log probability under which p and −log(1 − p) are equal in float64


class Exponential(Distribution):
    """The law of a waiting time with the mean `scale`, a number or an array. The rate is `1 / scale`.

    Example:
        >>> round(float(js.Exponential(2).cdf(2)), 3)
        0.632
    """

    _rule = "scale > 0"
    scale: Any

    def __init__(self, scale: ArrayLike) -> None:
        super().__init__(scale=scale)

    def _spread(self) -> Any:
        return self.scale

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(0.0, np.inf, 0.0, xp)

    def _tails(self, x: Any, xp: Any) -> Tails:
        return _from_hazard(x / self.scale, xp.log(x / self.scale), xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        return self.scale * -at.above

    def _log_density(self, x: Array) -> Array:
        return -x / self.scale - jnp.log(self.scale)


class Weibull(Distribution):
    """The law with P(X > x) = exp(−((x − loc) / scale) ** shape), as of wind speeds. It takes numbers or arrays.

    Example:
        >>> round(float(js.Weibull(shape=2, scale=8).quantile(0.99)), 2)
        17.17
    """

    _rule = "shape > 0 and scale > 0"
    shape: Any
    scale: Any
    loc: Any

    def __init__(self, shape: ArrayLike, scale: ArrayLike, loc: ArrayLike = 0) -> None:
        super().__init__(shape=shape, scale=scale, loc=loc)

    def _valid(self) -> Any:
        return (self.shape > 0) & super()._valid()

    def _spread(self) -> Any:
        return self.scale

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(self.loc, np.inf, self.loc, xp)

    def _tails(self, x: Any, xp: Any) -> Tails:
        # A large shape magnifies the rounding of a ratio near 1, here and in the inverse.
        ratio, excess = (x - self.loc) / self.scale, (x - self.loc - self.scale) / self.scale
        log_hazard = self.shape * xp.where(ratio > 0.5, xp.log1p(excess), xp.log(ratio))
        return _from_hazard(xp.where(xp.abs(excess) < 0.5, xp.exp(log_hazard), ratio**self.shape), log_hazard, xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        log_ratio = xp.where(at.below < _RARE, at.below, xp.log(-at.above)) / self.shape
        ratio = xp.where(at.below < _RARE, xp.exp(log_ratio), (-at.above) ** (1 / self.shape))
        near = self.scale + self.scale * xp.expm1(log_ratio)
        return self.loc + xp.where(xp.abs(log_ratio) < 0.5, near, self.scale * ratio)

    def _quantile(self, u: Any, xp: Any) -> Any:
        return super()._quantile(u, np) if xp is np else elementwise(Weibull._compensated_quantile, self, u)

    def _compensated_quantile(self, u: Array) -> Array:
        """A small shape magnifies the rounding of the hazard and of 1 / shape, so both are made up for."""
        hazard, bits = -jnp.log1p(-u), jnp.finfo(u.dtype).nexp
        lost = jnp.where(hazard > 1, -jnp.log((1 - u) * jnp.exp(hazard)) / hazard, 0)
        # With 12 bits each, their product is exact.
        shape, power = (
            jax.lax.reduce_precision(jax.lax.stop_gradient(v), bits, 11) for v in (self.shape, 1 / self.shape)
        )
        lost += (1 - shape * power - (self.shape - shape) * power) * jnp.log(hazard)
        x = self.scale * hazard**power
        return self._or_end(self.loc + (x + x * jnp.expm1(lost / self.shape)), Tails(jnp.log(u), -hazard), jnp)

    def _log_density(self, x: Array) -> Array:
        ratio = (x - self.loc) / self.scale
        return _times(self.shape - 1, jnp.log(ratio)) - ratio**self.shape + jnp.log(self.shape / self.scale)


class Gumbel(Distribution):
    """The law of a maximum, with P(X ≤ x) = exp(−exp(−(x − loc) / scale)). It takes numbers or arrays.

    Its mean is `loc + 0.5772 * scale`, and its standard deviation `1.2825 * scale`.

    Example:
        >>> round(float(js.Gumbel(loc=30, scale=5).quantile(1 - 1 / 50)), 1)  # once in 50 years
        49.5
    """

    _rule = "scale > 0"
    loc: Any
    scale: Any

    def __init__(self, loc: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(loc=loc, scale=scale)

    def _spread(self) -> Any:
        return self.scale

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(-np.inf, np.inf, self.loc, xp)

    def _tails(self, x: Any, xp: Any) -> Tails:
        log = (self.loc - x) / self.scale
        return Tails(*reversed(_from_hazard(xp.exp(log), log, xp)))

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        return self.loc - self.scale * xp.where(at.above < _RARE, at.above, xp.log(-at.below))

    def _log_density(self, x: Array) -> Array:
        log = (self.loc - x) / self.scale
        return log - jnp.exp(log) - jnp.log(self.scale)


class Gamma(Distribution):
    """The gamma law, with the mean `shape * scale` and the variance `shape * scale**2`. It takes numbers or arrays.

    Example:
        >>> round(float(js.Gamma(shape=2, scale=3).quantile(0.5)), 3)
        5.035
    """

    _rule = "shape > 0 and scale > 0"
    shape: Any
    scale: Any

    def __init__(self, shape: ArrayLike, scale: ArrayLike) -> None:
        super().__init__(shape=shape, scale=scale)

    def _valid(self) -> Any:
        return (self.shape > 0) & super()._valid()

    def _spread(self) -> Any:
        return self.scale

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(0.0, np.inf, 0.0, xp)

    def _as_beta(self) -> tuple[Array, Array]:
        """The shapes of a beta law that differs from this one by its scale and by less than rounding."""
        return self.shape, jnp.asarray(float(jnp.finfo(self.shape.dtype).eps) ** -2, self.shape.dtype)

    def _offset(self, x: Array) -> Array:
        return jnp.log(x / self.scale / self.shape)

    def _tails(self, x: Any, xp: Any) -> Tails:
        if xp is np:
            below, above = (f(self.shape, x / self.scale) for f in (scipy.special.gammainc, scipy.special.gammaincc))
            return tails.from_probabilities(below, above, np)
        return incomplete_beta.tails_at(*self._as_beta(), self._offset(x))

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        if xp is np:
            p, inverses = np.exp(at.smaller(np)), (scipy.special.gammaincinv, scipy.special.gammainccinv)
            return self.scale * np.where(at.is_lower, *(f(self.shape, p) for f in inverses))
        return self.scale * (self.shape * jnp.exp(incomplete_beta.offset_at(*self._as_beta(), at)))

    def _log_density(self, x: Array) -> Array:
        t, peak = self._offset(x), incomplete_beta.log_peak(*self._as_beta())
        return _times(self.shape - 1, t) - self.shape * jnp.expm1(t) + peak - jnp.log(self.shape * self.scale)


class Beta(Distribution):
    """The beta law with the shapes `a` and `b`, stretched from [0, 1] to [`low`, `high`]. It takes numbers or arrays.

    Example:
        >>> round(float(js.Beta(2, 5, low=10, high=20).cdf(15)), 3)
        0.891
    """

    _rule = "a > 0, b > 0 and low < high"
    a: Any
    b: Any
    low: Any
    high: Any

    def __init__(self, a: ArrayLike, b: ArrayLike, low: ArrayLike = 0, high: ArrayLike = 1) -> None:
        super().__init__(a=a, b=b, low=low, high=high)

    def _valid(self) -> Any:
        return (self.a > 0) & (self.b > 0) & super()._valid()

    def _spread(self) -> Any:
        return self.high - self.low

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self.low, self.high

    def _offset(self, x: Array) -> Array:
        return jnp.log((x - self.low) / (self.high - x) * (self.b / self.a))

    def _tails(self, x: Any, xp: Any) -> Tails:
        if xp is np:
            below = scipy.special.betainc(self.a, self.b, (x - self.low) / self._spread())
            above = scipy.special.betainc(self.b, self.a, (self.high - x) / self._spread())
            return tails.from_probabilities(below, above, np)
        return incomplete_beta.tails_at(self.a, self.b, self._offset(x))

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        a, b = self.a, self.b
        if xp is np:
            shapes = np.where(at.is_lower, a, b), np.where(at.is_lower, b, a)
            near = scipy.special.betaincinv(*shapes, np.exp(at.smaller(np)))
            return np.where(at.is_lower, self.low + self._spread() * near, self.high - self._spread() * near)
        log_x, log_y = incomplete_beta.log_ratios(a, b, incomplete_beta.offset_at(a, b, at))
        return from_nearer_end(self, a / (a + b) * jnp.exp(log_x), b / (a + b) * jnp.exp(log_y), jnp)

    def _log_density(self, x: Array) -> Array:
        a, b = self.a, self.b
        log_x, log_y = incomplete_beta.log_ratios(a, b, self._offset(x))
        at_mean = incomplete_beta.log_peak(a, b) - jnp.log(a / (a + b) * (b / (a + b)) * self._spread())
        return _times(a - 1, log_x) + _times(b - 1, log_y) + at_mean


def _from_hazard(hazard: Any, log_hazard: Any, xp: Any) -> Tails:
    """The tails where P(X > x) = exp(−hazard)."""
    return Tails(xp.where(log_hazard < _RARE, log_hazard, tails.log_complement(-hazard, xp)), -hazard)


def _times(power: Array, log: Array) -> Array:
    """The logarithm of a power, in which 0⁰ is 1."""
    return jnp.where((power == 0) & jnp.isinf(log), 0, power * log)
