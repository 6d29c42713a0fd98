import definitions as plain
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxsensi as js

CVM = js.CramerVonMises()


def small_problem(kind, rng, n):
    """An index, outputs with ties, and D between all rows."""
    y = rng.integers(0, 6, (n, 2) if kind in ("sobol", "boxes") else n) / 6
    if kind == "sobol":
        return js.Sobol(), y, plain.distances(y, np.ones(2))
    if kind == "own":
        return CVM, y, plain.distances(plain.indicators(y, y), np.full(n, 1 / n))
    z, q = plain.uniform_cells(y)
    return js.CramerVonMises(js.Known([lambda u: u] * y[0].size)), y, plain.distances(plain.indicators(y, z), q)


@pytest.mark.parametrize(("kind", "h"), [("sobol", 1), ("sobol", 8), ("own", 2), ("own", 32), ("boxes", 4)])
def test_window_equals_the_one_step_form(x64, kind, h):
    rng, n = np.random.default_rng(0), 89  # which leaves the last row alone in a block of 4 or 8
    x = rng.normal(size=n)
    index, y, d = small_problem(kind, rng, n)
    d = d[np.ix_(np.argsort(x), np.argsort(x))]
    b = max(2 * h, 4)
    others = [np.flatnonzero((np.arange(n) // b == i // b) & (np.arange(n) != i)) for i in range(n)]
    shares = np.array([plain.one_step(d, i, each) if len(each) else np.nan for i, each in enumerate(others)])
    shares[np.isnan(shares)] = np.nanmean(shares)
    lag, unexplained = round(b * (b / 8) ** (1 / 3)), shares.mean()
    if 2 * lag <= n:
        in_block = np.mean([(j - i) * (j - i + 1) for j in range(b) for i in range(j)])
        rise = np.mean(np.diag(d, lag) - (shares[lag:] + shares[:-lag]) / 2)
        unexplained -= rise * in_block / (lag * (lag + 1) - in_block)
    expected = 1 - unexplained / (d.sum() / (n * (n - 1)))
    assert js.given_data(x, y, index, smoother=js.Window(h)).value == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("kind", ["sobol", "own", "known", "boxes"])
def test_cells_equal_the_mean_distance_within_levels(x64, kind):
    rng, n = np.random.default_rng(1), 90
    x = np.r_[rng.integers(0, 5, n - 3), 7, 7, 9]  # a level of two rows, and one of one
    index, y, d = small_problem(kind, rng, n)
    total = d.sum() / (n * (n - 1))
    shares = [plain.one_step(d, i, np.flatnonzero((x == x[i]) & (np.arange(n) != i))) for i in range(n - 1)]
    shares.append((2 * d[-1].mean() - d.mean()) * n / (n - 1))
    estimate = jax.jit(lambda x, y: js.given_data(x, y, index, categorical=[0]))(x, y)
    assert estimate.value == pytest.approx(1 - np.mean(shares) / total, abs=1e-9)


SHAPES = {
    "null": (lambda x: 0 * x, 1.0, 0.0),
    "line": (lambda x: 12**0.5 * x, 1.0, 0.5),
    "nearly exact": (lambda x: 12**0.5 * x, 0.1, 1 / 1.01),
    "step": (lambda x: 2.0 * (x > 0.5), 0.3, 1 / 1.09),
    "oscillation": (lambda x: 2**0.5 * jnp.sin(40 * jnp.pi * x), 0.3, 1 / 1.09),
}


@jax.jit
def many(x, y):
    return jax.lax.map(lambda rows: js.given_data(*rows), (x, y))


@pytest.mark.parametrize("name", SHAPES)
def test_the_window_adapts_and_its_interval_covers(name):
    f, noise, truth = SHAPES[name]
    rng = np.random.default_rng(2)
    x = rng.random((200, 3000), np.float32)
    estimate = many(x, f(x) + noise * rng.standard_normal(x.shape, np.float32))
    low, high = estimate.interval()
    assert 0.9 <= np.mean((low < truth) & (truth < high)) <= 0.995
    if name == "null":
        assert 3000 * np.mean(estimate.value**2) < 0.1  # ranks at lag 1 give about 1
        assert np.mean(estimate.pvalue < 0.05) < 0.08


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_sharp_threshold_in_a_tail_is_covered(noise):
    rng = np.random.default_rng(10)
    x = rng.random((200, 3000), np.float32)
    low, high = many(x, (x > 0.97) + noise * rng.standard_normal(x.shape, np.float32)).interval()
    truth = 0.0291 / (0.0291 + noise**2)
    assert np.mean((low <= truth) & (truth <= high)) >= 0.9


def test_a_long_table_finds_a_fast_oscillation_and_an_unused_input():
    x = np.random.default_rng(3).random((70_001, 2), np.float32)
    y = np.sin(2000 * np.pi * x[:, 0]) + 0.5**0.5 * np.random.default_rng(4).standard_normal(len(x), np.float32)
    estimate = js.given_data(x, y)
    assert np.all(np.abs(estimate.value - np.array([0.5, 0])) < 3 * estimate.stderr)
    assert estimate.stderr[1] < 5e-4


@pytest.mark.parametrize("index", [CVM, js.CramerVonMises(js.Known(jax.scipy.stats.norm.cdf))], ids=["own", "known"])
def test_the_window_narrows_where_few_thresholds_split_the_outputs(index):
    x = np.random.default_rng(0).random(70_000, np.float32)
    rare = 100 * x % 1 < 0.02  # in stretches of 14 rows
    for y in rare, ~rare, np.where(x == x[5], 1.01, ~rare), np.sin(3000 * x):
        assert js.given_data(x, np.float32(0.01 * y), index).value > 0.85  # each is a function of x


@pytest.mark.parametrize("index", [js.Sobol(), CVM, js.CramerVonMises(smoothing=0.1)], ids=["sobol", "cvm", "smooth"])
def test_rows_left_in_a_smoothers_order_give_the_influence_functions_standard_error(index):
    x = np.random.default_rng(0).integers(0, 9, (500, 2)) / 4
    y = (x.sum(1) + np.random.default_rng(1).normal(size=500)).round()
    term = js.influence.given_data(x, y, index, categorical=[1]).index
    np.testing.assert_allclose(js.given_data(x, y, index, categorical=[1]).stderr, term.stderr, 1e-4)


def test_two_levels_at_an_index_of_zero_are_covered():
    rng = np.random.default_rng(5)
    estimate = jax.lax.map(lambda y: js.given_data(jnp.arange(200) % 2 == 0, y), rng.normal(size=(400, 200)))
    assert np.mean(np.abs(estimate.value) < 1.96 * estimate.stderr) > 0.94


def test_an_identifier_is_flagged_as_a_lower_bound():
    with pytest.warns(js.SensitivityWarning, match="For id: The value is a lower bound"):
        estimate = js.given_data({"id": [f"run {i}" for i in range(100)]}, np.arange(100.0))
    assert estimate.status[0] == js.Status.LOWER_BOUND
    assert estimate.value[0] == pytest.approx(0, abs=1e-5)


def test_all_forms_of_a_table_agree():
    rng = np.random.default_rng(6)
    a, b = rng.normal(size=200), rng.integers(0, 3, 200)
    y, labels = a + b, np.array(["u", "v", "w"])[b]
    expected = js.given_data(np.c_[a, b], y, categorical=[1], names=["a", "b"])
    frames = [
        {"a": a, "b": labels},
        {"a": a.tolist(), "b": labels.tolist()},
        pd.DataFrame({"a": a, "b": labels}),
        pd.DataFrame({"a": pd.array(a, "Float64"), "b": pd.Categorical(b)}),
        pd.DataFrame({"a": pd.to_datetime(a * 1e17), "b": pd.array(labels, "string")}),
        np.rec.fromarrays([a, labels], names="a,b"),
    ]
    for x in frames:
        estimate = js.given_data(x, pd.Series(y))
        assert estimate.names == ("a", "b")
        np.testing.assert_allclose([estimate.value, estimate.stderr], [expected.value, expected.stderr], 1e-4)


def test_per_output_equals_each_column_alone():
    rng = np.random.default_rng(7)
    x = rng.normal(size=(300, 2))
    y = pd.DataFrame({"sum": x.sum(1), "product": x.prod(1), "first": x[:, 0]})
    together, alone = js.given_data(x, y, CVM, per_output=True), js.given_data(x, y["product"], CVM)
    assert (together.value.shape, together.output_names) == ((2, 3), ("sum", "product", "first"))
    np.testing.assert_allclose([together.value[:, 1], together.stderr[:, 1]], [alone.value, alone.stderr], 1e-4)


@pytest.mark.parametrize("index", [js.Sobol(), CVM, js.Balls(js.metrics.euclidean, nodes=50)], ids=str)
def test_omitting_rows_equals_leaving_them_out(index):
    rng = np.random.default_rng(8)
    x = np.c_[rng.normal(size=330).round(1), rng.integers(0, 3, 330)]
    y = x.sum(1) + rng.normal(size=330)
    x[[0, 17], 0], x[40, 1], y[100:127] = np.nan, np.nan, np.nan
    good = ~np.isnan(x.sum(1) + y)
    masked = jax.jit(lambda x, y: js.given_data(x, y, index, categorical=[1], nan_policy="omit"))(x, y)
    dropped = js.given_data(x[good], y[good], index, categorical=[1])
    assert masked.n == 300
    np.testing.assert_allclose([masked.value, masked.stderr], [dropped.value, dropped.stderr], 2e-4)


def test_the_total_of_a_lone_input_is_one():
    x = np.random.default_rng(9).normal(size=100)
    assert js.given_data_total(x, x**2, CVM).value == pytest.approx(1, abs=1e-5)


def test_long_columns_sorted_a_few_at_a_time_equal_those_sorted_at_once():
    x = np.random.default_rng(0).normal(size=(70_001, 4)).astype(np.float32).round(3)
    y, groups = x @ np.float32([1, 2, 3, 0]), {"c": 2, "a": 0, "spoilt": 3}
    x[5, 3] = np.nan
    late = js.given_data(x, y, groups=groups, nan_policy="propagate")
    at_once = js.given_data(x, y[:, None], groups=groups, nan_policy="propagate", per_output=True)
    np.testing.assert_allclose([late.value, late.stderr], np.squeeze([at_once.value, at_once.stderr]), atol=1e-6)
    np.testing.assert_allclose(late.value, [9 / 14, 1 / 14, np.nan], atol=0.01)


@pytest.mark.parametrize("index", [js.Sobol(), CVM], ids=["sobol", "cvm"])
@pytest.mark.filterwarnings("ignore:A few rows carry")
def test_a_long_table_shows_a_rare_event_that_one_input_decides(index):
    x = np.arange(40_007, dtype=np.float32)
    for y in x < 32, x >= 39_968, x >= 40_000, abs(x - 5015.5) < 16:  # the third fills no block of 8 rows
        assert js.given_data(x, y, index).value > 0.9
