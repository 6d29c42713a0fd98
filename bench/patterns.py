"""Tables that are no random sample: python bench/patterns.py [kinds] [even] [repeats]

Each table is analysed in a direct call and under jit. An interval misses if it leaves out the true index although its
status is OK. Half of the inputs of most models are unused, as those are the ones that a pattern inflates.
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from common import Report, gaussian_cvm
from SALib.sample import fast_sampler, morris
from SALib.sample import sobol as salib
from scipy.stats import norm, qmc

import jaxsensi as js

Rng = np.random.Generator
INDICES = {"Sobol'": js.Sobol(), "CvM": js.CramerVonMises()}
REPEATS = int(sys.argv[-1]) if sys.argv[-1].isdigit() else 200


def problem(d: int) -> dict[str, Any]:
    return {"num_vars": d, "names": [f"x{j}" for j in range(d)], "bounds": [[0, 1]] * d}


def seed(rng: Rng) -> int:
    return int(rng.integers(1, 2**31))


def lattice(rng: Rng, n: int, d: int) -> np.ndarray:
    """Korobov's, with a random shift."""
    return (np.arange(n)[:, None] * [pow(397, j, n) for j in range(d)] / n + rng.random(d)) % 1


def sweeps(rng: Rng) -> np.ndarray:
    return np.vstack([np.where(np.arange(6) == j, rng.random((256, 1)), 0.5) for j in range(6)])


def crossed(rng: Rng) -> np.ndarray:
    return np.c_[rng.random((192, 3)).repeat(8, 0), np.tile(rng.random((8, 3)), (192, 1))][:, [0, 3, 1, 4, 2, 5]]


def one_continuous(rng: Rng) -> np.ndarray:
    return np.c_[(rng.integers(0, 3, (192, 5)) + 0.5) / 3, rng.random(192)].repeat(8, 0)


def stars(rng: Rng) -> np.ndarray:
    """Around each centre, one run for each input with that input redrawn, as in a radial design. Shuffled."""
    centres = rng.random((256, 1, 6))
    return rng.permutation(np.where(np.eye(6, dtype=bool), rng.random((256, 6, 6)), centres).reshape(-1, 6))


def antithetic(rng: Rng) -> np.ndarray:
    return np.vstack([half := rng.random((768, 6)), 1 - half])


def walks(rng: Rng) -> np.ndarray:
    """Short random walks with small steps, from random starts."""
    return abs((rng.random((96, 1, 6)) + 0.003 * rng.normal(size=(96, 16, 6)).cumsum(1) + 1) % 2 - 1).reshape(-1, 6)


# Each gives points of the unit cube, and perhaps `clusters`.
KINDS: dict[str, Callable[[Rng], Any]] = {
    "Sobol' points": lambda rng: qmc.Sobol(6, rng=rng).random(1536),
    "Halton points, shuffled": lambda rng: rng.permutation(qmc.Halton(6, rng=rng).random(1536)),
    "a lattice": lambda rng: lattice(rng, 1536, 6),
    "eFAST": lambda rng: fast_sampler.sample(problem(6), 256, seed=seed(rng)),
    "Morris": lambda rng: morris.sample(problem(6), 220, num_levels=8, seed=seed(rng))[:1536] * 7 / 8 + 1 / 16,
    "sweeps": sweeps,
    "crossed sets": crossed,
    "16 settings run 96 times": lambda rng: rng.random((16, 6)).repeat(96, 0),
    "repeats with a jitter of 1e-5": lambda rng: rng.random((192, 6)).repeat(8, 0) * rng.normal(1, 1e-5, (1536, 6)),
    "repeats with one continuous column": one_continuous,
    "repeats with `clusters=False`": lambda rng: (rng.random((192, 6)).repeat(8, 0), False),
    "repeats that the labels split": lambda rng: (rng.random((192, 6)).repeat(8, 0), np.arange(1536) % 50),
    "resampled rows": lambda rng: rng.choice(rng.random((1536, 6)), 1536),
    "SALib's sample, stacked 3 times": lambda rng: np.tile(
        salib.sample(problem(6), 64, calc_second_order=False, seed=seed(rng)), (3, 1)
    ),
    "held out: radial stars": stars,
    "held out: antithetic pairs": antithetic,
    "held out: short walks": walks,
}


def missed(estimates: list[js.Estimate], truth: np.ndarray) -> tuple[float, float, float]:
    """The percentages of intervals that miss with status OK and that have a status, and the RMSE."""
    value, status, low, high = np.array(
        [[e.value, e.status, *jax.tree.map(np.asarray, e).interval()] for e in estimates]
    ).swapaxes(0, 1)
    misses = (status == 0) & ((truth < low) | (high < truth))
    return 100 * misses.mean(), 100 * np.mean(status != 0), float(np.sqrt(np.mean((value - truth) ** 2)))


