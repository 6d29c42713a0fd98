"""Calling a user's regressor, which follows scikit-learn's conventions more or less closely."""

import contextlib
import copy
import importlib
import sys
from collections.abc import Callable
from typing import Any

import numpy as np


def unfitted(regressor: Any) -> Any:
    """A copy that remembers no earlier fit, as one with `warm_start` would, which may have seen the rows to predict."""
    if "sklearn" in sys.modules and hasattr(regressor, "get_params"):
        # The clone fails for a class that does not store its arguments as given.
        with contextlib.suppress(TypeError, RuntimeError, AttributeError):
            return importlib.import_module("sklearn.base").clone(regressor)
    return copy.deepcopy(regressor)


def takes_several_targets(regressor: Any) -> bool:
    """Whether one fit can serve all columns of a target. A pipeline cannot if an early step reads the target."""
    steps = [step for _, step in getattr(regressor, "steps", [])[:-1]]
    if any(_target_tag(step, "required") or hasattr(step, "score_func") for step in steps):
        return False
    return _target_tag(regressor, "multi_output")


def fitted(regressor: Any, x: np.ndarray, t: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Fit a fresh copy to the targets `t` `(n, k)`. The result maps new points to predictions `(rows, k)`."""
    final = regressor.steps[-1][1] if getattr(regressor, "steps", None) else regressor
    needs_columns = _target_tag(final, "multi_output") and not _target_tag(final, "single_output")
    model = unfitted(regressor)
    model.fit(x, t if t.shape[1] > 1 or needs_columns else t[:, 0])
    return lambda new: np.reshape(model.predict(new), (len(new), t.shape[1]))


def _target_tag(regressor: Any, name: str) -> bool:
    try:
        return bool(getattr(regressor.__sklearn_tags__().target_tags, name))
    except AttributeError:  # it has no tags, or only a mixin's, which rely on a base class that is not there
        return False
