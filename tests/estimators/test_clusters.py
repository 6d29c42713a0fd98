"""Tables whose rows are not independent. The model is x1 + 2·x2 unless a test says otherwise."""

import itertools
import warnings

import chex
import definitions as plain
import jax
import numpy as np
import pandas as pd
import pytest
from SALib.sample import sobol as salib
from sklearn.ensemble import ExtraTreesRegressor

import jaxsensi as js

CVM = js.CramerVonMises()
FIRST = np.array([0.2, 0.8, 0])


def f(x):
    return x[:, 0] + 2 * x[:, 1]


def assert_covers(estimate, truth, within=0.1):
    low, high = estimate.interval(0.999)
    assert np.all((low <= truth) & (truth <= high)), (estimate.value, estimate.stderr, truth)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


@pytest.fixture(scope="module")
def repeated():
    """250 sets of inputs, each run 1 to 9 times, in any order."""
    rng = np.random.default_rng(0)
    sets = rng.permutation(np.arange(250).repeat(rng.integers(1, 10, 250)))
    x = rng.normal(size=(250, 3))[sets]
    return x, f(x) + 0.05 * rng.normal(size=len(x)), sets


@pytest.mark.quick
def test_repeated_runs_are_found(repeated):
    x, y, sets = repeated
    with pytest.warns(js.SensitivityWarning, match="x1, x2, x3 in 250 clusters.*clusters=False"):
        found = js.given_data(x, y)
    assert_covers(found, FIRST, 0.15)
    assert "250 clusters" in repr(found)
    named = js.given_data(x, y, clusters=[f"set {k}" for k in sets])
    chex.assert_trees_all_close(jax.tree.leaves(found), jax.tree.leaves(named))
    with pytest.warns(js.SensitivityWarning, match="neighbours in"):
        assert js.given_data(x, y, clusters=False).value[2] > 0.5


def test_an_input_that_varies_within_a_set():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(400, 3)).round(3).repeat(3, axis=0)
    table = {"a": x[:, 0], "b": x[:, 1], "idle": x[:, 2], "own": rng.normal(size=1200), "kind": ["p", "q", "r"] * 400}
    y = f(x) + table["own"] + np.tile([-1, 0, 1], 400) * 3**0.5
    with pytest.warns(js.SensitivityWarning, match="a, b, idle in 400 clusters"):
        assert_covers(js.given_data(table, y), np.array([1, 4, 0, 1, 2]) / 8)


@pytest.mark.parametrize(
    "smoother",
    [None, js.Neighbours(), js.Ridge(32), js.CrossFit(ExtraTreesRegressor(10, random_state=0))],
    ids=["default", "neighbours", "ridge", "cross-fit"],
)
def test_no_smoother_predicts_a_row_from_its_own_cluster(repeated, smoother):
    x, y, sets = repeated
    with warnings.catch_warnings(action="ignore"):  # a forest is a poor smoother, and may say so
        estimate = js.given_data(x, y, groups={"without x2": [0, 2], "both": [0, 1]}, smoother=smoother, clusters=sets)
    assert estimate.value[1] > 0.9
    if isinstance(smoother, js.CrossFit):
        assert estimate.value[0] < 0.25
    else:
        assert abs(estimate.value[0] - 0.2) < min(3 * estimate.stderr[0], 0.12)


def test_traced_clusters_totals_and_dropped_rows(repeated):
    x, y, sets = repeated
    holed, options = np.where(np.arange(len(y)) % 50, y, np.nan), {"smoother": js.Neighbours(), "groups": {"x1": 0}}
    traced = jax.jit(lambda *a: js.given_data_total(*a[:2], CVM, clusters=a[2], nan_policy="omit", **options))
    kept = ~np.isnan(holed)
    direct = js.given_data_total(x[kept], y[kept], CVM, clusters=sets[kept], **options)
    np.testing.assert_allclose(traced(x, holed, sets).value, direct.value, atol=0.1 * direct.stderr[0])
    assert_covers(direct, 1 - plain.gaussian_cvm(0.8))


