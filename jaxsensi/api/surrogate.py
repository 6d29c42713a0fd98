"""Cutting the error of a design with a surrogate: fit it, run it on a far larger design, and correct the estimates."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.api.call import Request
from jaxsensi.api.model import Calling, Model
from jaxsensi.api.sample import MIN_ROWS, plan_design
from jaxsensi.api.schemes import estimate_runs
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.designs.agreement import check_same_law
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw
from jaxsensi.designs.form import Form
from jaxsensi.estimators.control_variate import correct
from jaxsensi.inference.estimate import SurrogateEffect
from jaxsensi.inference.status import Status
from jaxsensi.inference.term import Term, each_term
from jaxsensi.intake import devices, outputs
from jaxsensi.intake.output_trees import Outputs
from jaxsensi.intake.runs import by_run, explained_share, within_range_of
from jaxsensi.kernels.blocks import REPLICATES, Blocks
from jaxsensi.smoothers.crossfit import CrossFit
from jaxsensi.surrogates.learning import BUILT_IN, FoldSurrogates, learn_with

FIRST_ROWS = 2**13  # of the large design
MOST_NUMBERS = 2**22  # that its outputs may hold
AMPLE_GAIN = 100  # once its error is this much below that without a surrogate, it is not made larger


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
        # The large design must not share the small one's points, whatever the key of that was.
        key = jax.random.fold_in(jax.random.key(0) if key is None else key, 3)
        return cls(given, laws(), key, np.inf if width is None else width / 10, output)

    def estimate(self, design: Design, runs: Any, request: Request, missing: Any) -> dict[str, Any]:
        """The unnamed indices of each kind, from the model's `runs` `(runs, n, ...)`, whose gaps were `missing`."""
        layout, n = design.layout, runs.shape[1]
        folds = Blocks(REPLICATES, interleaved=layout.sampler != "sobol")
        request = request.replace(influence=True)
        actual = estimate_runs(design, runs, request)
        failed = jnp.stack([(term.status == Status.NOT_FINITE).all() for term in actual.values()]).all()
        if not is_traced(failed) and failed:  # there is nothing to learn from, and the caller says why
            return each_term(Term.estimate, actual)
        predict = self._predictor(design, runs, folds, missing)
        predictions = _checked(predict(design, folds), runs)
        if request.nan_policy == "omit":
            predictions = outputs.failing_with(request.index, runs, predictions)
        predicted, r2 = (
            estimate_runs(design, predictions, request),
            explained_share(runs, predictions, request.per_output),
        )

        most = MOST_NUMBERS // (layout.runs * max(math.prod(runs.shape[2:]), len(layout.names) // 4, 1))
        most = 1 << max(most, 4 * n).bit_length() - 1
        rows = min(max(FIRST_ROWS, 1 << (16 * n - 1).bit_length()) * (4 if is_traced(actual, predicted) else 1), most)
        while True:
            large = draw(dataclasses.replace(layout, sampler="replicated"), self.laws, self.key, 0, rows)
            y = _checked(predict(large, Blocks(REPLICATES, interleaved=True)), runs)
            on_large = [estimate_runs(large, each, request) for each in (y, within_range_of(predictions, y))]
            results, excess = _corrected(actual, predicted, on_large, r2, self.precise, folds)
            if is_traced(excess) or not excess > 1 or rows >= most:
                return results
            # The error of a quasi-random design falls about as 1 / rows.
            rows = min(rows * 2 ** math.ceil(math.log2(float(excess))), most)

    def _predictor(self, design: Design, runs: Any, folds: Blocks, missing: Any) -> Callable[[Design, Blocks], Any]:
        """From a design and its folds to the surrogate's runs `(runs, n, ...)`."""
        layout = design.layout
        if callable(self.given):
            model = Model(self.given, layout, self.laws.form, Calling(vectorized=self.vectorized))
            return lambda design, folds: self._own_output(model(design._runs()), layout.runs, missing)
        if is_traced(design, runs, self.laws, jnp.zeros(())):
            raise TypeError(
                "A surrogate that is learnt from the runs works in a direct call only. Under jit, vmap or grad, pass a "
                "cheap model written with jax.numpy."
            )

        def points_and_folds(design: Design, folds: Blocks) -> tuple[np.ndarray, np.ndarray]:
            return jax.tree.map(devices.to_host, design)._points(), folds.of_rows(design.n)

        x, fold_of_row = points_and_folds(design, folds)
        y = devices.to_host(runs)[np.r_[0, 2 : layout.runs, 1]].swapaxes(0, 1)
        fits = FoldSurrogates(BUILT_IN if self.given is True else [learn_with(self.given.regressor)], x, y, fold_of_row)
        return lambda *where: by_run(fits(*points_and_folds(*where)).reshape(-1, *y.shape[2:]), layout.runs)

    def _own_output(self, given: Outputs, runs: int, missing: Any) -> Any:
        if self.output not in given.names:
            raise ValueError(f"The surrogate must return what the model does; got the outputs {list(given.names)}.")
        y = by_run(given.parts[given.names.index(self.output)], runs)
        if missing is None or y.shape[2:] != missing.shape:
            return y
        return (np if isinstance(y, np.ndarray) and not is_traced(missing) else jnp).where(missing, 0, y)


