"""Looking at a user's function by tracing it, which runs none of its arithmetic."""

import contextlib
import gc
import hashlib
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxsensi.base.warning import warn

_PLAIN = (bool, int, float, str, tuple, np.dtype, type(None))
_DEPTH = 8  # how many references are followed from a function to an array that it reads


def trace(f: Callable[..., Any], *args: Any) -> Any:
    """The jaxpr of `f` as it behaves now. JAX remembers the trace of a function that it has seen, hence the lambda."""
    return jax.make_jaxpr(lambda *args: f(*args))(*args)


def inner_programs(equation: Any) -> list[Any]:
    """The jaxprs that an equation calls, such as the body of a loop."""
    values = (each for value in equation.params.values() for each in (value if type(value) is tuple else [value]))
    return [each for each in values if hasattr(each, "eqns")]


def programs(traced: Any) -> Iterator[Any]:
    """A jaxpr, and all those within it."""
    yield traced
    for equation in traced.eqns:
        for inner in inner_programs(equation):
            yield from programs(inner)


def constants(traced: Any) -> list[Any]:
    """The arrays that a traced function has read from its surroundings."""
    return [each for program in programs(traced) for each in getattr(program, "consts", ())]


def is_key(value: Any) -> bool:
    """Whether this is a typed random key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _is_literal(variable: Any) -> bool:
    return hasattr(variable, "val")  # its class is in `jax.extend`, which is slow to import


def fingerprint(traced: Any, *, skip_tracers: bool = False) -> Any:
    """A hashable value, which two traces share only if they do the same operations on the same constants.

    A trace that reads a tracer shares it with no other, unless `skip_tracers` leaves those out.
    """
    parts, values = [], constants(traced)
    numbers: dict[Any, int] = {}
    for program in programs(traced):
        jaxpr = getattr(program, "jaxpr", program)
        variables = [*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars]
        for equation in jaxpr.eqns:
            options = [value for value in equation.params.values() if isinstance(value, _PLAIN)]
            parts.append(f"{equation.primitive.name}{[] if equation.primitive.name == 'cond' else options}")
            variables += [*equation.invars, *equation.outvars]
        values += [each.val for each in variables if _is_literal(each)]
        parts.append(str([-1 if _is_literal(v) else numbers.setdefault(v, len(numbers)) for v in variables]))
    known = [value for value in values if not isinstance(value, jax.core.Tracer)]
    if len(known) < len(values) and not skip_tracers:
        return object()  # it belongs to one transform, and must not be met again in another
    digest = hashlib.sha256("".join(parts).encode())
    for value in known:
        with jax.ensure_compile_time_eval() if is_key(value) else contextlib.nullcontext():
            array = np.asarray(jax.random.key_data(value) if is_key(value) else value)
        digest.update(f"{array.shape}{array.dtype.str}".encode() + array.tobytes())
    return digest.digest()


def call_on_copies(f: Callable[..., Any], *args: Any, widened: bool) -> Any:
    """`f(*args)`, computed on copies of the NumPy arrays that `f` reads. `widened` says that we have switched x64 on.

    JAX converts a NumPy array once, and reuses the result for as long as any program holds it, even after the array or
    x64 has changed. So no program of ours may hold such a conversion, nor count on its dtype.
    """
    # Functions that `f` has compiled would hold on to the float64 conversions.
    with jax.disable_jit() if widened else contextlib.nullcontext():
        traced, shapes = jax.make_jaxpr(lambda *args: f(*args), return_shape=True)(*args)
    host = [weakref.ref(each) for each in traced.consts if isinstance(each, np.ndarray)]
    copies = [
        np.array(each, variable.aval.dtype) if isinstance(each, np.ndarray) else each
        for each, variable in zip(traced.consts, traced.jaxpr.constvars, strict=True)
    ]
    if widened:
        copies = _unrounded(f, traced, copies, jax.tree.leaves(args))
    results = jax.core.eval_jaxpr(traced.jaxpr, copies, *jax.tree.leaves(args))
    del traced
    if any(reference() is not None for reference in host):
        gc.collect(1)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _unrounded(f: Any, traced: Any, copies: list[Any], args: list[Any]) -> list[Any]:
    """The constants of a trace, with the float64 arrays of `f` in place of JAX's earlier float32 conversions."""
    sources = [_sources(each, f) for each in traced.consts]
    if not any(sources):
        return copies
    if all(np.array_equal(found[0], other, equal_nan=True) for found in sources for other in found[1:]):
        exact = [found[0].copy() if found else copy for found, copy in zip(sources, copies, strict=True)]
        with contextlib.suppress(TypeError, ValueError):  # the trace may count on float32
            jax.eval_shape(lambda *args: jax.core.eval_jaxpr(traced.jaxpr, exact, *args), *args)
            return exact
    if any(each.size and np.abs(each).max() > 1e4 * np.ptp(each) > 0 for found in sources for each in found):
        warn(
            "A function reads a NumPy array whose variation float32 loses, and JAX has already rounded it. Pass the "
            "array as an argument, with jax.tree_util.Partial, or turn on jax_enable_x64."
        )
    return copies


def _sources(array: Any, f: Any) -> list[np.ndarray]:
    """The float64 arrays within reach of `f` that round to this one."""
    if not isinstance(array, np.ndarray) or array.dtype != np.float32:
        return []
    level, reached = [f], {id(f): f}
    for _ in range(_DEPTH):
        level = list({id(each): each for one in level for each in _references(one) if id(each) not in reached}.values())
        reached.update((id(each), each) for each in level)
    wide = (each for each in reached.values() if isinstance(each, np.ndarray) and each.dtype == np.float64)
    with np.errstate(over="ignore"):
        return [each for each in wide if np.array_equal(each.astype(np.float32), array, equal_nan=True)]


def _references(value: Any) -> list[Any]:
    if isinstance(value, types.FunctionType):
        closed = [each for cell in value.__closure__ or () for each in gc.get_referents(cell)]
        named = [value.__globals__.get(name) for name in value.__code__.co_names]
        return [*closed, *named, *(value.__defaults__ or ())]
    return [] if isinstance(value, types.ModuleType | type) else gc.get_referents(value)
