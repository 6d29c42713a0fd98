"""The functions that come with an index, as they behave at the time of a call."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp

from jaxsensi.base.pytree import Function, Method
from jaxsensi.intake.precision import needs_float64
from jaxsensi.spaces.index import Continuous, Discrete, Index


def as_of_now(index: Index, runs: Any, per_output: bool) -> Index:
    """The index, with its test function, metric or c.d.f.s marked by `Function.as_of_now`."""
    shape = () if per_output else runs.shape[2:]
    has_functions = isinstance(index.q, Continuous) or any(isinstance(each, Function) for each in vars(index).values())
    wide = has_functions and needs_float64(runs)
    point = jax.ShapeDtypeStruct(shape, runs.dtype if wide else jax.dtypes.canonicalize_dtype(runs.dtype))
    changes: dict[str, Any] = {}
    for name, function in vars(index).items():
        if isinstance(function, Function):
            first = jax.tree.map(_one, index.q.z) if name == "test" and isinstance(index.q, Discrete) else point
            changes[name] = _marked(function, wide, first, point)
    if isinstance(index.q, Continuous):
        changes["q"] = index.q.replace(laws=[_marked_cdf(law, wide) for law in index.q.laws])
    return index.replace(**changes) if changes else index


def _marked(function: Function, wide: bool, *args: Any) -> Function:
    if not str(getattr(function.wrapped, "__module__", "")).startswith("jaxsensi.metrics"):
        with contextlib.suppress(Exception):  # whatever stops the trace is reported where the function is used
            return function.as_of_now(*args, wide=wide)
    return function


def _marked_cdf(law: Function, wide: bool) -> Function:
    cdf = Function(Method(law.wrapped, "cdf")) if hasattr(law.wrapped, "cdf") else law
    y = jax.ShapeDtypeStruct((2, 3), jnp.float64 if wide else jnp.result_type(float))
    return Function(_marked(cdf, wide, y))  # `Continuous` unwraps it once


def _one(nodes: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(nodes.shape[1:], jax.dtypes.canonicalize_dtype(nodes.dtype))
