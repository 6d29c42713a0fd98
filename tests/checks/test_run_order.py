"""Outputs that are not in the order of their design."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import jaxsensi as js
from jaxsensi.checks import run_order
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.runs import by_run

DESIGN = js.sample([js.Uniform(0, 1)] * 3, n=1024, key=jax.random.key(1))
Y = np.asarray(DESIGN.x) @ np.array([3.0, 1, 0])
SHUFFLE = np.random.default_rng(0).permutation(len(Y))
ORDERS = {"shuffled": SHUFFLE, "as text": np.argsort(np.arange(len(Y)).astype(str))}


def points(d, n, second, seed, sobol=True):
    u = qmc.Sobol(2 * d, rng=seed).random_base2(12)[:n] if sobol else np.random.default_rng(seed).random((n, 2 * d))
    from_b = np.vstack([np.zeros(d), np.eye(d), *[1 - np.eye(d)] * second, np.ones(d)])
    return np.where(from_b, u[:, None, d:], u[:, None, :d]).reshape(-1, d)


def streamed(y):
    accumulator = js.Accumulator(design=DESIGN)
    return accumulator.result(accumulator.update(accumulator.init(y), y))


DOORS = {
    "design": lambda y: js.analyze_design(DESIGN, y),
    "influence": lambda y: js.influence.analyze_design(DESIGN, y),
    "salib": lambda y: js.from_salib({"num_vars": 3}, y, calc_second_order=False),
    "batches": streamed,
}


@pytest.mark.parametrize("door", DOORS)
@pytest.mark.parametrize("name", ORDERS)
def test_runs_out_of_order_are_told(door, name):
    with pytest.warns(js.SensitivityWarning, match="order"):
        total = DOORS[door](Y[ORDERS[name]]).total
    assert (total.status == js.Status.MISMATCHED).all()
    assert "! The outputs do not behave" in str(total)


TRACED = jax.jit(DOORS["design"])


@pytest.mark.parametrize("name", ORDERS)
def test_they_get_their_status_under_jit(name):
    assert (TRACED(Y[ORDERS[name]]).total.status == js.Status.MISMATCHED).all()
    assert not TRACED(Y).total.status.any()


@pytest.mark.parametrize("door", DOORS)
def test_a_shuffled_index_is_followed_only_if_it_holds_the_run_numbers(door):
    expected = DOORS[door](Y).total.value
    for y in pd.Series(Y[SHUFFLE], SHUFFLE + 1), pd.Series(Y, SHUFFLE):
        np.testing.assert_array_equal(DOORS[door](y).total.value, expected)


def test_an_index_that_the_outputs_cannot_judge_is_told():
    with pytest.warns(js.SensitivityWarning, match="sort_index"):
        js.analyze_design(DESIGN, pd.Series(Y, np.r_[1, 0, 2 : len(Y)]))


@pytest.mark.parametrize("start", [0, 1])
@pytest.mark.parametrize("n", [128, 200, 1024])
def test_a_sort_as_text_is_named(start, n):
    as_text = np.argsort(np.arange(start, start + 5 * n).astype(str))
    assert run_order.misfit(by_run(Y[as_text], 5), DESIGN.layout) == run_order.AS_TEXT


def test_runs_of_no_design_are_told():
    y = np.random.default_rng(2).random((448, 6)) @ np.arange(6)
    with pytest.warns(js.SensitivityWarning) as caught:
        assert (js.from_salib({"num_vars": 6}, y).total.status == js.Status.MISMATCHED).all()
    assert "given_data" in str(caught[-1].message)
    with pytest.warns(js.SensitivityWarning, match="no design"):
        js.from_scipy(*y.reshape(8, -1)[:2], y.reshape(8, -1)[2:])


@pytest.mark.parametrize(("d", "n", "second"), [(3, 320, True), (3, 512, False), (2, 384, False), (6, 64, True)])
def test_the_outputs_settle_salibs_layout(d, n, second):
    y = points(d, n, second, 0)[:, :2] @ np.array([3.0, 1])
    indices = js.from_salib({"num_vars": d}, y)
    assert (indices.total.n, indices.second is not None) == (n, second)
    np.testing.assert_allclose(indices.total.value[:2], [0.9, 0.1], atol=0.05)


RIGHT = {
    "one input": (1, lambda x, rng: x[:, 0]),
    "one of many": (20, lambda x, rng: x[:, 11]),
    "product": (3, lambda x, rng: (x - 0.5).prod(1)),
    "parity": (4, lambda x, rng: np.sign(x - 0.5).prod(1)),
    "noisy": (3, lambda x, rng: x[:, 0] + 0.4 * rng.normal(size=len(x))),
    "rare": (2, lambda x, rng: 1.0 * (x.max(1) < 0.1)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_right_designs_raise_no_alarm(name):
    d, model = RIGHT[name]
    for seed, n in enumerate([16, 64, 256, 1024] * 6):
        y = model(points(d, n, d > 1 and seed % 3 == 0, seed, seed < 12), np.random.default_rng(seed + 99))
        names = tuple(map(str, range(d)))
        layout = Layout(names, tuple((name, (int(name),)) for name in names), len(y) // n > d + 2, "sobol", False)
        assert run_order.misfit(by_run(y, len(y) // n), layout) is None
