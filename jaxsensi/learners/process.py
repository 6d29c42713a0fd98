"""A Gaussian process with a length scale for each input. It is exact, so it suits a few hundred runs."""

from typing import Any

import numpy as np
import scipy

from jaxsensi.base import blas
from jaxsensi.inference.rows import Rows
from jaxsensi.learners.base import Learner, Predictor, kept
from jaxsensi.learners.ridge import KernelSum

MOST_RUNS = 1024  # that it should be given
TUNED_ON = 160  # runs, whose likelihood sets the length scales and the noise
JITTER = 1e-11  # keeps the kernel matrix positive definite
PADDING = 64  # the centres are padded to a multiple of this, so that the folds share a program


class GaussianProcess(Learner):
    """The kernel is exp(−½ Σ w_j Δ_j²), plus noise. Inputs and targets must have mean 0 and variance 1."""

    @blas.one_thread()
    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        x, t = kept(rows, x, t)
        (n, d), some = x.shape, np.random.default_rng(0).permutation(len(x))[:TUNED_ON]
        w, noise = _most_likely(x[some], t[some])
        kernel = np.exp(-scipy.spatial.distance.cdist(x * w**0.5, x * w**0.5, "sqeuclidean") / 2)
        weights = np.linalg.solve(kernel + noise * np.eye(n), t)
        centres, weights = (np.pad(each, [(0, -n % PADDING), (0, 0)]) for each in (x, weights))
        return KernelSum(centres.T, np.diag(w), weights, np.zeros((d + 1, t.shape[1])))  # type: ignore[arg-type]


def _most_likely(x: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, float]:
    """The `w` and the noise of greatest marginal likelihood. The kernel's height is profiled out."""
    (n, d), k = x.shape, t.shape[1]
    squares = ((x[:, None] - x[None]) ** 2).reshape(-1, d)

    def loss(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        w, noise = np.exp(logarithms[:d]), np.exp(logarithms[d])
        kernel = np.exp(-squares @ w / 2).reshape(n, n)
        root = np.linalg.inv(np.linalg.cholesky(kernel + (noise + JITTER) * np.eye(n)))
        inverse = root.T @ root
        weights = inverse @ t
        height = max((t * weights).sum() / (n * k), 1e-300)
        slope = (inverse - weights @ weights.T / (k * height)) / 2  # of the loss in the kernel matrix
        gradient = np.r_[-(slope * kernel).ravel() @ squares * w / 2, noise * np.trace(slope)]
        return n / 2 * np.log(height) - np.log(np.diag(root)).sum(), gradient

    start, bounds = np.r_[np.full(d, np.log(0.3 / d)), -7], [(-16, 4)] * d + [(-23, 2)]
    found = scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options={"maxiter": 40, "ftol": 1e-4}).x
    return np.exp(found[:d]), np.exp(found[d]) + JITTER
