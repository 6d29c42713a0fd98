"""What float32 costs on a long, tied output, where every rounding errs the same way: python bench/rounding.py [row ...]

A cell is the largest gap to float64, over a direct call and one under `vmap`: that of the value in standard errors,
then the relative one of the standard error. The value is allowed the one epsilon that 1 − U / V must lose.
"""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, streamed

import jaxsensi as js

N = 2 * 10**6 + 3
INDICES = {
    "Sobol'": js.Sobol(),
    "CvM": js.CramerVonMises(),
    "CvM, `Atoms`": js.CramerVonMises(js.Atoms([0.3, 1.2])),
    "CvM, `Known`": js.CramerVonMises(js.Known(jax.scipy.stats.norm.cdf)),
    "CvM, `Sampled`": js.CramerVonMises(js.Sampled([0.1, 0.3, 0.5, 1.0, 1.2])),
}


def covariance(x: Any, runs: Any, index: Any) -> Any:
    term = js.influence.pick_freeze(runs[0], runs[1:], index).index
    return term.estimate().replace(stderr=jnp.full(3, js.influence.covariance(term).sum() ** 0.5))


ESTIMATORS = {
    "Pick-Freeze": lambda x, runs, index: js.pick_freeze(runs[0], runs[1:], index),
    "covariance": covariance,
    "window": lambda x, runs, index: js.given_data(x, runs[0], index),
    "cells": lambda x, runs, index: js.given_data(x > 0.3, runs[0], index),
    "design, i.i.d.": lambda x, runs, index: js.from_scipy(runs[0], runs[1], runs[2:], index, sampler="random").first,
    "design, in blocks": lambda x, runs, index: js.from_scipy(runs[0], runs[1], runs[2:], index).first,
    "accumulator": lambda x, runs, index: streamed(runs[0], runs[1:], index),
}


def main() -> None:
    a, b = np.random.default_rng(0).normal(size=(2, 3, N)).astype(np.float32)
    mixed = a, b, np.stack([b[0], a[1], a[2]]), np.stack([a[0], a[1], b[2]])
    x, runs = a[:2].T, np.stack([np.float32(0.77) * np.digitize(u[0] + u[2], [0, 1]) for u in mixed], dtype=np.float32)
    report = Report()
    report.table(f"n = {N:,}", *INDICES)
    for title in sys.argv[1:] or ESTIMATORS:
        cells, estimator = [], ESTIMATORS[title]
        for index in INDICES.values():

            def estimate(x: Any, runs: Any, estimator: Any = estimator, index: Any = index) -> Any:
                result = estimator(x, runs, index)
                return jnp.stack([result.value, result.stderr])

            with jax.enable_x64(True):
                exact = np.asarray(jax.jit(estimate)(x, runs.astype(float)))
            both = jax.jit(estimate)(x, runs), jax.jit(jax.vmap(estimate, (None, 0)))(x, np.stack([runs, runs]))[0]
            gaps = np.abs(np.stack(both) - exact).max(0).reshape(2, -1) - [[np.finfo(np.float32).eps], [0]]
            value, stderr = np.maximum(gaps / exact[1], 0).max(1)
            cells.append(report.check(f"{value:.3f}, {stderr:.1%}", value < 0.05 and stderr < 0.02))
        report.row(title, *cells)
    report.finish()


if __name__ == "__main__":
    main()
