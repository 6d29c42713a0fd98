"""Why a surrogate tries each of its learners: python bench/learners.py

Each learns from 128 and from 512 random runs, and its error is the share of the variance of 4096 others that it misses.
"""

import itertools

import jax
import numpy as np
from common import Report, draw_inputs
from functions import friedman, uniform
from surrogates import CASES

from jaxsensi.inference.rows import Rows
from jaxsensi.learners.surrogate import built_in

SIZES, HELD_OUT = (128, 512), 4096
NAMES = "expansion", "Gaussian process", "kernel ridge", "process of the logarithm", "ridge of the logarithm"


def wave(x: np.ndarray) -> np.ndarray:
    return np.cos(x @ np.linspace(0.5, 2, 7))


MODELS = [
    *(CASES[name] for name in ("ishigami", "g", "piston")),
    CASES["piston"]._replace(title="Friedman, 10 inputs", model=friedman, inputs=uniform(*[(0, 1)] * 10)),
    CASES["piston"]._replace(
        title="exp(Friedman / 5)", model=lambda x: np.exp(friedman(x) / 5), inputs=uniform(*[(0, 1)] * 10)
    ),
    CASES["piston"]._replace(title="the cosine of a sum of 7 inputs", model=wave, inputs=uniform(*[(0, 1)] * 7)),
    CASES["piston"]._replace(
        title="exp(3 · that cosine)", model=lambda x: np.exp(3 * wave(x)), inputs=uniform(*[(0, 1)] * 7)
    ),
]


def main() -> None:
    report, needed = Report(), set()
    report.table("share of the variance missed", *NAMES)
    for runs, case in itertools.product(SIZES, MODELS):
        x = np.asarray(draw_inputs(case, jax.random.key(0), runs + HELD_OUT), float)
        with jax.enable_x64(True):
            y = np.asarray(case.model(x))[:, None]
            fits = [learner.fit(x[:runs], y[:runs], Rows(runs)) for learner in built_in(y[:runs])]
            errors = [np.mean((np.asarray(fit.predict(x[runs:])) - y[runs:]) ** 2) / y.var() for fit in fits]
        if 2 * min(errors) < sorted(errors)[1]:
            needed.add(np.argmin(errors))
        report.row(
            f"{case.title}; {runs} runs", *(f"{error:.1e}" for error in errors), *[""] * (len(NAMES) - len(errors))
        )
    print()
    print(report.check("Each learner has under half the error of the others on some model.", len(needed) == len(NAMES)))
    report.finish()


if __name__ == "__main__":
    main()
