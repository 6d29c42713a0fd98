"""One data set, in every form that is accepted, gives one result."""

import datetime
from decimal import Decimal

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxsensi as js

N = 80
DESIGN = js.sample([js.Uniform(0, 1)] * 3, n=16, key=jax.random.key(0))
VECTORS = [list, tuple, np.ma.masked_array, jnp.asarray, pd.Series, pl.Series, pa.array, xr.DataArray]
VECTORS += [lambda v: pa.chunked_array([v[:7], v[7:]]), lambda v: pd.Series(v, dtype="Float64")]


def columns(m):
    return {"x1": m[:, 0], "x2": m[:, 1]}


def records(m):
    return np.rec.fromarrays(m.T, names="x1,x2")


MATRICES = [np.ndarray.tolist, list, np.ma.masked_array, jnp.asarray, xr.DataArray, records]
MATRICES += [lambda m, kind=kind: kind(columns(m)) for kind in (pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch)]
TABLES = [*MATRICES, columns, lambda m: xr.Dataset({name: ("run", v) for name, v in columns(m).items()})]


def streamed(*batch):
    accumulator = js.Accumulator()
    return accumulator.result(accumulator.update(accumulator.init(*batch), *batch))


def calls(x, y, runs):
    """Each function of the forms of a vector, a matrix and a table."""
    pair, cvm = np.c_[y, x[:, 0]], js.CramerVonMises
    return {
        "given_data": lambda v, m, t: js.given_data(t(x), v(y)),
        "one column": lambda v, m, t: js.given_data(v(x[:, 0]), m(pair), per_output=True),
        "total": lambda v, m, t: js.given_data_total({"a": v(x[:, 0]), "b": v(x[:, 1])}, v(y)),
        "profile": lambda v, m, t: js.profile(t(x), v(y), v(np.linspace(0.75, 1.25, 9))),
        "influence": lambda v, m, t: js.influence.given_data(t(x), v(y)).index,
        "pick_freeze": lambda v, m, t: js.pick_freeze(v(y), [v(x[:, 0]), v(x[:, 1])]),
        "accumulator": lambda v, m, t: streamed(m(pair), m(x)),
        "design": lambda v, m, t: js.analyze_design(DESIGN, v(runs)).total,
        "analyze": lambda v, m, t: (
            js.analyze(
                lambda x: v(x.sum(1)), [js.Uniform(0, 1)] * 3, n=16, key=jax.random.key(0), backend="numpy"
            ).total
        ),
        "salib": lambda v, m, t: js.from_salib({"num_vars": 3}, v(runs), calc_second_order=False).total,
        "scipy": lambda v, m, t: js.from_scipy(v(runs[::5]), v(runs[4::5]), [v(runs[j::5]) for j in (1, 2, 3)]).total,
        "atoms": lambda v, m, t: js.pick_freeze(y, x[:, 0], cvm(js.Atoms(v(x[:, 1]), v(y)))),
        "sampled": lambda v, m, t: js.pick_freeze(pair, x, cvm(js.Sampled(m(x)))),
        "ecdf": lambda v, m, t: js.ecdf(m(x), m(pair)),
    }


@pytest.mark.parametrize("name", calls(np.ones((N, 2)), np.ones(N), None))
@settings(max_examples=2, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 1000), shift=st.integers(0, 9))
def test_every_form_gives_one_result(name, seed, shift):
    rng = np.random.default_rng(seed)
    x = rng.integers(1, 4096, (N, 2)) / 4096  # float32 holds these exactly
    call = calls(x, x.sum(1), np.asarray(DESIGN.x @ rng.uniform(1, 2, 3), float))[name]
    expected = call(*[np.asarray] * 3)
    for j, table in enumerate(TABLES):
        result = call(VECTORS[(j + shift) % len(VECTORS)], MATRICES[j % len(MATRICES)], table)
        assert getattr(result, "names", None) == getattr(expected, "names", None)
        np.testing.assert_allclose(getattr(result, "value", result), getattr(expected, "value", expected), atol=1e-4)


