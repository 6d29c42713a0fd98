"""Tables whose rows are not independent: python bench/clusters.py [accuracy] [alarms] [cost]"""

import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal
from common import Report, best, coverage, gaussian_cvm, span
from SALib.sample import sobol as salib
from scipy.stats import norm, qmc

import jaxsensi as js
from jaxsensi.checks.row_structure import row_structure
from jaxsensi.intake.table import Table

REPEATS = 300
Rng = np.random.Generator


def repeated_runs(rng: Rng) -> tuple[Any, Any, float]:
    """A table's standard normal inputs, its clusters, and the standard deviation of its noise."""
    return rng.permutation(rng.normal(size=(200, 3)).repeat(10, axis=0)), None, 0.5


def metropolis(rng: Rng) -> tuple[Any, Any, float]:
    x, steps, luck = np.empty((4000, 3)), 1.4 * rng.normal(size=(4000, 3)), rng.exponential(size=4000)
    here = rng.normal(size=3)
    for i in range(len(x)):
        there = here + steps[i]
        x[i] = here = there if there @ there - here @ here < 2 * luck[i] else here
    return x, np.arange(4000) // 100, 0


def autoregression(rng: Rng) -> tuple[Any, Any, float]:
    x = scipy.signal.lfilter([(1 - 0.9**2) ** 0.5], [1, -0.9], rng.normal(size=(4200, 3)), axis=0)[200:]
    return x, np.arange(4000) // 100, 0


def salib_sample(rng: Rng) -> tuple[Any, Any, float]:
    problem = {"num_vars": 10, "names": list("abcdefghij"), "bounds": [[1e-9, 1 - 1e-9]] * 10}
    return norm.ppf(salib.sample(problem, 64, seed=int(rng.integers(2**31)))), None, 0


TABLES = {
    "200 sets run 10 times, shuffled": repeated_runs,
    "Metropolis, 40 blocks of 100": metropolis,
    "Metropolis, no `clusters`": lambda rng: (metropolis(rng)[0], None, 0),
    "AR(1) at 0.9, 40 blocks of 100": autoregression,
    "SALib's sample, 10 inputs, N = 64": salib_sample,
}


def accuracy(report: Report) -> None:
    report.table("y = x1 + 2·x2", "index", "largest bias", "coverage, %", "with a status, %")
    for title, draw in TABLES.items():
        rng, results = np.random.default_rng(0), []
        for _ in range(REPEATS):
            x, clusters, noise = draw(rng)
            y = x[:, 0] + 2 * x[:, 1] + noise * rng.normal(size=len(x))
            results.append(
                [js.given_data(x, y, index, clusters=clusters) for index in (js.Sobol(), js.CramerVonMises())]
            )
        shares = np.r_[1, 4, np.zeros(x.shape[1] - 2)] / (5 + noise**2)
        for name, estimates, truth in zip(
            ("Sobol'", "CvM"), zip(*results, strict=True), (shares, gaussian_cvm(shares)), strict=True
        ):
            estimate = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.replace(notes=()) for each in estimates))
            bias, covered = np.abs(np.mean(estimate.value - truth, axis=0)).max(), coverage(estimate, truth)
            checked = report.check(f"{bias:.4f}", bias < 0.02), report.check(span(covered), covered >= 90)
            report.row(title, name, *checked, f"{100 * np.mean(estimate.status != 0):.1f}")


def correlated(rng: Rng, n: int, r: float) -> np.ndarray:
    return r**0.5 * rng.normal(size=(n, 1)) + (1 - r) ** 0.5 * rng.normal(size=(n, 5))


INDEPENDENT: dict[str, Callable[[Rng, int], np.ndarray]] = {
    "continuous, float32": lambda rng, n: rng.random((n, 5), np.float32),
    "2 to 50 levels": lambda rng, n: rng.integers(0, [2, 3, 10, 20, 50], (n, 5)),
    "two coins": lambda rng, n: rng.integers(0, 2, (n, 2)),
    "rounded to 1 to 3 decimals": lambda rng, n: rng.normal(size=(n, 5)).round(rng.integers(1, 4)),
    "rounded, correlated at 0.99": lambda rng, n: correlated(rng, n, 0.99).round(rng.integers(1, 4)),
    "rounded, with derived columns": lambda rng, n: np.c_[(a := rng.normal(size=(n, 2)).round(2)), a**2, a.sum(1)],
    "rounded, jointly zero in half the rows": lambda rng, n: rng.random((n, 5)).round(2) * rng.integers(0, 2, (n, 1)),
    "counts with a common rate": lambda rng, n: rng.poisson(rng.lognormal(2, 1, (n, 1)), (n, 5)),
    "Latin hypercube, centred": lambda rng, n: qmc.LatinHypercube(5, scramble=False, rng=rng).random(n),
    "Latin hypercube, rounded": lambda rng, n: qmc.LatinHypercube(5, rng=rng).random(n).round(2),
}


def alarmed(found: Any) -> bool:
    return found.labels is not None or found.even or any(each.status or each.warning for each in found.findings)


def alarms(report: Report) -> None:
    report.table("independent rows, n = 100, 1000 and 10,000", "false alarms, %")
    for title, draw in INDEPENDENT.items():
        rng = np.random.default_rng(0)
        tables = (Table(draw(rng, n), None, None) for n in (100, 1000, 10_000) for _ in range(REPEATS))
        share = 100 * np.mean([alarmed(row_structure(table, None)) for table in tables])
        report.row(title, report.check(f"{share:.1f}", share < 1))


def cost(report: Report) -> None:
    report.table("10⁶ rows of 10 inputs", "Sobol'", "looking", "share")
    uniform = np.random.default_rng(0).random((10**6, 10), np.float32)
    for title, x in {"continuous": uniform, "rounded": uniform.round(2), "discrete": (3 * uniform).round()}.items():
        x, y = jnp.asarray(x), jnp.asarray(x.sum(1))
        calls = [
            lambda x=x, y=y: js.given_data(x, y),
            lambda x=x: row_structure(Table(x, None, None), None),
        ]
        calls[0]()
        call, looking = best(calls, 3)
        share = report.check(f"{looking / (call - looking):.1%}", looking <= 0.1 * (call - looking))
        report.row(title, f"{1e3 * call:.0f} ms", f"{1e3 * looking:.1f} ms", share)


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.SensitivityWarning)
    report, parts = Report("SALib"), {"accuracy": accuracy, "alarms": alarms, "cost": cost}
    for name in sys.argv[1:] or parts:
        parts[name](report)
    report.finish()
