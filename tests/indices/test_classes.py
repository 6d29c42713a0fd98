"""Outputs that are labels. Their index is the Sobol' index of the classes' indicators."""

import jax
import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import jaxsensi as js

NAMES, KEY, INPUTS = np.array(["oak", "ash", "elm"]), jax.random.key(0), [js.Uniform(0, 1)] * 2
X = np.random.default_rng(0).uniform(size=(256, 2))


def model(x):
    return (2 * x[:, 0] + x[:, 1]).astype(int)


Y, FROZEN = model(X), model(np.c_[X[:, 0], X[::-1, 1]])
WEIGHTS = 1 + X[:, 1]


def stream(y, frozen, *index):
    accumulator = js.Accumulator(*index)
    state = accumulator.init(y[:128], frozen[:128])
    for half in slice(128), slice(128, None):
        state = accumulator.update(state, y[half], frozen[half])
    return accumulator.result(state)


ESTIMATORS = {
    "pairs": lambda y, frozen, *index: js.pick_freeze(y, frozen, *index, weights=WEIGHTS),
    "stream": stream,
    "window": lambda y, _, *index: js.given_data(X, y, *index, smoother=js.Window(4)),
    "cells": lambda y, _, *index: js.given_data(X[:, 0] > 0.5, y, *index, weights=WEIGHTS),
}


@pytest.mark.parametrize("name", ESTIMATORS)
def test_strings_select_the_sobol_index_of_the_indicators(name):
    result, expected = (ESTIMATORS[name](each[Y], each[FROZEN]) for each in (NAMES, np.eye(3)))
    np.testing.assert_allclose([result.value, result.stderr], [expected.value, expected.stderr], atol=1e-5)
    assert "js.Classes()" in str(result)
    assert "js.Classes()" not in str(expected)


@pytest.mark.filterwarnings("ignore:.*lower bound")
def test_no_result_depends_on_the_names_of_the_classes():
    options = {"groups": {"both": [0, 1]}, "smoother": js.Ridge(16)}
    named = [js.given_data(X, y, **options) for y in (NAMES[Y], pd.Series(-Y, dtype="category"))]
    numbered = js.given_data(X, (Y + 1) % 3, js.Classes(), **options)
    for each in named:
        np.testing.assert_array_equal([each.value, each.stderr], [numbered.value, numbered.stderr])


def test_a_model_of_labels_has_its_exact_indices_also_from_a_checkpoint_and_from_plain_runs(tmp_path):
    def quadrant(x):
        return np.where(np.asarray(x[:, 0]) < 0.5, "left", np.where(np.asarray(x[:, 1]) < 0.5, "low", "high"))

    first = [0.6, 0.2]  # two outputs differ with chance 5/8: 1/4 given the first input, and 1/2 given the second
    for _ in range(2):
        result = js.analyze(quadrant, INPUTS, n=256, key=KEY, checkpoint=tmp_path / "runs")
        np.testing.assert_allclose(result.first.value, first, atol=0.02)
        assert "js.Classes()" in str(result)
    low, high = js.from_runs(X, quadrant(X), INPUTS, surrogate=js.CrossFit(DecisionTreeRegressor())).first.interval()
    assert np.all((low < np.array(first)) & (np.array(first) < high) & (high - low < 0.25))


@pytest.mark.quick
def test_labels_are_never_taken_for_numbers():
    with pytest.raises(TypeError, match=r"js\.Classes"):
        js.pick_freeze(NAMES[Y], NAMES[FROZEN], js.Sobol())
    with pytest.raises(TypeError, match="mixes numbers with labels"):
        js.pick_freeze([*Y[1:].tolist(), "failed"], FROZEN)
    with pytest.raises(TypeError, match="mixes numbers with labels"):
        js.analyze(lambda x: "failed" if x[0] > 0.9 else x[0], INPUTS, n=16, key=KEY, vectorized=False)


def test_too_many_classes_and_classes_that_come_late_have_a_status():
    with pytest.warns(js.SensitivityWarning, match="too many classes"):
        assert ESTIMATORS["pairs"](X[:, 0], X[:, 1], js.Classes()).status == js.Status.MANY_CLASSES
    late = np.arange(256) // 128 * 3
    with pytest.warns(js.SensitivityWarning, match="first batch"):
        assert stream(Y + late, FROZEN + late, js.Classes()).status == js.Status.COARSE
