"""A law that is kept between two bounds."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs import tails
from jaxsensi.designs.distributions import Distribution, Triangular, real
from jaxsensi.designs.tails import Tails
from jaxsensi.intake import precision

# Gauss's rule of three points on [0, 1]. The ends have no weight, and only show how much a density varies.
_NODES = np.array([0, 0.5 - 0.15**0.5, 0.5, 0.5 + 0.15**0.5, 1])
_WEIGHTS = np.array([0, 5, 8, 5, 0]) / 18


class Truncated(Distribution):
    """A continuous `law` of this package, given that its value lies between `low` and `high`.

    The parameters of `law` are those before the cut, so its mean is not the mean of the result. The bounds are numbers
    or arrays, and may lie far in a tail. One that is None or infinite cuts nothing.

    Example:
        >>> strength = js.Truncated(js.Normal(30, 10), low=20)
        >>> strength.quantile(jnp.array([0.0, 0.5])).round().tolist()
        [20.0, 32.0]
    """

    _rule = "low < high, with some of its law between them"
    law: Distribution
    low: Any
    high: Any

    def __init__(self, law: Distribution, low: ArrayLike | None = None, high: ArrayLike | None = None) -> None:
        if not isinstance(law, Distribution):
            raise TypeError(
                f"Truncated takes a continuous law of jaxsensi, such as js.Normal(0, 1); got {law!r}. For another "
                "library's, give the quantile function lambda u: law.ppf((1 - u) * law.cdf(low) + u * law.cdf(high))."
            )
        self.law = law
        self.low = None if low is None else real(low, "Truncated's low", finite=False)
        self.high = None if high is None else real(high, "Truncated's high", finite=False)
        self._check()

    @property
    def _uncut(self) -> Distribution:
        return self.law._uncut if isinstance(self.law, Truncated) else self.law

    def _bounds(self) -> tuple[Any, Any]:
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def _is_finite(self) -> Any:
        return self.law._is_finite()

    def _valid(self) -> Any:
        (low, high), spread = self._bounds(), self._spread()
        may_be_fixed = (self.law._fixed() | (low == high)) & bool(self.batch_shape)
        return self.law._valid() & (low <= high) & ((spread > 0) | (may_be_fixed & (spread == 0)))

    def _spread(self) -> Any:
        low, high = self._support(jnp if is_traced(self) else np)
        with np.errstate(invalid="ignore"):
            return high - low

    def _support(self, xp: Any) -> tuple[Any, Any]:
        (low, high), (least, most) = self._bounds(), self.law._support(xp)
        return xp.where(low > least, low, least), xp.where(high < most, high, most)

    def _check_resolved(self, label: str) -> None:
        if not is_traced(self):
            with np.errstate(all="ignore"):
                tail = _between(*self._ends(np)[1:], np)[0]
            if np.any(np.isfinite(tail) & _is_too_far(tail) & ~self._fixed()):
                raise ValueError(
                    f"{label} cannot be resolved in {jnp.result_type(float)}: its bounds lie too far in a tail of its "
                    f"law. Check that they have the law's units, or {precision.USE_X64}."
                )
        super()._check_resolved(label)

    def _ends(self, xp: Any) -> tuple[Any, Tails, Tails]:
        """Both ends `(2, ...)`, and the tails of the uncut law at each."""
        ends = xp.stack([xp.broadcast_to(end, self.batch_shape) for end in self._support(xp)])
        below, above = self._uncut._tails_anywhere(ends, xp)
        return ends, Tails(below[0], above[0]), Tails(below[1], above[1])

    def _log_mass(self, start: Any, stop: Any, at_start: Tails, at_stop: Tails, xp: Any) -> Any:
        """The log probability of an interval under the uncut law. The tails of a short one differ in too few digits."""
        tail, share = _between(at_start, at_stop, xp)
        if xp is np:
            return tail + share
        mean, _, variation = _sampled_density(self._uncut, start, stop - start)
        mass = jnp.where(_is_short(share, variation), mean + jnp.log(stop - start), tail + share)
        return jnp.where(_is_too_far(tail), jnp.nan, mass)

    def _tails(self, x: Any, xp: Any) -> Tails:
        (low, high), at_low, at_high = self._ends(xp)
        at_x = self._uncut._tails(x, xp)
        below, above = self._log_mass(low, x, at_low, at_x, xp), self._log_mass(x, high, at_x, at_high, xp)
        total = self._log_mass(low, high, at_low, at_high, xp)
        # A part that is too far out to be resolved is nothing beside the whole.
        return Tails(*(xp.where(xp.isnan(part), -np.inf, part) - total for part in (below, above))).completed(xp)

    def _from_tails(self, at: Tails, xp: Any) -> Any:
        (low, high), at_low, at_high = self._ends(xp)
        total = self._log_mass(low, high, at_low, at_high, xp)
        uncut = Tails(xp.logaddexp(at_low.below, at.below + total), xp.logaddexp(at_high.above, at.above + total))
        uncut = uncut.completed(xp)
        x = self._uncut._from_tails(uncut, xp)
        if xp is not np:
            mass = at.smaller(jnp) + total
            tail = jnp.where(
                at.is_lower, jnp.minimum(uncut.below, at_low.above), jnp.minimum(uncut.above, at_high.below)
            )
            end, direction = jnp.where(at.is_lower, low, high), jnp.where(at.is_lower, 1, -1)
            near, variation = _step_from(self._uncut, end, direction, mass)
            x = jnp.where(_is_short(mass - tail, variation), near, x)
        return xp.where(x < low, low, xp.where(x > high, high, x))

    def _log_density(self, x: Array) -> Array:
        (low, high), at_low, at_high = self._ends(jnp)
        return self._uncut._log_density(x) - self._log_mass(low, high, at_low, at_high, jnp)


def _between(start: Tails, stop: Tails, xp: Any) -> tuple[Any, Any]:
    """The logarithms of the smaller tail that holds an interval, and of the interval's share of it."""
    is_lower = stop.below < start.above
    tail, beyond = xp.where(is_lower, stop.below, start.above), xp.where(is_lower, start.below, stop.above)
    return tail, tails.log_complement(xp.minimum(beyond - tail, 0), xp)


