"""Posterior draws shaped (chain, draw), against the same draws as rows."""

import numpy as np
import pytest
import xarray as xr

import jaxsensi as js
from jaxsensi.intake.chains import stack_chains

A, B = np.random.default_rng(0).normal(size=(4, 250)), np.random.default_rng(1).normal(size=(4, 250, 2))
POSTERIOR = xr.Dataset(
    {"a": (("chain", "draw"), A), "b": (("chain", "draw", "site"), B)},
    {"chain": range(4), "draw": range(250), "site": ["north", "south"]},
)
Y = POSTERIOR.a + POSTERIOR.b.sum("site")


def test_named_chains_are_stacked():
    expected = js.given_data({"a": A.ravel(), "c": B[..., 0].ravel()}, (A + B.sum(2)).ravel())
    for y in Y, Y.transpose("draw", "chain"), Y.to_numpy(), Y.to_numpy().ravel():
        result = js.given_data(POSTERIOR[["a"]].assign(c=POSTERIOR.b.sel(site="north", drop=True)), y)
        assert result.names == ("a", "c") and np.array_equal(result.value, expected.value)


@pytest.mark.quick
def test_the_labels_of_other_axes_stay():
    y = stack_chains(POSTERIOR, POSTERIOR.b.transpose("site", ...), None)[1]
    assert list(y.site) == ["north", "south"] and np.array_equal(y, B.reshape(-1, 2))


def test_draws_that_do_not_pair_are_refused():
    with pytest.raises(ValueError, match="different orders"):
        js.given_data(POSTERIOR, Y.isel(chain=[1, 0, 2, 3]))
    with pytest.raises(ValueError, match="same chains and draws"):
        js.given_data(POSTERIOR, Y.isel(draw=slice(100)))


def test_chains_without_names_are_told():
    with (
        pytest.warns(js.SensitivityWarning, match=r"\(chain, draw\).*reshape"),
        pytest.raises(ValueError, match="4 rows"),
    ):
        js.given_data({"a": A, "b": B}, A)
