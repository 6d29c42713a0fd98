"""Indices from plain runs: python bench/plain_runs.py [case ...] [repeats]

Each repeat is a new Latin hypercube. The table functions get the same runs in every repeat, and the slower peers in the
first 5. Errors are over all first-order and total indices. The reference is a large design where none is exact.
"""

import sys
import time
import warnings
from typing import Any, NamedTuple

import functions as f
import jax
import numpy as np
import scipy
from common import Report, peak_memory, span
from scipy.stats import qmc

import jaxsensi as js

PEER_REPEATS = 5
SOBOL, CVM = js.Sobol(), js.CramerVonMises()
ISHIGAMI, BOREHOLE = js.models.ishigami(), js.models.borehole()
G_FUNCTION, CUBE = js.models.g_function([0, 0.5, 3, 9, 99, 99]), f.uniform((0, 1))
LINKED = js.Correlated(
    [js.Normal(0, 1), js.LogNormal(0, 0.5), js.Uniform(0, 2), js.Normal(0, 1)], {(0, 1): 0.6, (2, 3): -0.5}
)


def linked(x: np.ndarray) -> np.ndarray:
    return x[:, 0] * x[:, 2] + np.sin(2 * x[:, 1]) + 0.5 * np.abs(x[:, 0] + x[:, 2] - 1)


def ripples(x: np.ndarray) -> np.ndarray:
    """Half of its variance is in a wave that a few hundred runs cannot resolve."""
    return 2 * x[:, 0] + x[:, 1] + np.sin(60 * x[:, 1] * x[:, 2] + 25 * x[:, 3])


class Case(NamedTuple):
    title: str
    model: Any
    inputs: Any
    runs: int
    index: Any = SOBOL
    rmse: float | None = None  # the most that is allowed
    gain: float | None = None  # the least that is wanted over the table functions
    gradients: bool = False
    noise: float = 0.0  # its standard deviation


CASES = {
    "wing": Case("wing weight", f.wing, f.WING, 128, rmse=0.001),
    "piston": Case("piston", f.piston, f.PISTON, 128, rmse=0.004),
    "g": Case("g-function", G_FUNCTION, G_FUNCTION.inputs, 512, rmse=0.002),
    "circuit": Case("circuit", f.circuit, f.CIRCUIT, 128, gain=10),
    "cantilever": Case("cantilever", f.cantilever, f.CANTILEVER, 128, gain=10),
    "friedman": Case("Friedman, 10 inputs", f.friedman, CUBE * 10, 256, gain=10),
    "borehole-cvm": Case("borehole, CvM", BOREHOLE, BOREHOLE.inputs, 256, CVM, gain=5),
    "ishigami-cvm": Case("Ishigami, CvM", ISHIGAMI, ISHIGAMI.inputs, 256, CVM, gain=5),
    "hundred-gradients": Case("100 inputs, with gradients", f.hundred, f.HUNDRED, 32, rmse=0.001, gradients=True),
    "hundred": Case("100 inputs", f.hundred, f.HUNDRED, 512, rmse=0.005),
    "step": Case("discontinuous", f.discontinuous, CUBE * 4, 128),
    "noisy": Case("Ishigami with noise", ISHIGAMI, ISHIGAMI.inputs, 128, noise=2.0),
    "correlated": Case("correlated", linked, LINKED, 128),
    "ripples": Case("too rough to fit", ripples, CUBE * 4, 128),
}


def latin_hypercube(inputs: Any, n: int, seed: int) -> np.ndarray:
    laws = inputs.inputs if isinstance(inputs, js.Correlated) else inputs
    u = qmc.LatinHypercube(len(laws), rng=seed).random(n)
    if isinstance(inputs, js.Correlated):
        u = scipy.special.ndtr(scipy.special.ndtri(u) @ np.linalg.cholesky(inputs.correlation).T)
    return np.stack([law._quantile(column, np) for law, column in zip(laws, u.T, strict=True)], axis=1)


def reference(case: Case) -> np.ndarray:
    """Noise counts as one more input, which has no index, as with `stochastic=True`."""
    if case.noise:
        noisy = js.analyze(
            lambda x: case.model(x[:, :-1]) + x[:, -1],
            [*case.inputs, js.Normal(0, case.noise)],
            n=2**19,
            key=jax.random.key(0),
        )
        return np.r_[noisy.first.value[:-1], noisy.total.value[:-1]]
    if isinstance(case.model, js.models.Model) and case.index is SOBOL:
        return np.r_[case.model.first, case.model.total]
    large = {"n": 2**17, "batch_size": 2**11} if case.inputs is f.HUNDRED else {"n": 2**19}
    with jax.enable_x64(True):
        indices = js.analyze(case.model, case.inputs, case.index, key=jax.random.key(0), **large)
    return np.r_[indices.first.value, indices.total.value]


