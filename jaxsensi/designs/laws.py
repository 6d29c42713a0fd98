"""One form for the quantile functions of this package and of other libraries."""

import contextlib
import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxsensi.base.pytree import Function, Method, PyTree, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.distributions import PROBE, Distribution
from jaxsensi.intake import precision
from jaxsensi.intake.arrays import unmasked

_QUANTILES = ("ppf", "icdf", "quantile")
_OF_ONE_NUMBER = ("inv_cdf", "computeScalarQuantile")  # the quantile functions of `statistics` and of OpenTURNS
_NO_QUANTILES = ("pdf", "logpdf", "pmf", "logpmf", "log_prob", "cdf", "logcdf", "sf", "rvs", "computePDF", "computeCDF")
_WRAPPERS = ("ExpandedDistribution", "Independent", "Sample", "BatchBroadcast")  # which only set a shape
WAYS_TO_VARY = (
    "To vary it, give a quantile function, such as lambda u: np.quantile(draws, u) for many draws from it. For "
    "dependent inputs, such as a multivariate normal, give the law of each and join them with js.Correlated."
)


def quantile_method(law: Any) -> str | None:
    """The name of a distribution's quantile function."""
    return _method(law, _QUANTILES + _OF_ONE_NUMBER)


def looks_like_a_law(value: Any) -> bool:
    return _method(value, _NO_QUANTILES) is not None


def _method(value: Any, names: tuple[str, ...]) -> str | None:
    """The first of these methods that it has. A box such as `nnx.Param` answers for its one leaf, and has none."""
    for name in names:
        if callable(getattr(value, name, None)):
            is_own = inspect.getattr_static(value, name, None) is not None or jax.tree_util.all_leaves([value])
            return name if is_own else None
    return None


def no_quantile_function(label: str) -> TypeError:
    return TypeError(f"{label} is a distribution or a density with no quantile function. {WAYS_TO_VARY}")


def shape_of(law: Any) -> tuple[int, ...]:
    """The shape of one draw. For another library's law, one entry counts as a number."""
    if isinstance(law, Distribution | Choice):
        return law.batch_shape
    if isinstance(law, type) or is_joint(law):
        return ()
    shape, method = (*_sizes(law, "batch_shape"), *_sizes(law, "event_shape")), quantile_method(law)
    if not shape and method and type(law).__module__.startswith("scipy"):
        with contextlib.suppress(Exception):  # a real fault comes back when the law is used
            shape = np.shape(getattr(law, method)(0.5))
    return shape if math.prod(shape) > 1 else ()


def _sizes(law: Any, attribute: str) -> tuple[int, ...]:
    return tuple(map(int, getattr(law, attribute, None) or ()))


def is_joint(law: Any) -> bool:
    """Whether another library's law is of several numbers that depend on each other."""
    law = _unwrapped(law)
    try:
        return math.prod(_sizes(law, "event_shape")) > 1 or getattr(law, "getDimension", lambda: 1)() > 1
    except (TypeError, ValueError):  # it has a structure of shapes, or is a class and no instance
        return not isinstance(law, type)


def _unwrapped(law: Any) -> Any:
    """The law of the entries, within the wrappers of NumPyro and TensorFlow Probability."""
    inner = getattr(law, "base_dist", None) or getattr(law, "distribution", None)
    return _unwrapped(inner) if type(law).__name__.lstrip("_") in _WRAPPERS and inner is not None else law


def _is_discrete(law: Any) -> bool:
    """Whether this is a discrete law of NumPyro's, or a transform of one."""
    if hasattr(law, "transforms") and hasattr(law, "base_dist"):
        return _is_discrete(_unwrapped(law.base_dist))
    return bool(getattr(getattr(law, "support", None), "is_discrete", False)) and hasattr(law, "icdf")


class _Steps(PyTree):
    """The quantile function of a law that `_is_discrete`, whose own may run on between the values."""

    def __init__(self, law: Any) -> None:
        self.law = law

    def __call__(self, u: Any) -> Any:
        if hasattr(self.law, "transforms"):
            sign = math.prod(transform.sign for transform in self.law.transforms)
            x = _Steps(_unwrapped(self.law.base_dist))(jnp.where(sign > 0, u, 1 - u))
            return functools.reduce(lambda x, transform: transform(x), self.law.transforms, x)
        x = jnp.ceil(jnp.asarray(self.law.icdf(u), float))
        ends = (getattr(self.law.support, end, None) for end in ("lower_bound", "upper_bound"))
        return jnp.clip(x, *(None if end is None else jnp.asarray(end, float) for end in ends))


