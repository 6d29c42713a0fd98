import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import gaussian_cvm
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import jaxsensi as js

CVM = js.CramerVonMises()


def assert_covers(estimate, truth):
    assert np.all(np.abs(estimate.value - np.asarray(truth)) < 3 * estimate.stderr), (estimate.value, truth)
    assert np.all(estimate.stderr < 0.04)


def correlated(n, d):
    covariance = 0.5 ** np.abs(np.arange(d) - np.arange(d)[:, None])
    x, beta = np.random.default_rng(0).multivariate_normal(np.zeros(d), covariance, n), np.linspace(2, 1, d)
    return x, x @ beta, beta**2 / np.diag(np.linalg.inv(covariance)) / (beta @ covariance @ beta)


@pytest.mark.parametrize("smoother", [None, js.Neighbours(), js.Ridge(64)], ids=["default", "neighbours", "ridge"])
def test_totals_of_dependent_gaussians(smoother):
    x, y, total = correlated(1500, 3 if isinstance(smoother, js.Neighbours) else 5)
    assert_covers(js.given_data_total(x, y, CVM, smoother=smoother), 1 - gaussian_cvm(1 - total))


def test_ridge_resolves_small_totals_of_the_borehole_in_float32():
    model = js.models.borehole()
    x = js.sample(model.inputs, n=2000, key=jax.random.key(0), sampler="random").a
    estimate = js.given_data_total(x, model(x), smoother=js.Ridge(), groups={"Hu": 3, "Kw": 7, "r": 1})
    assert_covers(estimate, np.asarray(model.total)[[3, 7, 1]])
    assert estimate.stderr[1] < 1e-3


def test_groups_mix_skewed_and_categorical_columns_and_drop_rows():
    rng = np.random.default_rng(1)
    a, noise = rng.normal(size=(2, 1500))
    sign, kind = rng.choice([-1, 1], (2, 1500))
    x = {"a": np.exp(4 * a), "sign": np.where(sign > 0, "plus", "minus"), "kind": kind > 0}
    y = np.where(np.arange(1500) % 10, a * sign + sign * kind + noise, np.nan)
    groups = {"mixed": ["a", "sign"], "labels": ["sign", "kind"], "alone": "a", "all": list(x)}
    estimate = js.given_data(x, y, groups=groups, nan_policy="omit")
    assert (estimate.names, estimate.n) == (tuple(groups), 1350)
    assert_covers(estimate, [1 / 3, 1 / 3, 0, 2 / 3])


@pytest.mark.parametrize("smoother", [js.Neighbours(), js.Ridge(32)], ids=["neighbours", "ridge"])
def test_tied_inputs_in_a_sorted_table_explain_nothing(smoother):
    rng = np.random.default_rng(2)
    x, y = rng.integers(0, 2, (1000, 2)), np.sort(rng.normal(size=1000))
    assert_covers(js.given_data(x, y, groups={"both": [0, 1]}, smoother=smoother), 0)


@pytest.mark.parametrize(
    "smoother", [js.Neighbours(), js.CrossFit(DecisionTreeRegressor(min_samples_leaf=5, random_state=0))], ids=type
)
def test_a_smoother_that_cannot_learn_says_which_way_it_errs(smoother):
    x = np.random.default_rng(3).normal(size=(2000, 8))
    with pytest.warns(js.SensitivityWarning, match="For x1: The value is an upper bound"):
        estimate = js.given_data_total(x, x.sum(1), groups={"x1": 0}, smoother=smoother)
    assert estimate.status[0] == js.Status.UPPER_BOUND
    assert estimate.value[0] > 1 / 8 + 3 * estimate.stderr[0]


def test_ridge_flags_a_function_that_is_too_rough():
    x = np.random.default_rng(4).random((3000, 6))
    with pytest.warns(js.SensitivityWarning, match="lower bound"):
        estimate = js.given_data(x, np.abs(4 * x - 2).prod(1), groups={"all": range(6)}, smoother=js.Ridge(128))
    assert estimate.interval()[1] < 1