@cache
def true_indices(model: Any, draw: Callable[[Rng], np.ndarray], index: Any) -> np.ndarray:
    """From many independent rows with the same marginal laws."""
    rng = np.random.default_rng(1)
    x = np.vstack([draw(rng) for _ in range(30)])
    a, b = (np.stack([rng.choice(column, 2**20) for column in x.T], 1) for _ in range(2))
    frozen = [model(np.where(np.arange(x.shape[1]) == j, a, b)) for j in range(2)]
    return np.r_[js.pick_freeze(model(a), np.stack(frozen), index).value, np.zeros(x.shape[1] - 2)]


def unit_cube(rng: Rng) -> np.ndarray:
    return rng.random((50_000, 6))


def kinds(report: Report) -> None:
    def model(x: np.ndarray) -> np.ndarray:
        return x[:, 0] + 2 * x[:, 1]

    header = [f"{name}, {how}" for name in INDICES for how in ("direct", "traced")]
    report.table("missed with status OK, % (with a status, %)", *header)
    traced = jax.jit(
        lambda x, y, index, labels, none: js.given_data(x, y, index, clusters=False if none else labels),
        static_argnums=4,
    )
    for title, draw in KINDS.items():
        rng, cells = np.random.default_rng(0), []
        tables = [each if isinstance(each, tuple) else (each, None) for each in (draw(rng) for _ in range(REPEATS))]
        marginals = one_continuous if draw is one_continuous else unit_cube
        for index in INDICES.values():
            truth = true_indices(model, marginals, index)
            direct = [js.given_data(x, model(x), index, clusters=clusters) for x, clusters in tables]
            under_jit = [traced(x, model(x), index, None if c is False else c, c is False) for x, c in tables]
            for miss, status, _ in (missed(each, truth) for each in (direct, under_jit)):
                cells.append(report.check(f"{miss:.1f} ({status:.0f})", miss <= 10))
        report.row(title, *cells)


def gaussian(u: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A lognormal output, to which every other input contributes."""
    weights = np.where(np.arange(u.shape[1]) % 2, 0, np.linspace(1, 2, u.shape[1]))
    shares = weights**2 / (weights**2).sum()
    y = np.exp(0.5 * norm.ppf(np.clip(u, 1e-9, 1 - 1e-9)) @ shares**0.5)
    return y, gaussian_cvm(shares) if name == "CvM" else np.expm1(shares / 4) / np.expm1(1 / 4)


def ishigami(u: np.ndarray, name: str) -> tuple[np.ndarray, np.ndarray]:
    model, x = js.models.ishigami(), np.pi * (2 * u[:, -3:] - 1)
    y = np.sin(x[:, 0]) * (1 + 0.1 * x[:, 2] ** 4) + 7 * np.sin(x[:, 1]) ** 2
    return y, np.r_[np.zeros(u.shape[1] - 3), model.cvm_first if name == "CvM" else model.first]


def even(report: Report) -> None:
    samplers = {"Sobol' points": qmc.Sobol, "Halton points": qmc.Halton}
    report.table("coverage, %; RMSE ÷ that on i.i.d. rows", "inputs", "n", "index", *samplers)
    for (d, n), model in zip(
        [(5, 256), (20, 256), (10, 1024), (10, 1024), (5, 4096), (20, 4096)], [ishigami, gaussian] * 3, strict=True
    ):
        rng = np.random.default_rng(0)
        draws = [
            lambda n, d=d, rng=rng: rng.random((n, d)),
            *(lambda n, each=each, d=d, rng=rng: each(d, rng=rng).random(n) for each in samplers.values()),
        ]
        tables = [[draw(n) for _ in range(REPEATS)] for draw in draws]
        for name, index in INDICES.items():
            estimate, truth = partial(js.given_data, index=index), model(tables[0][0], name)[1]
            random, *others = (missed([estimate(u, model(u, name)[0]) for u in each], truth) for each in tables)
            cells = (
                report.check(
                    f"{100 - miss:.1f}; {rmse / random[2]:.2f}"
                    + f" ({status:.0f}% with a status)" * bool(status >= 0.5),
                    miss <= 10 and rmse <= random[2],
                )
                for miss, status, rmse in others
            )
            report.row(model.__name__, d, n, name, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report, parts = Report("SALib"), {"kinds": kinds, "even": even}
    for part in [name for name in sys.argv[1:] if name in parts] or parts:
        parts[part](report)
    report.finish()
