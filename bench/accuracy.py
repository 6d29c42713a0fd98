"""Efficiency and coverage of both designs: python bench/accuracy.py [gaussian] [shapes] [many] [kinds] [spaces]"""

import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import Report, coverage, draw_inputs, gaussian_cvm, repeat, span
from jax.scipy.stats import norm

import jaxsensi as js

N, REPEATS = 5000, 1000
SOBOL, CVM = js.Sobol(), js.CramerVonMises()
CVM_BOUNDS = {0.05: (0.407, 0.0621), 0.2: (0.413, 0.200), 0.5: (0.359, 0.292), 0.8: (0.193, 0.179)}
KEYS = jax.random.split(jax.random.key(0), REPEATS)
SHAPES: dict[str, tuple[Callable[[Any], Any], float]] = {
    "1{x > ½} + 0.1 W": (lambda x: 1.0 * (x > 0.5), 0.1),
    "sin(40πx) + 0.3 W": (lambda x: jnp.sin(40 * np.pi * x), 0.3),
    "sin(100πx) + 0.3 W": (lambda x: jnp.sin(100 * np.pi * x), 0.3),
}


@jax.jit
def both_designs(x: Any, y: Any, frozen: Any, index: Any) -> tuple[js.Estimate, js.Estimate]:
    """Pick-Freeze and Given-Data, for each repeat along the first axis."""
    return jax.lax.map(lambda r: (js.pick_freeze(r[1], r[2], index), js.given_data(r[0], r[1], index)), (x, y, frozen))


def gaussian_runs(key: jax.Array, r: float, shape: tuple[int, ...] = (N,)) -> tuple[Any, Any, Any]:
    x, w, again = jax.random.normal(key, (3, *shape))
    return x, r**0.5 * x + (1 - r) ** 0.5 * w, r**0.5 * x + (1 - r) ** 0.5 * again


def covered(report: Report, estimate: js.Estimate, truth: Any, least: float = 93, most: float = 98) -> str:
    share = coverage(estimate, truth)
    return report.check(span(np.ravel(share)), (least <= share) & (share <= most))


def gaussian(report: Report) -> None:
    columns = ["n·MSE (÷ bound)", "coverage, %"]
    header = [f"{design}: {column}" for design in ("Pick-Freeze", "Given-Data") for column in columns]
    report.table("index", "r", *header, "`chatterjeexi`: n·MSE")
    for name, index in ("Sobol'", SOBOL), ("CvM", CVM):
        for r in 0, 0.05, 0.2, 0.5, 0.8, 0.99:
            x, y, frozen = jax.vmap(lambda key, r=r: gaussian_runs(key, r))(KEYS)
            truth = r if index is SOBOL else gaussian_cvm(r)
            bounds = ((1 - r**2) ** 2, 4 * r * (1 - r) ** 2) if index is SOBOL else CVM_BOUNDS.get(r, (0, 0))
            cells = []
            for estimate, bound in zip(both_designs(x, y, frozen, index), bounds, strict=True):
                error = N * np.mean((estimate.value - truth) ** 2)
                text = f"{error:.3g} ({error / bound:.2f})" if bound else f"{error:.3g}"
                cells.append(report.check(text, r not in (0.2, 0.5, 0.8) or error <= 1.15 * bound))
                cells.append(covered(report, estimate, truth, *((90, 100) if r == 0.99 else ())))
            xi = scipy.stats.chatterjeexi(np.asarray(x), np.asarray(y), axis=1).statistic if index is CVM else None
            report.row(name, r, *cells, "" if xi is None else f"{N * np.mean((xi - truth) ** 2):.3g}")


def exact(means: np.ndarray, noise: float) -> tuple[float, float]:
    """The Sobol' and CvM indices of a mean that takes the values `means`, plus normal noise, by quadrature."""
    z = np.linspace(means.min() - 6 * noise, means.max() + 6 * noise, 2000)
    conditional = scipy.stats.norm.cdf((z[:, None] - means) / noise)
    return means.var() / (means.var() + noise**2), 6 * np.trapezoid(conditional.var(1), conditional.mean(1))


def shapes(report: Report) -> None:
    report.table("coverage, %", "Sobol', Pick-Freeze", "Sobol', Given-Data", "CvM, Pick-Freeze", "CvM, Given-Data")
    model = js.models.ishigami()

    def ishigami(key: jax.Array) -> tuple[Any, Any, Any]:
        a, b = draw_inputs(model, key, 2 * N).reshape(2, N, 3)
        return a, model(a), jnp.stack([model(jnp.where(jnp.arange(3) == j, a, b)) for j in range(3)])

    data = jax.vmap(ishigami)(KEYS)
    truths = (SOBOL, model.first), (CVM, model.cvm_first)
    report.row("Ishigami", *(covered(report, e, np.asarray(t)) for i, t in truths for e in both_designs(*data, i)))
    for name, (f, noise) in SHAPES.items():
        x = jax.random.uniform(KEYS[0], (REPEATS, N))
        y, frozen = f(x) + noise * jax.random.normal(KEYS[1], (2, REPEATS, N))
        truths = zip((SOBOL, CVM), exact(np.asarray(f((np.arange(4999) + 0.5) / 4999), float), noise), strict=True)
        report.row(name, *(covered(report, e, t, 90, 100) for i, t in truths for e in both_designs(x, y, frozen, i)))