def quantile_function(law: Any, name: str, *, dependent: bool) -> tuple[Function, bool]:
    """Check the law of the input `name`. Return its quantile function, and whether JAX can trace that."""
    label = f"Input {name!r}"
    if isinstance(law, Choice):
        return Function(Method(law, "_position")), True
    if isinstance(law, Distribution):
        law._check_resolved(label)
        return Function(Method(law, "quantile")), True
    function, u = Function(_as_function(_unwrapped(law), label)), np.multiply.outer(PROBE, np.ones(shape_of(law)))
    try:
        function = function.as_of_now(jax.ShapeDtypeStruct(u.shape, jnp.result_type(float)))
    except Exception:  # Host code fails on a tracer in many ways. A real fault comes back on the plain call.
        _check_quantiles(evaluate(function, u, name), label, dependent)
        return function, False
    if not is_traced(function) and isinstance(function.fingerprint, bytes):  # so it reads no tracer either
        probe = None
        # A function written for float32 alone may refuse float64, and then has no wider values to lose.
        with contextlib.suppress(TypeError, ValueError):
            fresh = jax.tree.map(lambda leaf: leaf, function)  # with new views of its NumPy arrays
            probe = precision.in_float64(lambda: np.asarray(fresh(jnp.asarray(u)), np.float64))
        if probe is not None and probe.shape == u.shape:
            _check_quantiles(probe, label, dependent)
    return function, True


def _as_function(law: Any, label: str) -> Callable[[Any], Any]:
    """The function of an array of probabilities that another library's law, or one of its methods, stands for."""
    method, owner = quantile_method(law), law
    if method is None and inspect.ismethod(law) and law.__name__ in ("icdf", *_OF_ONE_NUMBER):
        method, owner = law.__name__, law.__self__
    if method is None and looks_like_a_law(law) and not _inverts_its_cdf(law):
        raise no_quantile_function(label)
    if isinstance(law, type) or not (method or callable(law)):
        raise TypeError(
            f"{label} must be a distribution such as js.Uniform(0, 1), a quantile function, or an object with "
            f"ppf, icdf or quantile; got {law!r}."
        )
    if method is None and getattr(law, "__name__", None) in _NO_QUANTILES:
        raise TypeError(f"{label} is a {law.__name__}, which is no quantile function. Pass its law, or that one's ppf.")
    if method in _OF_ONE_NUMBER:
        return np.vectorize(getattr(owner, method), [float])
    return _Steps(owner) if _is_discrete(owner) else Method(owner, method) if method else law


def _inverts_its_cdf(law: Any) -> bool:
    """Whether to call a law gives its quantiles. For a kernel density estimate it gives the density."""
    try:
        with jax.ensure_compile_time_eval():
            return np.allclose(law.cdf(law(PROBE.copy())), PROBE, atol=0.01)
    except Exception:
        return False


def _check_quantiles(x: np.ndarray, label: str, dependent: bool) -> None:
    """`x` holds a function's values at `PROBE`. One that only falls draws the same law as its mirror image."""
    precision.check_resolved(x.T, label)
    with np.errstate(all="ignore"):
        steps = np.diff(x.astype(float), axis=0)
        rise, fall = steps.clip(0).sum(0), -steps.clip(None, 0).sum(0)
        noise = 1e-3 * (rise + fall)
    if np.any((rise > noise) & (fall > noise)):
        warn(
            f"{label} is a function that rises and falls, so it is no quantile function. Its values at uniform numbers "
            "are taken as the input's. If it is a density or a sampler, pass the law's quantile function instead."
        )
    elif dependent and np.any(fall > noise):
        warn(f"{label} is a function that falls, which reverses its correlations. Call it on 1 - u.")


def own_law(function: Function) -> Distribution | Choice | None:
    """The law of this package that a `quantile_function` belongs to, or None."""
    law = function.wrapped.owner if isinstance(function.wrapped, Method) else None
    return law if isinstance(law, Distribution | Choice) else None


def score_function(function: Function) -> Function:
    """A `quantile_function` as a function of normal scores."""
    law = own_law(function)
    if law is None:
        return Function(_ThroughProbability(function))
    return Function(Method(law, "_position_at_score" if isinstance(law, Choice) else "at_score"))


class _ThroughProbability(PyTree):
    """Another library's quantile function at Φ(z). It stops rising at a score of 5.3 in float32, and 8.2 in float64."""

    def __init__(self, quantile: Function) -> None:
        self.quantile = quantile

    def __call__(self, z: Any) -> Any:
        u = scipy.special.ndtr(z) if isinstance(z, np.ndarray) else jax.scipy.special.ndtr(z)
        limits = np.finfo(u.dtype)
        return self.quantile(u.clip(limits.tiny, 1 - limits.epsneg))


def kind_of(function: Function) -> Any:
    """A key shared by the quantile functions of one of this package's laws of a number. It is None for any other."""
    law = own_law(function)
    is_own = isinstance(law, Distribution) and not law.batch_shape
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
