"""The laws of the inputs, and one form for the quantile functions of other libraries."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
from jax.typing import ArrayLike

from jaxsensi.base.pytree import Function, Method, PyTree, is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.intake import precision
from jaxsensi.intake.arrays import unmasked

_PROBE = (np.arange(256) + 0.5) / 256


def scalar(value: Any, argument: str) -> Any:
    """Check for one real, finite number. A concrete one becomes a Python float, which x64 being off does not narrow."""
    array = value if isinstance(value, jax.core.Tracer) else np.asarray(unmasked(value))
    if array.shape != () or not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.integer, jnp.floating)):
        raise TypeError(f"{argument} must be one real number; got {value!r}.")
    if is_traced(value):
        return value if jnp.issubdtype(array.dtype, jnp.floating) else value.astype(float)
    if not np.isfinite(float(array)):
        raise ValueError(f"{argument} must be finite; got {value!r}.")
    return float(array)


class Distribution(PyTree):
    """The law of one input. Parameters are checked when concrete; traced ones that break the rule give NaN."""

    _rule: ClassVar[str]

    def __init__(self, **parameters: Any) -> None:
        for name, value in parameters.items():
            setattr(self, name, scalar(value, f"{type(self).__name__}'s {name}"))
        if not is_traced(self) and not self._valid():
            raise ValueError(f"{type(self).__name__} needs {self._rule}; got {self!r}.")

    @unchecked()
    def quantile(self, u: ArrayLike) -> jax.Array:
        """The value below which the share `u` of the law lies, in the shape of `u`. It is NaN outside [0, 1].

        Example:
            >>> js.Uniform(2, 6).quantile(jnp.array([0.25, 0.5])).tolist()
            [3.0, 4.0]
        """
        self._check_resolved(repr(self))
        u = jnp.asarray(unmasked(u), float)
        return self._or_nan(self._quantile(u, jnp), (u >= 0) & (u <= 1))

    @unchecked()
    def cdf(self, x: ArrayLike) -> jax.Array:
        """The probability of a value of at most `x`, in the shape of `x`.

        Example:
            >>> js.Uniform(2, 6).cdf(jnp.array([0.0, 3.0, 7.0])).tolist()
            [0.0, 0.25, 1.0]
        """
        self._check_resolved(repr(self))
        x = jnp.asarray(unmasked(x), float)
        return self._or_nan(self._cdf(x), ~jnp.isnan(x))

    def _or_nan(self, value: jax.Array, valid: jax.Array) -> jax.Array:
        for parameter in jax.tree.leaves(self):
            valid &= jnp.isfinite(parameter)
        # A product, since selecting NaN would leave a gradient of 0.
        return value * jnp.where(valid & self._valid(), 1.0, jnp.nan)

    def _check_resolved(self, label: str) -> None:
        if not is_traced(self):
            with np.errstate(all="ignore"):
                precision.check_resolved(jax.tree.map(np.float64, self)._quantile(_PROBE, np), label)

    def _valid(self) -> Any:
        raise NotImplementedError

    def _quantile(self, u: Any, xp: Any) -> Any:
        """`xp` is jax.numpy, or NumPy to learn what the values are before they are narrowed."""
        raise NotImplementedError

    def _cdf(self, x: jax.Array) -> jax.Array:
        raise NotImplementedError


class Uniform(Distribution):
    """The uniform law between the scalars `low` and `high`.

    Example:
        >>> float(js.Uniform(-1, 3).quantile(0.5))
        1.0
    """

    _rule = "low < high"
    low: Any
    high: Any

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        super().__init__(low=low, high=high)

    def _valid(self) -> Any:
        return self.low < self.high

    def _quantile(self, u: Any, xp: Any) -> Any:
        return self.low + (self.high - self.low) * u

    def _cdf(self, x: jax.Array) -> jax.Array:
        return (jnp.clip(x, self.low, self.high) - self.low) / (self.high - self.low)


class Normal(Distribution):
    """The normal law with the scalar `mean` and standard deviation `std`.

    Example:
        >>> round(float(js.Normal(0, 1).quantile(0.975)), 2)
        1.96
    """

    _rule = "std > 0"
    mean: Any
    std: Any

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        super().__init__(mean=mean, std=std)

    def _valid(self) -> Any:
        return self.std > 0

    def _quantile(self, u: Any, xp: Any) -> Any:
        return self.mean + self.std * _ndtri(u, xp)

    def _cdf(self, x: jax.Array) -> jax.Array:
        return jax.scipy.special.ndtr((x - self.mean) / self.std)


class LogNormal(Distribution):
    """The law whose natural logarithm is normal, with the scalar mean `mu` and standard deviation `sigma`.

    Example:
        >>> float(js.LogNormal(0, 2).cdf(1))
        0.5
    """

    _rule = "sigma > 0"
    mu: Any
    sigma: Any

    def __init__(self, mu: ArrayLike, sigma: ArrayLike) -> None:
        super().__init__(mu=mu, sigma=sigma)

    def _valid(self) -> Any:
        return self.sigma > 0

    def _quantile(self, u: Any, xp: Any) -> Any:
        return xp.exp(self.mu + self.sigma * _ndtri(u, xp))

    def _cdf(self, x: jax.Array) -> jax.Array:
        log = jnp.log(jnp.where(x > 0, x, 1))  # The branch not taken needs a finite gradient too.
        return jnp.where(x > 0, jax.scipy.special.ndtr((log - self.mu) / self.sigma), 0)


class LogUniform(Distribution):
    """The law between the positive scalars `low` and `high` whose logarithm is uniform.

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
        return (self.low > 0) & (self.low < self.high)

    def _quantile(self, u: Any, xp: Any) -> Any:
        # Powers keep the digits that a sum of large logarithms would lose, but may round past an end.
        return xp.clip(self.low ** (1 - u) * self.high**u, self.low, self.high)

    def _cdf(self, x: jax.Array) -> jax.Array:
        low = jnp.log(self.low)
        return (jnp.log(jnp.clip(x, self.low, self.high)) - low) / (jnp.log(self.high) - low)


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
        return (self.low <= self.mode) & (self.mode <= self.high) & (self.low < self.high)

    def _quantile(self, u: Any, xp: Any) -> Any:
        width = self.high - self.low
        peak = (self.mode - self.low) / width
        # Choosing the side before the root keeps the gradient finite when the other side is empty.
        root = xp.sqrt(xp.where(u < peak, u * peak, (1 - u) * (1 - peak)))
        return xp.where(u < peak, self.low + width * root, self.high - width * root)

    def _cdf(self, x: jax.Array) -> jax.Array:
        width = self.high - self.low
        peak, t = (self.mode - self.low) / width, (jnp.clip(x, self.low, self.high) - self.low) / width
        rising = (t < peak) | (peak == 1)
        tail = jnp.where(rising, t, 1 - t) ** 2 / jnp.where(rising, peak, 1 - peak)
        return jnp.where(rising, tail, 1 - tail)


