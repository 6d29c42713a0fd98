"""Looking at a user's function by tracing it, which runs none of its arithmetic."""

import contextlib
import hashlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

FEW_STEPS = 2000
_PLAIN = (bool, int, float, str, tuple, np.dtype, type(None))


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


def equations(traced: Any) -> list[Any]:
    return [equation for program in programs(traced) for equation in program.eqns]


def calls_out(traced: Any) -> bool:
    """Whether a traced function calls the host or a foreign library, and so may cost or do anything."""
    names = (equation.primitive.name for equation in equations(traced))
    return any("callback" in name or name in ("ffi_call", "debug_print") for name in names)


def draws_noise(traced: Any) -> bool:
    return any(each.primitive.name.startswith(("random", "threefry")) for each in equations(traced))


def is_short(traced: Any) -> bool:
    """Whether a traced function is known to take at most `FEW_STEPS` operations."""

    def steps(equation: Any) -> float:
        inner = sum(steps(each) for program in inner_programs(equation) for each in program.eqns)
        return math.inf if equation.primitive.name == "while" else 1 + max(equation.params.get("length", 1), 1) * inner

    return not calls_out(traced) and sum(map(steps, traced.eqns)) <= FEW_STEPS


def reads_its_arguments(traced: Any) -> bool:
    """Whether the result of a traced function is computed from its arguments."""
    reached = set(map(id, traced.jaxpr.invars))
    for equation in traced.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, traced.jaxpr.outvars)))


def constants(traced: Any) -> list[Any]:
    """The arrays that a traced function has read from its surroundings."""
    return [each for program in programs(traced) for each in getattr(program, "consts", ())]


def is_key(value: Any) -> bool:
    """Whether this is a typed random key, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def is_literal(variable: Any) -> bool:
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
        values += [each.val for each in variables if is_literal(each)]
        parts.append(str([-1 if is_literal(v) else numbers.setdefault(v, len(numbers)) for v in variables]))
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
    avals: list[Any] = [variable.aval for variable in traced.jaxpr.constvars]
    copies = [
        np.array(each, aval.dtype) if isinstance(each, np.ndarray) else each
        for each, aval in zip(traced.consts, avals, strict=True)
    ]
    results = jax.core.eval_jaxpr(traced.jaxpr, copies, *jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def trace_in_float64(f: Callable[..., Any], *args: Any) -> Any:
    """`trace`, with x64 on and with the full precision of the NumPy arrays that `f` reads.

    A program of the user's may hold JAX's float32 conversion of one. Where that loses its variation, those programs
    are dropped, and JAX compiles them again when they are next called.
    """

    def is_rounded(array: Any) -> bool:
        is_narrow = isinstance(array, np.ndarray) and array.dtype == np.float32 and array.size > 0
        return is_narrow and np.abs(array).max() > 1e4 * np.ptp(array)

    with jax.enable_x64(True), jax.disable_jit():
        if any(map(is_rounded, constants(trace(f, *args)))):
            jax.clear_caches()
        return trace(f, *args)
