"""The learners, judged on points that it has not seen."""

import jax
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.inference.rows import Rows
from jaxsensi.learners import linear
from jaxsensi.learners.base import Learner, Predictor, cross_fit, kept, predict, predict_by_fold
from jaxsensi.learners.expansion import Expansion
from jaxsensi.learners.ridge import KernelRidge
from jaxsensi.learners.scales import Standardised
from jaxsensi.learners.surrogate import fit_folds

pytestmark = pytest.mark.usefixtures("x64")

RIDGE = Standardised(KernelRidge(384, fine=True), logarithms=True)

MODELS = {
    "smooth": (lambda rng: rng.uniform(-2, 2, (3, 1500)), lambda a, b, c: np.sin(2 * a) * (1 + b**2) + c, 1e-5),
    "kinked": (lambda rng: rng.uniform(-1, 1, (3, 1500)), lambda a, b, c: np.abs(a - 0.3) * (2 + b) + (c > 0), 0.02),
    "skewed": (lambda rng: rng.lognormal(0, 2, (3, 1500)), lambda a, b, c: np.log(a) * np.log(b) + 0 * c, 1e-4),
    "powers": (lambda rng: rng.lognormal(0, 0.5, (3, 1500)), lambda a, b, c: a**1.5 / b * c**0.3, 1e-4),
    "discrete": (
        lambda rng: rng.integers(0, 4, (3, 1500)),
        lambda a, b, c: np.array([3, -1, 4, 0])[a] * (b == 2),
        1e-6,
    ),
    "a vector": (lambda rng: rng.normal(size=(3, 1500)), lambda a, b, c: np.c_[1e6 * a * b, 1e-6 * c**2], 1e-3),
}


def at(fit, x):
    return np.asarray(predict(fit, x))


@pytest.mark.quick
@pytest.mark.parametrize("name", MODELS)
def test_it_needs_no_tuning(name):
    draw, f, allowed = MODELS[name]
    x = draw(np.random.default_rng(0))
    y = f(*x).reshape(1500, -1).astype(float)
    errors = at(Expansion().fit(x.T, y, Rows(1500, np.arange(1500) < 1000)), x.T[1000:]) - y[1000:]
    assert np.all((errors**2).mean(0) < allowed * y.var(0))


@pytest.mark.parametrize("learner", [Expansion(), RIDGE], ids=["expansion", "ridge"])
def test_it_follows_neither_noise_nor_dropped_rows(learner):
    x, noise = np.random.default_rng(1).normal(size=(2, 1500, 6))
    counts = np.arange(400) % 10 > 0
    fit = learner.fit(x[:400], np.where(counts[:, None], x[:400, :1] + noise[:400, :1], 99), Rows(400, counts))
    assert np.mean((at(fit, x[500:]) - x[500:, :1]) ** 2) < 0.08


class Memory(Learner):
    def fit(self, x, t, rows):
        return Remembered(*kept(rows, x))


class Remembered(Predictor):
    traceable = False

    def __init__(self, seen):
        self.seen = seen

    def predict(self, x):
        return np.isin(x, self.seen).astype(float)


def test_no_row_is_predicted_by_a_fit_that_saw_it():
    x, folds = np.arange(64.0)[:, None], np.arange(64) // 2 % 8
    fits = cross_fit(Memory(), x, x, Rows(64), folds, range(8))
    assert not predict_by_fold(fits, x, folds).any() and predict_by_fold(fits, x, (folds + 1) % 8).all()


def test_a_smooth_interaction_of_many_inputs_is_left_to_the_kernels_on_the_device(monkeypatch):
    x, folds = np.random.default_rng(2).uniform(size=(2, 400, 6)), np.arange(400) % 4
    y = np.cos(1.5 * x.sum(-1, keepdims=True))
    both = fit_folds(None, x[0], y[0], folds, 4), cross_fit(Expansion(), x[0], y[0], Rows(400), folds, range(4))
    predictions = [predict_by_fold(fits, x[1], folds) for fits in both]
    errors = [np.mean((np.asarray(each) - y[1]) ** 2) for each in predictions]
    assert errors[0] < 0.01 * y.var() < errors[1]
    monkeypatch.setattr("jaxsensi.kernels.backend.accelerated", lambda: True)  # a CPU's points are arranged in NumPy
    monkeypatch.setattr("jaxsensi.kernels.backend.block_entries", lambda: 2**20)
    on_device = [predict_by_fold(fits, x[1], folds) for fits in both]
    assert all(isinstance(each, jax.Array) for each in on_device)
    np.testing.assert_allclose(on_device, predictions)


def test_any_learner_is_a_smoother():
    x = np.random.default_rng(3).normal(size=(600, 2))
    estimate = js.given_data(x[:, 0], x[:, 0] ** 2 + 2**0.5 * x[:, 1], smoother=js.CrossFit(Expansion(), 2))
    assert abs(estimate.value - 0.5) < 3 * estimate.stderr < 0.2


FEATURES, LINEAR = np.random.default_rng(0).normal(size=(12, 40)), linear.Linear(np.float64(1e-3), 1e-6)
TARGET = FEATURES[0] + np.random.default_rng(1).normal(size=40)


def plain_errors(rows, folds, learner=LINEAR, features=FEATURES):
    fits = cross_fit(learner, features.T, TARGET[:, None], rows, folds, range(folds.max() + 1))
    return TARGET - np.asarray(predict_by_fold(fits, features.T, folds))[:, 0]


def test_the_short_cut_for_clusters_is_the_plain_cross_fit():
    rows = Rows(40, np.arange(40) < 37, np.arange(40) // 3)
    features = FEATURES * rows.mask
    fits = jax.jit(lambda f: linear.fold_fits(LINEAR, f, linear.fold_products(f, rows), rows, rows))(features)
    np.testing.assert_allclose(fits.residuals(TARGET), plain_errors(rows, rows.folds(5)) * rows.mask, atol=1e-10)


def test_the_hat_matrix_gives_the_plain_cross_fit_of_single_rows():
    features, free = np.vstack([FEATURES, np.ones(40)]), linear.Linear(np.float64(0), 0)
    fit = jax.jit(linear.hat)(free, features, Rows(40))
    expected = plain_errors(Rows(40), np.arange(40), free, features)
    np.testing.assert_allclose(fit.residuals(TARGET) / fit.shrinkage, expected, atol=1e-8)


def test_the_shrinkage_of_a_ridge_fit_is_that_of_its_hat_matrix():
    fit, products = jax.jit(linear.hat)(LINEAR, FEATURES, Rows(40)), FEATURES @ FEATURES.T
    rest = np.eye(40) - FEATURES.T @ np.linalg.solve(products + np.diag(0.04 + 2e-6 * np.diag(products)), FEATURES)
    np.testing.assert_allclose(fit.shrinkage, np.diag(rest @ rest) - rest.sum(1) ** 2 / 40, rtol=1e-8)
