"""Rare events from a proposal: the error and the coverage of the indices and of the probability, in float32.

Usage: python bench/rare_events.py [repeats]
"""

import itertools
import sys
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, coverage, repeat, span
from scipy import integrate, optimize, stats

import jaxsensi as js

ROWS, MOST_RUNS = 4096, 30_000
SLOPES = np.array([4.0, 3.0, 2.0, 1.0]) / 30**0.5
NORMALS = [js.Normal(0, 1)] * 4


class Case(NamedTuple):
    model: Any
    inputs: Any
    threshold: float
    probability: float
    first: np.ndarray
    total: np.ndarray


def shared(r: float, h: float) -> float:
    """The index of the event Y > h, for inputs that explain the share r of the standard normal Y."""
    rise = integrate.quad(lambda t: np.exp(-(h**2) / (1 + np.sin(t))), 0, np.arcsin(r), epsabs=0)[0] / (2 * np.pi)
    return rise / (stats.norm.sf(h) * stats.norm.cdf(h))


def linear(p: float) -> Case:
    h = stats.norm.isf(p)
    first, others = (np.array([shared(r, h) for r in each]) for each in (SLOPES**2, 1 - SLOPES**2))
    return Case(jax.jit(lambda x: x @ SLOPES), NORMALS, h, p, first, 1 - others)


def curved(p: float) -> Case:
    """Two loads, times a factor, over a strength. The truth integrates one input exactly, and three on a grid."""
    inputs = [js.Gumbel(10, 1.5), js.Gamma(3, 1.5), js.LogNormal(0, 0.15), js.Weibull(20, 1)]
    laws = [stats.gumbel_r(10, 1.5), stats.gamma(3, scale=1.5), stats.lognorm(0.15), stats.weibull_min(20)]
    z = np.linspace(-8, 8, 129)
    w = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    a, b, c, d = np.ix_(*(np.where(z > 0, law.isf(stats.norm.sf(z)), law.ppf(stats.norm.cdf(z))) for law in laws))

    def given_the_others(j: int, h: float) -> np.ndarray:
        if j == 3:
            return laws[3].cdf((a + b) * c / h)[..., 0]
        return laws[j].sf(h * d / (a + b) if j == 2 else h * d / c - (a if j else b)).squeeze()

    h = optimize.brentq(lambda h: np.log(given_the_others(2, h) @ w @ w @ w / p), 20, 200, rtol=1e-7)
    grids = [given_the_others(j, h) for j in range(4)]
    alone = [np.moveaxis(grids[3], j, 0) @ w @ w for j in range(3)] + [np.moveaxis(grids[2], 2, 0) @ w @ w]
    first, others = np.array([each**2 @ w for each in alone]), np.array([each**2 @ w @ w @ w for each in grids])
    model = jax.jit(lambda x: (x[:, 0] + x[:, 1]) * x[:, 2] / x[:, 3])
    return Case(model, inputs, h, p, (first - p**2) / (p - p**2), (p - others) / (p - p**2))


def both_tails(p: float) -> Case:
    """|Y| > h. Two runs fail together on the same side, or on opposite sides."""
    h, q = stats.norm.isf(p / 2), p / 2
    first, others = (
        np.array([2 * q * (1 - q) * (shared(r, h) + shared(-r, h)) / (p - p**2) for r in each])
        for each in (SLOPES**2, 1 - SLOPES**2)
    )
    return Case(jax.jit(lambda x: jnp.abs(x @ SLOPES)), NORMALS, h, p, first, 1 - others)


def either_mode(p: float) -> Case:
    """Two independent modes, of two inputs each. The rarer has a third of the probability, and the steeper margin."""
    q, r = np.array([2, 2, 1, 1]) * p / 3, np.array([0.64, 0.36, 0.64, 0.36])
    h, other = stats.norm.isf(q), q[::-1]
    p = q[0] + q[2] - q[0] * q[2]
    first, mate = (np.array(list(map(shared, each, h))) for each in (r, 1 - r))
    model = jax.jit(lambda x: jnp.maximum(x[:, :2] @ r[:2] ** 0.5 - h[0], 10 * (x[:, 2:] @ r[2:] ** 0.5 - h[2])))
    part = q * (1 - q) * (1 - other) / (p - p**2)
    return Case(model, NORMALS, 0.0, p, first * part * (1 - other), (1 - mate) * part)


def event(h: float) -> js.CramerVonMises:
    return js.CramerVonMises(js.Atoms([h]))


def searched(function: Any, model: Any, inputs: Any, h: float, n: int, repeats: int) -> tuple[Any, int]:
    """The stacked results with proposal="auto", and the most runs that one took."""
    results, runs = [], []

    def counted(x: np.ndarray) -> np.ndarray:
        runs[-1] += len(x)
        return np.asarray(model(x))

    for key in jax.random.split(jax.random.key(0), repeats):
        runs.append(0)
        results.append(function(counted, inputs, event(h), n=n, key=key, proposal="auto", backend="numpy"))
    return jax.tree.map(lambda *each: np.stack(each), *results), max(runs)


