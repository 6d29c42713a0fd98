"""Shapley effects and dependent inputs: python bench/shapley.py [exact] [peers] [table] [cost] [gradient]"""

import importlib.util
import itertools
import math
import resource
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, coverage, gaussian_cvm, repeat, seconds, span

import jaxsensi as js

REPEATS = 100
SOBOL, CVM, ISHIGAMI = js.Sobol(), js.CramerVonMises(), js.models.ishigami()


def effects_of(index_of: Callable[[list[int]], Any], d: int) -> Any:
    """The definition, from the index of each subset."""
    values = {s: index_of(list(s)) if s else 0 for k in range(d + 1) for s in itertools.combinations(range(d), k)}

    def effect(j: int) -> Any:
        rises = (
            (values[tuple(sorted((*s, j)))] - v) / math.comb(d - 1, len(s)) for s, v in values.items() if j not in s
        )
        return sum(rises) / d

    return [effect(j) for j in range(d)]


class Linear(NamedTuple):
    """A weighted sum of standard normal inputs."""

    correlation: Any
    slopes: np.ndarray

    def __call__(self, x: Any) -> Any:
        return x @ self.slopes

    @property
    def inputs(self) -> js.Correlated:
        return js.Correlated([js.Normal(0, 1)] * len(self.slopes), self.correlation)

    def explained(self, s: list[int], xp: Any = np) -> Any:
        cross = (self.correlation @ self.slopes)[np.array(s)]
        variance = self.slopes @ self.correlation @ self.slopes
        return cross @ xp.linalg.solve(self.correlation[np.ix_(s, s)], cross) / variance

    def effects(self, index: Any = SOBOL) -> np.ndarray:
        scale = gaussian_cvm if index is CVM else float
        return np.array(effects_of(lambda s: scale(min(self.explained(s), 1)), len(self.slopes)))


def chain(d: int) -> Linear:
    return Linear(0.5 ** np.abs(np.arange(d) - np.arange(d)[:, None]), np.linspace(2, 0.2, d))


