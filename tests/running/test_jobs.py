"""Executors and checkpoints, against a plain call of the same model."""

import concurrent.futures
import multiprocessing
import operator
import shutil
import time
from pathlib import Path

import chex
import jax
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client

import jaxsensi as js

INPUTS = {"a": js.Normal(0, 1), "b": js.Uniform(0, 1), "c": 2}
OPTIONS = {"n": 64, "key": jax.random.key(0), "vectorized": False, "backend": "numpy"}
POINTS = js.sample(INPUTS, n=64, key=OPTIONS["key"]).x
FIXTURE = Path(__file__).parents[1] / "fixtures" / "runs_v1.checkpoint"


class Simulator:
    def __init__(self, fails=(), by=None):
        self.runs, self.failing, self.by = 0, {(float(POINTS["a"][j]), float(POINTS["b"][j])) for j in fails}, by

    def __call__(self, p):
        self.runs += 1
        if (p["a"], p["b"]) in self.failing:
            return self.by()
        return {"y": p["a"] + p["c"] * p["b"], "curve": pd.Series([p["a"], p["b"]], pd.Index([0.5, 1.5], name="t"))}


def analyze(model, inputs=INPUTS, **options):
    return js.analyze(model, inputs, **OPTIONS | {"per_output": True} | options)


def same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    assert all(np.array_equal(x, y) for x, y in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True))


EXECUTORS = {
    "threads": lambda: concurrent.futures.ThreadPoolExecutor(3),
    "processes": lambda: concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")),
    "dask": lambda: Client(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None),
}


@pytest.mark.parametrize("kind", EXECUTORS)
def test_an_executor_gives_the_result_of_a_plain_call(kind, tmp_path):
    model = operator.itemgetter("a", "b")  # which a worker can run without importing these tests
    with EXECUTORS[kind]() as pool:
        executor = pool.get_executor() if kind == "dask" else pool
        for vectorized in False, True:
            same(analyze(model, executor=executor, vectorized=vectorized), analyze(model))
        with pytest.raises(KeyError, match=r"from run \d+.*'c': 2"):
            analyze(operator.itemgetter("d"), executor=executor)
        if kind == "dask":  # which, unlike the others, can cancel a run that is under way
            first = float(POINTS["b"][0]), float(POINTS["a"][0])
            with pytest.raises(ZeroDivisionError):
                analyze(
                    lambda p: 1 / 0 if (p["b"], p["a"]) == first else time.sleep(0.2) or 1,
                    executor=pool,
                    checkpoint=tmp_path,
                )
            assert b'"runs":[1]' in (tmp_path / "runs.checkpoint").read_bytes()


@pytest.mark.quick
@pytest.mark.parametrize("threads", [0, 2])
def test_an_exception_names_its_run_and_loses_no_other(tmp_path, threads):
    broken, mended, path = Simulator([101], lambda: 1 / 0), Simulator(), tmp_path / "runs"
    with (
        concurrent.futures.ThreadPoolExecutor(2) as pool,
        pytest.raises(ZeroDivisionError, match=f"run 101.*{float(POINTS['a'][101])}"),
    ):
        analyze(broken, checkpoint=path, executor=pool if threads else None)
    same(analyze(mended, checkpoint=path), analyze(Simulator()))
    assert broken.runs + mended.runs == 256 + 1


def test_a_larger_n_reuses_the_runs(tmp_path):
    model = Simulator()
    analyze(model, checkpoint=tmp_path)
    same(analyze(model, n=128, checkpoint=tmp_path), analyze(Simulator(), n=128))
    same(analyze(model, checkpoint=tmp_path), analyze(Simulator()))
    assert model.runs == 512


def test_a_torn_write_loses_only_its_own_run(tmp_path):
    path = tmp_path / "runs"
    whole = analyze(Simulator(), checkpoint=path)
    data = path.read_bytes()
    for end in 0, 20, *np.random.default_rng(0).integers(len(data), size=4):
        path.write_bytes(data[:end])
        model = Simulator()
        for _ in range(2):
            same(analyze(model, checkpoint=path), whole)
        assert model.runs == 256 - data[: end + 1].count(b"]]}\n")
    middle = data.index(b'"runs":[77]')
    path.write_bytes(data[:middle] + bytes(9) + data[middle + 9 :])
    same(analyze(model := Simulator(), checkpoint=path), whole)
    assert model.runs == 1


