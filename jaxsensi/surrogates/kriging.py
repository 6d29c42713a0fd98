"""A Gaussian process with a Gaussian kernel. It learns smooth interactions of many inputs, which take many terms."""

import numpy as np
import scipy

from jaxsensi.surrogates.sparse import PARTS, guides

TUNING_RUNS, MOST_CENTRES = 384, 1024
TUNING_STEPS = 20


class Kriging:
    """The posterior mean for the targets `(n, k)` at points `x` `(n, d)`. Its `residuals` are those of held-out rows.

    Each input has its own length scale. Those and the noise maximise the likelihood of the first runs. An input
    that spans a factor of 2 to 30 is taken on a logarithmic scale. With more, its range may simply begin near 0.
    """

    def __init__(self, x: np.ndarray, targets: np.ndarray) -> None:
        self.wide, self.least = (x.max(0) > 2 * x.min(0)) & (x.max(0) < 30 * x.min(0)), x.min(0)
        given, x = x, self._warped(x)
        self.origin, spread, self.mean = x.mean(0), np.where(x.std(0) > 0, x.std(0), np.inf), targets.mean(0)
        weights, noise = _tuned(((x - self.origin) / spread)[:TUNING_RUNS], guides(targets[:TUNING_RUNS]))
        self.weights = weights / spread
        self.centres = (x[:MOST_CENTRES] - self.origin) * self.weights
        inverse, _ = _inverse(_kernel(self.centres, self.centres), noise)
        self.coefficients = inverse @ (targets[:MOST_CENTRES] - self.mean)
        # The errors of a stretch of runs under a fit to the others follow from its block of the inverse.
        stretches = np.array_split(np.arange(len(self.centres)), PARTS)
        held_out = [np.linalg.solve(inverse[np.ix_(part, part)], self.coefficients[part]) for part in stretches]
        self.residuals = np.concatenate([*held_out, targets[MOST_CENTRES:] - self(given[MOST_CENTRES:])])

    def _warped(self, x: np.ndarray) -> np.ndarray:
        return np.where(self.wide, np.log(np.where(self.wide, np.maximum(x, self.least / 100), 1)), x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        scaled = (self._warped(x) - self.origin) * self.weights
        pieces = np.array_split(scaled, 1 + len(x) // 128)  # each stays in the cache
        return self.mean + np.concatenate([_kernel(piece, self.centres) @ self.coefficients for piece in pieces])


def _kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """exp(−|a − b|² / 2) for all pairs of rows, whose exponents are one matrix product."""
    left = np.column_stack([a, -0.5 * (a**2).sum(1), np.ones(len(a))])
    right = np.column_stack([b, np.ones(len(b)), -0.5 * (b**2).sum(1)])
    exponents = left @ right.T
    return np.exp(exponents, out=exponents)


def _inverse(kernel: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """The inverse of the runs' covariance, and the logarithm of its determinant."""
    factor = scipy.linalg.cholesky(kernel + noise * np.eye(len(kernel)), lower=True, check_finite=False)
    lower, _ = scipy.linalg.lapack.dpotri(factor, lower=True)
    return lower + np.tril(lower, -1).T, 2 * np.log(np.diag(factor)).sum()


def _tuned(x: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, float]:
    """The inverse length scales and the noise variance, for inputs of variance 1."""
    import scipy.optimize  # Here, to keep importing the package quick.

    (n, d), k = x.shape, targets.shape[1]

    def deviance(logarithms: np.ndarray) -> tuple[float, np.ndarray]:
        """−2 log likelihood for each run, with the signal's variance profiled out, and its gradient."""
        scaled, noise = x * np.exp(logarithms[:d]), np.exp(logarithms[d])
        kernel = _kernel(scaled, scaled)
        inverse, log_determinant = _inverse(kernel, noise)
        solved = inverse @ targets
        squares = max((targets * solved).sum(), 1e-300)
        by_covariance = inverse - solved @ (solved.T * (n / squares))
        by_exponent = by_covariance * kernel
        by_weight = 2 * ((by_exponent @ scaled) * scaled).sum(0) - 2 * by_exponent.sum(1) @ scaled**2
        return np.log(squares / k) + log_determinant / n, np.append(by_weight, noise * np.trace(by_covariance)) / n

    start, bounds = np.append(np.full(d, -0.5 - 0.5 * np.log(d)), -8), [(-8, 2)] * d + [(-21, 2)]
    found = scipy.optimize.minimize(
        deviance, start, jac=True, method="L-BFGS-B", bounds=bounds, options={"maxfun": TUNING_STEPS, "ftol": 1e-3}
    )
    return np.exp(found.x[:d]), float(np.exp(found.x[d]))
