"""Whether a model's output for one row depends on other rows, which its outputs alone do not show.

One run is repeated among other rows. Where the model cannot be run again, its trace is searched for a sum over rows.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsensi.base import tracing
from jaxsensi.checks.base import Finding, FirstRuns
from jaxsensi.inference.status import Status

_EACH_ROW = (
    "The model gets many rows at once, so it must reduce along axis 1, or along axis 0 of stacked columns. For a "
    "function of one row, pass vectorized=False, or wrap it in jax.vmap. Put a network with batch "
    "normalisation in evaluation mode."
)
MIXES_ROWS = f"A row's output depends on other rows, so the indices are not those of a model of one row. {_EACH_ROW}"
MAY_MIX_ROWS = f"The model reduces over its rows, so a row's output may depend on other rows. {_EACH_ROW}"
ODD_ROWS = 1009  # a prime, which no other axis of a model is likely to have as its length
_REPEATS = 8  # of a difference between two runs, before it is not put down to noise
_REDUCTIONS = ("reduce_sum", "reduce_prod", "reduce_max", "reduce_min")
_ALONG_AN_AXIS = ("cum", "sort", "rev", "concatenate", "gather", "pad", "conv_", "fft", "scan")


def check(first: FirstRuns) -> Finding | None:
    runs = first.layout.block
    if not first.vectorized or (first.traced is not None and not _may_mix_rows(first.traced, runs)):
        return None
    if first.rerun is None:
        longer = first.trace(ODD_ROWS) if first.traced is not None and _reduces_rows(first.traced, runs) else None
        return Finding(Status.MISMATCHED, MAY_MIX_ROWS) if longer and _reduces_rows(longer, ODD_ROWS) else None
    # A stream's blocks are the caller's choice, so a NumPy model gets others only if an input seems to have no effect.
    if first.traced is None and not first.gave_jax and first.batched and first.share_unmoved() < 1:
        return None
    with contextlib.suppress(Exception), np.errstate(all="ignore"):  # a model need not take a block of this size
        if _mixes_rows(first.rerun, runs, first.y[: 64 * runs].astype(float)):
            return Finding(Status.MISMATCHED, MIXES_ROWS)
    return None


def _may_mix_rows(traced: Any, rows: int) -> bool:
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

    return any(
        has_rows(each.invars) and (not has_rows(each.outvars) or along_rows(each)) for each in tracing.equations(traced)
    )


def _reduces_rows(traced: Any, rows: int) -> bool:
    """Whether a model that was traced on so many rows sums over them, or the like, outside its loops."""
    for equation in traced.eqns:
        if equation.primitive.name in _REDUCTIONS:
            aval = equation.invars[0].aval
            if aval.dtype.kind == "f" and any(aval.shape[axis] % rows == 0 for axis in equation.params["axes"]):
                return True
        elif equation.primitive.name == "jit" and _reduces_rows(equation.params["jaxpr"], rows):
            return True
    return False


def _mixes_rows(run: Callable[[np.ndarray], Any], runs: int, y: np.ndarray) -> bool:
    """Whether a run's output changes with the other runs of its block. `run` takes the numbers of a block's runs."""
    block, other = np.arange(runs), np.arange(runs, 2 * runs)
    other[1] = block[1]
    before, after = run(block), run(other)
    if not np.any(np.abs(after[1] - before[1]) > 1e-3 * y.std(0)):
        return False
    again = ((run(block), run(other)) for _ in range(_REPEATS))
    return all(np.array_equal(pair, (before, after), equal_nan=True) for pair in again)
