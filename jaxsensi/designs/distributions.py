"""The package's continuous laws."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special
from jax.typing import ArrayLike

from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.intake import precision
from jaxsensi.intake.arrays import unmasked

PROBE = (np.arange(256) + 0.5) / 256
LOG_ROOT_2PI = 0.9189385332046727
AT_RISK = 256  # entries of an array, of each kind, that are checked for their rounding


def scalar(value: Any, argument: str) -> Any:
    """Check for one real, finite number."""
    if np.shape(value) != ():
        raise TypeError(f"{argument} must be one real number; got {value!r}.")
    return real(value, argument)


def real(value: Any, argument: str) -> Any:
    """Check for real, finite numbers. Concrete ones become float64 on the host, which x64 being off does not narrow."""
    array: Any = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value))
    if not array.size or not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise TypeError(f"{argument} must be one real number, or an array of them; got {value!r}.")
    if is_traced(value):
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    if not np.isfinite(array.astype(float)).all():
        raise ValueError(f"{argument} must be finite; got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


class Distribution(PyTree):
    """The law of one input, or with arrays as parameters of an array of independent ones.

    Parameters are checked when concrete; traced ones that break the rule give NaN. In an array, an entry may have no
    spread, and is then fixed.
    """

    _rule: ClassVar[str]

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(self, name, real(value, f"{type(self).__name__}'s {name}"))
        shapes = {name: np.shape(value) for name, value in vars(self).items()}
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{type(self).__name__}'s parameters must broadcast to one shape; got {shapes}.") from None
        if not is_traced(self) and not np.all(self._valid()):
            raise ValueError(f"{type(self).__name__} needs {self._rule}; got {self!r}.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one draw, to which the parameters broadcast."""
        return np.broadcast_shapes(*map(np.shape, vars(self).values()))

    @unchecked()
    def quantile(self, u: ArrayLike) -> jax.Array:
        """The value below which the share `u` of the law lies, broadcast with `u`. It is NaN outside [0, 1].

        Example:
            >>> js.Uniform(2, 6).quantile(jnp.array([0.25, 0.5])).tolist()
            [3.0, 4.0]
        """
        self._check_resolved(repr(self))
        u = jnp.asarray(unmasked(u), float)
        if self.batch_shape:  # the ends of a normal law are infinite, and 0 times that is NaN
            u = jnp.where((self._spread() == 0) & (u >= 0) & (u <= 1), 0.5, u)
        return self._or_nan(self._quantile(u, jnp), (u >= 0) & (u <= 1))

    @unchecked()
    def cdf(self, x: ArrayLike) -> jax.Array:
        """The probability of a value of at most `x`, broadcast with `x`.

        Example:
            >>> js.Uniform(2, 6).cdf(jnp.array([0.0, 3.0, 7.0])).tolist()
            [0.0, 0.25, 1.0]
        """
        self._check_resolved(repr(self))
        x = jnp.asarray(unmasked(x), float)
        p = self._cdf(x)
        if self.batch_shape:
            p = jnp.where(self._spread() == 0, x >= self._quantile(0.5, jnp), p)
        return self._or_nan(p, ~jnp.isnan(x))

    @unchecked()
    def at_score(self, z: ArrayLike) -> jax.Array:
        """The quantile at Φ(z), broadcast with the normal score `z`. It keeps its digits where Φ(z) rounds to 1.

        Example:
            >>> js.Normal(1, 2).at_score(jnp.array([-7.0, 7.0])).tolist()
            [-13.0, 15.0]
        """
        self._check_resolved(repr(self))
        z = jnp.asarray(unmasked(z), float)
        return self._or_nan(self._at_score(jnp.where(self._fixed(), 0, z)), ~jnp.isnan(z))

    @unchecked()
    def score_of(self, x: ArrayLike) -> jax.Array:
        """The normal score Φ⁻¹(F(x)), broadcast with `x`. It is infinite outside the law, and 0 for a fixed entry.

        Example:
            >>> float(js.Normal(1, 2).score_of(15))
            7.0
        """
        self._check_resolved(repr(self))
        x = jnp.asarray(unmasked(x), float)
        return self._or_nan(jnp.where(self._fixed(), 0, self._score_of(x)), ~jnp.isnan(x))

    @unchecked()
    def log_density(self, x: ArrayLike) -> jax.Array:
        """The logarithm of the density, broadcast with `x`. It is −∞ outside the law, and 0 for a fixed entry.

        Example:
            >>> js.Uniform(0, 1).log_density(jnp.array([0.5, 2.0])).tolist()
            [0.0, -inf]
        """
        self._check_resolved(repr(self))
        x = jnp.asarray(unmasked(x), float)
        return self._or_nan(jnp.where(self._fixed(), 0, self._log_density(x)), ~jnp.isnan(x))

    def _fixed(self) -> Any:
        return self._spread() == 0

    def _or_nan(self, value: jax.Array, valid: jax.Array) -> jax.Array:
        for parameter in jax.tree.leaves(self):
            valid &= jnp.isfinite(parameter)
        # A product, since selecting NaN would leave a gradient of 0.
        return value * jnp.where(valid & self._valid(), 1.0, jnp.nan)

    def _check_resolved(self, label: str) -> None:
        if not is_traced(self):
            with np.errstate(all="ignore"):
                precision.check_resolved(self._most_at_risk()._quantile(PROBE, np), label)

    def _most_at_risk(self) -> "Distribution":
        """Parameters `(entries, 1)` of the entries that are narrowest for their size, or largest, or smallest."""
        flat = jax.tree.map(
            lambda each: np.broadcast_to(np.asarray(each, float), self.batch_shape).reshape(-1, 1), self
        )
        quantiles = np.abs(flat._quantile(PROBE[[0, 127, 128, -1]], np))
        size, gap = quantiles.max(1), np.abs(quantiles[:, 2] - quantiles[:, 1])
        varies = np.ravel(flat._spread() > 0)
        chosen = np.unique([np.argsort(np.where(varies, each, np.inf))[:AT_RISK] for each in (gap / size, size, -size)])
        return jax.tree.map(lambda each: each[chosen], flat)

    def _valid(self) -> Any:
        return self._spread() >= 0 if self.batch_shape else self._spread() > 0

    def _spread(self) -> Any:
        raise NotImplementedError

    def _divisor(self, spread: Any) -> Any:
        """A spread, with 1 for a fixed entry, so that no gradient is NaN."""
        return spread + (spread == 0) if self.batch_shape else spread

    def _quantile(self, u: Any, xp: Any) -> Any:
        """`xp` is jax.numpy, or NumPy to learn what the values are before they are narrowed."""
        raise NotImplementedError

    def _cdf(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _at_score(self, z: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _score_of(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _log_density(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError


class Uniform(Distribution):
    """The uniform law between `low` and `high`, which are numbers or arrays.

    Example:
        >>> float(js.Uniform(-1, 3).quantile(0.5))
        1.0
    """

    _rule = "low < high"
    low: Any
    high: Any

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=low, high=high)

    def _spread(self) -> Any:
        return self.high - self.low

    def _quantile(self, u: Any, xp: Any) -> Any:
        return self.low + (self.high - self.low) * u

    def _cdf(self, x: jax.Array) -> jax.Array:
        return (jnp.clip(x, self.low, self.high) - self.low) / self._divisor(self._spread())

    def _at_score(self, z: jax.Array) -> jax.Array:
        width = self._spread()
        return jnp.where(z < 0, self.low + width * special.ndtr(z), self.high - width * special.ndtr(-z))

    def _score_of(self, x: jax.Array) -> jax.Array:
        width = self._divisor(self._spread())
        return _score((x - self.low) / width, (self.high - x) / width)

    def _log_density(self, x: jax.Array) -> jax.Array:
        return jnp.where((x >= self.low) & (x <= self.high), 0 - jnp.log(self._divisor(self._spread())), -jnp.inf)


class Normal(Distribution):
    """The normal law with this `mean` and standard deviation `std`, which are numbers or arrays.

    Example:
        >>> round(float(js.Normal(0, 1).quantile(0.975)), 2)
        1.96
        >>> js.sample({"w": js.Normal(jnp.zeros(10), 1.0)}, n=16, key=jax.random.key(0)).x["w"].shape
        (48, 10)
    """

    _rule = "std > 0"
    mean: Any
    std: Any

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        super().__init__(mean=mean, std=std)

    def _spread(self) -> Any:
        return self.std

    def _quantile(self, u: Any, xp: Any) -> Any:
        return self.mean + self.std * _ndtri(u, xp)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return special.ndtr(self._score_of(x))

    def _at_score(self, z: jax.Array) -> jax.Array:
        return self.mean + self.std * z

    def _score_of(self, x: jax.Array) -> jax.Array:
        return (x - self.mean) / self._divisor(self.std)

    def _log_density(self, x: jax.Array) -> jax.Array:
        return -(self._score_of(x) ** 2) / 2 - jnp.log(self._divisor(self.std)) - LOG_ROOT_2PI


class LogNormal(Distribution):
    """The law whose natural logarithm is normal, with mean `mu` and standard deviation `sigma`: numbers or arrays.

    Example:
        >>> float(js.LogNormal(0, 2).cdf(1))
        0.5
    """

    _rule = "sigma > 0"
    mu: Any
    sigma: Any

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def _spread(self) -> Any:
        return self.sigma

    def _quantile(self, u: Any, xp: Any) -> Any:
        return xp.exp(self.mu + self.sigma * _ndtri(u, xp))

    def _cdf(self, x: jax.Array) -> jax.Array:
        log = jnp.log(jnp.where(x > 0, x, 1))  # The branch not taken needs a finite gradient too.
        return jnp.where(x > 0, special.ndtr((log - self.mu) / self._divisor(self.sigma)), 0)

    def _at_score(self, z: jax.Array) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * z)

    def _score_of(self, x: jax.Array) -> jax.Array:
        return jnp.where(x > 0, (jnp.log(jnp.where(x > 0, x, 1)) - self.mu) / self._divisor(self.sigma), -jnp.inf)

    def _log_density(self, x: jax.Array) -> jax.Array:
        log, sigma = jnp.log(jnp.where(x > 0, x, 1)), self._divisor(self.sigma)
        return jnp.where(x > 0, -(((log - self.mu) / sigma) ** 2) / 2 - log - jnp.log(sigma) - LOG_ROOT_2PI, -jnp.inf)


class LogUniform(Distribution):
    """The law between the positive numbers or arrays `low` and `high` whose logarithm is uniform.

    Example:
        >>> round(float(js.LogUniform(1, 100).quantile(0.5)), 3)
        10.0
    """

    _rule = "0 < low < high"
    low: Any
    high: Any

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=low, high=high)

    def _valid(self) -> Any:
        return (self.low > 0) & super()._valid()

    def _spread(self) -> Any:
        return self.high - self.low

    def _quantile(self, u: Any, xp: Any) -> Any:
        # Powers keep the digits that a sum of large logarithms would lose, but may round past an end.
        return xp.clip(self.low ** (1 - u) * self.high**u, self.low, self.high)

    def _cdf(self, x: jax.Array) -> jax.Array:
        low = jnp.log(self.low)
        return (jnp.log(jnp.clip(x, self.low, self.high)) - low) / self._divisor(jnp.log(self.high) - low)

    def _at_score(self, z: jax.Array) -> jax.Array:
        return jnp.clip(self.low ** special.ndtr(-z) * self.high ** special.ndtr(z), self.low, self.high)

    def _score_of(self, x: jax.Array) -> jax.Array:
        return _score(self._cdf(x), jnp.log(self.high / jnp.clip(x, self.low, self.high)) / self._log_width())

    def _log_density(self, x: jax.Array) -> jax.Array:
        inside = (x >= self.low) & (x <= self.high)
        return jnp.where(inside, -jnp.log(jnp.where(inside, x, 1) * self._log_width()), -jnp.inf)

    def _log_width(self) -> jax.Array:
        return self._divisor(jnp.log(self.high) - jnp.log(self.low))


class Triangular(Distribution):
    """The law whose density rises in a line from `low` to `mode` and falls to `high`. The mode may be at an end.

    Example:
        >>> float(js.Triangular(0, 1, 4).cdf(1))
        0.25
    """

    _rule = "low <= mode <= high and low < high"
    low: Any
    mode: Any
    high: Any

    def __init__(self, low: ArrayLike, mode: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=low, mode=mode, high=high)

    def _valid(self) -> Any:
        return (self.low <= self.mode) & (self.mode <= self.high) & super()._valid()

    def _spread(self) -> Any:
        return self.high - self.low

    def _quantile(self, u: Any, xp: Any) -> Any:
        width = self._spread()
        peak = (self.mode - self.low) / self._divisor(width)
        # Choosing the side before the root keeps the gradient finite when the other side is empty.
        root = xp.sqrt(xp.where(u < peak, u * peak, (1 - u) * (1 - peak)))
        return xp.where(u < peak, self.low + width * root, self.high - width * root)

    def _cdf(self, x: jax.Array) -> jax.Array:
        width = self._divisor(self._spread())
        peak, t = (self.mode - self.low) / width, (jnp.clip(x, self.low, self.high) - self.low) / width
        rising = (t < peak) | (peak == 1)
        tail = jnp.where(rising, t, 1 - t) ** 2 / jnp.where(rising, peak, 1 - peak)
        return jnp.where(rising, tail, 1 - tail)

    def _at_score(self, z: jax.Array) -> jax.Array:
        p, q, width = special.ndtr(z), special.ndtr(-z), self._spread()
        rise, fall = (self.mode - self.low) / self._divisor(width), (self.high - self.mode) / self._divisor(width)
        rising = jnp.where(z < 0, p < rise, q > fall)
        root = jnp.sqrt(jnp.where(rising, p * rise, q * fall))
        return jnp.where(rising, self.low + width * root, self.high - width * root)

    def _score_of(self, x: jax.Array) -> jax.Array:
        return _score(self._cdf(x), self.replace(low=-self.high, mode=-self.mode, high=-self.low)._cdf(-x))

    def _log_density(self, x: jax.Array) -> jax.Array:
        rising = (x < self.mode) | (self.mode == self.high)
        gap = jnp.where(rising, x - self.low, self.high - x)
        side = jnp.where(rising, self.mode - self.low, self.high - self.mode)
        inside = (gap > 0) & (gap <= side)
        density = 2 * jnp.where(inside, gap, 1) / jnp.where(inside, side * self._spread(), 1)
        return jnp.where(inside, jnp.log(density), -jnp.inf)


def _score(below: jax.Array, above: jax.Array) -> jax.Array:
    """Φ⁻¹ from the smaller of the two tails' probabilities."""
    tail = jnp.where(below < above, below, above)
    z = jnp.where(tail > 0, special.ndtri(jnp.where(tail > 0, tail, 0.5)), -jnp.inf)
    return jnp.where(below < above, z, -z)


def _ndtri(u: Any, xp: Any) -> Any:
    return scipy.special.ndtri(u) if xp is np else special.ndtri(u)