def rmse(estimate: Any, truth: Any) -> np.ndarray:
    return np.sqrt(np.mean((np.asarray(estimate.value) - truth) ** 2, axis=0))


def silent_misses(estimate: Any, truth: Any) -> np.ndarray:
    """The percentage of intervals that miss with the status OK."""
    low, high = estimate.interval()
    return 100 * np.mean(((truth < low) | (high < truth)) & (np.asarray(estimate.status) == js.Status.OK), axis=0)


def with_truths(result: Any, case: Case) -> list[tuple[Any, Any]]:
    return [(result.first, case.first), (result.total, case.total), (result.probability, case.probability)]


def flagged(result: Any) -> str:
    return f"{100 * np.mean((np.asarray(result.total.status) != js.Status.OK).any(1)):.0f}"


def one_region(report: Report, repeats: int) -> None:
    errors = "RMSE, first", "RMSE, total", "RMSE of p / p"
    report.table("limit state", "p", "runs", *errors, "covered %, first", "total", "p", "with a status %")
    for make, p in itertools.product((linear, curved), (1e-3, 1e-5, 1e-7)):
        case = make(p)
        result, runs = searched(js.analyze, case.model, case.inputs, case.threshold, ROWS, repeats)
        first, total, of_p = (rmse(*each).max() for each in with_truths(result, case))
        covered = [coverage(*each) for each in with_truths(result, case)]
        report.row(
            make.__name__,
            f"{p:g}",
            report.check(f"{runs:,}", runs <= MOST_RUNS),
            report.check(f"{first:.4f}", first <= 0.01),
            report.check(f"{total:.4f}", total <= 0.03),
            f"{of_p / p:.3f}",
            *(report.check(span(each, 0), each >= 90) for each in covered),
            flagged(result),
        )


def shapley_effects(report: Report, repeats: int) -> None:
    """X1 + X2 + X3 > 4, where X2 and X3 have the correlation −0.3."""
    correlation = np.array([[1, 0, 0], [0, 1, -0.3], [0, -0.3, 1]])
    with_y, variance = correlation.sum(0), correlation.sum()

    def index(inputs: tuple[int, ...]) -> float:
        u = list(inputs)
        r = with_y[u] @ np.linalg.solve(correlation[np.ix_(u, u)], with_y[u]) / variance if u else 0
        return shared(min(r, 1), 4 / variance**0.5)

    rises = [
        [index(order[: order.index(j) + 1]) - index(order[: order.index(j)]) for j in range(3)]
        for order in itertools.permutations(range(3))
    ]
    truth, n = np.mean(rises, axis=0), 2048
    result, runs = searched(js.shapley, lambda x: x.sum(1), js.Correlated(NORMALS[:3], correlation), 4, n, repeats)
    error = rmse(result, truth).max()
    report.table("Shapley effects", "runs", "and in the search", "RMSE", "covered %")
    effects, covered = ", ".join(f"{each:.3f}" for each in truth), span(coverage(result, truth), 0)
    report.row(effects, f"{8 * n:,}", f"{runs - 8 * n:,}", report.check(f"{error:.4f}", error <= 0.01), covered)


def two_regions(report: Report, repeats: int) -> None:
    report.table("regions", "p", "proposal", "RMSE, total", "with a status %", "most misses with status OK %")
    for make, p in itertools.product((both_tails, either_mode), (1e-3, 1e-5, 1e-7)):
        case = make(p)
        shift = stats.norm.isf(p / 2) * (SLOPES if make is both_tails else np.array([0.8, 0.6, 0, 0]))

        def one_sided(key: jax.Array, case: Case = case, shift: np.ndarray = shift) -> Any:
            proposal = [js.Normal(mean, 1) for mean in shift]
            return js.analyze(case.model, case.inputs, event(case.threshold), n=ROWS, key=key, proposal=proposal)

        auto = searched(js.analyze, case.model, case.inputs, case.threshold, ROWS, repeats)[0]
        for name, result in ("auto", auto), ("one region", repeat(one_sided, repeats)):
            misses = max(silent_misses(*each).max() for each in with_truths(result, case))
            cells = f"{rmse(result.total, case.total).max():.4f}", flagged(result)
            report.row(
                make.__name__.replace("_", " "), f"{p:g}", name, *cells, report.check(f"{misses:.0f}", misses <= 10)
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # the statuses are counted
    report = Report()
    repeats = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    one_region(report, 2 * repeats)  # a coverage needs more of them
    shapley_effects(report, repeats)
    two_regions(report, repeats)
    report.finish()
