"""The quantiles of the laws against SciPy's, and their gradients against finite differences."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from common import Report, seconds
from scipy import special, stats

import jaxsensi as js

REPEATS = 200
SHAPES = np.array([0.2, 0.5, 1, 2, 3, 10, 50])  # whole ones too, where a continued fraction ends early
U = special.expit(np.linspace(-1, 1, 201) * special.logit(1 - 1e-4)).astype(np.float32).astype(float)[:, None]
RNG = np.random.default_rng(0)


class Case(NamedTuple):
    ours: Callable[..., Any]
    theirs: Callable[..., Any]  # the quantiles at `U`, and the standard deviation
    parameters: list[np.ndarray]


def shapes(order: Callable[[np.ndarray, int], np.ndarray] = np.tile) -> np.ndarray:
    """Every pair of `SHAPES`, given both orders, and then random ones."""
    return np.r_[order(SHAPES, len(SHAPES)), np.exp(RNG.uniform(np.log(0.2), np.log(50), REPEATS - len(SHAPES) ** 2))]


def between(low: float, high: float) -> np.ndarray:
    return RNG.uniform(low, high, REPEATS)


def whole(law: Any) -> tuple[np.ndarray, np.ndarray]:
    return law.ppf(U), law.std()


def cut(law: Any, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def quantile(u: np.ndarray) -> np.ndarray:
        below, above = ((1 - u) * f(low) + u * f(high) for f in (law.cdf, law.sf))
        return np.where(below < above, law.ppf(below), law.isf(above))

    return quantile(U), quantile((np.arange(200)[:, None] + 0.5) / 200).std(0)


def truncated(ours: Any, theirs: Any, *parameters: np.ndarray) -> Case:
    """Between a quantile from 1% to 40% and one from 60% to 99%."""
    bounds = [theirs(*parameters).ppf(between(*each)) for each in ((0.01, 0.4), (0.6, 0.99))]
    return Case(
        lambda *p: js.Truncated(ours(*p[:-2]), *p[-2:]),
        lambda *p: cut(theirs(*p[:-2]), *p[-2:]),
        [*parameters, *bounds],
    )


def cases() -> dict[str, Case]:
    scale, loc = np.exp(between(-3, 3)), between(-1, 1)
    laws = {
        "Gamma": (js.Gamma, lambda a, s: stats.gamma(a, scale=s), shapes(), scale),
        "Beta": (js.Beta, stats.beta, shapes(), shapes(np.repeat)),
        "Weibull": (js.Weibull, lambda k, s: stats.weibull_min(k, scale=s), shapes(), scale),
        "Gumbel": (js.Gumbel, stats.gumbel_r, loc * scale, scale),
        "Exponential": (js.Exponential, lambda s: stats.expon(scale=s), scale),
    }
    found = {name: Case(ours, lambda *p, f=theirs: whole(f(*p)), p) for name, (ours, theirs, *p) in laws.items()}
    laws["Normal"] = (js.Normal, stats.norm, loc * scale, scale)
    laws["LogNormal"] = (js.LogNormal, lambda m, s: stats.lognorm(s, scale=np.exp(m)), loc, between(0.2, 2))
    return found | {f"Truncated {name}": truncated(*each) for name, each in laws.items()}


def quantile_error(case: Case, parameters: list[np.ndarray], *, x64: bool) -> tuple[float, float]:
    """The largest error in standard deviations, and that of the nearest float32 to each quantile."""
    truth, std = case.theirs(*parameters)
    with jax.enable_x64(x64):
        error = np.abs(np.asarray(jax.jit(lambda p: case.ours(*p).quantile(U))(parameters), float) - truth)
    return (error / std).max(), (np.abs(truth.astype(np.float32) - truth) / std).max()


def gradient_error(case: Case, parameters: list[np.ndarray]) -> float:
    """The largest gap to a central difference of SciPy's quantiles, relative to the largest slope of that law."""
    with jax.enable_x64(True):
        wide = [np.broadcast_to(each, (len(U), REPEATS)) for each in parameters]
        slopes = jax.jit(jax.grad(lambda p: case.ours(*p).quantile(U).sum()))(wide)
    gaps = []
    for k, slope in enumerate(slopes):
        step = 1e-5 * np.abs(parameters[k])
        if k == len(slopes) - 1 and len(slopes) > 2:  # an upper bound may lie close to the end of its law
            step = np.minimum(step, 1e-3 * np.abs(1 - parameters[k]))
        up, down = ([each + sign * step * (j == k) for j, each in enumerate(parameters)] for sign in (1, -1))
        (high, std), (low, _) = case.theirs(*up), case.theirs(*down)
        difference = (high - low) / (up[k] - down[k])
        rounding = 1e-13 * (std + np.abs(high)) / step  # of the difference itself
        gaps.append((np.abs(np.asarray(slope) - difference) / (np.abs(difference).max(0) + 1e5 * rounding)).max())
    return max(gaps)


def main() -> None:
    report = Report()
    report.table("law", "float32", "float64", "gradients", "the nearest float32")
    for name, case in cases().items():
        parameters = [each.astype(np.float32).astype(float) for each in case.parameters]
        narrow, wide = (quantile_error(case, parameters, x64=x64) for x64 in (False, True))
        figures = zip((narrow[0], wide[0], gradient_error(case, parameters)), (1e-5, 1e-10, 1e-5), strict=True)
        report.row(
            name, *(report.check(f"{value:.1e}", value <= target) for value, target in figures), f"{narrow[1]:.1e}"
        )
    report.table("a million quantiles in float32", "seconds", "SciPy's seconds")
    u = RNG.uniform(size=10**6).astype(np.float32)
    for ours, theirs in [
        (js.Gamma(2, 1), stats.gamma(2)),
        (js.Beta(2, 5), stats.beta(2, 5)),
        (js.Truncated(js.Normal(0, 1), -1, 2), stats.truncnorm(-1, 2)),
    ]:
        times = seconds(lambda law=ours: law.quantile(u), 2), seconds(lambda law=theirs: law.ppf(u))
        report.row(type(ours).__name__, *(f"{each:.2f}" for each in times))
    report.finish()


if __name__ == "__main__":
    main()
