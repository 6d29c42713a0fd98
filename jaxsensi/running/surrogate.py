"""A user's `surrogate`: learning or calling it, and correcting a design's indices with it."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.extras import require
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.design import Design, compared_runs
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.moments import attached
from jaxsensi.estimators.surrogate import Terms, estimate_with_surrogate
from jaxsensi.inference.blocks import REPLICATES, Blocks
from jaxsensi.inference.term import Term, each_result
from jaxsensi.intake import devices, outputs, precision
from jaxsensi.intake.classes import are_codes
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.intake.request import Request
from jaxsensi.intake.runs import by_run
from jaxsensi.learners.base import predict_by_fold
from jaxsensi.learners.scales import Bounded
from jaxsensi.learners.surrogate import fit_folds
from jaxsensi.running.large_design import LargeDesign, Predict
from jaxsensi.running.model import Model, ModelOptions
from jaxsensi.smoothers.crossfit import CrossFit


class Surrogate(PyTree):
    """A user's `surrogate`, with the laws from which its large design is drawn."""

    def __init__(self, given: Any, laws: Quantiles, key: Array, precise: float, output: str) -> None:
        self.given, self.laws, self.key = given, laws, key
        self.output, self.vectorized = output, True  # the leaf that it is for, and how a function is called
        self.advance: Callable[[], Any] = lambda: None  # is told of each fit, and of each block of points that is run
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

    def estimate(self, design: Design, runs: Any, request: Request, missing: Any, call: Any) -> dict[str, Any]:
        """The unnamed indices of each kind, from the model's `runs` `(runs, n, ...)`, whose gaps were `missing`.

        `call` is as in `LargeDesign`.
        """
        layout, n = design.layout, runs.shape[1]

        def terms_of(runs: Any) -> dict[str, Term]:
            return call(estimate_design, compared_runs(design, runs), layout.scheme(n))

        folds, actual = Blocks(REPLICATES, interleaved=layout.sampler != "sobol"), terms_of(runs)
        if not is_traced(actual) and all(np.isnan(term.value).all() for term in attached(actual).values()):
            return each_result(Term.estimate, actual)  # there is nothing to learn from, and the caller says why
        points, fold_of_row = design.replace(form=None)._runs(), folds.of_rows(n)
        predict = self.fitted(layout, points, runs, fold_of_row, missing, request)
        predictions = by_run(predict(points, fold_of_row.repeat(layout.runs)), layout.runs)
        if request.nan_policy == "omit":
            predictions = outputs.failing_with(request.index, runs, predictions)
        predicted, r2 = terms_of(predictions), explained_share(runs, predictions, request)

        def finish(large: Any) -> Any:
            terms = {kind: Terms(actual[kind], predicted[kind], *large[kind]) for kind in actual}
            return estimate_with_surrogate(terms, r2, self.precise, folds)

        large = LargeDesign(layout, self.laws, self.key, predict, predictions, call)
        return large.refined(finish, traced=is_traced(actual, predicted))

    def fitted(
        self,
        layout: Layout,
        points: Any,
        runs: Any,
        folds: np.ndarray,
        missing: Any,
        request: Request,
        gradients: Any = None,
    ) -> Predict:
        """The surrogate of the `runs` `(runs, n, ...)` at the `points` `(n * runs, d)`, whose rows are in `folds`."""
        if request.index.labels and runs.ndim > 2:
            raise ValueError("A surrogate takes one label for each run. Give several as a dict of outputs.")
        if callable(self.given):
            model = Model(self.given, layout, self.laws.form, ModelOptions(vectorized=self.vectorized))
            return partial(self._run, lambda points, folds: self._own_output(model(points), missing), runs)
        self.check_learnable(points, runs, self.laws)
        learner = None if self.given is True else self.given.learner
        learn = _classifier if request.index.labels else _learnt
        predict = learn(learner, devices.to_host(points), devices.to_host(runs), folds, gradients, self.advance)
        return partial(self._run, predict, runs)

    def _run(self, predict: Predict, runs: Any, points: Any, folds: np.ndarray) -> Any:
        predictions = _checked(predict(points, folds), runs)
        self.advance()
        return predictions

    @contextlib.contextmanager
    def shown(self, progress: bool) -> Iterator["Surrogate"]:
        """The same surrogate, with a counter of its steps if `progress`. How many it takes is not known ahead."""
        if not progress:
            yield self
            return
        with require("tqdm.auto", "progress").tqdm(desc="surrogate", unit=" steps") as bar:
            yield self.replace(advance=bar.update)

    def check_learnable(self, *data: Any) -> None:
        if not callable(self.given) and is_traced(data, jnp.zeros(())):
            raise TypeError(
                "A surrogate that is learnt from the runs works in a direct call only. Under jit, vmap or grad, pass a "
                "cheap model written with jax.numpy."
            )

    def _own_output(self, given: Outputs, missing: Any) -> Any:
        if self.output not in given.names:
            raise ValueError(f"The surrogate must return what the model does; got the outputs {list(given.names)}.")
        y = given.parts[given.names.index(self.output)]
        if missing is None or y.shape[1:] != missing.shape:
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
    if predictions.shape[1:] != runs.shape[2:]:
        raise ValueError(
            f"The surrogate's outputs must have the model's shape, {runs.shape[2:]}; got {predictions.shape[1:]}."
        )
    if not is_traced(predictions) and (np if isinstance(predictions, np.ndarray) else jnp).isnan(predictions).any():
        raise ValueError(
            "The surrogate gave NaN. It is run on many more points than the model, and must serve them all."
        )
    return predictions


