"""Error per model run, beside the classical estimators, SciPy and SALib: python bench/designs.py"""

import functools
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import Report, coverage, repeat, span
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

import jaxsensi as js

REPEATS, PEER_REPEATS = 1000, 1500  # the peers' scramble has rare, large errors, which few repeats would miss
SOBOL, CVM = js.Sobol(), js.CramerVonMises()
MODELS = {"Ishigami": js.models.ishigami(), "g-function": js.models.g_function(), "borehole": js.models.borehole()}
SIZES = 1024, 8192


def joined(indices: js.Indices) -> js.Estimate:
    """First-order indices, then totals."""
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]) if a.ndim else a, indices.first, indices.total)


@functools.cache
def truth(name: str, cvm: bool) -> np.ndarray:
    """CvM indices have no closed form, so they come from the pair estimator on 2²⁰ quasi-random rows, twice."""
    model = MODELS[name]
    if not cvm:
        return np.r_[model.first, model.total]
    return np.mean(repeat(lambda key: pair(model(js.sample(model.inputs, n=2**20, key=key).x), 2**20, CVM), 2, 1), 0)


def split(y: Any, n: int) -> tuple[Any, Any, Any]:
    runs = y.reshape(n, -1).T
    return runs[0], runs[-1], runs[1:-1]


def pair(y: Any, n: int, index: Any) -> Any:
    a, b, c = split(y, n)
    return jnp.r_[js.pick_freeze(b, c, index).value, 1 - js.pick_freeze(a, c, index).value]


def classical(y: Any, n: int) -> Any:
    """Saltelli 2010 as in SciPy, Jansen, Janon-Monod and Martinez."""
    a, b, c = split(y, n)
    a, b, c = (run - jnp.r_[a, b].mean() for run in (a, b, c))
    variance = jnp.r_[a, b].var()
    total, rest = (((run - c) ** 2).mean(1) / 2 / variance for run in (a, b))
    with_a, with_b = (jax.vmap(lambda each, run=run: jnp.corrcoef(run, each)[0, 1])(c) for run in (a, b))
    saltelli = jnp.r_[(b * (c - a)).mean(1) / variance, total]
    return jnp.stack([saltelli, jnp.r_[1 - rest, total], pair(y, n, SOBOL), jnp.r_[with_b, 1 - with_a]])


def simulate(name: str, n: int, sampler: str, index: Any) -> tuple[js.Estimate, Any]:
    model = MODELS[name]

    def one(key: jax.Array) -> tuple[js.Estimate, Any]:
        design = js.sample(model.inputs, n=n, key=key, sampler=sampler)
        y = model(design.x)
        others = classical(y, n) if index is SOBOL else pair(y, n, CVM)[None] if sampler == "random" else None
        return joined(js.analyze_design(design, y, index)), others

    return repeat(one, REPEATS)


def peers(name: str, n: int) -> tuple[float, float, float]:
    """The RMSE of SciPy and of SALib, each on its own design, and SALib's median interval width."""
    model, exact = MODELS[name], truth(name, False)
    bounds = [[float(law.low), float(law.high)] for law in model.inputs]
    problem = {"num_vars": len(bounds), "names": list(model.names), "bounds": bounds}
    laws = [scipy.stats.uniform(low, high - low) for low, high in bounds]
    values, widths = [], []
    for seed in range(1, PEER_REPEATS + 1):
        theirs = scipy.stats.sobol_indices(func=lambda x: model(x.T), n=n, dists=laws, rng=seed)
        # SALib's sampler loops in Python, so after a few designs its points are laid out here.
        if seed <= 3:
            x = salib_sample.sample(problem, n, calc_second_order=False, seed=seed)
        else:
            a, b = np.split(scipy.stats.qmc.Sobol(2 * len(bounds), rng=seed + 10**6).random(n)[:, None], 2, axis=2)
            from_b = np.r_[np.zeros((1, len(bounds))), np.eye(len(bounds)), np.ones((1, len(bounds)))]
            x = scipy.stats.qmc.scale(np.where(from_b, b, a).reshape(-1, len(bounds)), *np.transpose(bounds))
        salib = salib_analyze.analyze(problem, model(x), False, num_resamples=100 if seed <= 3 else 2, seed=seed)
        widths += [2 * np.r_[salib["S1_conf"], salib["ST_conf"]][exact > 1e-3]] * (seed <= 3)
        values.append([np.r_[theirs.first_order, theirs.total_order], np.r_[salib["S1"], salib["ST"]]])
    return *np.sqrt(np.mean((np.array(values) - exact) ** 2, axis=(0, 2))), np.median(widths)


