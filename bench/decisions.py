"""How often the decisions of a result are right: python bench/decisions.py [--repeats=400] [--only=table] [job ...]

The jobs are 10, 100, select and borehole. To keep the repeats cheap, each estimator runs under one compiled program,
and the surrogate is a JAX function: the model in its first 20 inputs, with its coefficients off by 5% and half of its
interaction. Borehole's table and surrogates are learnt, and get a fortieth of the repeats.
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, coverage, draw_inputs, span

import jaxsensi as js


class Model(NamedTuple):
    """3 + Σ a_j · u_j + u_1 · Σ b_j · u_j, where u is a curved function of an input, with mean 0 and variance 1."""

    a: np.ndarray
    b: np.ndarray  # its first entry is 0

    @property
    def inputs(self) -> list[Any]:
        return [js.Uniform(-1, 1)] * len(self.a)

    def __call__(self, x: Any) -> Any:
        u = (x + (x**2 - 1 / 3) / 2) / (1 / 3 + 1 / 45) ** 0.5
        return 3 + u @ self.a.astype(np.float32) + u[:, 0] * (u @ self.b.astype(np.float32))

    @property
    def surrogate(self) -> Callable[[Any], Any]:
        a, b = self.a[:20], self.b[:20]
        rough = Model(a * (1 + 0.05 * np.random.default_rng(0).normal(size=len(a))), b / 2)
        return lambda x: rough(x[:, :20])

    @property
    def variance(self) -> float:
        return (self.a**2 + self.b**2).sum()

    def joint_total(self, members: np.ndarray) -> np.ndarray:
        """Of each set of inputs `(..., d)`."""
        return (members @ self.a**2 + (members | members[..., :1]) @ self.b**2) / self.variance

    def indices(self) -> dict[str, np.ndarray]:
        return {"first": self.a**2 / self.variance, "total": self.joint_total(np.eye(len(self.a), dtype=bool))}


def with_ties(d: int) -> Model:
    """Inputs come in pairs of equal size, as a ranking most easily gets a tie wrong. The last two are unused."""
    a = np.r_[1 / (1 + np.arange(d - 2) // 2) ** (2 if d == 10 else 1), 0, 0]
    return Model(a, np.r_[0, 0, 0.2, 0.2, np.zeros(d - 4)])


# The last 330 inputs have no first-order effect. Their interactions keep the estimates from being exactly 0.
SPARSE = Model(np.r_[np.linspace(1, 0.6, 10), np.zeros(330)], np.r_[np.zeros(10), np.full(330, 0.02)])


def estimators(model: Model, rows: int, runs: int, table: int) -> dict[str, Callable[[jax.Array], Any]]:
    """Each gives the estimates of each kind for a key."""

    def design(key: jax.Array, **options: Any) -> Any:
        return js.analyze(lambda x: model(x), model.inputs, key=key, sampler="replicated", **options)._estimates()

    def from_runs(key: jax.Array) -> Any:
        x = draw_inputs(model, key, runs)
        return js.from_runs(x, model(x), model.inputs, surrogate=model.surrogate)._estimates()

    def given_data(key: jax.Array) -> Any:
        x = draw_inputs(model, key, table)
        return {"first": js.given_data(x, model(x))}

    def totals(key: jax.Array) -> Any:
        x = draw_inputs(model, key, runs)
        return {"total": js.given_data_total(x, model(x))}

    every = {
        f"replicated design, n = {rows}": lambda key: design(key, n=rows),
        f"surrogate, n = {runs}": lambda key: design(key, n=runs, surrogate=model.surrogate),
        f"`from_runs`, {runs} runs": from_runs,
        f"table, {table} rows": given_data,
    } | ({f"totals of a table, {runs} rows": totals} if len(model.a) == 10 else {})
    return {title: f for title, f in every.items() if title.lstrip("`").startswith(option("only", ""))}


def option(name: str, default: str) -> str:
    return next((each.partition("=")[2] for each in sys.argv[1:] if each.startswith(f"--{name}=")), default)


def on_the_host(f: Callable[[jax.Array], Any], repeats: int) -> dict[str, js.Estimate]:
    compiled = jax.jit(f)
    found = [jax.device_get(compiled(key)) for key in jax.random.split(jax.random.key(0), repeats)]
    return jax.tree.map(lambda *each: np.stack(each), *found)


def members(chosen: list[list[str]], names: Any) -> np.ndarray:
    return np.array([np.isin(names, each) for each in chosen])


def differences(report: Report, estimate: js.Estimate, truth: np.ndarray) -> str:
    """Of each of the first ten inputs and the next. One may cover over 98% where a single interval of its two does."""
    names, single = estimate.names, coverage(estimate, truth)
    pairs = range(min(len(names), 11) - 1)
    covered = np.array([coverage(estimate.compare(*names[j : j + 2]), truth[j] - truth[j + 1]) for j in pairs])
    wide = np.array([single[j : j + 2].max() > 98 for j in pairs])
    text = f"{span(covered)} ({span(single[: len(covered) + 1])})"
    return report.check(text, (covered >= 92) & ((covered <= 98) | wide))


def together(report: Report, estimate: js.Estimate, truth: np.ndarray) -> tuple[str, ...]:
    """How often all intervals hold, and all ranks. Tied inputs must be allowed every rank of their tie."""
    (low, high), (best, worst) = estimate.interval(simultaneous=True), estimate.ranks()
    gaps = truth[None] - truth[:, None]
    first, last = 1 + (gaps > 1e-12).sum(1), (gaps > -1e-12).sum(1)
    held = [100 * each.all(1).mean() for each in ((low <= truth) & (truth <= high), (best <= first) & (last <= worst))]
    return *(report.check(f"{each:.1f}", each >= 93) for each in held), f"{(worst - best + 1).mean():.1f}"


def fixed(report: Report, model: Model, total: js.Estimate) -> str:
    """The worst case: each tolerance lies just below the joint total of the smallest few inputs."""
    order, exceeded, sizes = np.argsort(model.indices()["total"]), [], []
    for count in np.unique(np.linspace(3, len(order) - 2, 6).astype(int)):
        tolerance = 0.999 * model.joint_total(np.isin(np.arange(len(order)), order[:count]))
        chosen = members(fixable(total, tolerance), total.names)
        exceeded.append(100 * (model.joint_total(chosen) > tolerance).mean())
        sizes.append(chosen.sum(1).mean() / (count - 1))
    return report.check(f"{max(exceeded):.1f}", max(exceeded) <= 5) + f" ({np.mean(sizes):.0%})"


def fixable(total: js.Estimate, tolerance: float) -> list[list[str]]:
    """In each repeat. One that is refused, as its inputs look dependent by chance, fixes none."""

    def one(member: int) -> list[str]:
        try:
            return jax.tree.map(lambda leaf: leaf[member], total).fixable(tolerance)
        except ValueError:
            return []

    return [one(member) for member in range(len(total.value))]


def calibration(report: Report, d: int, repeats: int) -> None:
    model = with_ties(d)
    columns = "differences (single intervals)", "simultaneous", "ranks", "ranks an input"
    report.table(f"{d} inputs", "index", *columns, "`fixable` exceeds (share found)", "mean, variance", "with a status")
    for title, f in estimators(model, 1024, 256 if d == 10 else 128, 2048).items():
        for kind, estimate in on_the_host(f, repeats).items():
            truth = model.indices()[kind]
            moments = coverage(estimate.mean, 3), coverage(estimate.variance, model.variance)
            report.row(
                title,
                kind,
                differences(report, estimate, truth),
                *together(report, estimate, truth),
                fixed(report, model, estimate) if kind == "total" else "",
                report.check("{:.1f}, {:.1f}".format(*moments), min(moments) >= 92),
                f"{(estimate.status != 0).mean():.1%}",
            )


def selection(report: Report, repeats: int) -> None:
    report.table("340 inputs, of which 10 matter", "false discovery rate at `fdr=0.05`", "found, of 10")
    for title, f in estimators(SPARSE, 256, 64, 2048).items():
        first = on_the_host(lambda key, f=f: {"first": f(key)["first"]}, repeats)["first"]
        chosen = members(first.select(0.05), first.names)
        rate = (chosen[:, 10:].sum(1) / np.maximum(chosen.sum(1), 1)).mean()
        report.row(title, report.check(f"{rate:.3f}", rate <= 0.05), f"{chosen[:, :10].sum(1).mean():.1f}")


def borehole(report: Report, repeats: int) -> None:
    model, wanted = js.models.borehole(), ["r", "Tu", "Tl"]
    inputs = dict(zip(model.names, model.inputs, strict=True))

    def table(key: jax.Array) -> dict[str, Any]:
        return dict(zip(model.names, draw_inputs(model, key, 1024).T, strict=True))

    def run(x: dict[str, Any]) -> Any:
        return model(jnp.stack([x[name] for name in model.names], axis=1))

    def design(key: jax.Array, **options: Any) -> Any:
        return js.analyze(run, inputs, n=1024, key=key, **options).total

    compiled = {
        "one Sobol' sequence": design,
        "replicated design": lambda key: design(key, sampler="replicated"),
    }
    learnt = {
        "table": lambda key: js.given_data_total(table(key), run(table(key))),
        "`surrogate=True`": lambda key: design(key, surrogate=True),
        "`from_runs`": lambda key: js.from_runs(table(key), run(table(key)), inputs).total,
    }
    report.table("borehole, n = 1024, tolerance 0.005", "repeats", "the set is `r`, `Tu`, `Tl`", "it has another input")
    for title, f in (compiled | learnt).items():
        if title in compiled:
            sets = fixable(on_the_host(f, repeats), 0.005)
        else:
            sets = [f(key).fixable(0.005) for key in jax.random.split(jax.random.key(0), max(repeats // 40, 1))]
        right, wrong = (
            100 * np.mean(each)
            for each in zip(*((set(s) == set(wanted), bool(set(s) - set(wanted))) for s in sets), strict=True)
        )
        report.row(
            title, len(sets), report.check(f"{right:.1f}", right >= 95), report.check(f"{wrong:.1f}", wrong <= 5)
        )


def main() -> None:
    warnings.simplefilter("ignore", js.SensitivityWarning)  # a status is counted, and leaves its input undecided
    repeats = int(option("repeats", "400"))
    report = Report()
    print(f"Percentages of {repeats} repeats, at a level of 95%")
    for job in [each for each in sys.argv[1:] if not each.startswith("--")] or ["10", "100", "select", "borehole"]:
        if job.isdigit():
            calibration(report, int(job), repeats)
        else:
            {"select": selection, "borehole": borehole}[job](report, repeats)
    report.finish()


if __name__ == "__main__":
    main()
