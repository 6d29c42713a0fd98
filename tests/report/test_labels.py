"""Outputs with times, names and cells that are always missing."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxsensi as js
from jaxsensi.base.axes import Axis

INPUTS, KEY = {"a": js.Normal(0, 1), "b": js.Normal(0, 1)}, jax.random.key(0)
DESIGN = js.sample(INPUTS, n=256, key=KEY)
DAYS, WEIGHTS = pd.date_range("2026-01-01", periods=3, name="day"), np.array([[0.0, 1], [1, 2], [3, 0.5]])
Y = np.asarray(DESIGN.x["a"], float)[:, None, None] + np.asarray(DESIGN.x["b"])[:, None, None] * WEIGHTS
EXACT = 1 / (1 + WEIGHTS**2)


def one_run(p):
    return pd.DataFrame(p["a"] + float(p["b"]) * WEIGHTS, DAYS, pd.Index(["flow", "depth"], name="variable"))


FORMS = {
    "a frame for each run": lambda: js.analyze(one_run, INPUTS, n=256, key=KEY, vectorized=False, per_output=True),
    "in batches": lambda: js.analyze(
        one_run, INPUTS, n=256, key=KEY, vectorized=False, per_output=True, batch_size=128
    ),
    "xarray": xr.DataArray(Y, {"day": DAYS, "variable": ["flow", "depth"]}, ["run", "day", "variable"]),
    "two levels of columns": pd.DataFrame(
        Y.reshape(-1, 6), columns=pd.MultiIndex.from_product([DAYS, ["flow", "depth"]], names=["day", "variable"])
    ),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("form", FORMS)
def test_labels_reach_tables_datasets_and_plots(form, tmp_path):
    result = FORMS[form]() if callable(FORMS[form]) else js.analyze_design(DESIGN, FORMS[form], per_output=True)
    assert ["a", "2026-01-03", "flow"] in [line.split()[:3] for line in str(result).splitlines()]
    frame = result.total["a"].to_frame().set_index(["day", "variable"])
    assert frame.value[DAYS[2], "flow"] == pytest.approx(0.1, abs=0.03)
    result.to_xarray().to_netcdf(tmp_path / "indices.nc", engine="scipy")
    saved = xr.load_dataset(tmp_path / "indices.nc", engine="scipy")
    np.testing.assert_allclose(saved["value"].sel(order="total", input="a", day=DAYS), EXACT, atol=0.03)
    panels = result.total["a"].plot().figure.axes
    assert [each.get_title("left") for each in panels] == ["flow", "depth"] and panels[1].get_xlabel() == "day"
    np.testing.assert_allclose([each.lines[0].get_ydata() for each in panels], EXACT.T, atol=0.03)


def test_second_order_indices_have_their_own_dimension():
    estimate = js.Estimate(np.array([0.5, 0.25]), np.full(2, 0.02), n=1000, status=0).replace(names=("a", "b"))
    dataset = js.Indices(estimate, estimate, estimate[["b"]].replace(names=("a:b",))).to_xarray()
    assert dataset["second_value"].sel(pair="a:b") == 0.25 and dataset["value"].dims == ("order", "input")


def along(*names, size=3):
    value = np.random.default_rng(0).uniform(size=(2, *[size] * len(names)))
    axes = tuple(Axis.of(name, np.arange(size) / 2) for name in names)
    return js.Estimate(value, value / 10, 100, 0).replace(
        names=("a", "β"), output_shape=value.shape[1:], output_axes=axes
    )


@pytest.mark.parametrize(
    ("name", "stored"),
    [
        ("speed (m/s)", "speed (m per s)"),
        ("λ", "lambda"),
        ("時間", "u6642u9593"),
        ("% cover ", "output_% cover"),
        ("float", "output_float"),
        ("Young's", "Young_s"),
        ("T (°C)", "T (°C)"),
    ],
)
def test_any_name_of_an_axis_saves_as_netcdf(tmp_path, name, stored):
    estimate = along(name)
    estimate.to_xarray().to_netcdf(tmp_path / "indices.nc", engine="scipy")
    saved = xr.load_dataset(tmp_path / "indices.nc", engine="scipy")
    assert saved["value"].sel({"input": "β", stored: 0.5}) == estimate.value[1, 1]
    assert saved[stored].attrs.get("long_name", stored) == name


def test_axes_stay_apart_when_they_are_respelt():
    assert along("λ", "lambda").to_xarray()["value"].dims == ("input", "lambda", "output_lambda")


@pytest.mark.parametrize("others", [(), ("size $_$",)], ids=["curves", "maps"])
def test_dollars_in_the_name_of_an_axis_are_no_formula(others):
    ax = along(*others, "price ($), cost ($)", size=5).plot()
    ax.figure.canvas.draw()
    assert ax.get_xlabel() == "price ($), cost ($)"


def with_gap(y):
    return np.where(np.arange(6).reshape(3, 2) == 3, np.nan, y)


@pytest.mark.parametrize("how", ["direct", "traced", "streamed"])
def test_a_cell_that_is_always_missing_is_no_failed_run(how):
    def model(x):
        return x["a"][:, None, None] + x["b"][:, None, None] * with_gap(WEIGHTS)

    def analyse():
        return js.analyze(model, INPUTS, n=256, key=KEY, per_output=True, batch_size=128 if how == "streamed" else None)

    result = (jax.jit(analyse) if how == "traced" else analyse)()
    total = result.total["a"]
    np.testing.assert_allclose(total.value, with_gap(EXACT), atol=0.03)
    assert np.array_equal(np.isnan(result.mean.stderr), np.isnan(with_gap(EXACT)))
    assert np.array_equal(total.status, np.where(np.isnan(with_gap(EXACT)), js.Status.MISSING, 0))


def test_one_index_of_a_map_leaves_its_gaps_out_and_says_so():
    result, others = js.analyze_design(DESIGN, with_gap(Y)), np.delete(WEIGHTS, 3)
    assert result.total["a"].value == pytest.approx(5 / (5 + others @ others), abs=0.03)
    assert "1 of the output's 6 cells are missing in every run" in str(result)
    broken = with_gap(Y)
    broken[7, 0, 0] = np.nan
    with pytest.raises(ValueError, match=r"are 7\."):
        js.analyze_design(DESIGN, broken)


@pytest.mark.quick
def test_a_map_is_drawn_for_each_input():
    value = np.random.default_rng(0).uniform(size=(2, 20, 30)) * np.array([0.1, 1])[:, None, None]
    estimate = js.Estimate(value, value / 10, 100, 0).replace(names=("a", "b"), output_shape=(20, 30))
    first = estimate.plot()
    assert first.get_title("left") == "b" and np.array_equal(first.collections[0].get_array(), value[1])