@pytest.mark.parametrize(
    "index",
    [js.CramerVonMises(smoothing=0.1), js.Balls(js.metrics.euclidean, nodes=32), js.CramerVonMises(js.Atoms([0.0]))],
    ids=["smooth", "balls", "atoms"],
)
def test_every_index_takes_clusters(repeated, index):
    x, y, sets = repeated
    estimate = js.given_data(x[:, 1:], y, index, clusters=sets)
    assert estimate.pvalue[0] < 1e-4 and abs(estimate.value[1]) < min(3 * estimate.stderr[1], 0.08)


def test_cells_equal_the_definition_across_clusters(x64):
    rng, n = np.random.default_rng(2), 60
    x, clusters, y = rng.integers(0, 3, n), rng.integers(0, 9, n), rng.normal(size=n)
    d, apart = (y[:, None] - y) ** 2 / 2, clusters[:, None] != clusters
    shares = []
    for i in range(n):
        near = (x == x[i]) & apart[i]
        shares.append(2 * d[i, near].mean() - d[np.outer(near, near) & apart].mean())
    term = js.influence.given_data(x, y, categorical=[0], clusters=clusters).index
    assert term.value == pytest.approx(1 - np.mean(shares) / d[apart].mean(), abs=1e-9)
    by_cluster = np.bincount(clusters, term.rows) / np.sqrt(1 - np.bincount(clusters) / n)
    assert js.influence.covariance(term)[0, 0] == pytest.approx(max((by_cluster**2).sum() / n**2, term.floor**2))


def test_the_interval_counts_clusters():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(150, 100, 2)).astype("f").repeat(6, axis=1)
    clusters = np.arange(600) // 6
    low, high = jax.lax.map(lambda x: js.given_data(x[:, 0], x.sum(1), clusters=clusters), x).interval()
    assert 0.9 <= np.mean((low < 0.5) & (high > 0.5)) < 0.995


