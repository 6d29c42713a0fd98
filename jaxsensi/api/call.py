"""The steps that all public estimators share."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsensi.base.pytree import PyTree
from jaxsensi.estimators.options import Options
from jaxsensi.inference.estimate import Estimate
from jaxsensi.inference.term import Term, each_term
from jaxsensi.intake import arrays, gaps, outputs, precision
from jaxsensi.spaces.index import Index, needs_moments


class Request(PyTree):
    """The checked options of one call."""

    static = ("per_output", "nan_policy", "influence")

    def __init__(self, index: Index, per_output: bool, nan_policy: str, *, influence: bool = False) -> None:
        if not isinstance(index, Index):
            is_class = isinstance(index, type)
            hint = f"Call it: js.{index.__name__}()." if is_class else "Try js.Sobol() or js.CramerVonMises()."
            raise TypeError(f"index must be an index object; got {index!r}. {hint}")
        if not isinstance(per_output, bool | np.bool_):
            raise TypeError(f"per_output must be True or False; got {per_output!r}.")
        if nan_policy not in ("raise", "omit", "propagate"):
            raise ValueError(f"nan_policy must be 'raise', 'omit' or 'propagate'; got {nan_policy!r}.")
        self.index, self.per_output, self.nan_policy = index, bool(per_output), nan_policy
        self.influence = influence  # whether the call came through `js.influence`

    @property
    def usable(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """Which numbers of an output do not stop the analysis. It is None where none does."""
        if self.nan_policy != "raise":
            return None
        return np.isfinite if needs_moments(self.index) else lambda y: ~np.isnan(y)

    def gaps(self, runs: Any) -> Any:
        """The cells of the output that are missing in every run, and are to be left out."""
        return None if self.nan_policy == "propagate" else gaps.find(runs, self.index, self.per_output)

    def options(self, mesh: Mesh | None = None) -> Options:
        return Options(self.per_output, self.nan_policy == "omit", self.influence, mesh)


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

    It returns `Estimate`s in place of the `Term`s, unless their influence was asked for. With `single`, the one input
    gets no axis. `keep_units` is as in `outputs.for_device`.
    """
    index, runs = outputs.for_device(request.index, runs, request.per_output, keep_units=keep_units)
    program = partial(_compiled if compiled else _program, estimator, single)
    return precision.call_in_enough_bits(program, runs, index, arguments, request.options(mesh))


def _program(estimator: Any, single: bool, runs: Any, index: Index, arguments: Any, options: Options) -> Any:
    terms = estimator(index, arrays.join(runs) if isinstance(runs, list) else runs, *arguments, options)
    if single:
        terms = jax.tree.map(lambda leaf: leaf[0] if leaf.ndim else leaf, terms)
    return terms if options.influence else each_term(Term.estimate, terms)


_compiled = jax.jit(_program, static_argnums=(0, 1))


def labelled(results: Any, **labels: Any) -> Any:
    """Set the names of inputs and outputs on every result."""
    return jax.tree.map(
        lambda result: result.replace(**labels), results, is_leaf=lambda node: isinstance(node, Term | Estimate)
    )
