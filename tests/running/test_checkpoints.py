"""A checkpoint gives back the runs of the same study, and of no other."""

import collections
import functools
import os
import shutil
import threading
import types
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import xarray as xr
from sklearn.linear_model import LinearRegression
from sklearn.tree import DecisionTreeRegressor

import jaxsensi as js
from jaxsensi.running.digests import digest

LAWS = {"a": js.Normal(0, 1), "b": js.Uniform(0, 1)}
FIXTURES = Path(__file__).parents[1] / "fixtures"


class Stop(Exception):
    pass


class Model:
    """It counts its runs, and calls `then` at one of them."""

    def __init__(self, at=None, then=None):
        self.runs, self.at, self.then = 0, at, then

    def __call__(self, p):
        if self.runs == self.at:
            self.then(p)
        self.runs += 1
        return p["a"] + 12**0.5 * p["b"]


def stop(p):
    raise Stop


def analyze(model, path, key=0, **fixed):
    options = {"n": 64, "key": jax.random.key(key), "vectorized": False, "backend": "numpy", "checkpoint": path}
    return js.analyze(model, LAWS | fixed, **options)


def begin(path, runs=3, **fixed):
    with pytest.raises(Stop):
        analyze(Model(runs, stop), path, **fixed)


def next_run(path, **fixed):
    """The number of the first run that a study makes."""
    with pytest.raises(Stop) as caught:
        analyze(Model(0, stop), path, **fixed)
    return int(caught.value.__notes__[0].split()[4].rstrip(","))


class Private:
    def __init__(self, value):
        self._value, self.itself = value, self


class Slotted:
    __slots__ = ("value",)

    def __init__(self, value):
        self.value = value


@jax.tree_util.register_static
class Settings(Private):
    pass


OBJECTS = {
    "regressor": lambda j: LinearRegression().fit([[0], [1]], [0, 1 + j]),
    "tree": lambda j: DecisionTreeRegressor().fit([[0], [1]], [0, 1 + j]),
    "sparse": lambda j: scipy.sparse.csr_array(np.diag([1.0, 1 + j])),
    "columns": lambda j: pd.DataFrame([[1.0, 2.0]], columns=list(["uv", "vu"][j])),
    "index": lambda j: pd.DataFrame({"u": ["wet", "dry"]}, pd.date_range(f"202{j}", periods=2)),
    "polars": lambda j: pl.DataFrame({"uv"[j]: [1.0], "w": ["dry"]}),
    "dataset": lambda j: xr.Dataset({"u": ("t", [1.0, 2.0])}, {"t": [0, 1 + j]}),
    "mask": lambda j: np.ma.array([1.0, 1.0], mask=[j, 1 - j]),
    "private": Private,
    "slots": Slotted,
    "deep": lambda j: functools.reduce(lambda inner, _: types.SimpleNamespace(inner=inner), range(9), j),
    "generator": np.random.default_rng,
    "closure": lambda j: Private(lambda t: j * t),
    "partial": lambda j: Private(functools.partial(np.round, decimals=j)),
    "deque": lambda j: collections.deque([j]),
    "static field": Settings,
}


@pytest.mark.parametrize("name", OBJECTS)
def test_a_fixed_input_that_changed_is_refused_and_an_equal_one_is_not(tmp_path, name):
    begin(tmp_path, c=OBJECTS[name](0))
    with pytest.raises(ValueError, match=r"fixed inputs or choices differ, in \['c"):
        analyze(Model(), tmp_path, c=OBJECTS[name](1))
    assert next_run(tmp_path, c=OBJECTS[name](0)) == 3


@pytest.mark.quick
def test_use_does_not_change_a_digest():
    frame, matrix = OBJECTS["index"](0), OBJECTS["sparse"](0)
    before = digest([frame, matrix])
    assert frame.index.is_unique and matrix.has_canonical_format
    assert digest([frame, matrix]) == before


def test_an_object_that_cannot_be_read_is_told_and_the_rest_of_it_is_compared(tmp_path):
    begin(tmp_path, c=Private([threading.Lock(), 1]))
    with pytest.warns(js.SensitivityWarning, match=r"\['c'\] cannot be compared"):
        assert next_run(tmp_path, c=Private([threading.Lock(), 1])) == 3
    with pytest.raises(ValueError, match="differ"):
        analyze(Model(), tmp_path, c=Private([threading.Lock(), 2]))


def test_an_input_that_the_model_advanced_still_resumes(tmp_path):
    rng = np.random.default_rng(0)
    with pytest.raises(Stop):
        analyze(Model(3, lambda p: stop(p["c"].random())), tmp_path, c=rng)
    assert next_run(tmp_path, c=rng) == next_run(tmp_path, c=np.random.default_rng(0)) == 3


def saved_inputs():
    names = "sparse", "columns", "dataset", "private", "generator"
    return {name: OBJECTS[name](0) for name in names} | {"set": set("uvw"), "k": 2, "w": np.ones(2), "p": Path("m")}


def test_version_2_opens(tmp_path):
    assert next_run(shutil.copy(FIXTURES / "runs_v2.checkpoint", tmp_path), **saved_inputs()) == 3


def test_version_1_says_that_it_cannot_compare_an_object(tmp_path):
    path = shutil.copy(FIXTURES / "runs_v1_object.checkpoint", tmp_path)
    with pytest.warns(js.SensitivityWarning, match=r"\['c'\] cannot be compared"):
        assert next_run(path, c=OBJECTS["columns"](0), p=Path("m"), k=jax.random.key(1)) == 3
    with pytest.raises(ValueError, match="differ"):
        analyze(Model(), path, c=2 * OBJECTS["columns"](0), p=Path("m"), k=jax.random.key(1))


def test_a_model_may_change_the_working_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "work").mkdir()
    for runs in 256, 0:
        result = analyze(model := Model(0, lambda p: os.chdir("work")), "runs")
        assert model.runs == runs and not os.listdir(tmp_path / "work")
        np.testing.assert_allclose(result.total.value, 0.5, atol=0.1)


@pytest.mark.parametrize("offset", [-11, 2, 20])
def test_a_damaged_description_is_told_until_its_runs_are_made_again(tmp_path, offset):
    begin(path := tmp_path / "runs")
    data = bytearray(path.read_bytes())
    data[data.index(b'"outputs"') + offset] ^= 1
    path.write_bytes(data)
    with pytest.warns(js.SensitivityWarning, match="damaged, so 3 finished runs"):
        begin(path, runs=5)
    assert next_run(path) == 5


def test_runs_are_not_read_by_an_earlier_description(tmp_path):
    begin(path := tmp_path / "runs")
    begin(path, runs=2)
    before, _, after = path.read_bytes().rpartition(b'"names"')
    path.write_bytes(before + b'"nameZ"' + after)
    with pytest.warns(js.SensitivityWarning, match="damaged, so 2 finished runs"):
        assert next_run(path) == 3


@pytest.mark.parametrize(("at", "key"), [(0, 1), (2, 0)])
def test_a_second_study_on_a_file_is_refused_at_once(tmp_path, at, key):
    def second(p):
        with pytest.raises(ValueError, match="in use by another study"):
            analyze(Model(0, stop), tmp_path, key)
        raise Stop

    with pytest.raises(Stop):
        analyze(Model(at, second), tmp_path)
    assert next_run(tmp_path) == at