def test_a_sharp_feature_narrows_the_window():
    x = np.random.default_rng(4).random(600).repeat(3)
    assert js.given_data(x, np.sin(60 * x), clusters=np.arange(1800) // 3).value > 0.97


def test_a_markov_chain_is_cut_into_blocks():
    rng, x = np.random.default_rng(5), np.zeros((4000, 3))
    for i in range(1, 4000):
        step = x[i - 1] + 1.4 * rng.normal(size=3)
        x[i] = step if step @ step - x[i - 1] @ x[i - 1] < 2 * rng.exponential() else x[i - 1]
    with pytest.warns(js.SensitivityWarning, match="Markov chain"):
        assert_covers(js.given_data(x, f(x)), FIRST)
        assert abs(js.profile(x, f(x), [0.0]).value[2, 0]) < 0.05


def test_rows_that_are_all_linked_get_a_status():
    rng = np.random.default_rng(6)
    x = np.c_[rng.random((30, 2)).repeat(30, axis=0), np.tile(rng.random((30, 2)), (30, 1))]
    with pytest.warns(js.SensitivityWarning):
        assert np.all(js.given_data(x, f(x)).status != js.Status.OK)


@pytest.mark.parametrize("second_order", [True, False])
def test_a_design_used_as_a_table(second_order):
    problem = {"num_vars": 6, "names": list("abcdef"), "bounds": [[0, 1]] * 6}
    x, truth = salib.sample(problem, 128, calc_second_order=second_order, seed=0), np.r_[FIRST, 0, 0, 0]
    with pytest.warns(js.SensitivityWarning, match="SALib's order.*from_salib"):
        assert_covers(js.given_data(x, f(x)), truth, 0.02)
        assert_covers(js.given_data_total(x, f(x)), truth, 0.02)
    shuffled = np.random.default_rng(0).permutation(x)
    with pytest.warns(js.SensitivityWarning, match="clusters"):
        assert_covers(js.given_data(shuffled, f(shuffled)), truth)


@pytest.mark.quick
def test_a_full_grid_gives_the_exact_analysis_of_variance():
    x = np.random.default_rng(7).permutation(list(itertools.product([False, True], repeat=6)))
    y = f(x.astype(float)) + 4.0 * (x[:, 2] ^ x[:, 3])
    first, total = js.given_data(x, y), js.given_data_total(x, y)
    np.testing.assert_allclose(
        [first.value, total.value], np.array([[1, 4, 0, 0, 0, 0], [1, 4, 16, 16, 0, 0]]) / 21, atol=1e-6
    )
    assert not first.status.any() and "grid" in repr(first) and first.stderr.max() < 1e-5


def test_the_noise_of_a_repeated_grid_is_in_its_interval():
    x = np.array(list(itertools.product([0.0, 1, 2], repeat=3)) * 3)
    noise = np.random.default_rng(8).normal(size=(200, 81)).astype("f")
    estimate = jax.lax.map(lambda noise: js.given_data(x, f(x) + noise), noise)
    truth, (low, high) = FIRST * 10 / 13, estimate.interval()
    np.testing.assert_allclose(estimate.value.mean(0), truth, atol=0.008)
    assert np.all(np.mean((low <= truth) & (truth <= high), axis=0) > 0.9)


def test_an_orthogonal_array_and_a_grid_with_gaps_are_told():
    a, b = np.arange(9) // 3, np.arange(9) % 3
    x = np.c_[a, b, (a + b) % 3, (a + 2 * b) % 3]
    with pytest.warns(js.SensitivityWarning, match="orthogonal array|neither independent"):
        estimate = js.given_data(x, x @ [3.0, 2, 1, 0])
    np.testing.assert_allclose(estimate.value, np.array([9, 4, 1, 0]) / 14, atol=1e-6)
    assert np.all(estimate.status == js.Status.DEPENDENT)
    grid = np.array(list(itertools.product([0.0, 1], repeat=7)))[2:]
    with pytest.warns(js.SensitivityWarning, match="gaps|neither independent"):
        np.testing.assert_allclose(js.given_data_total(grid, f(grid)).value[:3], FIRST, atol=0.03)


def test_more_inputs_than_rows_are_told():
    x = np.random.default_rng(9).random((64, 70))
    with pytest.warns(js.SensitivityWarning, match="fewer than 8 independent rows an input"):
        assert js.given_data_total(x, f(x), groups={"x2": 1}).status[0] == js.Status.BIASED


@pytest.mark.parametrize(
    ("clusters", "message"),
    [
        (True, "one label per row"),
        ("set", "one label per row"),
        (np.arange(99), r"shape \(100,\)"),
        (np.r_[np.nan, 1:100], "no label in 1 rows"),
        (np.arange(100) // 50, "at least 4 clusters"),
        (pd.Series(np.arange(100))[::-1], "different orders"),
    ],
)
def test_wrong_clusters_name_their_cause(clusters, message):
    with pytest.raises(ValueError, match=message):
        js.given_data(pd.Series(np.arange(100.0)), np.arange(100.0), clusters=clusters)


def test_row_numbers_as_clusters_do_not_hide_repeats():
    rng = np.random.default_rng(0)
    repeated, independent = rng.normal(size=(40, 3)).repeat(10, axis=0), rng.normal(size=(400, 3))
    design = salib.sample({"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}, 64, seed=0)[:400]
    for x in repeated, design:
        with pytest.warns(js.SensitivityWarning) as caught:
            estimate = js.given_data(x, f(x), clusters=np.arange(400))
        assert any("do not explain" in str(each.message) for each in caught)
        assert (estimate.status == js.Status.DEPENDENT).all()
    assert not js.given_data(independent, f(independent), clusters=np.arange(400)).status.any()