@pytest.mark.parametrize("smoother", [js.Ridge(32), js.Neighbours(), js.CrossFit(LinearRegression())], ids=type)
def test_a_fine_pattern_that_a_smoother_misses_makes_a_bound(smoother):
    x, noise = np.split(np.random.default_rng(6).random((2000, 4)), [3], axis=1)
    y = np.sin(60 * np.pi * x[:, 0]) + x[:, 1] + noise[:, 0] / 4
    groups = {"with it": [0, 1, 2], "without": [1, 2]}
    with pytest.warns(js.SensitivityWarning, match="lower bound"):
        estimate = js.given_data(x, y, groups=groups, smoother=smoother)
    assert estimate.status.tolist() == [js.Status.LOWER_BOUND, js.Status.OK]
    assert estimate.value[0] < 0.5  # of 0.99
    assert_covers(estimate[["without"]], 1 / 12 / (1 / 2 + 1 / 12 + 1 / 192))


@pytest.mark.parametrize("pattern", ["stripes", "squares"])
def test_a_pattern_that_shows_only_in_two_inputs_together_makes_a_bound(pattern):
    """The fit learns the direction a + b, and its neighbours lie along that. Neither input alone shows the rest."""
    a, b, c = np.random.default_rng(7).random((3, 2000))
    waves = np.sin(16 * np.pi * np.array([a - b, a, b]))
    rest = waves[0] / 3 if pattern == "stripes" else waves[1] * waves[2] / 2
    groups = {"with it": [0, 1], "without": [0, 2]}
    with pytest.warns(js.SensitivityWarning, match="lower bound"):
        estimate = js.given_data(np.c_[a, b, c], a + b + rest, groups=groups)
    assert estimate.status.tolist() == [js.Status.LOWER_BOUND, js.Status.OK] and estimate.interval()[1][0] < 1


class LeastSquares:
    def fit(self, x, y):
        self.coefficients = np.linalg.lstsq(np.c_[x, np.ones(len(x))], y)[0]

    def predict(self, x):
        return np.c_[x, np.ones(len(x))] @ self.coefficients


@pytest.mark.quick
def test_cross_fit_takes_any_regressor_and_leaves_it_unfitted():
    x, y, total = correlated(1500, 3)
    regressor = LeastSquares()
    assert_covers(js.given_data_total(x, y, smoother=js.CrossFit(regressor)), total)
    assert not vars(regressor)


def test_cross_fit_on_labels_matches_exact_cells_for_cvm():
    rng = np.random.default_rng(5)
    x = rng.integers(0, 2, (1500, 2))
    options = {"groups": {"both": [0, 1]}, "categorical": [0, 1]}
    y = x[:, 0] + rng.random(1500)
    fitted = js.given_data(x, y, CVM, smoother=js.CrossFit(LinearRegression()), **options)
    assert fitted.value[0] == pytest.approx(0.5, abs=0.005)


def test_cross_fit_says_that_it_cannot_be_traced():
    x = jnp.ones((100, 2))
    with pytest.raises(TypeError, match="cannot be traced"):
        jax.jit(lambda y: js.given_data(x, y, smoother=js.CrossFit(LeastSquares())))(x[:, 0])


def test_the_default_works_under_vmap_for_outputs_in_a_metric_space():
    x, y, _ = correlated(300, 3)
    index, y = js.Balls(js.metrics.euclidean, nodes=64), jnp.stack([y, y**2], axis=1)
    both = jax.vmap(lambda y: js.given_data(x, y, index, groups={"g": [0, 1]}))(jnp.stack([y, y[::-1]]))
    assert both.pvalue[0, 0] < 1e-6
    assert abs(both.value[1, 0]) < 3 * both.stderr[1, 0]