K = np.random.default_rng(1).permutation(200)
Y = K / 60 + np.random.default_rng(2).normal(size=200)
DAYS = pd.Timestamp("2001-02-03") + pd.to_timedelta(K, "D")
QUANTITIES = {
    "dates": DAYS.date,
    "zoned": pd.Series(DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
    "zoned objects": list(DAYS.tz_localize("UTC").tz_convert("America/Denver").to_pydatetime()),
    "periods": pd.Series(DAYS.to_period("D")),
    "period objects": list(DAYS.to_period("D")),
    "durations": [datetime.timedelta(seconds=int(k)) for k in K],
    "times": [datetime.time(k // 60, k % 60) for k in K],
    "decimals": [Decimal(10**20) + Decimal(int(k)) / 100 for k in K],
    "arrow decimals": pa.array([Decimal(int(k)) / 100 for k in K]),
    "arrow dates": pd.Series(DAYS.date, dtype=pd.ArrowDtype(pa.date32())),
    "polars dates": pl.Series(list(DAYS.date)),
    "masked dates": np.ma.masked_array(DAYS.to_numpy(), False),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_times_and_decimals_are_numeric(name):
    for x in QUANTITIES[name], {"when": QUANTITIES[name]}:
        np.testing.assert_allclose(js.given_data(x, Y).value, js.given_data(K, Y).value, atol=1e-5)


def test_an_arrow_dictionary_holds_labels():
    codes = pa.array(K // 5 * 7 % 40).dictionary_encode()
    expected = js.given_data(K // 5, Y, categorical=[0]).value
    for x in codes, pa.table({"c": codes}), pa.table({"c": codes}).to_pandas(types_mapper=pd.ArrowDtype):
        np.testing.assert_allclose(js.given_data(x, Y).value, expected, atol=1e-5)


@pytest.mark.parametrize("column", [np.where(K > 99, "hi", "lo"), K > 99, DAYS.to_numpy()])
def test_a_masked_entry_of_any_type_is_missing(column):
    kept = np.arange(200) != 5
    estimate = js.given_data(np.ma.masked_array(column, ~kept), Y, nan_policy="omit")
    assert estimate.n == 199
    np.testing.assert_allclose(estimate.value, js.given_data(column[kept], Y[kept]).value, atol=0.005)


def test_an_arrow_table_names_the_outputs():
    assert js.given_data(K, pa.table({"p": Y, "q": -Y}), per_output=True).output_names == ("p", "q")


MASKED = np.ma.masked_array(Y, K == 0)
MASKS = {
    "frozen": lambda: js.pick_freeze(Y, [Y, MASKED]),
    "scipy": lambda: js.from_scipy(Y, Y[::-1], [[Y], [MASKED]]),
    "rows": lambda: js.given_data(list(np.ma.stack([Y, MASKED], axis=1)), Y),
    "sampled": lambda: js.Sampled(MASKED),
    "pairs of nodes": lambda: js.Atoms((Y, MASKED)),
    "weights": lambda: js.Atoms(Y, np.abs(MASKED)),
    "quantile": lambda: js.sample([lambda u: np.ma.masked_less(u, 0.1)], n=16, key=jax.random.key(0)),
}


@pytest.mark.parametrize("name", MASKS)
def test_masks_are_kept(name):
    with pytest.raises(ValueError, match=r"NaN|finite"):
        MASKS[name]()


def swapped_batch(kind):
    accumulator, first, other = js.Accumulator(), kind({"p": Y, "q": K}), kind({"q": K, "p": Y})
    accumulator.update(accumulator.init(first, first), other, other)


SERIES, ARRAY = pd.Series(Y), xr.DataArray(Y, {"run": np.arange(200)})
SQUARE = xr.DataArray(Y[:64].reshape(8, 8), dims=("run", "time"))
LABELS = {
    "list": lambda: js.pick_freeze(SERIES, [SERIES, SERIES.iloc[K]]),
    "list alone": lambda: js.pick_freeze(Y, [SERIES, SERIES.iloc[K]]),
    "scipy": lambda: js.from_scipy(SERIES, SERIES.iloc[K], [Y]),
    "scipy's frame": lambda: js.from_scipy(SERIES, SERIES, pd.DataFrame([SERIES]).iloc[:, K]),
    "pandas batch": lambda: swapped_batch(pd.DataFrame),
    "polars batch": lambda: swapped_batch(pl.DataFrame),
    "arrow": lambda: js.pick_freeze(pa.table({"p": Y, "q": K}), pa.table({"q": K, "p": Y})),
    "xarray": lambda: js.given_data(ARRAY, ARRAY[K]),
    "xarray and pandas": lambda: js.profile({"a": SERIES}, ARRAY[K], [1.0]),
    "xarray's axes": lambda: js.pick_freeze(SQUARE, SQUARE.T),
    "ecdf": lambda: js.ecdf(pd.DataFrame({"p": Y, "q": K}), pd.Series({"q": 1.0, "p": 2.0})),
    "weights": lambda: js.Atoms(SERIES, SERIES.abs().iloc[K]),
}


@pytest.mark.parametrize("name", LABELS)
def test_labels_in_another_order_are_refused(name):
    with pytest.raises(ValueError, match="in different orders"):
        LABELS[name]()


def test_one_output_of_scipys_may_have_its_axis_or_not():
    runs = np.asarray(DESIGN.x.sum(1)).reshape(16, 5).T
    a, b, c = runs[0], runs[4], runs[1:4]
    for parts in (a, b, c[:, None]), (a[None], b[None], c), (a[None], b[None], c[:, None]):
        np.testing.assert_array_equal(
            js.from_scipy(*parts, per_output=True).total.value, js.from_scipy(a, b, c).total.value
        )
