"""Whether intervals hold, or say that they may not: python bench/intervals.py [replicated] [few] [ordinary] [null]"""

import itertools
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, coverage, draw_inputs, gaussian_cvm, repeat
from scipy.integrate import quad
from scipy.stats import norm

import jaxsensi as js

REPEATS = 400
INDICES = {"Sobol'": js.Sobol(), "CvM": js.CramerVonMises()}
SHARES = np.array([9, 4, 1]) / 14  # of the variance of a Gaussian sum


def both(indices: js.Indices) -> js.Estimate:
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]) if a.ndim else a, indices.first, indices.total)


def width(estimate: js.Estimate) -> np.ndarray:
    low, high = jax.tree.map(np.asarray, estimate).interval()
    return high - low


def replicated(report: Report) -> None:
    report.table("replicated sampler", "index", "n", "mean coverage, %", "worst, %", "width ÷ one sequence's")
    models = {"Ishigami": js.models.ishigami(), "g-function": js.models.g_function(), "borehole": js.models.borehole()}
    for (title, model), (name, index) in itertools.product(models.items(), INDICES.items()):
        d, rng = len(model.inputs), np.random.default_rng(0)
        orders = [np.arange(d)] + [rng.permutation(d) for _ in range(19 * (title == "borehole"))]
        if name == "CvM":
            truth = both(js.analyze(model, model.inputs, index, n=2**20, key=jax.random.key(1))).value
        else:
            truth = np.r_[model.first, model.total]

        @partial(jax.jit, static_argnums=(2, 3))
        def many(order: Any, keys: Any, n: int, sampler: str, model: Any = model, index: Any = index) -> js.Estimate:
            def reordered(u: Any) -> Any:
                return model(jnp.stack([law.quantile(u[:, j]) for law, j in zip(model.inputs, order, strict=True)], 1))

            def one(key: Any) -> js.Estimate:
                indices = js.analyze(reordered, [js.Uniform(0, 1)] * len(order), index, n=n, key=key, sampler=sampler)
                return both(jax.tree.map(lambda leaf: leaf[order] if leaf.ndim else leaf, indices))

            return jax.lax.map(one, keys)

        for n in 1024, 8192:
            covered, ratios, large = [], [], np.asarray(truth) > 0.001
            for seed, order in enumerate(orders):
                keys = jax.random.split(jax.random.key(seed), REPEATS)
                new, old = many(order, keys, n, "replicated"), many(order, keys[:20], n, "sobol")
                covered.append(coverage(new, truth)[large])
                ratios.append((np.median(width(new), 0) / np.median(width(old), 0))[large])
            mean, worst, ratio = np.mean(covered), np.min(covered), np.median(ratios)
            cells = (f"{mean:.1f}", 93 <= mean <= 97), (f"{worst:.1f}", worst >= 88), (f"{ratio:.2f}", ratio <= 1)
            report.row(title + ", 20 orders" * (len(orders) > 1), name, n, *(report.check(*cell) for cell in cells))


def event_index(p: float) -> Callable[[Any], Any]:
    def both_happen(r: float) -> float:
        return quad(lambda z: norm.pdf(z) * norm.sf((norm.isf(p) - r * z) / (1 - r**2) ** 0.5), norm.isf(p), 9)[0]

    return np.vectorize(lambda r: (both_happen(r) - p**2) / (p - p**2))


def lognormal(sigma: float) -> tuple[Any, Any, Any]:
    return lambda s: jnp.exp(sigma * s), lambda r: np.expm1(sigma**2 * r) / np.expm1(sigma**2), gaussian_cvm


def event(p: float) -> tuple[Any, Any, Any]:
    return lambda s: (s > norm.isf(p)).astype(float), event_index(p), event_index(p)


# A function of the Gaussian sum, and the Sobol' and CvM indices of inputs that have the share r of that sum.
OUTPUTS = [
    ("linear", 32, (lambda s: s, lambda r: r, gaussian_cvm)),
    ("lognormal, σ = 1.5", 4096, lognormal(1.5)),
    ("an event of 1%", 256, event(0.01)),
    ("an event of 1%", 4096, event(0.01)),
    ("an event of 0.1%", 4096, event(0.001)),
    ("lognormal, σ = 1", 1024, lognormal(1)),
    ("an event of 5%", 1024, event(0.05)),
]


