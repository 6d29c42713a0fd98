"""Any regressor as a smoother, by cross-fitting on the host."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.kernels import sorting, sums
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother, drift
from jaxsensi.smoothers.columns import Columns
from jaxsensi.smoothers.leftover import CHECKED
from jaxsensi.smoothers.regressors import fitted, takes_several_targets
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
    least_rows, learns = 64, True
    needs_values = True

    def __init__(self, regressor: Any, folds: int = 5) -> None:
        if isinstance(regressor, type) or not (hasattr(regressor, "fit") and hasattr(regressor, "predict")):
            raise TypeError(f"regressor must be an instance with fit(x, y) and predict(x); got {regressor!r}.")
        if isinstance(folds, bool) or not isinstance(folds, int | np.integer) or folds < 2:
            raise ValueError(f"folds must be an integer of at least 2; got {folds!r}.")
        self.regressor, self.folds = regressor, int(folds)

    def prepare(self, columns: Columns, members: np.ndarray) -> tuple[Any, Any]:
        n, keep = columns.values.shape[1], columns.keep
        rows = np.asarray(sorting.shuffled_rows(n, keep))[: int(sums.count(n, keep))]
        if len(rows) < self.folds:
            raise ValueError(f"folds={self.folds} needs at least as many rows with no missing value; got {len(rows)}.")
        blocks = []
        for values, levels, discrete in zip(columns.values, columns.levels(), columns.categorical, strict=True):
            values, levels = np.asarray(values, float)[rows, None], np.asarray(levels)[rows, None]
            blocks.append(levels == np.unique(levels) if discrete else (values - values.mean()) / (values.std() or 1))
        clusters = np.arange(len(rows)) if columns.clusters is None else np.asarray(columns.clusters)[rows]
        if clusters.max() + 1 < self.folds:
            raise ValueError(f"folds={self.folds} needs at least as many clusters; got {clusters.max() + 1}.")
        return (blocks, rows, clusters, columns.clusters), members

    def fit(self, shared: Any, own: np.ndarray, space: Space) -> Fit:
        space = space.features()
        (blocks, rows, clusters, table_clusters), weights = shared, np.asarray(space.nodes.weights)
        x = np.concatenate([block for block, used in zip(blocks, own, strict=True) if used], axis=1, dtype=float)
        joint = takes_several_targets(self.regressor)
        if not joint and len(weights) > MAX_SINGLE_FITS:
            raise ValueError(
                f"CrossFit would fit its regressor to each of {len(weights)} nodes. Give the index at most "
                f"{MAX_SINGLE_FITS}, with `nodes` or a smaller q, or use a scikit-learn regressor of several outputs."
            )
        shares, nodes = np.zeros((2, space.spread.rows.shape[1])), np.zeros(len(weights))
        sketched, factors = map(np.asarray, importance_sample_nodes(space.nodes.weights, space.spread.nodes, SKETCH))
        residuals = np.zeros((len(sketched), shares.shape[1]))
        step = max(2**24 // len(rows), 1) if joint else 1
        for first in range(0, len(weights), step):
            block = slice(first, first + step)
            t = np.asarray(jax.vmap(space.at)(jax.tree.map(lambda z, b=block: z[b], space.nodes.z)), float)
            t = t[:, 0, rows].T
            errors = [self._errors(x, t, clusters, stride) for stride in (1, 4)]
            shares[:, rows] += np.dot(np.square(errors), weights[block])
            nodes[block] = (errors[0] ** 2).mean(0)
            within = sketched // step == first // step
            residuals[within, : len(rows)] = (errors[0][:, sketched[within] - first] * factors[within]).T
        noise = space.average(lambda geometry, t: 0 * t[0])  # what a smoothed index adds to any distance
        full, fewer = jnp.asarray(shares, weights.dtype) + noise.rows
        unexplained = Average(sums.mean(full, space.keep), full, jnp.asarray(nodes, weights.dtype) + noise.nodes)
        bias = drift(fewer, full, space.keep, table_clusters, halvings=2)
        return Fit(unexplained, space, bias, residuals=jnp.asarray(residuals[:, :CHECKED], weights.dtype))

    def _errors(self, x: np.ndarray, t: np.ndarray, clusters: np.ndarray, stride: int) -> np.ndarray:
        """The errors of the targets `(n, k)`, learning from every `stride`-th cluster of the other folds."""
        if not np.isfinite(t).all() or (t == t[0]).all():
            return t * 0
        t = t - t.mean(0)
        scale, fold, errors = t.std(), clusters % self.folds, np.empty_like(t)
        for k in range(self.folds):
            train = np.isin(clusters, np.unique(clusters[fold != k])[::stride])
            predict = fitted(self.regressor, x[train], t[train] / scale)
            errors[fold == k] = t[fold == k] - scale * predict(x[fold == k])
        return errors
