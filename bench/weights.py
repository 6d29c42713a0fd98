"""Weights that make the rows worth a fifth: python bench/weights.py [first] [clusters] [pairs] [totals]

The weights move or narrow the law of the second of three normal inputs, so the indices of a linear model are exact.
"""

import sys
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, coverage, gaussian_cvm, repeat, span

import jaxsensi as js

REPEATS, SLOPES = 200, np.array([1.0, 1.5, 0.5])
SHIFT, NARROW = np.log(5) ** 0.5, (1 - 0.96**0.5) ** 0.5  # each gives E[w]² / E[w²] = 1/5
WEIGHTS = {  # the weight of a value of the input, and its standard deviation under them
    "a shifted mean": (lambda x: jnp.exp(SHIFT * x), 1),
    "a narrower law": (lambda x: jnp.exp(x**2 / 2 * (1 - NARROW**-2)), NARROW),
}


def first(x: Any, weight: Any, index: Any, **options: Any) -> js.Estimate:
    return js.given_data(x[0], x[0] @ SLOPES, index, weights=weight(x[0, :, 1]), **options)


def pairs(x: Any, weight: Any, index: Any) -> js.Estimate:
    frozen = jnp.where(np.eye(3, dtype=bool)[:, None], x[0], x[1])
    weights = weight(x[0, :, 1]) * jnp.where(np.arange(3)[:, None] == 1, 1, weight(x[1, :, 1]))
    return js.pick_freeze(x[0] @ SLOPES, frozen @ SLOPES, index, weights=weights)


def totals(x: Any, weight: Any, index: Any) -> js.Estimate:
    return js.given_data_total(x[0], x[0] @ SLOPES, index, weights=weight(x[0, :, 1]))


def clusters(x: Any, weight: Any, index: Any) -> js.Estimate:
    """Each two rows share their first input."""
    labels = np.arange(x.shape[1]) // 2
    return first(x.at[0, :, 0].set(x[0, 2 * labels, 0]), weight, index, clusters=labels)


PARTS = {
    "first": (first, [5000]),
    "clusters": (clusters, [5000]),
    "pairs": (pairs, [25_000]),
    "totals": (totals, [2000]),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    report = Report()
    report.table("estimator", "weights", "n", "index", "largest bias", "coverage, %", "with a status, %")
    for part in sys.argv[1:] or PARTS:
        estimator, sizes = PARTS[part]
        for n in sizes:
            for title, (weight, deviation) in WEIGHTS.items():
                shares = (SLOPES * [1, deviation, 1]) ** 2 / ((SLOPES * [1, deviation, 1]) ** 2).sum()
                shares = 1 - shares if part == "totals" else shares
                for name, index, truth in (
                    ("Sobol'", js.Sobol(), shares),
                    ("CvM", js.CramerVonMises(), gaussian_cvm(shares)),
                ):
                    truth, one = (
                        1 - truth if part == "totals" else truth,
                        partial(estimator, weight=weight, index=index),
                    )
                    found = repeat(lambda key, n=n, one=one: one(jax.random.normal(key, (2, n, 3))), REPEATS)
                    bias, covered = np.abs(np.mean(found.value, 0) - truth).max(), coverage(found, truth)
                    cells = report.check(f"{bias:.3f}", bias < 0.02), report.check(span(covered), covered >= 90)
                    report.row(part, title, n, name, *cells, f"{100 * np.mean(found.status != 0):.0f}")
    report.finish()
