"""Surrogates and the stopping rule: python bench/surrogates.py [case ...] [width] [cost] [poor] [repeats]

Every estimator in a row has the same number of runs. The reference is a design of 2²⁰ rows where none is exact.
"""

import importlib.util
import resource
import subprocess
import sys
import warnings
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, repeat, seconds
from functions import PISTON, WING, discontinuous, piston, uniform, wing
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

import jaxsensi as js

REPEATS, CHAOS_REPEATS = int(sys.argv.pop()) if sys.argv[-1].isdigit() and "--rows" not in sys.argv else 100, 3
SOBOL, CVM = js.Sobol(), js.CramerVonMises()
ISHIGAMI, BOREHOLE, G_FUNCTION = (
    js.models.ishigami(),
    js.models.borehole(),
    js.models.g_function([0, 0.5, 3, 9, 99, 99]),
)


def noisy(x: np.ndarray) -> np.ndarray:
    """Ishigami, with as much noise again, which no two runs share."""
    return ISHIGAMI(x) + 3.7 * np.random.default_rng(x[:4].view(np.uint32).ravel()).normal(size=len(x))


class Case(NamedTuple):
    title: str
    model: Any
    inputs: Any
    index: Any
    n: int
    gain: float | None  # wanted over the default without a surrogate; None where the surrogate must only do no harm


CASES = {
    "borehole": Case("borehole", BOREHOLE, BOREHOLE.inputs, SOBOL, 64, 20),
    "ishigami": Case("Ishigami", ISHIGAMI, ISHIGAMI.inputs, SOBOL, 64, 8),
    "piston": Case("piston", piston, PISTON, SOBOL, 64, 8),
    "wing": Case("wing weight", wing, WING, SOBOL, 64, 8),
    "borehole-cvm": Case("borehole, CvM", BOREHOLE, BOREHOLE.inputs, CVM, 256, 10),
    "ishigami-cvm": Case("Ishigami, CvM", ISHIGAMI, ISHIGAMI.inputs, CVM, 256, 10),
    "g": Case("g-function", G_FUNCTION, G_FUNCTION.inputs, SOBOL, 64, None),
    "step": Case("discontinuous", discontinuous, uniform(*[(0, 1)] * 4), SOBOL, 64, None),
    "noisy": Case("Ishigami with noise", noisy, ISHIGAMI.inputs, SOBOL, 64, None),
}


def analyse(case: Case, seed: int, **options: Any) -> tuple[np.ndarray, js.Indices]:
    """The values and the two ends of their intervals `(3, indices)`, and the result."""
    options = {"n": case.n, "key": jax.random.key(seed), "backend": "numpy"} | options
    indices = jax.tree.map(np.asarray, js.analyze(case.model, case.inputs, case.index, **options))
    return np.hstack([[each.value, *each.interval()] for each in (indices.first, indices.total)]), indices


def reference(case: Case) -> np.ndarray:
    if isinstance(case.model, js.models.Model) and case.index is SOBOL:
        return np.r_[case.model.first, case.model.total]
    return analyse(case, 10**6, n=2**20)[0][0]


def chaos(case: Case, seed: int) -> np.ndarray:
    """OpenTURNS' sparse chaos: least angle regression among 300 terms, on as many Sobol' points."""
    import openturns as ot

    d, runs = len(case.inputs), case.n * (len(case.inputs) + 2)
    law = ot.JointDistribution([ot.Uniform(each.low, each.high) for each in case.inputs])
    x = np.array(js.sample(case.inputs, n=4096, key=jax.random.key(seed)).a[:runs], float)
    basis = ot.OrthogonalProductPolynomialFactory(
        [ot.LegendreFactory()] * d, ot.HyperbolicAnisotropicEnumerateFunction(d, 0.7)
    )
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()))
    algorithm = ot.FunctionalChaosAlgorithm(x, case.model(x)[:, None], law, ot.FixedStrategy(basis, 300), selection)
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    return np.array([f(j) for f in (indices.getSobolIndex, indices.getSobolTotalIndex) for j in range(d)])