def _ndtri(u: Any, xp: Any) -> Any:
    import scipy.special  # Here, to keep importing the package quick.

    return scipy.special.ndtri(u) if xp is np else jax.scipy.special.ndtri(u)


class _WholeNumbers(PyTree):
    """The quantile function of a discrete law of NumPyro's, whose own may run on between the values."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def __call__(self, u: Any) -> Any:
        x = jnp.ceil(jnp.asarray(self.law.icdf(u), float))
        ends = (getattr(self.law.support, end, None) for end in ("lower_bound", "upper_bound"))
        return jnp.clip(x, *(None if end is None else jnp.asarray(end, float) for end in ends))


def quantile_function(law: Any, name: str) -> tuple[Function, bool]:
    """Check the law of the input `name`. Return its quantile function, and whether JAX can trace that."""
    label = f"Input {name!r}"
    method = next((m for m in ("ppf", "icdf", "quantile") if callable(getattr(law, m, None))), None)
    if isinstance(law, type) or not (method or callable(law)):
        raise TypeError(
            f"{label} must be a distribution such as js.Uniform(0, 1), a quantile function, or an object with "
            f"ppf, icdf or quantile; got {law!r}."
        )
    function = Function(Method(law, method) if method else law)
    if isinstance(law, Distribution):
        law._check_resolved(label)
        return function, True
    owner = law.__self__ if inspect.ismethod(law) and law.__name__ == "icdf" else law
    if getattr(getattr(owner, "support", None), "is_discrete", False) and hasattr(owner, "icdf"):
        function = Function(_WholeNumbers(owner))
    try:
        function = function.as_of_now(jax.ShapeDtypeStruct(_PROBE.shape, jnp.result_type(float)))
    except Exception:  # Host code fails on a tracer in many ways. A real fault comes back on the plain call.
        precision.check_resolved(evaluate(function, _PROBE.copy(), name), label)
        return function, False
    if not is_traced(function) and isinstance(function.fingerprint, bytes):  # so it reads no tracer either
        probe = None
        # A function written for float32 alone may refuse float64, and then has no wider values to lose.
        with contextlib.suppress(TypeError, ValueError):
            fresh = jax.tree.map(lambda leaf: leaf, function)  # with new views of its NumPy arrays
            probe = precision.in_float64(lambda: np.asarray(fresh(jnp.asarray(_PROBE.copy())), np.float64))
        if probe is not None:
            precision.check_resolved(probe, label)
    return function, True


def kind_of(function: Function) -> Any:
    """A key shared by the quantile functions of one of this module's classes. It is None for any other function."""
    is_own = isinstance(function.wrapped, Method) and isinstance(function.wrapped.owner, Distribution)
    return (function.structure, function.constants) if is_own else None


def evaluate(function: Callable[[Any], Any], u: Any, name: str) -> Any:
    """Call the quantile function of the input `name`, and check that it gives one real number per probability."""
    remedy = "It must map an array of probabilities to real numbers of the same shape."
    try:
        x = function(u)
        x = jnp.asarray(x) if is_traced(x) else np.asarray(unmasked(x))
    except Exception as error:
        raise TypeError(f"The quantile function of input {name!r} raised {error!r}. {remedy}") from error
    if x.shape != u.shape or x.dtype.kind in "cOSUmM":
        raise ValueError(
            f"The quantile function of input {name!r} gave {x.dtype} of shape {x.shape} for shape {u.shape}. {remedy}"
        )
    return x


def check_finite(x: np.ndarray, label: str) -> None:
    """Refuse the values of an input if any is NaN or infinite."""
    if not np.isfinite(x).all():
        overflow = f" If the values are beyond float32's range, {precision.USE_X64}." if x.dtype == np.float32 else ""
        raise ValueError(
            f"{label} has NaN or infinity in {np.sum(~np.isfinite(x))} of {x.size} values. Check its parameters: a "
            f"quantile function must be finite strictly between 0 and 1.{overflow}"
        )
