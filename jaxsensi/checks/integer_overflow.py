"""Whether a JAX model's arithmetic on integer inputs can overflow.

A bound on the size of each integer is carried through the model's trace. That needs no run, so it serves a costly model
and a traced call too.
"""

import functools
import math
import operator
from collections.abc import Iterable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.base import tracing
from jaxsensi.base.pytree import is_traced
from jaxsensi.checks.base import Finding, FirstRuns
from jaxsensi.inference.status import Status
from jaxsensi.intake.precision import USE_X64

OVERFLOWS = (
    "The model's arithmetic on its integer inputs can overflow, which JAX does without an error. Give large integers "
    f"as floats, such as 210_000.0, or {USE_X64}."
)
_COPIES = {"broadcast_in_dim", "reshape", "squeeze", "transpose", "copy", "convert_element_type", "neg", "abs"}
_PICKS = {"gather", "slice", "dynamic_slice", "reduce_max"}  # from their first operand
_JOINS = {"concatenate", "stack", "select_n", "max"}


def check(first: FirstRuns) -> Finding | None:
    if first.traced is None or not first.has_integers:
        return None
    # An input that JAX cannot hold is already cut in the trace. `model_rounding` finds whether that matters, if it can.
    was_rerun = first.rerun is not None and tracing.is_short(first.traced)
    overflows = [not was_rerun and first.largest_integer > np.iinfo(jnp.result_type(int)).max]
    with np.errstate(all="ignore"):
        _bounds(first.traced, [], overflows)
    where = functools.reduce(operator.or_, overflows)
    return Finding(Status.MISMATCHED, OVERFLOWS, where=where) if is_traced(where) or where else None


def _bounds(program: Any, given: list[Any], overflows: list[Any]) -> list[Any]:
    """The bounds of a jaxpr's results, from those of its last arguments. An unknown bound is 0, and any may be traced.

    `overflows` gets whether each step exceeds its dtype. A loop's body counts once.
    """
    jaxpr = getattr(program, "jaxpr", program)
    known = dict(zip(reversed(jaxpr.invars), reversed(given), strict=False))
    constants = zip(jaxpr.constvars, getattr(program, "consts", ()), strict=False)
    known |= {variable: _size(value) for variable, value in constants if _is_signed(variable)}

    def bound(variable: Any) -> Any:
        if not _is_signed(variable):
            return 0.0
        return _size(variable.val) if tracing.is_literal(variable) else known.get(variable, 0.0)

    for equation in jaxpr.eqns:
        operands, results = list(map(bound, equation.invars)), equation.outvars
        if inner := tracing.inner_programs(equation):
            for each in inner[-1:] if equation.primitive.name == "while" else inner:  # its body, without its test
                known.update(zip(results, _bounds(each, operands, overflows), strict=False))
        elif results and _is_signed(results[0]):
            known[results[0]] = size = _step(equation, operands)
            if equation.primitive.name not in _COPIES | _PICKS | _JOINS:
                overflows.append(size > float(np.iinfo(results[0].aval.dtype).max))
    return list(map(bound, jaxpr.outvars))


def _step(equation: Any, operands: list[Any]) -> Any:
    name = equation.primitive.name
    if name in _COPIES | _PICKS:
        return operands[0]
    if name in _JOINS:
        return _largest(operands)
    if name in ("integer_pow", "square"):
        return math.prod(operands * equation.params.get("y", 2))
    return math.prod(operands) if name == "mul" else sum(operands) if name == "add" else 0.0


def _is_signed(variable: Any) -> bool:
    """Unsigned integers are meant to wrap around, as in a hash."""
    return getattr(getattr(variable.aval, "dtype", None), "kind", None) == "i"


def _size(value: Any) -> Any:
    xp: Any = jnp if is_traced(value) else np
    return xp.abs(xp.asarray(value).astype(float)).max(initial=0)


def _largest(bounds: Iterable[Any]) -> Any:
    return functools.reduce(jnp.maximum if is_traced(bounds) else max, bounds)
