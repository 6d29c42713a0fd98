"""Importance in noisy tables: python bench/importance.py [coverage:N] [peer:N] [real] [--repeats R]

The peer needs `pip install hidimstat scikit-learn`. It is slow, so it gets the first of the same tables.
"""

import argparse
import contextlib
import io
import warnings
from typing import Any

import jax
import numpy as np
from common import Report, seconds, span
from observed_models import friedman, importances, linear, nonlinear, steps, table

import jaxsensi as js

INDICES = {"Sobol'": js.Sobol(), "CvM": js.CramerVonMises()}


def estimates(mean: Any, n: int, index: Any, repeats: int) -> js.Estimate:
    found = [js.given_data_importance(*table(mean, n, seed), index) for seed in range(repeats)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def coverage(report: Report, n: int, repeats: int, models: Any = (linear, nonlinear)) -> None:
    """Power is how often p < 0.05, over the inputs that are used."""
    report.table("model", "n", "index", "largest bias", "coverage, %", "unused: p < 0.05, %", "power, %", "status, %")
    for mean in models:
        for name, index in INDICES.items():
            truth, found = importances(mean, name == "CvM"), estimates(mean, n, index, repeats)
            low, high = found.interval()
            covered, rejected = (
                100 * np.mean((low <= truth) & (truth <= high), 0),
                100 * np.mean(found.pvalue < 0.05, 0),
            )
            report.row(
                mean.__name__,
                n,
                name,
                f"{np.abs(found.value.mean(0) - truth).max():.3f}",
                report.check(span(covered), covered >= 90),
                report.check(span(rejected[truth == 0]), rejected[truth == 0] <= 7.5),
                f"{rejected[truth > 0].mean():.0f}",
                f"{100 * np.mean(found.status != 0):.0f}",
            )


def held_out(report: Report, n: int, repeats: int) -> None:
    coverage(report, n, repeats, (friedman, steps))


def loco(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The p-values of hidimstat's LOCO over 5 folds, with scikit-learn's faster gradient boosting."""
    from hidimstat import LOCOCV
    from sklearn.ensemble import HistGradientBoostingRegressor
    from sklearn.model_selection import KFold

    method = LOCOCV(HistGradientBoostingRegressor(max_depth=3, random_state=0), KFold(5))
    with contextlib.redirect_stderr(io.StringIO()):
        method.fit_importance(x, y)
    return np.asarray(method.pvalues_)


def peer(report: Report, n: int, repeats: int) -> None:
    report.table("model", "n", "tables", "power, %: Sobol', CvM", "LOCO's", "time: Sobol', CvM", "LOCO's", "ratio")
    for mean in linear, nonlinear:
        used, pvalues, times = importances(mean, False) > 0, [], []
        calls = [*(lambda x, y, i=i: js.given_data_importance(x, y, i).pvalue for i in INDICES.values()), loco]
        for seed in range(repeats):
            data = table(mean, n, seed)
            times.append([seconds(lambda f=f, data=data, to=pvalues: to.append(np.asarray(f(*data)))) for f in calls])
        *ours, theirs = 100 * np.mean(np.reshape(pvalues, (repeats, 3, -1))[..., used] < 0.05, (0, 2))
        *own, other = np.median(times[1:], 0)
        report.row(
            mean.__name__,
            n,
            repeats,
            report.check(", ".join(f"{each:.0f}" for each in ours), min(ours) >= theirs),
            f"{theirs:.0f}",
            ", ".join(f"{each:.2f} s" for each in own),
            f"{other:.1f} s",
            report.check(", ".join(f"{other / each:.1f}×" for each in own), 5 * max(own) <= other),
        )


def real(report: Report, _: int, repeats: int) -> None:
    from sklearn.datasets import load_diabetes, load_wine

    x, y = load_diabetes(return_X_y=True, as_frame=True)
    report.table("diabetes, with 3 columns of noise", "bmi comes first, %", "noise: p < 0.05, %")
    for name, index in INDICES.items():
        noises = (
            dict(zip("abc", np.random.default_rng(s).normal(size=(3, len(x))), strict=True)) for s in range(repeats)
        )
        found = [js.given_data_importance(x.assign(**noise), y, index) for noise in noises]
        first = 100 * np.mean([each.names[np.argmax(each.value)] == "bmi" for each in found])
        told = 100 * np.mean([each.pvalue[-3:] < 0.05 for each in found])
        report.row(name, report.check(f"{first:.0f}", first > 50), report.check(f"{told:.1f}", told <= 7.5))
    x, y = load_wine(return_X_y=True, as_frame=True)
    names = [
        np.array(each)[y] for each in ([0, 1, 2], [2, 0, 1], [7, -1, 3], ["c", "a", "b"], ["red", "rosé", "white"])
    ]
    report.table("wine, under 5 namings of its classes", "largest difference in a value or an error")
    for f in js.given_data, js.given_data_total, js.given_data_importance:
        found = [f(x, each, js.Classes()) for each in names]
        gap = np.ptp([[each.value, each.stderr] for each in found], 0).max()
        report.row(f"`{f.__name__}`", report.check(f"{gap:g}", gap == 0))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parser = argparse.ArgumentParser()
    parser.add_argument(
        "parts", nargs="*", default=["coverage:500", "coverage:5000", "held_out:500", "peer:500", "peer:5000", "real"]
    )
    parser.add_argument("--repeats", type=int, default=200)
    options, report = parser.parse_args(), Report()
    for name, _, rows in (part.partition(":") for part in options.parts):
        {each.__name__: each for each in (coverage, held_out, peer, real)}[name](
            report, int(rows or 0), options.repeats
        )
    report.finish()
