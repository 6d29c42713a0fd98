"""The command on observed data: classes, weights, gaps and importance."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxsensi as js
from jaxsensi.cli import main

X = np.random.default_rng(0).normal(size=(200, 2)).round(4)
TABLE = pd.DataFrame(
    {"a": X[:, 0], "b": X[:, 1], "w": np.exp(X[:, 1] / 2).round(4), "kind": np.where(X[:, 0] > 0, "p", "q")}
)
TABLE["y"] = X.sum(1).round(4)


@pytest.fixture
def run(tmp_path, capsys):
    def run(table, *arguments):
        table.to_csv(tmp_path / "table.csv", index=False)
        failed = main([str(tmp_path / "table.csv"), "--format", "json", *arguments])
        out, err = capsys.readouterr()
        return err if failed else json.loads(out)

    return run


def column(report, name="value"):
    return [row[name] for row in report["indices"]]


def test_labels_weights_and_gaps_give_what_python_gives(run):
    table = TABLE.drop(columns="y").assign(a=TABLE.a.mask(TABLE.index < 9), kind=TABLE.kind.mask(TABLE.index > 197))
    report = run(table, "--output", "kind", "--weights", "w", "--pairwise")
    expected = js.given_data(table[["a", "b"]], table.kind, weights=table.w, nan_policy="pairwise")
    assert (report["index"], column(report, "input"), column(report, "n")) == ("classes", ["a", "b"], [189, 198])
    np.testing.assert_allclose(column(report), expected.value, atol=1e-6)


def test_importance_takes_the_others_as_known(run):
    report = run(
        TABLE.assign(kind=np.where(X[:, 1] > 0, "p", "q")), "--output", "kind", "--inputs", "b", "--importance"
    )
    assert column(report, "order") == ["importance"]
    assert column(report)[0] > 0.9


@pytest.mark.quick
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--output y --weights a", "is no weight"),
        ("--output y --weights kind", "is no weight"),
        ("--output y --pairwise --total", "need all columns"),
        ("--output kind --index cvm", "--index classes"),
        ("--output kind y", "Some outputs hold labels"),
    ],
)
def test_what_does_not_fit_is_refused(run, arguments, message):
    assert message in run(TABLE, *arguments.split())