THREE, TEN = Linear(np.array([[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]), np.array([1.0, 1, 2])), chain(10)


def product(x: Any) -> Any:
    return x[:, 0] * x[:, 1]


def with_a_stand_in(d: int) -> js.Correlated:
    """The third input is unused, and is correlated with the first."""
    return js.Correlated([js.Normal(0, 1)] * d, {(0, 2): 0.8})


PRODUCT = [0.86 / 3, 1.82 / 3, 0.32 / 3]
EXACT = [
    ("Ishigami", ISHIGAMI, ISHIGAMI.inputs, SOBOL, "Shapley", (ISHIGAMI.first + ISHIGAMI.total) / 2),
    ("linear, 3 inputs", THREE, THREE.inputs, SOBOL, "Shapley", [1 / 8, 19 / 64, 37 / 64]),
    ("linear, 3 inputs", THREE, THREE.inputs, SOBOL, "first, total", [1 / 8, 1 / 2, 25 / 32, 1 / 8, 3 / 32, 3 / 8]),
    ("x1·x2", product, with_a_stand_in(3), SOBOL, "Shapley", PRODUCT),
    ("x1·x2", product, with_a_stand_in(3), SOBOL, "first, total", [0, 0, 0, 0.36, 1, 0]),
    ("x1·x2, among 6 inputs", product, with_a_stand_in(6), SOBOL, "Shapley", [*PRODUCT, 0, 0, 0]),
    ("linear, 10 inputs", TEN, TEN.inputs, SOBOL, "Shapley", TEN.effects()),
    ("linear, 10 inputs", TEN, TEN.inputs, CVM, "Shapley, CvM", TEN.effects(CVM)),
]


def exact(report: Report) -> None:
    report.table("n = 4096", "kind", "largest bias", "RMSE", "coverage, %: mean (range)")
    for title, model, inputs, index, kind, truth in EXACT:

        def one(key: Any, arguments: Any = (model, inputs, index), kind: str = kind) -> js.Estimate:
            if kind.startswith("Shapley"):
                return js.shapley(*arguments, n=4096, key=key)
            first, total, _ = js.analyze(*arguments, n=4096, key=key)
            return jax.tree.map(lambda a, b: jnp.r_[a, b] if a.ndim else a, first, total)

        estimate, truth = repeat(one, 3 * REPEATS), np.array(truth)
        errors, covered = estimate.value - truth, coverage(estimate, truth)
        bias, rmse = np.abs(errors.mean(0)).max(), np.sqrt(np.mean(errors**2))
        checked = report.check(f"{covered.mean():.0f} ({span(covered, 0)})", covered >= 90)
        report.row(title, kind, report.check(f"{bias:.5f}", bias < 0.002), f"{rmse:.2g}", checked)


def salib(seed: int) -> tuple[np.ndarray, int]:
    from SALib.analyze import shapley as analyze
    from SALib.sample import shapley as sample

    problem = {"num_vars": 3, "names": ISHIGAMI.names, "bounds": [[-np.pi, np.pi]] * 3}
    x = sample.sample(problem, 1024, seed=seed)
    return np.asarray(analyze.analyze(problem, x, ISHIGAMI(x))["shapley_normalized"]), len(x)


def jaxgsa(model: Linear, rows: int, seed: int) -> tuple[np.ndarray, int]:
    from jaxgsa import Problem, kucherenko

    laws = {f"x{j}": {"dist": "gaussian", "mean": 0.0, "variance": 1.0} for j in range(len(model.slopes))}
    problem = Problem.from_dict(laws, correlation=model.correlation)
    design = kucherenko.sample(problem, base_n=rows, subsets="all", seed=seed, verbose=False)
    y = model(np.asarray(design.samples))
    return np.asarray(kucherenko.analyze(design, y, verbose=False).shapley().Sh), len(y)


def peers(report: Report) -> None:
    report.table("model", "peer", "its runs", "its RMSE", "our runs", "ours", "ratio (target)")
    races = [("Ishigami", ISHIGAMI, "SALib", salib, 512, EXACT[0][-1], 0.7)]
    if importlib.util.find_spec("jaxgsa"):
        races.append(("linear, 10 inputs", TEN, "jaxgsa", partial(jaxgsa, TEN, 64), 4096, TEN.effects(), 0.4))
        races.append(("linear, 3 inputs", THREE, "jaxgsa", partial(jaxgsa, THREE, 4096), 4096, THREE.effects(), 3))
    for title, model, name, peer, n, truth, target in races:
        values, runs = zip(*map(peer, range(REPEATS)), strict=True)
        ours = repeat(lambda key, model=model, n=n: js.shapley(model, model.inputs, n=n, key=key), REPEATS).value
        theirs, ours = (float(np.sqrt(np.mean((np.array(each) - truth) ** 2))) for each in (values, ours))
        own_runs = n * js.sample(model.inputs, n=16, key=jax.random.key(0), shapley=True).layout.runs
        ratio = report.check(f"{ours / theirs:.2f} ({target})", ours <= target * theirs and own_runs <= runs[0])
        report.row(title, name, f"{runs[0]:,}", f"{theirs:.2g}", f"{own_runs:,}", f"{ours:.2g}", ratio)


def rows_of(model: Linear, key: Any) -> tuple[Any, Any]:
    x = jax.random.normal(key, (2000, len(model.slopes))) @ np.linalg.cholesky(model.correlation).T
    return x, model(x)


def table(report: Report) -> None:
    report.table("2000 rows of 5 correlated inputs", "largest bias", "coverage, %: mean (range)", "with a status, %")
    model = chain(5)
    for name, index in ("Sobol'", SOBOL), ("CvM", CVM):
        one = jax.jit(lambda key, index=index: js.given_data_shapley(*rows_of(model, key), index))
        estimates = [jax.block_until_ready(one(key)) for key in jax.random.split(jax.random.key(0), REPEATS)]
        estimate, truth = jax.tree.map(lambda *leaves: np.stack(leaves), *estimates), model.effects(index)
        bias, covered = np.abs(np.mean(estimate.value - truth, axis=0)).max(), coverage(estimate, truth)
        checked = report.check(f"{covered.mean():.0f} ({span(covered, 0)})", covered.mean() >= 90)
        report.row(
            name, report.check(f"{bias:.4f}", bias < 0.01), checked, f"{100 * np.mean(estimate.status != 0):.0f}"
        )


def twenty_inputs() -> None:
    """Ten independent pairs, so that the effects are those within each pair."""
    pair, sizes = Linear(np.array([[1, 0.6], [0.6, 1]]), np.array([1, 0.3])), np.linspace(2, 0.2, 10)
    model = Linear(np.kron(np.eye(10), pair.correlation), np.kron(sizes, pair.slopes))
    found, truth = [], np.kron(sizes**2 / (sizes**2).sum(), pair.effects())
    time = seconds(lambda: found.append(js.given_data_shapley(*rows_of(model, jax.random.key(0)))))
    print(time, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20, np.abs(found[0].value - truth).max())


def cost(report: Report) -> None:
    report.table("a first call on 2000 rows", "time", "peak memory", "largest error")
    time, peak, error = map(float, subprocess.check_output([sys.executable, __file__, "--twenty"]).split())
    report.row(
        "20 inputs",
        report.check(f"{time:.0f} s", time < 120),
        report.check(f"{peak:.2f} GiB", peak < 2),
        f"{error:.3f}",
    )


def gradient(report: Report) -> None:
    report.table("the last effect's derivative in a correlation, n = 16,384", "exact", "error")
    for d in 3, 6:

        def model(r: Any, d: int = d) -> Linear:
            return Linear(
                jnp.eye(d).at[np.array([d - 2, d - 1]), np.array([d - 1, d - 2])].set(r), np.r_[np.ones(d - 1), 2]
            )

        truth = jax.grad(lambda r, d=d: effects_of(lambda s: model(r, d).explained(s, jnp), d)[-1])(0.5)
        slope = jax.grad(lambda r, key: js.shapley(model(r), model(r).inputs, n=2**14, key=key).value[-1])
        error = np.sqrt(np.mean((repeat(partial(slope, 0.5), REPEATS) / truth - 1) ** 2))
        report.row(f"{d} inputs", f"{truth:.4f}", report.check(f"{error:.2%}", error < 0.03))


def main() -> None:
    report, parts = Report("SALib"), {part.__name__: part for part in (exact, peers, table, cost, gradient)}
    for name in sys.argv[1:] or parts:
        parts[name](report)
    report.finish()


if __name__ == "__main__":
    twenty_inputs() if sys.argv[1:] == ["--twenty"] else main()
