"""The options that all public estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxsensi.base.pytree import PyTree
from jaxsensi.estimators.options import Options
from jaxsensi.intake import gaps
from jaxsensi.intake.classes import are_codes, is_categorical
from jaxsensi.spaces.index import Index, needs_moments


class Request(PyTree):
    """The checked options of one call."""

    static = ("per_output", "nan_policy", "influence", "pairwise", "chose_classes")

    def __init__(
        self, index: Index, per_output: bool, nan_policy: str, *, influence: bool = False, by_group: bool = False
    ) -> None:
        """`by_group` says that each index reads only its own columns of a table."""
        if not isinstance(index, Index):
            is_class = isinstance(index, type)
            hint = f"Call it: js.{index.__name__}()." if is_class else "Try js.Sobol() or js.CramerVonMises()."
            raise TypeError(f"index must be an index object; got {index!r}. {hint}")
        if not isinstance(per_output, bool | np.bool_):
            raise TypeError(f"per_output must be True or False; got {per_output!r}.")
        if nan_policy == "pairwise" and not by_group:
            raise ValueError(
                "nan_policy='pairwise' is for the first-order and group indices of a table. This estimator needs all "
                "the columns of a row, so use nan_policy='omit', or fill the gaps."
            )
        if nan_policy not in ("raise", "omit", "propagate", "pairwise"):
            raise ValueError(f"nan_policy must be 'raise', 'omit', 'pairwise' or 'propagate'; got {nan_policy!r}.")
        self.pairwise = nan_policy == "pairwise"  # each group then omits its own rows
        self.nan_policy = "omit" if self.pairwise else nan_policy
        self.index, self.of_labels, self.per_output = index.resolved(), index.for_labels(), bool(per_output)
        self.chose_classes = False  # whether the outputs have selected the index
        self.influence = influence  # whether the call came through `js.influence`

    def for_outputs(self, runs: Any, given: Any = None) -> "Request":
        """With the index that suits these outputs, which came in the object `given`."""
        if are_codes(runs) and self.of_labels is None:
            raise TypeError(
                f"The output holds labels, which {type(self.index).__name__} cannot measure. Use js.Classes(), or "
                "leave out the index. If they are numbers that were read as text, convert them."
            )
        return self.for_labels() if are_codes(runs) or is_categorical(given) else self

    def for_labels(self) -> "Request":
        if self.of_labels is None or self.index.labels:
            return self
        return self.replace(index=self.of_labels, chose_classes=True)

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