def every_estimator(key: Any, f: Any, n: int, index: Any) -> dict[str, js.Estimate]:
    def model(x: Any) -> Any:
        return f(x @ jnp.sqrt(SHARES))

    design = js.sample([js.Normal(0, 1)] * 3, n=n, key=key, sampler="random")
    y = model(design.x)
    first, total, _ = js.analyze_design(design, y, index)
    runs = y.reshape(n, 5).T
    table, pairs = js.given_data(design.a, runs[0], index), js.pick_freeze(runs[4], runs[1:4], index)
    return {"design, first": first, "design, total": total, "given data": table, "pairs": pairs}


def few(report: Report) -> None:
    kinds = "design, first", "design, total", "given data", "pairs"
    report.table("missed with status OK, % (with a status, %)", "index", "n", *kinds)
    for (title, n, (f, *truths)), (k, (name, index)) in itertools.product(OUTPUTS, enumerate(INDICES.items())):
        estimates, cells = repeat(partial(every_estimator, f=f, n=n, index=index), REPEATS), []
        for kind in kinds:
            truth = 1 - truths[k](1 - SHARES) if "total" in kind else truths[k](SHARES)
            (low, high), ok = estimates[kind].interval(), estimates[kind].status == 0
            missed = 100 * np.mean(ok & ((truth < low) | (high < truth)), axis=0).max()
            cells.append(report.check(f"{missed:.1f} ({100 - 100 * ok.mean():.0f})", missed <= 10))
        report.row(title, name, n, *cells)


def ordinary(report: Report) -> None:
    report.table("n = 1024, four estimators", "index", "with the status, %", "largest width ÷ that from `stderr` alone")
    models = {"Ishigami": js.models.ishigami(), "borehole": js.models.borehole(), "Gaussian": js.models.gaussian()}
    for (title, model), (name, index) in itertools.product(models.items(), INDICES.items()):

        def one(key: Any, model: Any = model, index: Any = index) -> list[js.Estimate]:
            x, design = draw_inputs(model, key, 1024), js.sample(model.inputs, n=1024, key=key, sampler="random")
            runs, indices = model(design.x).reshape(1024, -1).T, js.analyze_design(design, model(design.x), index)
            return [both(indices), js.given_data(x, model(x), index), js.pick_freeze(runs[-1], runs[1:-1], index)]

        estimates = repeat(one, REPEATS)
        flagged = 100 * max(np.mean(each.status == js.Status.FEW_ROWS) for each in estimates)
        ratio = max(np.max(width(each) / width(each.replace(inverse_dof=None)), initial=1) for each in estimates)
        report.row(
            title, name, report.check(f"{flagged:.1f}", flagged <= 5), report.check(f"{ratio:.3f}", ratio <= 1.1)
        )


def null(report: Report) -> None:
    report.table("unused inputs: how often p < 0.05 and p < 0.001, ÷ the level", "index", "n = 25", "100", "1000")

    def one(key: Any, n: int, index: Any, estimator: str) -> js.Estimate:
        x, noise = jax.random.normal(key, (2, n, 20))
        if estimator == "pairs":
            return js.pick_freeze(noise[:, 0], x.T, index)
        if estimator == "design, first":  # a noisy simulator, or the index would be exactly 0
            return js.from_scipy(noise[:, 0], noise[:, 1], x.T, index, sampler="random").first
        if estimator == "given data":
            return js.given_data(x, noise[:, 0], index)
        return js.given_data(jnp.floor(3 * jax.scipy.stats.norm.cdf(x)), noise[:, 0], index, categorical=range(20))

    for estimator, (name, index) in itertools.product(
        ["given data", "3 labels", "pairs", "design, first"], INDICES.items()
    ):
        cells = []
        for n in 25, 100, 1000:
            estimates = jax.tree.map(
                np.asarray, repeat(partial(one, n=n, index=index, estimator=estimator), 2000, at_once=50)
            )
            ratios = np.array([np.mean(estimates.pvalue < level) / level for level in (0.05, 0.001)])
            cells.append(report.check(f"{ratios[0]:.2f} and {ratios[1]:.2f}", ratios <= 1.5))
        report.row(estimator, name, *cells)


if __name__ == "__main__":
    report, parts = Report(), {"replicated": replicated, "few": few, "ordinary": ordinary, "null": null}
    for part in sys.argv[1:] or parts:
        parts[part](report)
    report.finish()
