"""Running a surrogate: on the design, and on a larger one that grows until its own error does not matter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw
from jaxsensi.estimators.surrogate import Terms, estimate_with_surrogate
from jaxsensi.inference.blocks import REPLICATES, Blocks
from jaxsensi.inference.term import Term, each_result
from jaxsensi.intake import devices, outputs, precision
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.learners.base import predict_by_fold
from jaxsensi.learners.surrogate import fit_folds
from jaxsensi.running.model import Model, ModelOptions
from jaxsensi.smoothers.crossfit import CrossFit

FIRST_ROWS = 2**13  # of the large design
MOST_NUMBERS = 2**22  # that its outputs may hold


class Surrogate(PyTree):
    """A user's `surrogate`, with the laws from which its large design is drawn."""

    def __init__(self, given: Any, laws: Quantiles, key: Array, precise: float, output: str) -> None:
        self.given, self.laws, self.key = given, laws, key
        self.output, self.vectorized = output, True  # the leaf that it is for, and how a function is called
        self.precise = precise  # the large design's error is to be below this, whatever the gain

    @classmethod
    def of(
        cls, given: Any, laws: Callable[[], Quantiles], key: Any = None, width: Any = None, output: str = ""
    ) -> "Surrogate | None":
        """None where no surrogate is asked for."""
        if given is None or given is False:
            return None
        if not (given is True or isinstance(given, CrossFit) or (callable(given) and not isinstance(given, type))):
            hint = " Wrap a regressor in js.CrossFit." if hasattr(given, "fit") else ""
            raise TypeError(f"surrogate must be True, a cheap model or a js.CrossFit; got {given!r}.{hint}")
        if isinstance(given, CrossFit) and hasattr(given.regressor, "predict_proba"):
            raise TypeError("surrogate takes a regressor, not a classifier. For an event, regress its 0 and 1.")
        if isinstance(given, CrossFit) and given.folds not in (CrossFit(given.regressor).folds, REPLICATES):
            warn(f"A surrogate has {REPLICATES} folds, so folds={given.folds} has no effect. Leave it out.")
        # The large design must not share the small one's points, whatever the key of that was.
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, 3)
        return cls(given, laws(), key, np.inf if width is None else width / 10, output)

    def estimate(self, design: Design, runs: Any, request: Request, missing: Any, terms_of: Any) -> dict[str, Any]:
        """The unnamed indices of each kind, from the model's `runs` `(runs, n, ...)`, whose gaps were `missing`.

        `terms_of(design, runs)` gives the `Term`s of a design without a surrogate.
        """
        layout, n = design.layout, runs.shape[1]
        folds, actual = Blocks(REPLICATES, interleaved=layout.sampler != "sobol"), terms_of(design, runs)
        failed = jnp.stack([jnp.isnan(term.value).all() for term in actual.values()]).all()
        if not is_traced(failed) and failed:  # there is nothing to learn from, and the caller says why
            return each_result(Term.estimate, actual)
        predict = self._predictor(design, runs, folds, missing)
        predictions = _checked(predict(design, folds), runs)
        if request.nan_policy == "omit":
            predictions = outputs.failing_with(request.index, runs, predictions)
        predicted, r2 = terms_of(design, predictions), _explained_share(runs, predictions, request.per_output)

        most = MOST_NUMBERS // (layout.runs * max(math.prod(runs.shape[2:]), len(layout.names) // 4, 1))
        most = 1 << max(most, 4 * n).bit_length() - 1
        rows = min(max(FIRST_ROWS, 1 << (16 * n - 1).bit_length()) * (4 if is_traced(actual, predicted) else 1), most)
        while True:
            large = draw(dataclasses.replace(layout, sampler="replicated"), self.laws, self.key, 0, rows)
            y = _checked(predict(large, Blocks(REPLICATES, interleaved=True)), runs)
            on_large = [terms_of(large, each) for each in (y, _within_range_of(predictions, y))]
            terms = {kind: Terms(*(each[kind] for each in (actual, predicted, *on_large))) for kind in actual}
            results, excess = estimate_with_surrogate(terms, r2, self.precise, folds)
            if is_traced(excess) or not excess > 1 or rows >= most:
                return results
            # The error of a quasi-random design falls about as 1 / rows.
            rows = min(rows * 2 ** math.ceil(math.log2(float(excess))), most)

    def _predictor(self, design: Design, runs: Any, folds: Blocks, missing: Any) -> Callable[[Design, Blocks], Any]:
        """From a design and its folds to the surrogate's runs `(runs, n, ...)`."""
        layout = design.layout
        if callable(self.given):
            model = Model(self.given, layout, self.laws.form, ModelOptions(vectorized=self.vectorized))
            return lambda design, folds: self._own_output(model(design._runs()), layout.runs, missing)
        if is_traced(design, runs, self.laws, jnp.zeros(())):
            raise TypeError(
                "A surrogate that is learnt from the runs works in a direct call only. Under jit, vmap or grad, pass a "
                "cheap model written with jax.numpy."
            )
        return _learnt(None if self.given is True else self.given.learner, design, devices.to_host(runs), folds)

    def _own_output(self, given: Outputs, runs: int, missing: Any) -> Any:
        if self.output not in given.names:
            raise ValueError(f"The surrogate must return what the model does; got the outputs {list(given.names)}.")
        y = by_run(given.parts[given.names.index(self.output)], runs)
        if missing is None or y.shape[2:] != missing.shape:
            return y
        return (np if isinstance(y, np.ndarray) and not is_traced(missing) else jnp).where(missing, 0, y)


