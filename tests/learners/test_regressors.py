"""The regressors that people pass to `CrossFit`."""

import numpy as np
import pytest
from sklearn.base import RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_selection import SelectKBest, f_regression
from sklearn.linear_model import LinearRegression, MultiTaskLasso
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import make_pipeline

import jaxsensi as js

X = np.random.default_rng(0).normal(size=(600, 2))


class OnlyAMixin(RegressorMixin):
    def fit(self, x, y):
        self.slopes = np.linalg.lstsq(x, y)[0]

    def predict(self, x):
        return x @ self.slopes


REGRESSORS = {
    "several outputs": MultiOutputRegressor(LinearRegression()),
    "several tasks": MultiTaskLasso(1e-4),
    "pipeline": make_pipeline(SelectKBest(f_regression, k=1), LinearRegression()),
    "mixin": OnlyAMixin(),
}


@pytest.mark.quick
@pytest.mark.parametrize("y", [X.sum(1), np.c_[X.sum(1), X @ [1, -1]]], ids=["scalar", "vector"])
@pytest.mark.parametrize("name", REGRESSORS)
def test_each_is_a_linear_fit(name, y):
    assert js.given_data(X[:, 0], y, smoother=js.CrossFit(REGRESSORS[name])).value == pytest.approx(0.5, abs=0.07)


def test_a_fitted_regressor_forgets_the_rows_that_it_has_seen():
    forest = RandomForestRegressor(10, min_samples_leaf=3, warm_start=True, random_state=0)
    before = js.given_data(X[:, 0], X.sum(1), smoother=js.CrossFit(forest)).value
    forest.fit(X[:, :1] / X[:, 0].std(), X.sum(1) / X.sum(1).std())
    assert js.given_data(X[:, 0], X.sum(1), smoother=js.CrossFit(forest)).value == before < 0.55
