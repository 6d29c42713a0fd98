"""From the intake to an estimator, as one compiled program."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsensi.base.programs import BoundedJit
from jaxsensi.estimators.options import Options
from jaxsensi.inference.term import pick_inputs
from jaxsensi.intake import arrays, outputs, precision
from jaxsensi.intake.request import Request
from jaxsensi.kernels import backend
from jaxsensi.spaces.index import Index


def call(
    estimator: Callable[..., Any],
    request: Request,
    runs: Any,
    *arguments: Any,
    mesh: Mesh | None = None,
    single: bool = False,
    keep_units: bool = False,
    compiled: bool = True,
) -> Any:
    """Take the runs through the intake, and then call `estimator(index, runs, *arguments, options)` as one program.

    With `single`, the one input gets no axis. `keep_units` is as in `outputs.for_device`.
    """
    index, runs = outputs.for_device(request.index, runs, request.per_output, keep_units=keep_units)
    program = partial(_in_memory_order, partial(_compiled if compiled else _program, estimator, single))
    return precision.call_in_enough_bits(program, runs, index, arguments, request.options(mesh))


def for_terms(request: Request) -> Callable[..., Any]:
    """`call` without its `request`, for a caller that combines the estimators' `Term`s."""
    return lambda estimator, *arguments: call(estimator, request.replace(influence=True), *arguments)


def _in_memory_order(program: Callable[..., Any], runs: Any, *others: Any) -> Any:
    """Hand over a large NumPy array as it lies in memory. JAX would first copy it into the order of its axes."""
    if not isinstance(runs, np.ndarray) or runs.ndim == 2 or runs.size < backend.LARGE:
        return program(None, runs, *others)
    order = np.argsort(np.negative(runs.strides), kind="stable")
    back = tuple(np.argsort(order).tolist())
    return program(None if back == tuple(range(runs.ndim)) else back, runs.transpose(order), *others)


def _program(estimator: Any, single: bool, axes: Any, runs: Any, index: Index, arguments: Any, options: Options) -> Any:
    runs = arrays.join(runs) if isinstance(runs, list) else runs.transpose(axes) if axes else runs
    terms = estimator(index, runs, *arguments, options)
    if single:
        terms = pick_inputs(terms, 0)
    return terms


_compiled = BoundedJit(_program, static_argnums=(0, 1, 2))
