"""Observed data: importance net of noise, and gaps."""

import jax
import numpy as np
import pytest

import jaxsensi as js

RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(600, 3)), RNG.normal(size=600)
X[:, 1] = 0.6 * X[:, 0] + 0.8 * X[:, 1]
Y = X[:, 0] + X[:, 2] + 2**0.5 * NOISE
GAPS = np.where(RNG.uniform(size=X.shape) < 0.06, np.nan, X)


def test_importance_is_what_an_input_adds_to_the_others():
    result, truth = js.given_data_importance(X, Y), np.array([0.16, 0, 0.25])
    low, high = result.interval()
    assert np.all((low <= truth) & (truth <= high) & (high - low < 0.15))
    np.testing.assert_array_equal(result.pvalue < 0.05, truth > 0)
    assert abs(result.value[1]) < 0.005
    derived = np.c_[X[:, :2], X[:, 0] > 0]  # the last is a function of the first, which the fit cannot learn in full
    assert js.given_data_importance(derived, derived[:, 2] + 0.1 * NOISE).pvalue[2] > 0.05


def test_the_influence_of_importance_is_that_of_its_definition(x64):
    x, y = (X[:100, :2] > 0) * 1, Y[:100]

    def explained(weights, levels):
        members = np.eye(levels.max() + 1)[levels]
        means = (weights * y) @ members / (weights @ members)
        return weights @ (members @ means - weights @ y) ** 2

    def definition(w):
        others = jax.numpy.stack([explained(w, x[:, 1]), explained(w, x[:, 0])])
        return (explained(w, x @ [1, 2]) - others) / (w @ (y - w @ y) ** 2)

    assert js.influence.check(js.influence.given_data_importance(x, y, plug_in=True), definition) < 1e-10


def test_each_index_takes_the_rows_that_have_its_own_columns():
    x = {"a": GAPS[:, 0], "b": GAPS[:, 1], "c": np.where(np.isnan(GAPS[:, 2]), None, np.where(X[:, 2] > 0, "u", "v"))}
    result = js.given_data(x, Y, nan_policy="pairwise")
    np.testing.assert_array_equal(result.n, np.isfinite(GAPS).sum(0))
    for j, name in (0, "a"), (2, "c"):
        present = np.isfinite(GAPS[:, j])
        alone = js.given_data({name: x[name][present]}, Y[present])
        np.testing.assert_allclose([result[name].value, result[name].stderr], [*alone.value, *alone.stderr], atol=1e-5)
        assert result[name].n == result.to_frame().loc[name, "n"] == present.sum()
        assert f"{present.sum()}" in str(result)
    term = js.influence.given_data(GAPS[:, :2], Y, nan_policy="pairwise").index
    np.testing.assert_allclose(term.stderr, result.stderr[:2], rtol=1e-4)

    x["a"], x["b"] = np.where(NOISE > 0, np.nan, X[:, 0]), np.r_[X[:3, 1], np.full(597, np.nan)]
    with pytest.warns(js.SensitivityWarning, match="For (a: Over a tenth|b: Too few rows)"):
        status = js.given_data(x, Y, nan_policy="pairwise").status
    np.testing.assert_array_equal(status, [js.Status.MANY_DROPPED, js.Status.TOO_FEW_ROWS, js.Status.OK])


def test_each_output_has_its_own_rows_too():
    result = js.given_data(
        GAPS[:, 0], np.c_[Y, np.where(np.arange(600) < 9, np.nan, Y)], per_output=True, nan_policy="pairwise"
    )
    np.testing.assert_array_equal(result.n, [np.isfinite(GAPS[start:, 0]).sum() for start in (0, 9)])


def test_each_output_has_its_own_mean_and_variance():
    y = np.c_[Y + 50, np.where(Y > 0, np.nan, Y)]
    with pytest.warns(js.SensitivityWarning, match="Over a tenth"):
        result = js.given_data(GAPS[:, 0], y, per_output=True, nan_policy="pairwise")
    for moment, plain in (result.mean, np.nanmean(y, 0)), (result.variance, np.nanvar(y, 0, ddof=1)):
        np.testing.assert_allclose(moment.value, plain, rtol=1e-5)
        np.testing.assert_array_equal(moment.n, np.isfinite(y).sum(0))
        np.testing.assert_array_equal(moment.status, [js.Status.OK, js.Status.MANY_DROPPED])
        assert str(moment) and moment.to_frame()["n"].tolist() == moment.n.tolist()
    assert result.cell(0).mean.value == result.mean.value[0] and result.cell(0).mean.n == 600


@pytest.mark.quick
@pytest.mark.parametrize("f", [js.given_data_total, js.given_data_importance, js.given_data_shapley])
def test_what_needs_all_columns_refuses_pairwise(f):
    with pytest.raises(ValueError, match="needs all the columns"):
        f(GAPS, Y, nan_policy="pairwise")
