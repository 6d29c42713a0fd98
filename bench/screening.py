"""Bounds from gradients: python bench/screening.py [bounds] [ode] [cost] [repeats]"""

import subprocess
import sys
import warnings
from typing import Any

import diffrax
import functions as f
import jax
import jax.numpy as jnp
import numpy as np
from common import Report, peak_memory, repeat, seconds, span
from plain_runs import poincare

import jaxsensi as js

TANKS = 20
RATES = {
    f"{kind}{i}": js.LogNormal(np.log(median), 0.3)
    for kind, median in {"flow": 2, "half": 0.5, "loss": 0.05}.items()
    for i in range(TANKS)
}


def tanks(p: dict[str, Any]) -> Any:
    """How far a dose has travelled along a chain of tanks, each with a flow that saturates and a loss."""
    flow, half, loss = (jnp.stack([p[f"{kind}{i}"] for i in range(TANKS)]) for kind in ("flow", "half", "loss"))

    def change(t: Any, y: Any, _: Any) -> Any:
        out = flow * y / (half + y)
        return jnp.r_[0, out[:-1]] - out - loss * y

    solution = diffrax.diffeqsolve(diffrax.ODETerm(change), diffrax.Tsit5(), 0, 4, 0.1, jnp.zeros(TANKS).at[0].set(3))
    return solution.ys[0] @ jnp.arange(TANKS, dtype=float)


def holds(bounds: Any, total: np.ndarray) -> float:
    """The percentage of totals that lie between the outer ends of the two intervals."""
    return 100 * np.mean((bounds.lower.interval()[0] <= total + 2e-5) & (total - 2e-5 <= bounds.upper.interval()[1]))


def tightness(report: Report, repeats: int) -> None:
    report.table(
        "model", "upper bound ÷ total", "jaxgsa's", "lower bound ÷ total", "totals held, %", "at 64 runs", "alarms"
    )
    for title, model, inputs in ("wing weight", f.wing, f.WING), ("piston", f.piston, f.PISTON):
        total = np.asarray(js.analyze(model, inputs, n=2**18, key=jax.random.key(0)).total.value)
        many, few = (
            repeat(lambda key, m=model, i=inputs, n=n: js.screen(m, i, runs=n, key=key), repeats) for n in (4096, 64)
        )
        x, large = js.sample(inputs, runs=4096, key=jax.random.key(0)).x, total > 0.01
        peer = poincare(inputs, x, model(x), jax.grad(lambda x, m=model: m(x).sum())(x))[len(total) :] / total
        lower, upper = (np.asarray(each.value / total)[:, large] for each in many)
        tight = report.check(span(upper.ravel(), 3), np.abs(upper - 1).max() <= 0.1)
        held = (report.check(f"{holds(each, total):.1f}", holds(each, total) >= 90) for each in (many, few))
        alarms = sum(np.any(each.upper.status == js.Status.NOT_SMOOTH, axis=1).sum() for each in (many, few))
        report.row(title, tight, span(peer[large], 2), span(lower.mean(0), 2), *held, alarms)


def ode(report: Report, repeats: int) -> None:
    total = np.asarray(
        js.analyze(tanks, RATES, n=2**12, key=jax.random.key(0), vectorized=False, batch_size=256).total.value
    )
    bounds = repeat(lambda key: js.screen(tanks, RATES, runs=64, key=key, vectorized=False), repeats)
    large, upper = total > 0.01, np.asarray(bounds.upper.value)
    found, leading = (upper > 0.01)[:, large].mean(), large[np.argsort(-upper)[:, : large.sum()]].mean()
    report.table(
        "totals above 0.01",
        "found by an upper bound above 0.01",
        "others picked",
        "among as many of the largest",
        "alarms",
    )
    others, alarms = (upper > 0.01)[:, ~large].sum(1).mean(), np.any(bounds.upper.status != 0, axis=1).sum()
    report.row(large.sum(), report.check(f"{found:.1%}", found >= 0.9), f"{others:.1f}", f"{leading:.1%}", alarms)


def one_cost(d: int) -> None:
    """The first and a later call in this process, and how far its peak memory grew."""
    weights, before = jnp.linspace(0, 1, d) / d**0.5, peak_memory()

    def call() -> Any:
        return js.screen(lambda x: jnp.tanh(x @ weights), js.Normal(np.zeros(d), 1.0), key=jax.random.key(0))

    print(seconds(call), seconds(call, 3), peak_memory() - before)


def cost(report: Report) -> None:
    report.table("inputs", "first call, s", "later call, s", "memory, MiB")
    rows = [
        np.array(subprocess.check_output([sys.executable, __file__, "--inputs", str(d)]).split(), float)
        for d in (10**4, 10**5)
    ]
    report.row("10⁴", *rows[0].round(2))
    report.row("10⁵", *(report.check(f"{b:.2f}", b <= 12 * a) for a, b in zip(*rows, strict=True)))


def main() -> None:
    if "--inputs" in sys.argv:
        return one_cost(int(sys.argv[-1]))
    warnings.simplefilter("ignore")
    repeats, report = int(sys.argv.pop()) if sys.argv[-1].isdigit() else 100, Report("jaxgsa")
    parts = {
        "bounds": lambda: tightness(report, repeats),
        "ode": lambda: ode(report, repeats),
        "cost": lambda: cost(report),
    }
    for name in sys.argv[1:] or parts:
        parts[name]()
    report.finish()


if __name__ == "__main__":
    main()