def covered(results: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The coverage of each index above 0.001."""
    return 100 * np.mean((results[:, 1] <= truth) & (truth <= results[:, 2]), axis=0)[truth > 0.001]


def accuracy(report: Report, case: Case) -> None:
    truth, options = reference(case), ({}, {"sampler": "replicated"}, {"surrogate": True})
    default, same_runs, ours = (
        np.array([analyse(case, seed, **each)[0] for seed in range(REPEATS)]) for each in options
    )

    def rmse(values: np.ndarray) -> float:
        return float(np.sqrt(np.mean((values - truth) ** 2)))

    gain, harm = rmse(default[:, 0]) / rmse(ours[:, 0]), rmse(ours[:, 0]) / rmse(same_runs[:, 0])
    has_peer = case.index is SOBOL and importlib.util.find_spec("openturns")
    coverage = covered(ours, truth)
    report.row(
        case.title,
        case.n * (len(case.inputs) + 2),
        f"{rmse(default[:, 0]):.2g}",
        f"{rmse(ours[:, 0]):.2g}",
        report.check(f"{gain:.1f}×", gain >= (case.gain or 0)),
        report.check(f"{harm:.3f}", harm <= 1.1),
        report.check(f"{coverage.mean():.0f} ({coverage.min():.0f})", coverage.mean() >= 90),
        f"{rmse(np.array([chaos(case, seed) for seed in range(CHAOS_REPEATS)])):.2g}" if has_peer else "",
    )


def salib_runs(model: Any) -> int:
    """The runs after which all of SALib's intervals are at most 0.02 wide, doubling as `width` does."""
    problem = {"num_vars": len(model.names), "names": model.names, "bounds": [[x.low, x.high] for x in model.inputs]}
    for n in 2 ** np.arange(12, 20):
        y = model(salib_sample.sample(problem, n, calc_second_order=False, seed=0))
        found = salib_analyze.analyze(problem, y, calc_second_order=False, seed=1)
        if 2 * max(found["S1_conf"].max(), found["ST_conf"].max()) <= 0.02:
            break
    return len(y)


def width(report: Report) -> None:
    report.table("`width=0.02`", "surrogate", "median runs", "coverage at the stop, % (worst)", "SALib's runs", "ratio")
    for case in CASES["borehole"], CASES["ishigami"]:
        theirs = salib_runs(case.model)
        for surrogate in True, False:
            found = [analyse(case, seed, n=2**17, width=0.02, surrogate=surrogate) for seed in range(REPEATS)]
            runs = np.median([indices.first.n for _, indices in found]) * (len(case.inputs) + 2)
            coverage = covered(np.array([numbers for numbers, _ in found]), reference(case))
            checked = report.check(f"{coverage.mean():.0f} ({coverage.min():.0f})", coverage.mean() >= 90)
            ratio = report.check(f"{theirs / runs:,.0f}×", theirs >= 100 * runs or not surrogate)
            report.row(case.title, "yes" if surrogate else "no", f"{runs:,.0f}", checked, f"{theirs:,}", ratio)


ROUGH = {
    "a jump in a corner": lambda x: x.sum(1) + 2.0 * ((x[:, 0] > 0.85) & (x[:, 1] > 0.85)),
    "a narrow peak": lambda x: x.sum(1) + 3 * jnp.exp(-((x - 0.4) ** 2).sum(1) / 0.03),
    "a kink in a tail": lambda x: x.sum(1) + 12 * jnp.maximum(x[:, 0] + x[:, 2] - 1.7, 0),
}


def poor(report: Report) -> None:
    report.table("the surrogate `x.sum(1)`, n = 64: coverage with status OK, %", "without", "with")
    for title, model in ROUGH.items():

        def indices(key: Any, n: int = 64, model: Any = model, **options: Any) -> list[Any]:
            first, total, _ = js.analyze(model, uniform(*[(0, 1)] * 3), n=n, key=key, sampler="replicated", **options)
            return [
                jnp.append(*each)
                for each in zip(*([e.value, *e.interval(), e.status] for e in (first, total)), strict=True)
            ]

        truth, cells = np.asarray(indices(jax.random.key(1), 2**18)[0]), []
        for surrogate in None, lambda x: x.sum(1):
            _, low, high, status = map(np.asarray, repeat(partial(indices, surrogate=surrogate), 400))
            cells.append(100 * np.mean(((low <= truth) & (truth <= high))[status == 0]))
        report.row(title, f"{cells[0]:.0f}", report.check(f"{cells[1]:.0f}", cells[1] >= cells[0] - 3))


def first_call(n: int) -> None:
    def model(x: np.ndarray) -> np.ndarray:
        return np.abs(4 * x - 2).prod(1) ** 0.3 + np.sin(x.sum(1))  # rough, so that the learner tries everything

    time = seconds(lambda: js.analyze(model, uniform(*[(0, 1)] * 10), n=n, key=jax.random.key(0), surrogate=True))
    print(time, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)


def cost(report: Report) -> None:
    report.table("a first call, 10 inputs", "time", "peak memory")
    for n, allowed in (256, 1), (2560, 10):
        time, peak = map(float, subprocess.check_output([sys.executable, __file__, "--rows", str(n)]).split())
        report.row(
            f"n = {n}",
            report.check(f"{time:.1f} s", time < 20 * allowed),
            report.check(f"{peak:.2f} GiB", peak < 2 * allowed),
        )


def main() -> None:
    report, names = Report("SALib"), sys.argv[1:] or [*CASES, "width", "cost", "poor"]
    header = "runs", "RMSE without", "with", "gain", "÷ the same runs without", "coverage, % (worst)", "chaos"
    report.table("model", *header)
    for name in names:
        accuracy(report, CASES[name]) if name in CASES else {"width": width, "cost": cost, "poor": poor}[name](report)
    report.finish()


if __name__ == "__main__":
    warnings.simplefilter("ignore", js.SensitivityWarning)
    first_call(int(sys.argv[2])) if sys.argv[1:2] == ["--rows"] else main()