def _learnt(
    learner: Any,
    points: np.ndarray,
    runs: np.ndarray,
    folds: np.ndarray,
    gradients: Any,
    advance: Any,
    bounded: bool = True,
) -> Predict:
    """Cross-fit a surrogate to the rows in which no run has failed. Only plain runs have `gradients` `(n, d, k)`."""
    count, n = runs.shape[:2]
    usable = np.isfinite(runs).reshape(count, n, -1).all((0, 2))
    if any((usable & (folds != fold)).sum() < 4 for fold in range(REPLICATES)):
        raise ValueError("A surrogate needs rows whose outputs are all finite, and there are too few. Mend them.")
    # A learner holds out stretches of rows. Those must not follow an input, as they would in a sorted table.
    rows = np.flatnonzero(usable) if count > 1 else np.random.default_rng(0).permutation(np.flatnonzero(usable))
    x, y = (
        each.swapaxes(0, 1)[rows].reshape(len(rows) * count, -1).astype(float) for each in (by_run(points, count), runs)
    )
    # Outputs that float32 cannot hold go back to the host, whose intake knows how to narrow them.
    dtype, on_host = jnp.result_type(float), precision.needs_float64(runs)
    with jax.enable_x64(True):  # the coefficients of a close fit cancel each other to many digits
        more = None if gradients is None else gradients[rows]
        fits = fit_folds(learner, x, y, folds[rows].repeat(count), REPLICATES, more, advance)
    fits = fits if bounded else [cast(Bounded, each).inner for each in fits]  # which would round an indicator

    def predict(points: Any, folds: np.ndarray) -> Any:
        with jax.enable_x64(True):
            y = predict_by_fold(fits, points, folds).reshape(-1, *runs.shape[2:])
            return np.asarray(y) if on_host else y.astype(dtype)

    return predict


def _classifier(learner: Any, points: np.ndarray, runs: np.ndarray, folds: np.ndarray, _: Any, advance: Any) -> Predict:
    """Regress the indicator of each class, and predict the likeliest."""
    classes = runs.ravel()[np.sort(np.unique(runs, return_index=True)[1])]  # as they first appear, whatever their names
    classes = classes[classes == classes]
    chances = _learnt(learner, points, _indicators(runs, classes, np), folds, None, advance, bounded=False)
    return lambda points, folds: classes[np.asarray(chances(points, folds)).argmax(1)]


def _indicators(labels: Any, classes: Any, xp: Any) -> Any:
    return xp.where(xp.isnan(labels)[..., None], np.nan, labels[..., None] == classes)


def as_quantities(request: Request, y: Any, *others: Any) -> list[Any]:
    """Outputs whose differences mean something. Labels become the indicators of the classes of `y`, in a last axis."""
    if not request.index.labels:
        return [y, *others]
    xp: Any = jnp if is_traced(y, others) else np
    y, *rest = (xp.asarray(each, np.float32 if are_codes(y) else float) for each in (y, *others))
    classes = np.unique(y) if xp is np else jnp.unique(y, size=64, fill_value=np.nan)
    return [_indicators(each, classes, xp) for each in (y, *rest)]


def explained_share(y: Any, predicted: Any, request: Request) -> Array:
    """R²: 1 less the mean squared error of the predictions `(runs, n, ...)`, over the variance. NaN is left out."""
    xp: Any = jnp if is_traced(y, predicted) else np
    axes = (0, 1) if request.per_output and y.ndim > 2 else None
    y, predicted = (xp.asarray(each, float) for each in as_quantities(request, y, predicted))
    errors = xp.nanmean((y - predicted) ** 2, axes)
    variance = xp.nanmean((y - xp.nanmean(y, (0, 1))) ** 2, axes)
    return xp.asarray(1 - errors / xp.where(variance > 0, variance, np.nan), jnp.result_type(float))
