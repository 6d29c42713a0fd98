"""Noisy tables of 10 correlated inputs for bench/importance.py, with their exact importances."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

D = 10
COVARIANCE = 0.5 ** np.abs(np.arange(D) - np.arange(D)[:, None])
PRECISION, ROOT = np.linalg.inv(COVARIANCE), np.linalg.cholesky(COVARIANCE)
POINTS = ndtri(qmc.Sobol(D, rng=0).random(2**14)) @ ROOT.T
Mean = Callable[[np.ndarray], np.ndarray]


def linear(x: np.ndarray) -> np.ndarray:
    return x[..., :6] @ np.array([1, 0.7, 0, 0.5, 0.3, 0.15])


def nonlinear(x: np.ndarray) -> np.ndarray:
    return x[..., 0] * x[..., 1] + 1.5 * np.sin(1.5 * x[..., 3]) + 0.5 * x[..., 4] ** 2 + 0.4 * x[..., 5]


def friedman(x: np.ndarray) -> np.ndarray:
    u = ndtr(x)
    return 10 * np.sin(np.pi * u[..., 0] * u[..., 1]) + 20 * (u[..., 2] - 0.5) ** 2 + 10 * u[..., 3] + 5 * u[..., 4]


def steps(x: np.ndarray) -> np.ndarray:
    return 2.0 * (x[..., 0] > 0) + np.abs(x[..., 2]) + np.maximum(x[..., 4], x[..., 5]) + 0.3 * x[..., 7]


def table(mean: Mean, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Half of the output's variance is noise."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, D)) @ ROOT.T
    return x.astype(np.float32), (mean(x) + mean(POINTS).std() * rng.normal(size=n)).astype(np.float32)


def importances(mean: Mean, cvm: bool) -> np.ndarray:
    """The mean variance of E[T(Y) | X] as one input is redrawn given the others, over the variance of T(Y)."""
    noise, x = mean(POINTS).std(), POINTS[:4096]
    scores, levels = ndtri((np.arange(48) + 0.5) / 48), (np.arange(32) + 0.5) / 32
    thresholds = np.quantile(mean(POINTS)[:, None] + noise * scores, levels)
    found = []
    for j in range(D):
        redrawn = np.repeat(x[:, None], len(scores), 1)
        redrawn[..., j] += (
            scores / scores.std() / PRECISION[j, j] ** 0.5 - (x @ PRECISION[j] / PRECISION[j, j])[:, None]
        )
        means = mean(redrawn)
        tests = ndtr((thresholds - means[..., None]) / noise) if cvm else means
        found.append(tests.var(1).mean() / (np.mean(levels * (1 - levels)) if cvm else 2 * noise**2))
    return np.round(found, 9)