def warn_if_unused(surrogate: Any, **arguments: Any) -> None:
    """Tell of `arguments` that only a surrogate reads."""
    for name, value in arguments.items():
        if value is not None and (surrogate is None or surrogate is False):
            warn(
                f"{name}= is read only by a surrogate, so these indices are under the laws that the design was "
                "drawn from. Leave it out, or pass surrogate=True. For other laws, draw a new design."
            )


def _checked(predictions: Any, runs: Any) -> Any:
    if predictions.shape[2:] != runs.shape[2:]:
        raise ValueError(
            f"The surrogate's outputs must have the model's shape, {runs.shape[2:]}; got {predictions.shape[2:]}."
        )
    if not is_traced(predictions) and (np if isinstance(predictions, np.ndarray) else jnp).isnan(predictions).any():
        raise ValueError(
            "The surrogate gave NaN. It is run on many more points than the model, and must serve them all."
        )
    return predictions


def _learnt(learner: Any, design: Design, runs: np.ndarray, folds: Blocks) -> Callable[[Design, Blocks], Any]:
    """Cross-fit a surrogate to the rows in which no run has failed."""
    count, n = runs.shape[:2]
    usable, fold_of_row = np.isfinite(runs).reshape(count, n, -1).all((0, 2)), folds.of_rows(n)
    if any((usable & (fold_of_row != fold)).sum() < 4 for fold in range(folds.number)):
        raise ValueError("A surrogate needs rows whose outputs are all finite, and there are too few. Mend them.")
    points = by_run(jax.tree.map(devices.to_host, design.replace(form=None))._runs(), count)
    x, y = (each.swapaxes(0, 1)[usable].reshape(usable.sum() * count, -1) for each in (points, runs.astype(float)))
    # Outputs that float32 cannot hold go back to the host, whose intake knows how to narrow them.
    dtype, on_host = jnp.result_type(float), precision.needs_float64(runs)
    with jax.enable_x64(True):  # the coefficients of a close fit cancel each other to many digits
        fits = fit_folds(learner, x, y, fold_of_row[usable].repeat(count), folds.number)

    def predict(design: Design, folds: Blocks) -> Any:
        x = design._runs()
        with jax.enable_x64(True):
            y = predict_by_fold(fits, x, folds.of_rows(design.n).repeat(count)).reshape(-1, *runs.shape[2:])
            y = np.asarray(y) if on_host or isinstance(y, np.ndarray) else y.astype(dtype)
        return by_run(y, count)

    return predict


def _explained_share(y: Any, predicted: Any, per_output: bool) -> Array:
    """R²: 1 less the mean squared error of the predictions `(runs, n, ...)`, over the variance. NaN is left out."""
    xp: Any = jnp if is_traced(y, predicted) else np
    y, predicted = (xp.asarray(each, float) for each in (y, predicted))
    axes = (0, 1) if per_output else None
    errors = xp.nanmean((y - predicted) ** 2, axes)
    variance = xp.nanmean((y - xp.nanmean(y, (0, 1))) ** 2, axes)
    return jnp.asarray(1 - errors / xp.where(variance > 0, variance, np.nan), float)


def _within_range_of(seen: Any, runs: Any) -> Any:
    """The `runs` `(runs, n, ...)`, with each column cut to the range that it has in the runs that were `seen`."""
    xp: Any = np if isinstance(runs, np.ndarray) and not is_traced(seen) else jnp
    small: Any = jnp if is_traced(seen) else np
    low, high = (extreme(small.asarray(seen), (0, 1)).astype(runs.dtype) for extreme in (small.nanmin, small.nanmax))
    return xp.clip(runs, low, high)
