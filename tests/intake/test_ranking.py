import numpy as np
import pytest

from jaxsensi.intake import ranking

pytestmark = pytest.mark.quick


def test_it_is_numpys_stable_order(monkeypatch):
    monkeypatch.setattr(ranking, "_CHUNK", 1000)
    rng = np.random.default_rng(0)
    floats = np.c_[
        rng.normal(size=500), 1 + 2.0**-52 * rng.integers(300, size=500), rng.choice([0.0, -0.0, np.inf], 500)
    ]
    integers = -(2**62) + rng.integers(400, size=(500, 2))
    order, fresh = ranking.sort_columns([floats, integers])
    for column, own, flags in zip([*floats.T, *integers.T], order, fresh, strict=True):
        assert np.array_equal(own, np.argsort(column, kind="stable"))
        assert np.array_equal(flags[1:], column[own][1:] != column[own][:-1])
