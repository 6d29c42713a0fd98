"""Faults of a model that its outputs do not show: rows that affect each other, and a loss of digits in float32.

Both are confirmed by running a few rows again, which is done only for a model that is cheap.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxsensi.base import tracing
from jaxsensi.intake.precision import USE_X64, host_float64

_EACH_ROW = (
    "The model gets many rows at once, so it must reduce along axis 1, or along axis 0 of stacked columns. For a "
    "function of one row, pass vectorized=False, or wrap it in jax.vmap."
)
MIXES_ROWS = f"A row's output depends on other rows, so the indices are not those of a model of one row. {_EACH_ROW}"
MAY_MIX_ROWS = f"The model reduces over its rows, so a row's output may depend on other rows. {_EACH_ROW}"
ROUNDED = (
    "The model gives other outputs in float64 than in float32, whose rounding spoils the indices. Rewrite the step "
    f"that loses digits, as with log1p and expm1, give large integers as floats, or {USE_X64}."
)
_REPEATS = 8  # of a difference between two runs, before it is not put down to noise
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
_ALONG_AN_AXIS = ("cum", "sort", "rev", "concatenate", "gather", "pad", "conv_", "fft", "scan")


def steps(traced: Any) -> float:
    """How many operations a traced model takes. It is infinite if that is unknown, or if the model calls the host."""
    total = 0.0
    for equation in traced.eqns:
        if equation.primitive.name == "while" or calls_out(equation):
            return math.inf
        total += 1 + max(equation.params.get("length", 1), 1) * sum(map(steps, tracing.inner_programs(equation)))
    return total


def calls_out(equation: Any) -> bool:
    return "callback" in equation.primitive.name or equation.primitive.name in ("ffi_call", "debug_print")


def equations(traced: Any) -> list[Any]:
    return [equation for program in tracing.programs(traced) for equation in program.eqns]


def reads_its_arguments(traced: Any) -> bool:
    """Whether the result of a traced model is computed from its arguments."""
    reached = set(map(id, traced.jaxpr.invars))
    for equation in traced.eqns:
        if reached.intersection(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return bool(reached.intersection(map(id, traced.jaxpr.outvars)))


def may_mix_rows(traced: Any, rows: int) -> bool:
    """Whether a model that was traced on so many rows has an operation that could carry one row into another."""

    def has_rows(variables: Any) -> bool:
        return any(size % rows == 0 for each in variables for size in getattr(each.aval, "shape", ()))

    def along_rows(equation: Any) -> bool:
        options, name = equation.params, equation.primitive.name
        if name == "dot_general":
            axes = options["dimension_numbers"][0][0]
        else:
            axes = next((options[key] for key in ("axes", "axis", "dimension", "dimensions") if key in options), None)
        if axes is None or not name.startswith((*_ALONG_AN_AXIS, "dot_general", "reduce_", "arg")):
            return name == "scan" and options["length"] % rows == 0
        return any(equation.invars[0].aval.shape[axis] % rows == 0 for axis in np.atleast_1d(axes))

    return any(has_rows(each.invars) and (not has_rows(each.outvars) or along_rows(each)) for each in equations(traced))


def reduces_rows(traced: Any, rows: int) -> bool:
    """Whether a model that was traced on so many rows sums over them, or the like, outside its loops."""
    for equation in traced.eqns:
        if equation.primitive.name in _REDUCTIONS:
            aval = equation.invars[0].aval
            if aval.dtype.kind == "f" and any(aval.shape[axis] % rows == 0 for axis in equation.params["axes"]):
                return True
        elif equation.primitive.name == "jit" and reduces_rows(equation.params["jaxpr"], rows):
            return True
    return False


def mixes_rows(run: Callable[[np.ndarray], Any], runs: int, y: np.ndarray) -> bool:
    """Whether a run's output changes with the other runs of its block. `run` takes the numbers of a block's runs."""
    block, other = np.arange(runs), np.arange(runs, 2 * runs)
    other[1] = block[1]
    before, after = run(block), run(other)
    if not np.any(np.abs(after[1] - before[1]) > 1e-3 * y.std(0)):
        return False
    again = ((run(block), run(other)) for _ in range(_REPEATS))
    return all(np.array_equal(pair, (before, after), equal_nan=True) for pair in again)


def share_unmoved(y: np.ndarray, runs: int) -> float:
    """The largest share of rows in which changing a group leaves the output exactly as it was."""
    rows = y.reshape(len(y) // runs, runs, -1)
    return float((rows[:, 1:-1] == rows[:, :1]).mean(0).max())


def differs_in_float64(model: Callable[..., Any], x: Any, y: np.ndarray) -> bool:
    """Whether the float32 outputs `y` at `x` miss those in float64 by over a hundredth of their variance."""
    with host_float64(), jax.numpy_dtype_promotion("standard"):
        wide = np.asarray(tracing.call_on_copies(model, x.astype(float), widened=True), float)
    varies = wide.std(0) > 1e-12 * np.abs(wide).max(0)
    return bool(np.any(varies & ((wide - y).var(0) > 0.01 * wide.var(0))))
