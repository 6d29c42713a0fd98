import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.base.axes import Axis
from jaxsensi.inference.decisions import Kind
from jaxsensi.report import plots

RISE = np.linspace(0.1, 0.8, 5)
VALUES = np.array([RISE, 0.9 - RISE, 0 * RISE + 0.01, 0 * RISE + 0.02])


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def series(value, stderr=0.005, status=0):
    axes = (Axis.of("time", np.arange(5.0)), Axis.of("variable", np.array(["u", "v"], object)))[: value.ndim - 1]
    estimate = js.Estimate(value, stderr + 0 * value, 1000, status + np.zeros(value.shape, int))
    return estimate.replace(names=tuple("abcd"), output_shape=value.shape[1:], output_axes=axes)


def legend(ax):
    return [text.get_text() for each in ax.figure.axes if each.get_legend() for text in each.get_legend().get_texts()]


def test_each_kind_of_index_has_a_panel_for_each_variable():
    both = np.stack([VALUES, VALUES / 2], -1)
    panels = js.Indices(series(0.9 * both), series(both)).plot().figure.axes
    assert [each.get_title("left") for each in panels] == ["u: first-order", "u: total", "v: first-order", "v: total"]
    np.testing.assert_allclose([each.lines[0].get_ydata() for each in panels], np.outer([0.9, 1, 0.45, 0.5], RISE))


def test_inputs_that_never_matter_have_no_colour_and_no_band():
    ax = js.Indices(series(VALUES), series(VALUES)).plot()
    assert legend(ax) == ["a", "b", "always under 0.05:\n  d\n  c"] and len(ax.collections) == 2


@pytest.mark.parametrize("doubt", [{"stderr": 0.1}, {"status": js.Status.LOWER_BOUND}])
def test_an_input_that_may_matter_keeps_its_colour(doubt):
    ax = js.Indices(series(VALUES), series(VALUES, **doubt)).plot()
    assert legend(ax)[:4] == ["a", "b", "d", "c"] and len(ax.collections) == 4


@pytest.mark.parametrize("along_time", [False, True])
def test_a_status_with_no_marker_of_its_own_is_still_marked(monkeypatch, along_time):
    monkeypatch.delitem(plots._BOUNDS, "few_rows")
    ax = series(VALUES if along_time else VALUES[:, 0], status=js.Status.FEW_ROWS).plot()
    assert legend(ax)[-1] == "few rows" and [line.get_marker() for line in ax.lines].count("p") == 4


@pytest.mark.parametrize("along_time", [False, True])
def test_a_mean_is_not_drawn_as_an_index(along_time):
    ax = series(100 + (VALUES if along_time else VALUES[:, 0])).replace(kind=np.array(Kind.QUANTITY)).plot()
    side = ax.yaxis if along_time else ax.xaxis
    assert side.get_label_text().startswith("estimate") and side.get_view_interval()[0] > 99
