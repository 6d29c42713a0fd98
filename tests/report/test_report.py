"""Tables, frames and plots, from estimates whose numbers are written out here."""

import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.influence import Term


def estimate(value, stderr=0.02, status=0, names=("a", "b", "c"), n=1000, **static):
    value = np.array(value, np.float32)
    stderr, status = np.full(value.shape, stderr, np.float32), np.full(value.shape, status)
    return js.Estimate(value, stderr, n, status).replace(names=names, **static)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.quick
def test_a_column_has_the_decimals_that_its_errors_call_for():
    assert repr(estimate([0.5, 0.01234, -0.01], [0.02, 0.0005, 0.02], names=("load", "温度", "c"))).splitlines() == [
        "input  estimate     95% interval",
        "load      0.500  [ 0.461, 0.539]",
        "温度      0.012  [ 0.011, 0.013]",
        "c        -0.010  [-0.049, 0.029]",
        "",
        "n = 1,000",
        "Where an interval holds 0, no effect was shown. It may still be as large as the upper end.",
        "Estimates are not clipped, so sampling error can make a small index negative.",
    ]


def test_notes_appear_only_where_they_apply():
    low, high = estimate([0.2, 0.3, 0.4]), estimate([0.2, 0.3, 0.5])
    assert repr(js.Indices(low, high)).endswith("\n\nn = 1,000")
    assert "above its total" in repr(js.Indices(high, low))


@pytest.mark.parametrize("n", [np.int64(3 * 10**9), 3e9])
def test_large_counts(n):
    assert "n = 3,000,000,000" in repr(estimate(0.5, names=None, n=n))


@pytest.mark.quick
def test_bounds_are_marked_in_every_form():
    result = estimate([0.5, 0.3, np.nan], status=[js.Status.LOWER_BOUND, js.Status.UPPER_BOUND, js.Status.CONSTANT])
    assert ">= 0.500" in repr(result) and "<= 0.300" in repr(result)
    assert js.Status.LOWER_BOUND.message in repr(result) and js.Status.CONSTANT.message in repr(result)
    assert "&gt;= 0.500" in result._repr_html_()
    assert list(result.to_frame().status) == result.to_dict()["status"] == ["lower_bound", "upper_bound", "constant"]
    markers = {line.get_marker(): line.get_xdata()[0] for line in result.plot().lines}
    assert (markers[">"], markers["<"]) == pytest.approx((0.5, 0.3))


def test_names_cannot_inject_markup():
    result = estimate([0.1, 0.2, 0.3], names=("<script>", "a\nb\x1b", r"$\oops$"))
    assert "<script>" not in result._repr_html_() and "&lt;script&gt;" in result._repr_html_()
    assert "a b " in repr(result)
    result.plot().figure.canvas.draw()


def test_long_tables_keep_the_largest():
    values = np.where(np.arange(100) == 57, 0.9, 0.001)
    result = estimate(values, names=tuple(f"x{j}" for j in range(100)))
    assert "x57 " in repr(result) and "x99" not in repr(result) and "30 of 100 rows" in repr(result)
    assert "x99" in result.to_text()
    ticks = [tick.get_text() for tick in result.plot().get_yticklabels()]
    assert (ticks[0], len(ticks)) == ("x57", 50)


def test_long_curves_keep_both_ends_of_each_input():
    rows = [line.split()[:2] for line in repr(estimate(np.full((3, 200), 0.5), output_shape=(200,))).splitlines()]
    assert all([name, end] in rows for name in "abc" for end in ("0", "199"))


def test_frame_and_dict_hold_the_estimate():
    result = estimate(np.arange(6).reshape(3, 2) / 8, output_shape=(2,), output_names=("u", "v"))
    row = result.to_frame(0.9).loc["b", "v"]
    assert [row.value, row.low, row.high, row.n] == pytest.approx([0.375, 0.3421, 0.4079, 1000], abs=1e-4)
    plain = json.loads(json.dumps(result.to_dict()))
    assert (plain["value"][1], plain["output_names"], plain["pvalue"][0][0]) == ([0.25, 0.375], ["u", "v"], 0.5)


def test_indices_with_pairs():
    pairs = estimate([0.125, 0, 0], names=("a:b", "a:c", "b:c"))
    result = js.Indices(estimate([0.25, 0.5, 0]), estimate([0.375, 0.625, 0]), pairs)
    assert result.to_frame().value["second", "a:b"] == result.to_dict()["second"]["value"][0] == 0.125
    assert "a:b" in repr(result) and result._repr_html_().count("<table>") == 2
    ax = plt.subplots()[1]
    assert result.plot(ax) is ax
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["b", "a", "c"]
    np.testing.assert_allclose(ax.collections[1].get_segments()[0][:, 0], [0.5858, 0.6642], atol=1e-4)


def test_indices_of_terms_print():
    term = Term(jnp.array([0.5]), jnp.array([[0.1, -0.1, 0.1, -0.1]])).replace(names=("a",))
    assert repr(js.Indices(term, term)) == repr(js.Indices(term.estimate(), term.estimate()))
    assert "0.500" in repr(js.Indices(term, term))


def test_band_runs_along_numeric_output_names():
    result = estimate([0.25, 0.75, 0.5], names=None, output_shape=(3,), output_names=("0", "10", "2.5"))
    np.testing.assert_array_equal(result.plot().lines[0].get_xydata(), [[0, 0.25], [2.5, 0.5], [10, 0.75]])


def test_axes_from_vmap():
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), estimate([0.25] * 3), estimate([0.5] * 3, n=900))
    assert list(stacked.to_frame().loc[1, "b"][["value", "n"]]) == [0.5, 900]
    assert "n = 900 to 1,000" in repr(stacked)
    with pytest.raises(ValueError, match="vmap"):
        stacked.plot()


@pytest.mark.parametrize("leaf", [None, 0, object(), "text", np.zeros(0), jax.ShapeDtypeStruct((3,), np.float32)])
def test_placeholders_print(leaf):
    result = jax.tree.map(lambda _: leaf, js.Indices(estimate([0.1] * 3), estimate([0.1] * 3)))
    assert repr(result).startswith("Indices(first=Estimate(") and result._repr_html_() is None


def test_printing_while_tracing():
    finished = estimate([0.1] * 3)

    def show(traced):
        assert repr(traced).startswith("Estimate(") and repr(finished).startswith("input")
        with pytest.raises(TypeError, match="traced"):
            traced.to_frame()

    jax.jit(show)(finished)


def test_extras_are_optional():
    script = """
import sys
sys.modules.update(pandas=None, matplotlib=None)
import jaxsensi as js, jaxsensi.cli
result = js.Estimate(0.5, 0.1, 10, 0)
for method in (result.to_frame, result.plot):
    try:
        method()
    except ImportError as error:
        print(error)
jaxsensi.cli.main(["runs.csv", "--output", "y"])
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert 'pip install ".[tables]"' in run.stdout and 'pip install ".[plot]"' in run.stdout
    assert 'pip install ".[tables]"' in run.stderr
