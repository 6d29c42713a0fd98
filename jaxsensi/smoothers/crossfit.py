"""Any learner or regressor as a smoother, by cross-fitting on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.inference.rows import Rows
from jaxsensi.learners.base import Learner, cross_fit, predict_by_fold
from jaxsensi.learners.regressor import Regressor
from jaxsensi.smoothers import leftover
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother, drift
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.nodes import importance_sample_nodes
from jaxsensi.spaces.space import Average, Space

MAX_SINGLE_FITS = 256  # nodes, for a regressor that takes one target at a time


class CrossFit(Smoother):
    """Predict each fold of the rows from the others, with a regressor of your own. It runs outside `jit`.

    Any error of the regressor biases the index downwards. Each test function is a target: one for a scalar Sobol'
    index, 64 for a scalar Cramér-von Mises index, and one per node otherwise.

    Args:
        regressor: an object with `fit(x, y)` and `predict(x)`, such as scikit-learn's. Only clones of it are fitted.
            It gets numeric columns standardised, and categorical ones one-hot.
        folds: how many parts the rows are split into. A cluster stays in one part.

    Example:
        >>> from sklearn.linear_model import LinearRegression
        >>> x = np.random.default_rng(0).normal(size=(4000, 2))
        >>> js.given_data_total(x, x @ [1, 2], smoother=js.CrossFit(LinearRegression())).value.round(1)
        Array([0.2, 0.8], dtype=float32)
    """

    static = ("regressor", "folds")
    least_rows, rows_per_input = 64, 8
    learns = needs_values = True
    traceable = False

    def __init__(self, regressor: Any, folds: int = 5) -> None:
        has_methods = hasattr(regressor, "fit") and hasattr(regressor, "predict") and not isinstance(regressor, type)
        if not (has_methods or isinstance(regressor, Learner)):
            raise TypeError(f"regressor must be an instance with fit(x, y) and predict(x); got {regressor!r}.")
        if isinstance(folds, bool) or not isinstance(folds, int | np.integer) or folds < 2:
            raise ValueError(f"folds must be an integer of at least 2; got {folds!r}.")
        self.regressor, self.folds = regressor, int(folds)

    @property
    def learner(self) -> Learner:
        return self.regressor if isinstance(self.regressor, Learner) else Regressor(self.regressor)

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        order = np.asarray(rows.shuffled())[: int(rows.count)]
        if len(order) < self.folds:
            raise ValueError(f"folds={self.folds} needs at least as many rows with no missing value; got {len(order)}.")
        blocks = []
        for j, (values, levels) in enumerate(zip(columns.values, columns.levels(rows), strict=True)):
            v, codes = np.asarray(values, float)[order, None], np.asarray(levels)[order, None]
            blocks.append(codes == np.unique(codes) if columns.categorical[j] else (v - v.mean()) / (v.std() or 1))
        units = np.asarray(rows.pick(order).folds(rows.n))  # each row's cluster, or else its position
        if units.max() + 1 < self.folds:
            raise ValueError(f"folds={self.folds} needs at least as many clusters; got {units.max() + 1}.")
        return (blocks, order, units), members

    def fit(self, shared: Any, own: np.ndarray, space: Space) -> Fit:
        space = space.features()
        (blocks, order, units), weights, joint = shared, np.asarray(space.nodes.weights), self.learner.joint
        x = np.concatenate([block for block, used in zip(blocks, own, strict=True) if used], axis=1, dtype=float)
        if not joint and len(weights) > MAX_SINGLE_FITS:
            raise ValueError(
                f"CrossFit would fit its regressor to each of {len(weights)} nodes. Give the index at most "
                f"{MAX_SINGLE_FITS}, with `nodes` or a smaller q, or use a scikit-learn regressor of several outputs."
            )
        weight = None if space.rows.weight is None else np.asarray(space.rows.weight, float)[order]
        shares, nodes = np.zeros((2, space.rows.n)), np.zeros(len(weights))
        sketched, factors = map(np.asarray, importance_sample_nodes(space.nodes.weights, space.spread.nodes, SKETCH))
        residuals = np.zeros((len(sketched), space.rows.n))
        step = max(2**24 // len(order), 1) if joint else 1
        for first in range(0, len(weights), step):
            block = slice(first, first + step)
            t = np.asarray(jax.vmap(space.at)(jax.tree.map(lambda z, b=block: z[b], space.nodes.z)), float)
            errors = [self._errors(x, t[:, 0, order].T, units, weight, stride) for stride in (1, 4)]
            shares[:, order] += np.dot(np.square(errors), weights[block])
            nodes[block] = np.average(errors[0] ** 2, 0, weight)
            within = sketched // step == first // step
            residuals[within, : len(order)] = (errors[0][:, sketched[within] - first] * factors[within]).T
        noise = space.average(lambda geometry, t: 0 * t[0])  # what a smoothed index adds to any distance
        full, fewer = jnp.asarray(shares, weights.dtype) + noise.shares
        unexplained = Average(space.rows.mean(full), full, jnp.asarray(nodes, weights.dtype) + noise.nodes)
        biases = drift(fewer, full, space.rows, halvings=2)
        return Fit(unexplained, space, *biases, residuals=jnp.asarray(residuals[:, : leftover.CHECKED], weights.dtype))

    def _errors(self, x: np.ndarray, t: np.ndarray, units: np.ndarray, weight: Any, stride: int) -> np.ndarray:
        """The held-out errors of the targets `(n, k)`, learning from every `stride`-th unit of each fold."""
        if not np.isfinite(t).all() or (t == t[0]).all():
            return t * 0
        t = t - t.mean(0)
        folds, train = units % self.folds, Rows(len(t), units // self.folds % stride == 0, weight=weight)
        fits = cross_fit(self.learner, x, t / t.std(), train, folds, range(self.folds))
        return t - t.std() * np.asarray(predict_by_fold(fits, x, folds))