def test_many_inputs_at_once_give_what_each_gives_alone():
    x = np.random.default_rng(0).uniform(size=(1000, 300)).astype(np.float32)
    y = np.sin(40 * x[:, 0]) + x[:, 1]
    wide, alone = js.given_data(x, y), js.given_data(x[:, :3], y)
    np.testing.assert_allclose([wide.value[:3], wide.stderr[:3]], [alone.value, alone.stderr], atol=1e-5)
    wide, alone = (js.given_data(part, y, js.CramerVonMises()) for part in (x, x[:, :3]))
    np.testing.assert_allclose(wide.value[:3], alone.value, atol=0.015)


@pytest.fixture
def long_from_1024(monkeypatch):
    """No other test may find these programs, so they take shapes of their own."""
    monkeypatch.setattr("jaxsensi.smoothers.leftover.CHECKED", 1024)


@pytest.mark.parametrize("kind", ["weights", "clusters"])
def test_the_rows_that_a_long_table_only_predicts_count_in_full(long_from_1024, kind):
    """With the weights, x1 has the variance 1/2. Without, a cluster's 4 rows share x and half of the noise."""
    rng, n = np.random.default_rng(1), 12_004
    x, noise = rng.normal(size=(n, 2)), rng.normal(size=n)
    options, truth = {"weights": np.exp(-(x[:, 0] ** 2) / 2)}, 1.5 / 2.5
    if kind == "clusters":
        labels = np.arange(n) // 4
        x, noise, options, truth = x[labels], (noise + noise[::-1][labels]) / 2**0.5, {"clusters": labels}, 2 / 3
    found = js.given_data(x, x.sum(1) + noise, groups={"both": [0, 1]}, **options)
    assert abs(found.value - truth) < 2.5 * found.stderr < 0.03 and not found.status.any()


def test_a_fit_is_not_charged_for_its_own_variance_at_the_rows_that_it_predicts(long_from_1024):
    """That variance would take 0.015 off the index. Beside the sample's true errors, the chance of the rows cancels."""
    rng, gaps = np.random.default_rng(2), []
    for _ in range(8):
        x, noise = rng.uniform(-2, 2, size=(8005, 2)), 0.5 * rng.normal(size=8005)
        y = np.sin(2 * x).prod(1) + noise
        found = js.given_data(x, y, groups={"both": [0, 1]}, smoother=js.Ridge(64))
        gaps.append(found.value[0] - (1 - noise.var() / y.var()))
    assert abs(np.mean(gaps)) < 0.005


def test_a_long_table_is_a_bound_if_few_of_the_checked_rows_carry_its_variance(long_from_1024):
    """About 60 rows have the event, which is enough. But only 8 of those are fitted and checked."""
    rng = np.random.default_rng(3)
    x = rng.uniform(-2, 2, size=(8005, 2))
    y = 1.0 * (np.sin(20 * x).prod(1) > 0.975)  # the index is 1
    with pytest.warns(js.SensitivityWarning, match="lower bound"):
        found = js.given_data(x, y, groups={"both": [0, 1]}, smoother=js.Ridge(64))
    assert found.status.tolist() == [js.Status.LOWER_BOUND] and found.value < 0.1


def test_totals_of_a_long_table_that_share_a_metric(long_from_1024):
    x, weights = np.random.default_rng(0).normal(size=(3001, 5)), np.arange(5)
    y = np.where(np.arange(3001) % 50 == 0, np.nan, x @ weights + 2 * x[:, 0] * x[:, 1])
    totals = js.given_data_total(x, y, nan_policy="omit")
    assert not totals.status.any()
    assert np.all(np.abs(totals.value - (weights**2 + [4, 4, 0, 0, 0]) / 34) < 3 * totals.stderr)
    with pytest.warns(js.SensitivityWarning, match="upper bound"):
        totals = js.given_data_total(x, y + 4 * np.sin(60 * x[:, 0]), nan_policy="omit")
    assert totals.status.tolist() == [js.Status.OK, *[js.Status.UPPER_BOUND] * 4]
