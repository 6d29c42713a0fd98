"""The ways in which a direct call runs a table: filled up, sorted on the host, or in steps. None changes the result."""

import jax
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.intake.ranking import shuffled_orders
from jaxsensi.kernels import sorting
from jaxsensi.kernels.sizes import shared_size

RNG = np.random.default_rng(0)
X = np.c_[RNG.normal(size=(160, 2)).round(1), RNG.integers(0, 3, 160)].astype("f")
Y = np.float32(X[:, 0] * X[:, 1] + X[:, 2] + RNG.normal(size=160) / 4)
CALLS = {
    "blocks and cells": lambda x, y, **more: js.given_data(x, y, js.CramerVonMises(), categorical=[2]),
    "totals": lambda x, y, **more: js.given_data_total(x, y, **more),
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxsensi.SensitivityWarning")


def assert_same(a, b):
    np.testing.assert_allclose([a.value, a.stderr], [b.value, b.stderr], atol=1e-4)
    assert (a.n, a.status.tolist()) == (b.n, b.status.tolist())


@pytest.mark.parametrize("name", CALLS)
def test_nearby_sizes_share_a_program_and_keep_their_results(name, monkeypatch, caplog):
    call = CALLS[name]
    call(X, Y)
    with jax.log_compiles():
        filled = call(X[:133], Y[:133])
    assert "Compiling" not in caplog.text
    monkeypatch.setattr("jaxsensi.api.table._may_be_filled", lambda *_: False)
    assert_same(filled, call(X[:133], Y[:133]))


@pytest.mark.parametrize("row", [3, 132])
def test_filler_hides_no_failed_run(row):
    with pytest.raises(ValueError, match=f"row {row}"):
        CALLS["blocks and cells"](X[:133], np.where(np.arange(133) == row, np.float32(np.nan), Y[:133]))


def test_sizes_are_few_and_waste_little():
    n = np.arange(32, 2**16 + 1)
    sizes = np.array([shared_size(int(each)) for each in n])
    assert len(set(sizes)) == 45 and np.all((n <= sizes) & (sizes < 1.25 * n))


def test_progress_counts_the_fits_and_keeps_the_result(capsys):
    assert_same(CALLS["totals"](X, Y, progress=True), CALLS["totals"](X, Y))
    assert "4/4" in capsys.readouterr().err
    pair = [js.given_data_shapley(X[:, 2:].repeat(2, 1), Y, categorical=[0, 1], progress=on) for on in (True, False)]
    assert_same(*pair)
    assert "3/3" in capsys.readouterr().err


def test_the_host_breaks_ties_as_a_device_does():
    on_device = jax.jit(lambda x: sorting.sort(sorting.order_words(x.T), shuffle_ties=True).order)(X)
    np.testing.assert_array_equal(shuffled_orders([X[:, :2], X[:, 2:].astype(np.int8)]), on_device)
