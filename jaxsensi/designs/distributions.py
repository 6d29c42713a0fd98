"""What all of the package's continuous laws share, and the simplest of them."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy import special
from jax.typing import ArrayLike

from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.designs import tails
from jaxsensi.designs.tails import LOG_ROOT_2PI, Tails
from jaxsensi.intake import precision
from jaxsensi.intake.arrays import unmasked
from jaxsensi.kernels.derivatives import in_forward_mode

PROBE = (np.arange(256) + 0.5) / 256
AT_RISK = 256  # entries of an array, of each kind, that are checked for their rounding


def scalar(value: Any, argument: str) -> Any:
    """Check for one real, finite number."""
    if np.shape(value) != ():
        raise TypeError(f"{argument} must be one real number; got {value!r}.")
    return real(value, argument)


def real(value: Any, argument: str, *, finite: bool = True) -> Any:
    """Check for real, finite numbers. Concrete ones become float64 on the host, which x64 being off does not narrow."""
    array: Any = jnp.asarray(value) if is_traced(value) else np.asarray(unmasked(value))
    if not array.size or not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise TypeError(f"{argument} must be one real number, or an array of them; got {value!r}.")
    if is_traced(value):
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    if np.isnan(array.astype(float)).any() or (finite and np.isinf(array.astype(float)).any()):
        raise ValueError(f"{argument} must be {'finite' if finite else 'a number'}; got {value!r}.")
    return array.astype(float) if array.ndim else float(array)


class Distribution(PyTree):
    """The law of one input, or with arrays as parameters of an array of independent ones.

    Parameters are checked when concrete; traced ones that break the rule give NaN. In an array, an entry may have no
    spread, and is then fixed.

    A law defines `_spread`, `_support`, `_tails`, `_from_tails` and `_log_density`, and all else follows from those.
    Their `xp` is jax.numpy, or NumPy to learn what the values are before they are narrowed.
    """

    _rule: ClassVar[str]

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(self, name, real(value, f"{type(self).__name__}'s {name}"))
        self._check()

    def _check(self) -> None:
        shapes = {
            name: value.batch_shape if isinstance(value, Distribution) else np.shape(value)
            for name, value in vars(self).items()
        }
        try:
            np.broadcast_shapes(*shapes.values())
        except ValueError:
            raise ValueError(f"{type(self).__name__}'s parameters must broadcast to one shape; got {shapes}.") from None
        if not is_traced(self) and not np.all(self._valid()):
            raise ValueError(f"{type(self).__name__} needs {self._rule}; got {self!r}.")

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one draw, to which the parameters broadcast."""
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self)))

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
            u = jnp.where(self._fixed() & (u >= 0) & (u <= 1), 0.5, u)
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
            p = jnp.where(self._fixed(), x >= self._support(jnp)[0], p)
        return self._or_nan(p, ~jnp.isnan(x))

    def at_score(self, z: ArrayLike) -> jax.Array:
        """The quantile at Φ(z), broadcast with the normal score `z`. It keeps its digits where Φ(z) rounds to 1.

        Example:
            >>> js.Normal(1, 2).at_score(jnp.array([-7.0, 7.0])).tolist()
            [-13.0, 15.0]
        """
        return self._checked(type(self)._at_score, z)

    def score_of(self, x: ArrayLike) -> jax.Array:
        """The normal score Φ⁻¹(F(x)), broadcast with `x`. It is infinite outside the law, and 0 for a fixed entry.

        Example:
            >>> float(js.Normal(1, 2).score_of(15))
            7.0
        """
        return self._checked(_score_anywhere, x)

    def log_density(self, x: ArrayLike) -> jax.Array:
        """The logarithm of the density, broadcast with `x`. It is −∞ outside the law, and 0 for a fixed entry.

        Example:
            >>> js.Uniform(0, 4).log_density(jnp.array([1.0, 5.0])).round().tolist()
            [-1.0, -inf]
        """
        return self._checked(_log_density_anywhere, x)

    @unchecked()
    def _checked(self, f: Callable[..., jax.Array], x: Any) -> jax.Array:
        self._check_resolved(repr(self))
        x = jnp.asarray(unmasked(x), float)
        return self._or_nan(elementwise(f, self, x), ~jnp.isnan(x))

    def _or_nan(self, value: jax.Array, valid: jax.Array) -> jax.Array:
        # A product, since selecting NaN would leave a gradient of 0.
        return value * jnp.where(valid & self._is_finite() & self._valid(), 1.0, jnp.nan)

    def _is_finite(self) -> Any:
        return functools.reduce(jnp.logical_and, map(jnp.isfinite, jax.tree.leaves(self)))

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

    def _fixed(self) -> Any:
        return self._spread() == 0

    def _divisor(self, spread: Any) -> Any:
        """A spread, with 1 for a fixed entry, so that no gradient is NaN."""
        return spread + (spread == 0) if self.batch_shape else spread

    def _support(self, xp: Any) -> tuple[Any, Any]:
        """The least and the largest value, which for a fixed entry are the same."""
        raise NotImplementedError

    def _unless_fixed(self, low: Any, high: Any, value: Any, xp: Any) -> tuple[Any, Any]:
        return xp.where(self._fixed(), value, low), xp.where(self._fixed(), value, high)

    def _tails(self, x: Any, xp: Any) -> Tails:
        """This and the next two may give anything outside the support, and for a fixed entry."""
        raise NotImplementedError

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        raise NotImplementedError

    def _log_density(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError

    def _tails_anywhere(self, x: Any, xp: Any) -> Tails:
        (low, high), (below, above) = self._support(xp), self._tails(x, xp)
        return Tails(
            xp.where(x >= high, 0, xp.where(x <= low, -np.inf, below)),
            xp.where(x >= high, -np.inf, xp.where(x <= low, 0, above)),
        )

    def _or_end(self, x: Any, at: Tails, xp: Any) -> Any:
        """`x`, or an end of the support where a tail is empty."""
        low, high = self._support(xp)
        return xp.where((at.below == -np.inf) | self._fixed(), low, xp.where(at.above == -np.inf, high, x))

    def _quantile(self, u: Any, xp: Any) -> Any:
        return _quantile_by_tails(self, u, np) if xp is np else elementwise(_quantile_by_tails, self, u)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return elementwise(_cdf_by_tails, self, x)

    def _at_score(self, z: jax.Array) -> jax.Array:
        at = tails.from_score(z, jnp)
        return self._or_end(self._from_tails(at, jnp), at, jnp)

    def _score_of(self, x: jax.Array) -> jax.Array:
        return self._tails(x, jnp).score(jnp)


@jax.jit(static_argnums=0)
def elementwise(f: Callable[..., jax.Array], law: Distribution, x: jax.Array) -> jax.Array:
    """`f(law, x)` as one program, whose derivatives are not spoilt by a branch that is not taken."""
    leaves, structure = jax.tree.flatten((law, x))
    of_leaves = in_forward_mode(lambda *leaves: f(*jax.tree.unflatten(structure, leaves)))
    return of_leaves(*(jnp.asarray(leaf, jnp.result_type(float)) for leaf in leaves))


def _quantile_by_tails(law: Distribution, u: Any, xp: Any = jnp) -> Any:
    at = tails.from_probabilities(u, 1 - u, xp)
    return law._or_end(law._from_tails(at, xp), at, xp)


def _cdf_by_tails(law: Distribution, x: jax.Array) -> jax.Array:
    return jnp.exp(law._tails_anywhere(x, jnp).below)


def _score_anywhere(law: Distribution, x: jax.Array) -> jax.Array:
    low, high = law._support(jnp)
    return jnp.select([law._fixed(), x <= low, x >= high], [0, -jnp.inf, jnp.inf], law._score_of(x))


def _log_density_anywhere(law: Distribution, x: jax.Array) -> jax.Array:
    low, high = law._support(jnp)
    return jnp.select([law._fixed(), (x < low) | (x > high) | jnp.isinf(x)], [0, -jnp.inf], law._log_density(x))


def from_nearer_end(law: Any, below: Any, above: Any, xp: Any) -> Any:
    """The value that has these shares of a bounded law's width on either side."""
    return xp.where(below < above, law.low + law._spread() * below, law.high - law._spread() * above)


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

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self.low, self.high

    def _tails(self, x: Any, xp: Any) -> Tails:
        return tails.from_probabilities((x - self.low) / self._spread(), (self.high - x) / self._spread(), xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        return from_nearer_end(self, xp.exp(at.below), xp.exp(at.above), xp)

    def _log_density(self, x: jax.Array) -> jax.Array:
        return jnp.zeros_like(x) - jnp.log(self._spread())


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

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(-np.inf, np.inf, self.mean, xp)

    def _at_score(self, z: Any) -> Any:
        return self.mean + self.std * z

    def _score_of(self, x: Any) -> Any:
        return (x - self.mean) / self._divisor(self.std)

    def _tails(self, x: Any, xp: Any) -> Tails:
        return tails.from_score(self._score_of(x), xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        return self._at_score(at.score(xp))

    def _log_density(self, x: jax.Array) -> jax.Array:
        return -(self._score_of(x) ** 2) / 2 - jnp.log(self.std) - LOG_ROOT_2PI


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

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self._unless_fixed(0.0, np.inf, xp.exp(self.mu), xp)

    def _at_score(self, z: jax.Array) -> jax.Array:
        return jnp.exp(self.mu + self.sigma * z)

    def _score_of(self, x: jax.Array) -> jax.Array:
        return (jnp.log(x) - self.mu) / self.sigma

    def _tails(self, x: Any, xp: Any) -> Tails:
        return tails.from_score((xp.log(x) - self.mu) / self.sigma, xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        return xp.exp(self.mu + self.sigma * at.score(xp))

    def _log_density(self, x: jax.Array) -> jax.Array:
        return jnp.where(x > 0, -(self._score_of(x) ** 2) / 2 - jnp.log(x * self.sigma) - LOG_ROOT_2PI, -jnp.inf)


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

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self.low, self.high

    def _tails(self, x: Any, xp: Any) -> Tails:
        below, above = _log_ratio(x, self.low, xp), _log_ratio(self.high, x, xp)
        return tails.from_probabilities(below / (below + above), above / (below + above), xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        inward = xp.exp(at.smaller(xp)) * _log_ratio(self.high, self.low, xp)
        return xp.where(at.is_lower, self.low * xp.exp(inward), self.high * xp.exp(-inward))

    def _log_density(self, x: jax.Array) -> jax.Array:
        return -jnp.log(x * _log_ratio(self.high, self.low, jnp))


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

    def _support(self, xp: Any) -> tuple[Any, Any]:
        return self.low, self.high

    def _side(self, x: Any, xp: Any) -> tuple[Any, Any, Any]:
        """Whether the density rises at `x`, and how far `x` and the mode are from the end of that side."""
        rising = (x < self.mode) | (self.mode == self.high)
        return rising, *(xp.where(rising, each - self.low, self.high - each) for each in (x, self.mode))

    def _tails(self, x: Any, xp: Any) -> Tails:
        rising, gap, side = self._side(x, xp)
        outer = gap / side * gap / self._spread()
        other_side = xp.where(rising, self.high - self.mode, self.mode - self.low)
        inner = (other_side + xp.where(rising, self.mode - x, x - self.mode) * (1 + gap / side)) / self._spread()
        return tails.from_probabilities(xp.where(rising, outer, inner), xp.where(rising, inner, outer), xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        p, q = xp.exp(at.below), xp.exp(at.above)
        rise, fall = (self.mode - self.low) / self._spread(), (self.high - self.mode) / self._spread()
        rising = xp.where(at.is_lower, p < rise, q >= fall)
        outer = xp.sqrt(xp.where(rising, p * rise, q * fall))
        inner = xp.where(rising, fall + rise * q, rise + fall * p) / (1 + outer)  # 1 − outer, with all its digits
        return from_nearer_end(self, xp.where(rising, outer, inner), xp.where(rising, inner, outer), xp)

    def _log_density(self, x: jax.Array) -> jax.Array:
        _, gap, side = self._side(x, jnp)
        return jnp.log(2 * gap / side / self._spread())


def _log_ratio(larger: Any, smaller: Any, xp: Any) -> Any:
    """log(larger / smaller), whether they are close or their ratio overflows."""
    excess = (larger - smaller) / smaller
    return xp.where(excess < 1e6, xp.log1p(excess), xp.log(larger) - xp.log(smaller))


def _ndtri(u: Any, xp: Any) -> Any:
    return scipy.special.ndtri(u) if xp is np else special.ndtri(u)
