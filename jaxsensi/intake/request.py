"""The options that all public estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsensi.base.pytree import PyTree
from jaxsensi.estimators.options import Options
from jaxsensi.intake import gaps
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
