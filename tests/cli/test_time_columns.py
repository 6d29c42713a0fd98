"""Columns of times and decimals are numeric, whatever the file."""

import json
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import jaxsensi as js
from jaxsensi.cli import main

K = np.random.default_rng(0).permutation(200)
Y = K / 60 + np.random.default_rng(1).normal(size=200)
DAYS = pd.Timestamp("2011-05-06") + pd.to_timedelta(K, "D")
ZONED, SPANS = DAYS.tz_localize("UTC").tz_convert("Europe/Oslo"), pd.to_timedelta(K * 1000, "s")
COLUMNS = {
    "date": DAYS.date,
    "zoned": ZONED,
    "named zone": [f"{time.isoformat()}[Europe/Oslo]" for time in ZONED],
    "utc": DAYS.strftime("%Y-%m-%d %H:%M:%S UTC"),
    "month": pd.period_range("1990-01", periods=200, freq="M")[K],
    "quarter": pd.period_range("1960Q1", periods=200, freq="Q")[K],
    "week": pd.period_range("1990-01-01", periods=200, freq="W")[K],
    "span": SPANS,
    "python span": [str(span) for span in SPANS.to_pytimedelta()],
    "iso span": [span.isoformat() for span in SPANS],
    "clock": (DAYS[0] + SPANS / 10).time,
    "decimal": [Decimal(int(k)) / 1000 for k in K],
}


@pytest.mark.parametrize("kind", ["csv", "parquet"])
def test_they_give_the_index_of_plain_numbers(tmp_path, capsys, kind):
    path = tmp_path / f"runs.{kind}"
    getattr(pd.DataFrame(COLUMNS | {"y": Y}), f"to_{kind}")(path, index=False)
    main([str(path), "--output", "y", "--format", "json"])
    rows = json.loads(capsys.readouterr().out)["indices"]
    assert {row["input"] for row in rows} == set(COLUMNS)
    values = [row["value"] for row in rows]
    np.testing.assert_allclose(values, [js.given_data(K, Y).value] * len(COLUMNS), atol=1e-4)