def _is_too_far(log_tail: Any) -> Any:
    """Whether the rounding of its logarithm moves a tail's probability by over 1 part in 256."""
    return log_tail * float(jnp.finfo(jnp.result_type(float)).eps) < -1 / 256


def _is_short(log_share: Array, variation: Array) -> Array:
    """Whether an interval is small enough, and its density flat enough, for Gauss's rule to be exact to rounding."""
    limit = float(jnp.finfo(variation.dtype).eps) ** (1 / 9)
    return (log_share < np.log(limit)) & (variation < limit)


def _sampled_density(law: Distribution, start: Array, width: Array) -> tuple[Array, Array, Array]:
    """The log density of an interval: of its mean by Gauss's rule on two parts, at its far end, and its range."""
    cut = jnp.nan_to_num((law.mode - start) / width).clip(0, 1) if isinstance(law, Triangular) else 0.5  # at the corner
    cut = jax.lax.stop_gradient(jnp.broadcast_to(cut, width.shape))
    nodes, weights = (jnp.asarray(each, width.dtype).reshape(-1, *[1] * width.ndim) for each in (_NODES, _WEIGHTS))
    logs = law._log_density(start + width * jnp.concatenate([cut * nodes, cut + (1 - cut) * nodes]))
    mean = (jnp.concatenate([cut * weights, (1 - cut) * weights]) * jnp.exp(logs - logs[0])).sum(0)
    return logs[0] + jnp.log(mean), logs[-1], jnp.ptp(jax.lax.stop_gradient(logs), axis=0)


def _step_from(law: Distribution, end: Array, direction: Array, log_mass: Array) -> tuple[Array, Array]:
    """The point at that small probability from `end`, by Newton's method, and the range of the log density."""

    def step(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        width = state[0]
        mean, last, variation = _sampled_density(law, end, width)
        return direction * jnp.exp(log_mass - last) - width * jnp.expm1(mean - last), variation

    width, variation = jax.lax.fori_loop(0, 3, step, (jnp.zeros_like(log_mass),) * 2)
    return end + width, variation
