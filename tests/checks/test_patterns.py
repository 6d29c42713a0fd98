"""Tables that are no random sample. The model is x1 + 2·x2, and most tables have one shape, to share their programs."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from definitions import gaussian_cvm
from SALib.sample import fast_sampler, morris
from SALib.sample import sobol as salib
from scipy.signal import lfilter
from scipy.stats import norm, qmc

import jaxsensi as js
from jaxsensi.checks.neighbours import pattern_of
from jaxsensi.intake.table import Table

N, D = 1024, 6
FIRST = np.array([0.2, 0.8, 0, 0, 0, 0])
PROBLEM = {"num_vars": D, "names": list("abcdef"), "bounds": [[0, 1]] * D}
TRACED = jax.jit(js.given_data)


def uniform(*shape, seed=0):
    return np.random.default_rng(seed).random(shape)


def f(x):
    return x[:, 0] + 2 * x[:, 1]


def assert_covers(estimate, truth, within):
    low, high = estimate.interval(0.999)
    assert np.all((low <= truth) & (truth <= high)), (estimate.value, estimate.stderr)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


EVEN = {
    "Sobol'": lambda: qmc.Sobol(D, rng=0).random(N),
    "Sobol', unscrambled": lambda: qmc.Sobol(D, scramble=False).random(N),
    "Halton, shuffled": lambda: np.random.default_rng(0).permutation(qmc.Halton(D, rng=0).random(N)),
    "Halton, unscrambled": lambda: qmc.Halton(D, scramble=False).random(N),
    "lattice": lambda: np.arange(N)[:, None] * [pow(397, j, N) for j in range(D)] / N % 1,
}
CLUSTERED = {
    "one continuous column": lambda: np.c_[(3 * uniform(128, D - 1)).astype(int), uniform(128)].repeat(8, axis=0),
    "resampled": lambda: np.random.default_rng(1).choice(uniform(N, D), N),
    "repeated Sobol' points": lambda: qmc.Sobol(D, rng=0).random(256).repeat(4, axis=0),
    "a design": lambda: salib.sample(PROBLEM, 128, calc_second_order=False, seed=0),
}
TOLD = {
    "eFAST": (lambda: fast_sampler.sample(PROBLEM, 171, seed=1)[:N], "neighbours in"),
    "Morris": (lambda: morris.sample(PROBLEM, 147, seed=1)[:N], "one input only"),
    "sweeps": (lambda: np.where(np.arange(N)[:, None] * D // N == np.arange(D), uniform(N, 1), 0.5), "one input only"),
    "sweeps in turn": (
        lambda: np.where(np.arange(N)[:, None] % D == np.arange(D), uniform(N, 1), 0.5),
        "one input only",
    ),
    "series": (lambda: lfilter([1], [1, -0.95], uniform(N, D) - 0.5, axis=0), "time series"),
    "crossed": (lambda: np.c_[uniform(128, 3).repeat(8, axis=0), np.tile(uniform(8, 3, seed=1), (128, 1))], "crossed"),
    "jittered": (lambda: uniform(128, D).repeat(8, axis=0) * (1 + 1e-5 * uniform(N, D, seed=1)), "neighbours in"),
}
TABLES = EVEN | CLUSTERED | {name: draw for name, (draw, _) in TOLD.items()} | {"random": lambda: uniform(N, D)}


@pytest.mark.parametrize("name", EVEN)
def test_quasi_random_points_get_the_right_value(name):
    x = EVEN[name]()
    estimate, z = js.given_data(x, f(x)), norm.ppf(np.clip(x, 1e-4, 1 - 1e-4))
    assert_covers(estimate, FIRST, 0.005)
    assert "quasi-random" in repr(estimate) and js.find_clusters(x) == "quasi-random"
    assert_covers(js.given_data(z, f(z), js.CramerVonMises()), gaussian_cvm(FIRST), 0.015)


def test_correlated_quasi_random_inputs_keep_their_shared_effect():
    z = norm.ppf(EVEN["Sobol'"]())
    z[:, 2] = 0.8 * z[:, 1] + 0.6 * z[:, 2]
    estimate = js.given_data(z, f(z))
    assert_covers(estimate, np.array([0.2, 0.8, 0.8 * 0.64, 0, 0, 0]), 0.01)
    assert "predict each other: x2, x3." in repr(estimate)


def test_a_fast_effect_among_quasi_random_points_is_told():
    x = EVEN["Sobol'"]()
    with pytest.warns(js.SensitivityWarning, match="For x1.*bias"):
        assert js.given_data(x, np.sin(200 * x[:, 0]) + x[:, 1]).status[0] == js.Status.BIASED


@pytest.mark.parametrize("name", CLUSTERED)
def test_repeats_are_found(name):
    x = CLUSTERED[name]()
    with pytest.warns(js.SensitivityWarning, match="clusters, which count|SALib's order"):
        estimate = js.given_data(x, f(x))
    assert not estimate.status.any()
    assert_covers(estimate, FIRST, 0.1)


def test_a_few_settings_that_were_run_many_times_leave_unused_inputs_near_0():
    with pytest.warns(js.SensitivityWarning, match="16 clusters|too far outside"):
        unused = [js.given_data(x, f(x)).value[2:] for x in uniform(10, 16, D).repeat(64, axis=1)]
    assert abs(np.mean(unused)) < 0.1 and np.std(unused) < 0.25


@pytest.mark.parametrize("name", TOLD)
def test_a_pattern_that_no_clusters_explain_is_told(name):
    draw, cause = TOLD[name]
    with pytest.warns(js.SensitivityWarning, match=f"{cause}.*clusters="):
        assert (js.given_data(draw(), f(draw())).status == js.Status.DEPENDENT).all()


@pytest.mark.parametrize("clusters", [False, np.arange(N) % 50], ids=["none", "split"])
def test_clusters_that_hide_repeats_are_told(clusters):
    x = uniform(128, D).repeat(8, axis=0)
    told = "No clusters were formed" if clusters is False else "clusters that were given do not explain"
    with pytest.warns(js.SensitivityWarning, match=told):
        assert (js.given_data(x, f(x), clusters=clusters).status == js.Status.DEPENDENT).all()


@pytest.mark.parametrize("name", TABLES)
def test_a_traced_call_gives_the_direct_value_or_a_status(name):
    x = TABLES[name]()
    with warnings.catch_warnings(action="ignore"):
        direct, traced = js.given_data(x, f(x)), TRACED(x, f(x))
    assert (traced.status == (js.Status.OK if name == "random" else js.Status.DEPENDENT)).all()
    assert np.all((traced.status != 0) | (abs(traced.value - direct.value) < direct.stderr))


@pytest.mark.parametrize("x", [CLUSTERED["resampled"](), EVEN["Sobol'"]()], ids=["repeats", "quasi-random"])
def test_what_a_direct_call_found_can_be_passed_into_jit(x):
    found = js.find_clusters(x)
    with warnings.catch_warnings(action="ignore"):
        direct = js.given_data(x, f(x))
    traced = jax.jit(lambda x, y: js.given_data(x, y, clusters=found))(x, f(x))
    assert not traced.status.any()
    np.testing.assert_allclose([traced.value, traced.stderr], [direct.value, direct.stderr], atol=1e-3)


def test_a_program_that_ignores_the_status_has_no_check():
    def sorts(f):
        return jax.jit(f).lower(uniform(N, D), uniform(N)).as_text().count("stablehlo.sort")

    assert sorts(lambda x, y: js.given_data(x, y).value) == 1 < sorts(lambda x, y: js.given_data(x, y).status)


@pytest.mark.parametrize("repeats", [1, 2, 500])
def test_a_long_table_shows_the_same_under_jit_and_vmap(repeats):
    x = np.random.default_rng(0).permutation(uniform(60_000 // repeats, 3).repeat(repeats, axis=0))
    assert pattern_of(Table(x, None, None), None).found == (repeats > 1)
    assert LONG(np.stack([x, uniform(60_000, 3)])).tolist() == [repeats > 1, False]


LONG = jax.jit(jax.vmap(lambda x: pattern_of(Table(x, None, None), None).found))


def test_a_design_that_was_run_again_has_the_error_of_its_distinct_rows():
    x = np.tile(salib.sample(PROBLEM, 32, calc_second_order=False, seed=0), (4, 1))
    with pytest.warns(js.SensitivityWarning, match="32 sets.*repeated"):
        estimate = js.given_data(x, f(x) + 0.01 * uniform(N))
    assert 1 / estimate.inverse_dof[0] < 32
    assert_covers(estimate, FIRST, 0.15)


def test_inputs_that_an_optimiser_ties_together_are_named():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, D)) * np.geomspace(1, 0.02, N)[:, None]
    estimate = js.given_data(x, np.log(x[:, 0] ** 2 + 2 * x[:, 1] ** 2))
    assert "predict each other: x1, x2, x3, x4, x5, x6." in repr(estimate) and not estimate.status.any()
    assert "predict" not in repr(js.given_data(uniform(N, D), uniform(N, seed=1)))


def test_totals_say_what_no_fit_explains():
    x = uniform(N, D) - 0.5
    with pytest.warns(js.SensitivityWarning, match="no fit.*in every total"):
        noisy = js.given_data_total(x, f(x) + 5**0.5 * uniform(N, seed=1))
    assert (noisy.status == js.Status.UNEXPLAINED).all() and "No fit explains 0." in repr(noisy)
    np.testing.assert_allclose(noisy.unexplained, 0.5, atol=0.06)
    assert not js.given_data_total(x, f(x)).unexplained.any()
    with pytest.warns(js.SensitivityWarning, match="no fit|upper bound"):
        unlearnt = js.given_data_total(x, x[:, 0] + np.sin(20 * x[:, 1:4]).prod(1))
    assert unlearnt.status.all() and unlearnt.unexplained.min() > 0.4


def test_a_noisy_grid_of_single_runs_is_told():
    x = np.array(list(itertools.product([0.0, 1], repeat=4)))
    with pytest.warns(js.SensitivityWarning, match="run once"):
        assert (js.given_data(x, f(x) + uniform(16)).status == js.Status.UNEXPLAINED).all()
    assert not js.given_data(x, f(x)).status.any()


CURVES = {
    "opposed": lambda a, b: np.c_[a, 1 - a, 1 - a],
    "shares": lambda a, b: np.c_[a, b, 1 + 0 * a] / (1 + a + b)[:, None],
    "a wave": lambda a, b: np.sin(np.arange(3) * 2 * np.pi / 3 + 3 * a[:, None]),
}


@pytest.mark.parametrize("name", CURVES)
def test_cvm_of_rows_that_have_no_order_names_balls(name):
    x, index = uniform(200, 2), js.CramerVonMises()
    y = CURVES[name](*x.T)
    for estimate in lambda: js.given_data(x, y, index), lambda: js.pick_freeze(y, y[::-1], index):
        with pytest.warns(js.SensitivityWarning, match=r"js\.Balls"):
            assert np.all(estimate().status == js.Status.UNORDERED)
    assert not js.given_data(x, np.c_[x, x[:, 0]], index).status.any()


def test_random_rows_that_are_called_quasi_random_are_told():
    x = uniform(N, D)
    with pytest.warns(js.SensitivityWarning, match="not clearly more even"):
        assert np.all(js.given_data(x, f(x), clusters="quasi-random").status == js.Status.BIASED)


def test_sorted_tables_and_indicators_are_no_series_or_sweeps():
    a = np.sort(uniform(N))
    for x in np.c_[a, a**2, a + 0.05 * uniform(N, seed=1)], np.eye(D)[(D * uniform(N)).astype(int)]:
        pattern = pattern_of(Table(x, None, None), None)
        assert not pattern.drifts and not pattern.one_at_a_time


@pytest.mark.parametrize("shape", [(N,), (N, 1)])
def test_the_total_of_the_only_input_says_what_is_noise(shape):
    x = uniform(N, 2)
    with pytest.warns(js.SensitivityWarning, match="explained by no fit"):
        total = js.given_data_total(x[:, 0].reshape(shape), f(x))
    assert total.value.shape == shape[1:]
    np.testing.assert_allclose(total.unexplained, 0.8, atol=0.05)


def test_totals_of_two_inputs_need_only_their_order():
    x = uniform(N, 2)
    total = js.given_data_total(np.where(x == x.max(), np.inf, x), f(x))
    assert_covers(total, FIRST[:2], 0.05)


def test_indicators_that_are_learnt_slowly_are_no_noise():
    model, x = js.models.ishigami(), (2 * uniform(N, 3) - 1) * np.pi
    y, options = np.asarray(model(x)), {"index": js.CramerVonMises(nodes=16), "groups": {"x2": 1}}
    assert not js.given_data_total(x, y, **options).unexplained.any()
    with pytest.warns(js.SensitivityWarning, match="explained by no fit"):
        js.given_data_total(x, y + 10 * uniform(N, seed=1), **options)


@pytest.mark.parametrize("n", [1, 2, 3])
def test_a_tiny_table_is_refused_for_its_size(n):
    with pytest.raises(ValueError, match="needs at least 8"):
        js.given_data(uniform(n, D), uniform(n))