def _checked(predictions: Any, runs: Any) -> Any:
    if predictions.shape[2:] != runs.shape[2:]:
        raise ValueError(
            f"The surrogate's outputs must have the model's shape, {runs.shape[2:]}; got {predictions.shape[2:]}."
        )
    if not is_traced(predictions) and np.isnan(devices.to_host(predictions)).any():
        raise ValueError(
            "The surrogate gave NaN. It is run on many more points than the model, and must serve them all."
        )
    return predictions


@partial(jax.jit, static_argnums=5)
def _corrected(actual: Any, predicted: Any, large: Any, r2: Array, precise: Any, folds: Blocks) -> tuple[Any, Array]:
    """The estimates, and the factor by which the large design's error is too large not to matter."""
    found = {kind: correct(actual[kind], predicted[kind], large[0][kind], large[1][kind], folds) for kind in actual}
    widest = jnp.nanmax(jnp.stack([jnp.nanmax(each.sampling_error) for each in found.values()]))
    plain = jnp.nanmax(jnp.stack([jnp.nanmax(each.term.stderr * each.gain) for each in found.values()]))
    precise = jnp.minimum(precise, plain / AMPLE_GAIN)
    excess = [
        each.large_error / jnp.maximum(jnp.maximum(each.sampling_error, widest / 2) / 2, precise)
        for each in found.values()
    ]
    results = {
        kind: each.term.estimate().replace(surrogate=SurrogateEffect(r2, each.gain)) for kind, each in found.items()
    }
    return results, jnp.nanmax(jnp.concatenate([each.ravel() for each in excess]))


def laws_of(design: Design, inputs: Any, *, balanced: bool = True) -> Quantiles:
    """The laws of a design's `inputs`, once its points are seen to follow them. Others would bias every index.

    Unless the design is `balanced`, its points need only be as even as random ones.
    """
    layout = design.layout
    if inputs is None:
        raise TypeError("A surrogate is run on new points, so it needs the laws of the design. Pass them as inputs=.")
    if isinstance(inputs, Mapping) and set(inputs) == set(layout.names):
        inputs = {name: inputs[name] for name in layout.names}
    given, laws = plan_design(
        inputs, n=MIN_ROWS, sampler="random", groups=None, second_order=False, keep_fields=layout.as_dict
    )
    if _values(design.form) != _values(laws.form):
        raise ValueError("inputs must have the values of each js.Choice that the design was drawn with, in that order.")
    if (given.names if layout.as_dict else len(given.names)) != (layout.names if layout.as_dict else len(layout.names)):
        raise ValueError(f"inputs has {list(given.names)}, but the design has {list(layout.names)}, in that order.")
    if given.dependent != layout.dependent:
        raise ValueError("inputs must be js.Correlated exactly if the design was drawn from js.Correlated.")
    if not is_traced(design, laws, jnp.zeros(())):
        if layout.dependent and not np.allclose(design.correlation, laws.correlation, atol=1e-5):
            raise ValueError(f"The design was drawn with another correlation:\n{np.asarray(design.correlation)}")
        reference = draw(dataclasses.replace(layout, sampler="sobol"), laws, jax.random.key(0), 0, FIRST_ROWS)
        even = balanced and layout.sampler != "random" and not layout.dependent and design.n.bit_count() == 1
        points, expected = (np.concatenate([each.a, each.b]) for each in (design, reference))
        check_same_law(points, expected, layout.names, even=even)
    return laws


def _values(form: Form | None) -> list[Any]:
    return [slot.values for slot in (form.slots if form else ()) if slot.values]