def runs_of(case: Case, seed: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    x = latin_hypercube(case.inputs, case.runs, seed)
    y = case.model(x) + case.noise * np.random.default_rng(seed).normal(size=len(x))
    return x, y, np.asarray(jax.grad(lambda x: case.model(x).sum())(jax.numpy.asarray(x))) if case.gradients else None


def tables(case: Case, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.r_[js.given_data(x, y, case.index).value, js.given_data_total(x, y, case.index).value]


def sparse_chaos(inputs: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """OpenTURNS: least angle regression among 300 terms."""
    import openturns as ot

    d, law = len(inputs), ot.JointDistribution([ot.Uniform(each.low, each.high) for each in inputs])
    order = ot.HyperbolicAnisotropicEnumerateFunction(d, 0.7)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * d, order)
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()))
    algorithm = ot.FunctionalChaosAlgorithm(x, y[:, None], law, ot.FixedStrategy(basis, 300), selection)
    algorithm.run()
    indices = ot.FunctionalChaosSobolIndices(algorithm.getResult())
    return np.array([each(j) for each in (indices.getSobolIndex, indices.getSobolTotalIndex) for j in range(d)])


def problem_of(inputs: Any) -> Any:
    import jaxgsa

    return jaxgsa.Problem.from_dict({f"x{j}": (law.low, law.high) for j, law in enumerate(inputs)})


def dense_chaos(inputs: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """jaxgsa's `pce`, of the highest order up to 6 that the runs allow."""
    import jaxgsa

    order = max(p for p in range(1, 7) if p == 1 or 2 * scipy.special.comb(len(inputs) + p, p) <= len(x))
    result = jaxgsa.pce.analyze(problem_of(inputs), x, y, order=order, verbose=False)
    return np.r_[result.S1, result.ST]


def poincare(inputs: Any, x: np.ndarray, y: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """jaxgsa's `dgsm`: its lower and its upper bound of each total."""
    import jaxgsa

    result = jaxgsa.dgsm.analyze(problem_of(inputs), x, y, dfdx=gradients, verbose=False)
    return np.r_[result.lower_bound, result.upper_bound]


def measure(report: Report, case: Case, repeats: int) -> None:
    truth, ours, times, others = np.maximum(reference(case), 0), [], [], {}
    for seed in range(repeats):
        x, y, gradients = runs_of(case, seed)
        start = time.perf_counter()
        first, total, _ = jax.tree.map(np.asarray, js.from_runs(x, y, case.inputs, case.index, gradients=gradients))
        times.append(time.perf_counter() - start)
        ours.append(np.hstack([[each.value, *each.interval()] for each in (first, total)]))
        if case.gain:
            others.setdefault("tables", []).append(tables(case, x, y))
        if (case.rmse or case.gain) and case.index is SOBOL and seed < PEER_REPEATS:
            if case.gradients:
                others.setdefault("dgsm", []).append(poincare(case.inputs, x, y, gradients))
            else:
                others.setdefault("pce", []).append(dense_chaos(case.inputs, x, y))
            others.setdefault("chaos", []).append(sparse_chaos(case.inputs, x, y))
    value, low, high = np.stack(ours, axis=1)
    rmse = {name: np.mean((np.array(each) - truth) ** 2) ** 0.5 for name, each in (others | {"ours": value}).items()}
    slack = 2e-5  # about the reference's own error
    covered = 100 * np.mean((low - slack <= truth) & (truth <= high + slack), axis=0)
    met = rmse["ours"] <= (case.rmse or np.inf) and (not case.gain or case.gain * rmse["ours"] <= rmse["tables"])
    peers = (
        f"{rmse[name]:.2g}" if name in rmse else "" for name in ("tables", "chaos", "dgsm" if case.gradients else "pce")
    )
    report.row(
        case.title,
        case.runs,
        report.check(f"{rmse['ours']:.2g}", met),
        *peers,
        report.check(f"{covered.mean():.1f} ({span(covered, 0)})", covered.mean() >= 90),
        f"{np.median((high - low).max(1)):.2g}",
        report.check(f"{times[0]:.0f}, {np.median(times):.1f}", times[0] < 60),
    )


def main() -> None:
    warnings.simplefilter("ignore")
    repeats = int(sys.argv.pop()) if sys.argv[-1].isdigit() else 100
    report = Report("openturns", "jaxgsa")
    peers = "table functions", "OpenTURNS", "jaxgsa"
    report.table("model", "runs", "RMSE", *peers, "coverage, %", "widest interval", "first and later call, s")
    for name in sys.argv[1:] or CASES:
        measure(report, CASES[name], repeats)
    peak = peak_memory() / 2**10
    print(f"\nPeak memory, with the references and the peers: {peak:.2f} GiB")
    report.finish()


if __name__ == "__main__":
    main()
