"""The built-in learner, judged on points that it has not seen."""

import numpy as np
import pytest

from jaxsensi.surrogates.learning import BUILT_IN, FoldSurrogates, learn_expansion, learn_kriging

pytestmark = pytest.mark.quick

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


@pytest.mark.parametrize("name", MODELS)
def test_it_needs_no_tuning(name):
    draw, f, allowed = MODELS[name]
    x = draw(np.random.default_rng(0))
    y = f(*x).reshape(1500, -1).astype(float)
    errors = learn_expansion(x.T[:1000], y[:1000])(x.T[1000:].astype(float)) - y[1000:]
    assert np.all((errors**2).mean(0) < allowed * y.var(0))


@pytest.mark.parametrize("learn", [learn_expansion, learn_kriging])
def test_it_does_not_follow_noise(learn):
    x, noise = np.random.default_rng(1).normal(size=(2, 1500, 5))
    predict = learn(x[:500], x[:500, :1] + noise[:500, :1])
    assert np.mean((predict(x[500:]) - x[500:, :1]) ** 2) < 0.08


def test_no_row_is_predicted_by_a_fit_that_saw_it():
    x, folds = np.arange(64.0).reshape(32, 2, 1), np.arange(32) % 8
    remembers = FoldSurrogates([lambda seen, y: lambda new: np.isin(new, seen).astype(float)], x, x[..., 0], folds)
    assert not remembers(x, folds).any() and remembers(x, (folds + 1) % 8).all()


def test_a_smooth_interaction_of_many_inputs_is_left_to_kriging():
    x, folds = np.random.default_rng(2).uniform(size=(2, 400, 1, 6)), np.arange(400) % 4
    y = np.cos(1.5 * x.sum(-1))
    errors = [
        np.mean((FoldSurrogates(each, x[0], y[0], folds)(x[1], folds) - y[1]) ** 2) for each in (BUILT_IN, BUILT_IN[:1])
    ]
    assert errors[0] < 0.01 * y.var() < errors[1]
