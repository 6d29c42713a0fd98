"""One form for the quantile functions of this package and of other libraries."""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import Function, Method, PyTree, is_traced
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.distributions import PROBE, Distribution
from jaxsensi.intake import precision
from jaxsensi.intake.arrays import unmasked


def quantile_method(law: Any) -> str | None:
    """The name of a distribution's quantile function."""
    return next((name for name in ("ppf", "icdf", "quantile") if callable(getattr(law, name, None))), None)


def shape_of(law: Any) -> tuple[int, ...]:
    """The shape of one draw. For another library's law, one entry counts as a number."""
    if isinstance(law, type):
        return ()
    if isinstance(law, Distribution | Choice):
        return law.batch_shape
    shape, method = getattr(law, "batch_shape", None), quantile_method(law)
    if type(law).__name__ == "Independent" and shape is not None:
        shape = (*shape, *law.event_shape)
    if shape is None and method and type(law).__module__.startswith("scipy"):
        with contextlib.suppress(Exception):  # a real fault comes back when the law is used
            shape = np.shape(getattr(law, method)(0.5))
    return tuple(shape) if shape is not None and math.prod(shape) > 1 else ()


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
    if isinstance(law, Choice):
        return Function(Method(law, "_position")), True
    method, u = quantile_method(law), np.multiply.outer(PROBE, np.ones(shape_of(law)))
    while type(law).__name__ in ("ExpandedDistribution", "Independent"):  # NumPyro's wrappers, which only set a shape
        law = law.base_dist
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
        function = function.as_of_now(jax.ShapeDtypeStruct(u.shape, jnp.result_type(float)))
    except Exception:  # Host code fails on a tracer in many ways. A real fault comes back on the plain call.
        precision.check_resolved(evaluate(function, u, name).T, label)
        return function, False
    if not is_traced(function) and isinstance(function.fingerprint, bytes):  # so it reads no tracer either
        probe = None
        # A function written for float32 alone may refuse float64, and then has no wider values to lose.
        with contextlib.suppress(TypeError, ValueError):
            fresh = jax.tree.map(lambda leaf: leaf, function)  # with new views of its NumPy arrays
            probe = precision.in_float64(lambda: np.asarray(fresh(jnp.asarray(u)), np.float64))
        if probe is not None:
            precision.check_resolved(np.atleast_1d(probe).T, label)
    return function, True


def kind_of(function: Function) -> Any:
    """A key shared by the quantile functions of one of this package's laws of a number. It is None for any other."""
    law = function.wrapped.owner if isinstance(function.wrapped, Method) else None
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