def test_the_first_version_of_the_file_opens(tmp_path):
    resumed = analyze(model := Simulator(), checkpoint=shutil.copy(FIXTURE, tmp_path))
    chex.assert_trees_all_close(resumed, analyze(Simulator()), atol=1e-5)  # JAX's versions round the points apart
    assert model.runs == 256 - 10


@pytest.mark.parametrize(
    "change",
    [
        {"key": jax.random.key(1)},
        {"sampler": "random"},
        {"second_order": True},
        {"inputs": INPUTS | {"c": 3}},
        {"inputs": INPUTS | {"b": js.Uniform(0, 1.001)}},
    ],
)
def test_a_checkpoint_of_another_design_is_refused_and_left_alone(tmp_path, change):
    path = Path(shutil.copy(FIXTURE, tmp_path))
    with pytest.raises(ValueError, match="of another design"):
        analyze(Simulator(), checkpoint=path, **change)
    assert path.read_bytes() == FIXTURE.read_bytes()


def test_another_kind_of_file_is_left_alone(tmp_path):
    (path := tmp_path / "notes").write_text("precious")
    with pytest.raises(ValueError, match="not a checkpoint"):
        analyze(Simulator(), checkpoint=path)
    assert path.read_text() == "precious"


def test_failed_runs_are_listed_dropped_or_run_again(tmp_path):
    with pytest.raises(ValueError, match=r"runs to resubmit.* are 0, 5-7, 255\.") as caught:
        analyze(Simulator([0, 5, 6, 7, 255], lambda: None), checkpoint=tmp_path)
    assert caught.value.runs == [0, 5, 6, 7, 255]
    mended = Simulator()
    dropped = analyze(mended, checkpoint=tmp_path, nan_policy="omit")["y"]
    assert (mended.runs, dropped.total.dropped) == (0, 3) and "n = 61, after 3 rows were dropped" in str(dropped)
    same(analyze(mended, checkpoint=tmp_path), analyze(Simulator()))
    assert mended.runs == 5


def test_a_stream_numbers_its_failed_runs_from_the_start_of_the_design():
    with pytest.raises(ValueError, match=r"are 201\."):
        analyze(Simulator([201], lambda: np.nan), batch_size=32)


@pytest.mark.parametrize(("labels", "message"), [([1.5, 0.5], "different labels"), ([0.5], "one shape")])
def test_a_run_of_another_shape_stops_the_analysis_at_once(labels, message):
    model = Simulator([9], lambda: {"y": 0, "curve": pd.Series(0.0, labels)})
    with pytest.raises(ValueError, match=f"(?s){message}.*run 9"):
        analyze(model)
    assert model.runs == 10


def test_a_jax_model_is_kept_in_a_checkpoint_too(tmp_path):
    def model(p, key):
        return p["a"] + jax.random.normal(key)

    options = {"backend": "auto", "stochastic": True}
    plain, *kept = (analyze(model, checkpoint=path, **options) for path in (None, tmp_path, tmp_path))
    same(*kept)
    np.testing.assert_allclose(kept[0].first.value, plain.first.value, atol=1e-5)


def test_the_bar_counts_runs(capsys):
    analyze(Simulator(), progress=True)
    assert "256/256" in capsys.readouterr().err


@pytest.mark.parametrize("fixed", [lambda j: Path(str(j)), jax.random.key], ids=["path", "key"])
def test_a_fixed_object_is_part_of_the_design_and_the_sampler_is_taken_up(tmp_path, fixed):
    analyze(Simulator(), INPUTS | {"mesh": fixed(0)}, checkpoint=tmp_path)
    analyze(model := Simulator(), INPUTS | {"mesh": fixed(0)}, checkpoint=tmp_path, width=5)
    assert model.runs == 0
    with pytest.raises(ValueError, match="fixed inputs or choices differ"):
        analyze(model, INPUTS | {"mesh": fixed(1)}, checkpoint=tmp_path)


def test_a_first_run_of_the_wrong_shape_does_not_block_the_checkpoint(tmp_path):
    with pytest.raises(ValueError, match="one shape"):
        analyze(Simulator([0], lambda: {"y": 0, "curve": [0]}), checkpoint=tmp_path)
    same(analyze(Simulator(), checkpoint=tmp_path), analyze(Simulator()))


def test_one_output_of_a_run_may_fail():
    result = analyze(Simulator([0, 9], lambda: {"y": 0.5, "curve": None}), nan_policy="omit")
    assert (result["y"].first.dropped, result["curve"].first.dropped) == (0, 2)


def test_width_does_not_wait_for_a_missing_cell():
    assert analyze(lambda p: [p["a"] + p["b"], np.nan], n=256, width=5).first.n == 64