def covered(report: Report, estimate: js.Estimate, exact: np.ndarray) -> str:
    share = coverage(estimate, exact)[exact > 1e-3]
    return report.check(span(share), share >= 92)


def independent(report: Report) -> None:
    header = "worst MSE ÷ best classical", "summed MSE ÷ SciPy's", "CvM: worst MSE ÷ pair"
    report.table("i.i.d. rows", "n", *header, "coverage, %", "CvM: coverage, %")
    for name, n in ((name, n) for name in MODELS for n in SIZES):
        cells = []
        for index in SOBOL, CVM:
            exact, (estimate, others) = truth(name, index is CVM), simulate(name, n, "random", index)
            ours, theirs = (np.maximum(np.mean((v - exact) ** 2, 0), 1e-8) for v in (estimate.value, others))
            worst, summed = np.max(ours / theirs.min(0)), ours.sum() / theirs[0].sum()
            cells.append((report.check(f"{worst:.2f}", worst <= 1.1), summed, covered(report, estimate, exact)))
        summed = report.check(f"{cells[0][1]:.2f}", cells[0][1] <= 0.75)
        report.row(name, n, cells[0][0], summed, cells[1][0], cells[0][2], cells[1][2])


def quasi(report: Report) -> None:
    report.table(
        "default sampler",
        "n",
        "RMSE",
        "SciPy's",
        "SALib's",
        "theirs on our runs",
        "width ÷ SALib's",
        "coverage, %",
        "CvM: coverage, %",
    )
    for name, n in ((name, n) for name in MODELS for n in SIZES):
        exact, (estimate, others) = truth(name, False), simulate(name, n, "sobol", SOBOL)
        error, (*errors, width) = np.sqrt(np.mean((estimate.value - exact) ** 2)), peers(name, n)
        narrower = np.median(np.diff(estimate.interval(), axis=0)[0][:, exact > 1e-3]) / width
        report.row(
            name,
            n,
            report.check(f"{error:.5f}", error <= min(errors)),
            *(f"{each:.5f}" for each in (*errors, np.sqrt(np.mean((others[:, 0] - exact) ** 2)))),
            report.check(f"{narrower:.2f}", n < 8192 or narrower <= 1 / 3),
            covered(report, estimate, exact),
            covered(report, simulate(name, n, "sobol", CVM)[0], truth(name, True)),
        )


def orders(report: Report) -> None:
    """Which dimensions an input gets decides what the sequence aliases. This has no target; it sizes a known limit."""
    model, exact, shuffler = MODELS["borehole"], truth("borehole", False), np.random.default_rng(0)

    @functools.partial(jax.jit, static_argnums=2)
    def estimates(inputs: Any, order: Any, n: int) -> js.Estimate:
        def one(key: jax.Array) -> js.Estimate:
            return joined(js.analyze(lambda x: model(x[:, jnp.argsort(order)]), inputs, n=n, key=key))

        return jax.lax.map(one, jax.random.split(jax.random.key(0), 200))

    report.table("borehole, 20 orders of its inputs", "mean coverage, %", "indices under 90%, %", "worst, %")
    for n in SIZES:
        shares = []
        for order in (shuffler.permutation(8) for _ in range(20)):
            moved = exact[np.r_[order, 8 + order]]
            shares += list(coverage(estimates([model.inputs[j] for j in order], order, n), moved)[moved > 1e-3])
        report.row(
            f"n = {n}", f"{np.mean(shares):.1f}", f"{100 * np.mean(np.less(shares, 90)):.0f}", f"{min(shares):.0f}"
        )


if __name__ == "__main__":
    report = Report("SALib")
    for part in independent, quasi, orders:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(report)
    report.finish()
