"""Given-Data groups and total indices with the default smoother: python bench/totals.py [case ...] [long] [cost]"""

import resource
import subprocess
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from common import Report, coverage, draw_inputs, gaussian_cvm, seconds, span

import jaxsensi as js
from jaxsensi.smoothers import leftover

N, REPEATS = 4096, 100
SOBOL, CVM = js.Sobol(), js.CramerVonMises()
ISHIGAMI, BOREHOLE, ROUGH = js.models.ishigami(), js.models.borehole(), js.models.g_function([0.0] * 10)

COVARIANCE = 0.5 ** np.abs(np.arange(10) - np.arange(10)[:, None])
BETA = np.linspace(2, 0.2, 10)
GROUPS = {"first three": [0, 1, 2], "last five": [5, 6, 7, 8, 9], "odd": [1, 3, 5, 7, 9]}


def explained(columns: Any) -> float:
    """The Sobol' index of some inputs of the Gaussian model."""
    cross = (COVARIANCE @ BETA)[columns]
    return cross @ np.linalg.solve(COVARIANCE[np.ix_(columns, columns)], cross) / (BETA @ COVARIANCE @ BETA)


def gaussian(key: jax.Array, n: int = N) -> tuple[Any, Any]:
    x = jax.random.normal(key, (n, 10)) @ np.linalg.cholesky(COVARIANCE).T
    return x, x @ BETA


def runs(model: Any) -> Callable[[jax.Array], tuple[Any, Any]]:
    return lambda key: (x := draw_inputs(model, key, N), model(x))


def by_group(x: Any, y: Any, index: Any) -> js.Estimate:
    return js.given_data(x, y, index, groups=GROUPS)


def three_totals(x: Any, y: Any, index: Any) -> js.Estimate:
    """The inputs are all alike, and a warning for any of three is one for all ten."""
    return js.given_data_total(x, y, index, groups={f"x{j + 1}": j for j in range(3)})


OTHERS = np.array([explained(np.delete(np.arange(10), j)) for j in range(10)])
GROUPED = np.array([explained(columns) for columns in GROUPS.values()])
CASES = {
    "ishigami-cvm": ("Ishigami, total CvM", runs(ISHIGAMI), js.given_data_total, CVM, ISHIGAMI.cvm_total),
    "ishigami": ("Ishigami, total Sobol'", runs(ISHIGAMI), js.given_data_total, SOBOL, ISHIGAMI.total),
    "gaussian-cvm": ("Gaussian, total CvM", gaussian, js.given_data_total, CVM, 1 - gaussian_cvm(OTHERS)),
    "groups-cvm": ("Gaussian, groups, CvM", gaussian, by_group, CVM, gaussian_cvm(GROUPED)),
    "groups": ("Gaussian, groups, Sobol'", gaussian, by_group, SOBOL, GROUPED),
    "borehole": ("borehole, total Sobol'", runs(BOREHOLE), js.given_data_total, SOBOL, BOREHOLE.total),
    "gaussian": ("Gaussian, total Sobol'", gaussian, js.given_data_total, SOBOL, 1 - OTHERS),
    "rough": ("g-function, 10 zeros, 3 of its totals", runs(ROUGH), three_totals, SOBOL, ROUGH.total[:3]),
}


def each_repeat(f: Callable[[jax.Array], js.Estimate], repeats: int) -> js.Estimate:
    compiled = jax.jit(f)
    estimates = [jax.block_until_ready(compiled(key)) for key in jax.random.split(jax.random.key(0), repeats)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *estimates)


def accuracy(report: Report, name: str) -> None:
    title, draw, estimator, index, truth = CASES[name]
    repeats = 10 * REPEATS if name == "ishigami-cvm" else REPEATS  # it is the nearest to the targets
    estimate, truth = each_repeat(lambda key: estimator(*draw(key), index), repeats), np.asarray(truth)
    bias, covered = np.abs(np.mean(estimate.value - truth, axis=0)), coverage(estimate, truth)[truth > 0.01]
    warned, rough = 100 * np.mean(np.any(estimate.status, axis=1)), name == "rough"
    report.row(
        title,
        repeats,
        report.check(f"{bias.max():.4f}", rough or np.all(bias < np.maximum(0.005, estimate.stderr.mean(0) / 2))),
        report.check(span(covered, 0), rough or covered.min() >= 90),
        report.check(f"{warned:.0f}", warned >= 80 if rough else warned <= 10),
    )


def long_table(report: Report) -> None:
    """A fit to 2048 of 32,768 rows stands for one to 65,536 of a million. Its own variance is 32 times as large."""
    n, weights, truth = 2**15, np.array([2.0, 1.0, 1.0]), 5 / 6

    def estimate(key: jax.Array, index: Any) -> js.Estimate:
        x = jax.random.normal(key, (n, 3))
        return js.given_data(x[:, :2], x @ weights, index, groups={"both": [0, 1]})

    report.table("a sixteenth of the rows are fitted", "repeats", "bias", "standard error", "coverage, %")
    with mock.patch.object(leftover, "CHECKED", n // 16):
        for title, index, exact in ("Sobol'", SOBOL, truth), ("CvM", CVM, gaussian_cvm(truth)):
            found = each_repeat(lambda key, index=index: estimate(key, index), REPEATS)
            covered = coverage(found, exact)
            cells = f"{np.mean(found.value - exact):.4f}", f"{found.stderr.mean():.4f}"
            report.row(title, REPEATS, *cells, report.check(span(covered, 0), covered >= 90))


def cost(n: int) -> None:
    x, y = gaussian(jax.random.key(0), n)
    compiled = jax.jit(js.given_data_total).lower(x, y).compile()
    print(seconds(lambda: compiled(x, y)), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def main() -> None:
    report, names = Report(), sys.argv[1:] or [*CASES, "long", "cost"]
    report.table(f"n = {N}", "repeats", "largest bias", "coverage, %", "warned, %")
    for name in (name for name in names if name not in ("long", "cost")):
        accuracy(report, name)
    if "long" in names:
        long_table(report)
    if "cost" in names:
        outputs = (subprocess.check_output([sys.executable, __file__, "--rows", str(n)]) for n in (10**4, 10**5))
        (small, _), (large, peak) = (map(float, output.split()) for output in outputs)
        report.table("10 total indices", "n = 10⁴", "n = 10⁵", "ratio", "peak memory")
        ratio = report.check(f"{large / small:.1f}×", large <= 12 * small)
        report.row("Sobol'", f"{small:.1f} s", f"{large:.1f} s", ratio, report.check(f"{peak:.2f} GiB", peak < 2))
    report.finish()


if __name__ == "__main__":
    cost(int(sys.argv[2])) if sys.argv[1:2] == ["--rows"] else main()
