"""The memory that many calls take, each with new functions that compute something new.

Every such call compiles, so XLA's optimiser is off, and the estimators, which compile slowly, take turns at every tenth
call. The others draw a design. Usage: python bench/memory.py [calls]
"""

import os
import resource
import sys

os.environ["XLA_FLAGS"] = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"

import jax
import jax.numpy as jnp
import numpy as np
from common import Report

import jaxsensi as js

KEY, ALLOWED_MB = jax.random.key(0), 300
X, W, AGAIN = np.random.default_rng(0).normal(size=(3, 256)).astype(np.float32)
Y, Y_FROZEN = X + W, X + AGAIN


def with_test_function(c: float) -> js.Universal:
    return js.Universal(lambda z, y: jnp.cos(c * y + z), js.Atoms([0.0, 1.0]))


def in_a_stream(c: float) -> None:
    accumulator = js.Accumulator(with_test_function(c))
    accumulator.result(accumulator.update(accumulator.init(Y, Y_FROZEN), Y, Y_FROZEN))


ESTIMATORS = [
    lambda c: js.pick_freeze(Y, Y_FROZEN, with_test_function(c)),
    lambda c: js.pick_freeze(Y, Y_FROZEN, js.Balls(lambda a, b: c * jnp.abs(a - b), js.Atoms(np.c_[X[:4], W[:4]]))),
    lambda c: js.pick_freeze(Y, Y_FROZEN, js.CramerVonMises(js.Known(lambda y: jax.nn.sigmoid(c * y)))),
    lambda c: js.analyze(lambda x: c * x[:, 0] + x[:, 1], [lambda u: c * u, js.Uniform(0, 1)], n=64, key=KEY),
    in_a_stream,
]


def call(number: int) -> None:
    c = 1 + number / 10_000
    if number % 10:
        js.sample([lambda u: c * u], n=16, key=KEY)
    else:
        ESTIMATORS[number // 10 % len(ESTIMATORS)](c)


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


if __name__ == "__main__":
    calls, report, first = int(sys.argv[1]) if sys.argv[1:] else 5000, Report(), 0.0
    report.table("calls", "peak memory, MB", "more than after 100 calls")
    for number in range(1, calls + 1):
        call(number)
        first = peak_mb() if number <= 100 else first
        if number in (100, calls) or number % 250 == 0:
            more = peak_mb() - first
            report.row(number, f"{peak_mb():.0f}", report.check(f"{more:.0f}", more <= ALLOWED_MB))
    report.finish()