@mock.patch("jaxsensi.smoothers.window.MANY_FITS", 1)
def many(report: Report) -> None:
    """Given-Data with the quicker choice of blocks, which a call on hundreds of inputs or outputs makes."""
    report.table("coverage, %", *(f"{name}, n = {n:,}" for n in (1000, 10_000) for name in ("Sobol'", "CvM")))
    estimate = jax.jit(lambda x, y, index: jax.lax.map(lambda table: js.given_data(*table, index), (x, y)))
    for name, (f, noise) in ({"x + 0.3 W": (lambda x: x, 0.3)} | SHAPES).items():
        truths, cells = exact(np.asarray(f((np.arange(4999) + 0.5) / 4999), float), noise), []
        for n in 1000, 10_000:
            x = jax.random.uniform(KEYS[0], (REPEATS, n))
            y = f(x) + noise * jax.random.normal(KEYS[1], (REPEATS, n))
            cells += [covered(report, estimate(x, y, i), t, 90, 100) for i, t in zip((SOBOL, CVM), truths, strict=True)]
        report.row(name, *cells)


def against_a_long_run(
    report: Report, name: str, runs: Callable[..., Any], index: Callable[[jax.Array], Any], n: int, long: int = 40
) -> None:
    """The truth is the mean of `long` Pick-Freeze estimates from 50,000 rows. Each repeat draws its own Q."""

    def estimate(key: jax.Array) -> tuple[js.Estimate, js.Estimate]:
        data_key, q_key = jax.random.split(key)
        x, y, frozen = runs(data_key, n)
        return js.pick_freeze(y, frozen, index(q_key)), js.given_data(x, y, index(q_key))

    def reference(key: jax.Array) -> Any:
        data_key, q_key = jax.random.split(key)
        return js.pick_freeze(*runs(data_key, 50_000)[1:], index(q_key)).value

    truth = np.mean(repeat(reference, long, seed=1))
    report.row(name, n, f"{truth:.3f}", *(covered(report, each, truth) for each in repeat(estimate, REPEATS)))


def kinds(report: Report) -> None:
    def scalar(key: jax.Array, n: int) -> tuple[Any, Any, Any]:
        return gaussian_runs(key, 0.5, (n,))

    def vector(key: jax.Array, n: int) -> tuple[Any, Any, Any]:
        x, w, again = jax.random.normal(key, (3, n, 2))
        return x[:, 0], *(jnp.c_[x[:, 0], jnp.abs(x[:, 0])] + noise for noise in (w, again))

    def sampled(key: jax.Array, *shape: int) -> js.Sampled:
        return js.Sampled(1 + jax.random.normal(key, shape))

    report.table("coverage, %", "n", "index", "Pick-Freeze", "Given-Data")
    for name, runs, index, n, long in [
        ("CvM, `Known`", scalar, lambda key: js.CramerVonMises(js.Known(lambda y: norm.cdf(y - 1))), N, 100),
        ("CvM, 3 `Atoms`", scalar, lambda key: js.CramerVonMises(js.Atoms([-1, 0, 1.5], [1, 1, 2])), N, 100),
        ("CvM, 50 `Sampled`", scalar, lambda key: js.CramerVonMises(sampled(key, 50)), N, 600),
        (
            "universal, 50 `Sampled`",
            scalar,
            lambda key: js.Universal(lambda z, y: jnp.sin(z * y), sampled(key, 50)),
            N,
            1000,
        ),
        ("Sobol', vector", vector, lambda key: SOBOL, N, 100),
        ("CvM, vector, 256 own nodes", vector, lambda key: js.CramerVonMises(nodes=256), 2000, 200),
    ]:
        against_a_long_run(report, name, runs, index, n, long)


def spaces(report: Report) -> None:
    def sphere(key: jax.Array, n: int) -> tuple[Any, Any, Any]:
        x, w, again = jax.random.normal(key, (3, n, 3))
        centre = 2 * jnp.c_[jnp.cos(x[:, 0]), jnp.sin(x[:, 0]), jnp.ones(n)]
        return x[:, 0], *(y / jnp.linalg.norm(y, axis=1, keepdims=True) for y in (centre + w, centre + again))

    def simulator(key: jax.Array, n: int) -> tuple[Any, Any, Any]:
        x, w, again = jax.random.normal(key, (3, n, 9))
        return x[:, 0], *(noise[:, :1] / 2 + jnp.exp(x[:, :1] / 2) * noise[:, 1:] for noise in (w, again))

    diameter = js.Balls(js.metrics.great_circle, nodes=256, midpoint=js.metrics.sphere_midpoint)
    report.table("coverage, %", "n", "index", "Pick-Freeze", "Given-Data")
    against_a_long_run(report, "sphere, 256 own pairs", sphere, lambda key: diameter, 1000, 150)
    wasserstein = js.Balls(js.metrics.wasserstein, nodes=256)
    against_a_long_run(report, "stochastic simulator, 256 own pairs", simulator, lambda key: wasserstein, 1000, 150)
    model = js.models.ishigami()
    for name, index, exact_indices in ("Sobol'", SOBOL, model.first), ("CvM", CVM, model.cvm_first):

        def differences(key: jax.Array, index: Any = index) -> list[js.Estimate]:
            a, b = draw_inputs(model, key, 2 * N).reshape(2, N, 3)
            frozen = jnp.stack([model(jnp.where(jnp.arange(3) == j, a, b)) for j in range(2)])
            terms = (
                js.influence.pick_freeze(model(a), frozen, index),
                js.influence.given_data(a[:, :2], model(a), index),
            )
            return [js.influence.compare(each.index[1], each.index[0]) for each in terms]

        truth = float(exact_indices[1] - exact_indices[0])
        cells = (covered(report, each, truth) for each in repeat(differences, REPEATS))
        report.row(f"Ishigami, x2 − x1, {name}", N, f"{truth:.3f}", *cells)


if __name__ == "__main__":
    report = Report()
    for part in gaussian, shapes, many, kinds, spaces:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(report)
    report.finish()
