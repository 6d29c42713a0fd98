"""Sampling weights: a weight of 2 acts as a repeated row, and equal weights as none."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

import jaxsensi as js

N = 200
RNG = np.random.default_rng(0)
X, (NOISE, AGAIN) = RNG.normal(size=(N, 2)), RNG.normal(size=(2, N))
Y, FROZEN, COUNTS = X @ [1, 2] + NOISE, X @ [1, 2] + AGAIN, RNG.integers(0, 4, N)
CVM = js.CramerVonMises()
INDICES = {
    "sobol": (js.Sobol(), False),
    "cvm": (CVM, False),
    "known": (js.CramerVonMises(js.Known(jax.nn.sigmoid)), False),
    "sampled": (js.CramerVonMises(js.Sampled(np.linspace(-2, 2, 5))), False),
    "vector": (CVM, True),
    "boxes": (js.CramerVonMises(js.Known([jax.nn.sigmoid] * 2)), True),
}


def outputs(vector):
    return (np.c_[Y, NOISE].round(), np.c_[FROZEN, AGAIN].round()) if vector else (Y.round(), FROZEN.round())


@pytest.mark.parametrize("name", INDICES)
def test_a_pair_with_a_whole_weight_acts_as_so_many_and_has_the_influence_of_autodiff(name, x64):
    index, vector = INDICES[name]
    y, frozen = outputs(vector)
    weights = jnp.asarray(COUNTS, float)

    def value(weights):
        term = js.influence.pick_freeze(y, frozen, index, weights=weights).index
        return term.value, term

    slopes, term = jax.jit(jax.grad(value, has_aux=True))(weights)
    repeated = js.pick_freeze(y.repeat(COUNTS, 0), frozen.repeat(COUNTS, 0), index)
    np.testing.assert_allclose(term.value, repeated.value, atol=1e-12)
    np.testing.assert_allclose(term.rows, N * weights * slopes, atol=1e-9)


@pytest.mark.parametrize("index", [js.Sobol(), CVM], ids=["sobol", "cvm"])
def test_levels_with_whole_weights_act_as_repeated_rows_and_have_the_influence_of_autodiff(index, x64):
    x, y, weights = X.round(), Y.round(), jnp.asarray(COUNTS, float)

    def value(weights):
        term = js.influence.given_data(x[:, 1], y, index, plug_in=True, weights=weights).index
        return term.value, term

    slopes, term = jax.jit(jax.grad(value, has_aux=True))(weights)
    repeated = js.influence.given_data(x[:, 1].repeat(COUNTS), y.repeat(COUNTS), index, plug_in=True).index
    np.testing.assert_allclose(term.value, repeated.value, atol=1e-12)
    np.testing.assert_allclose(term.rows, N * weights * slopes, atol=1e-9)


BOTH = {"groups": {"both": [0, 1]}}
SMOOTHERS = {
    "window": (X, CVM, {}),
    "smoothed": (X, js.CramerVonMises(smoothing=0.1), {"smoother": js.Window(4)}),
    "cells": (X > 0, js.Sobol(), {"clusters": np.arange(N) // 2}),
    "clusters": (X, js.Sobol(), {"clusters": np.arange(N) // 2}),
    "neighbours": (X, js.Sobol(), {"smoother": js.Neighbours(), **BOTH}),
    "cross-fit": (X, js.Sobol(), {"smoother": js.CrossFit(LinearRegression()), **BOTH}),
}


@pytest.mark.parametrize("name", SMOOTHERS)
def test_equal_weights_give_the_result_without_weights(name):
    x, index, options = SMOOTHERS[name]
    plain, weighted = (js.given_data(x, Y, index, weights=each, **options) for each in (None, np.full(N, 1e-60)))
    np.testing.assert_allclose(weighted.value, plain.value, atol=1e-5)
    np.testing.assert_allclose(weighted.interval(), plain.interval(), atol=1e-4)


def test_weights_give_the_indices_of_another_law():
    x = np.random.default_rng(1).normal(size=(4000, 2))
    y, weights = x[:, 0] * x[:, 1], np.exp(x[:, 1])  # the mean of x2 moves from 0 to 1
    first = js.given_data(x, y, weights=weights)
    total = js.given_data_total(x, y, weights=weights, smoother=js.Ridge(32))
    for result, truth in (first, [0.5, 0]), (total, [1, 0.5]):
        low, high = result.interval(0.99)
        assert np.all((low < np.array(truth)) & (np.array(truth) < high) & (result.stderr < 0.08))


def test_mild_weights_on_another_input_leave_no_bias():
    def one(key):
        x = jax.random.normal(key, (500, 2))
        return js.given_data(x[:, 0], x.sum(1), weights=jnp.exp(-1.5 * x[:, 1] ** 2))  # a deviation of 0.5 for x2

    found = jax.jit(lambda keys: jax.lax.map(one, keys))(jax.random.split(jax.random.key(0), 200))
    low, high = found.interval()
    assert abs(found.value.mean() - 0.8) < 0.01
    assert np.mean((low < 0.8) & (high > 0.8)) >= 0.9


def test_weights_that_underflow_leave_the_value_and_its_gradient_finite():
    x = np.random.default_rng(2).normal(size=(2000, 2))

    def share(deviation):
        return js.given_data(
            x[:, 1], x[:, 0] + 5 * x[:, 1], weights=jnp.exp(x[:, 1] ** 2 / 2 * (1 - deviation**-2))
        ).value

    value, slope = jax.jit(jax.value_and_grad(share))(0.15)
    np.testing.assert_allclose([value, slope], [0.36, 3.07], rtol=0.25)  # of 25 s² / (1 + 25 s²)


def test_rows_of_no_weight_do_not_count_and_lost_weight_has_a_status():
    inside = X[:, 1] > 0
    real, filled = (js.given_data(X, y, weights=inside, nan_policy="omit") for y in (Y, np.where(inside, Y, 1e7)))
    np.testing.assert_allclose([filled.value, filled.stderr], [real.value, real.stderr], atol=1e-6)
    assert np.all(real.stderr < 0.15)
    heavy = np.arange(N) < 5
    with pytest.warns(js.SensitivityWarning, match="of their weight"):
        js.given_data(X, np.where(heavy, np.nan, Y), weights=1 + 99 * heavy, nan_policy="omit")


def test_a_grid_with_weights_gives_the_weighted_analysis_of_variance():
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    x = np.stack(np.meshgrid(nodes, nodes), -1).reshape(-1, 2)
    result = js.given_data(x, x[:, 0] + x[:, 1] ** 2, weights=np.outer(weights, weights).ravel())
    np.testing.assert_allclose(result.value, [1 / 3, 2 / 3], atol=1e-6)
    assert np.all(result.stderr < 1e-5)


@pytest.mark.quick
def test_the_weighted_ecdf_is_that_of_repeated_rows():
    for sample in Y, X:
        expected = js.ecdf(sample.repeat(COUNTS, 0), sample[:9])
        np.testing.assert_allclose(js.ecdf(sample, sample[:9], weights=COUNTS), expected, atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("weights", "message"),
    [(-COUNTS, "not negative"), (0 * COUNTS, "all 0"), (COUNTS[1:], "one number per row"), (Y * np.nan, "omit")],
)
def test_bad_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        js.given_data(X, Y, weights=weights)


def test_faults_of_the_weights_have_a_status():
    traced = jax.jit(lambda weights: js.pick_freeze(Y, FROZEN, weights=weights))
    assert traced(COUNTS - 1.0).status == js.Status.NOT_FINITE
    assert traced(np.exp(4 * NOISE)).status == js.Status.FEW_ROWS
    assert traced(COUNTS + 0.0).status == js.Status.OK
    with pytest.warns(js.SensitivityWarning, match="200 rows are worth"):
        js.pick_freeze(Y, FROZEN, weights=np.exp(4 * NOISE))
    with pytest.raises(TypeError, match="sample_weight"), warnings.catch_warnings(action="ignore"):
        js.given_data(X, Y, weights=COUNTS, smoother=js.CrossFit(KNeighborsRegressor()))
