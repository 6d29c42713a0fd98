"""A user's regressor as a learner. It follows scikit-learn's conventions more or less closely."""

import contextlib
import copy
import importlib
import inspect
import sys
from typing import Any

import numpy as np

from jaxsensi.inference.rows import Rows
from jaxsensi.learners.base import Learner, Predictor, kept


class Regressor(Learner):
    """Any object with `fit(x, y)` and `predict(x)`. Only copies of it are fitted, and they predict on the host."""

    static = ("regressor", "joint")

    def __init__(self, regressor: Any) -> None:
        self.regressor, self.joint = regressor, _takes_several_targets(regressor)

    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        x, t = kept(rows, x, t)
        options = {} if rows.weight is None else {_weights_argument(self.regressor): kept(rows, rows.weight)[0]}
        return _Fitted([_fitted(self.regressor, x, part, options) for part in ([t] if self.joint else t.T[..., None])])


class _Fitted(Predictor):
    traceable = False

    def __init__(self, models: list[Any]) -> None:
        self.models = models

    def predict(self, x: Any) -> np.ndarray:
        return np.hstack([np.reshape(model.predict(x), (len(x), -1)) for model in self.models])


def _unfitted(regressor: Any) -> Any:
    """A copy that remembers no earlier fit, as one with `warm_start` would, which may have seen the rows to predict."""
    if "sklearn" in sys.modules and hasattr(regressor, "get_params"):
        # The clone fails for a class that does not store its arguments as given.
        with contextlib.suppress(TypeError, RuntimeError, AttributeError):
            return importlib.import_module("sklearn.base").clone(regressor)
    return copy.deepcopy(regressor)


def _takes_several_targets(regressor: Any) -> bool:
    """Whether one fit can serve all columns of a target. A pipeline cannot if an early step reads the target."""
    steps = [step for _, step in getattr(regressor, "steps", [])[:-1]]
    if any(_target_tag(step, "required") or hasattr(step, "score_func") for step in steps):
        return False
    return _target_tag(regressor, "multi_output")


def _weights_argument(regressor: Any) -> str:
    """What `fit` calls the rows' weights. A pipeline hands them to its last step."""
    if getattr(regressor, "steps", None):
        name, final = regressor.steps[-1]
        return f"{name}__{_weights_argument(final)}"
    if "sample_weight" not in inspect.signature(regressor.fit).parameters:
        raise TypeError(
            f"With weights=, the regressor's fit must take sample_weight, and that of {type(regressor).__name__} does "
            "not. Use one that does, or js.Ridge()."
        )
    return "sample_weight"


def _fitted(regressor: Any, x: np.ndarray, t: np.ndarray, options: dict[str, Any]) -> Any:
    """A fresh copy, fitted to the targets `t` `(n, k)`."""
    final = regressor.steps[-1][1] if getattr(regressor, "steps", None) else regressor
    needs_columns = _target_tag(final, "multi_output") and not _target_tag(final, "single_output")
    model = _unfitted(regressor)
    model.fit(x, t if t.shape[1] > 1 or needs_columns else t[:, 0], **options)
    return model


def _target_tag(regressor: Any, name: str) -> bool:
    try:
        return bool(getattr(regressor.__sklearn_tags__().target_tags, name))
    except AttributeError:  # it has no tags, or only a mixin's, which rely on a base class that is not there
        return False
