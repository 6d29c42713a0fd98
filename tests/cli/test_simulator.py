"""From a file of inputs to a table of runs, and from the table that comes back to the indices."""

import csv
import errno
import io
import json
import os

import numpy as np
import pandas as pd
import pytest
from SALib.util import read_param_file, scale_samples

from jaxsensi.cli import inputs_file, main

TOML = """[inputs]
load = { distribution = "normal", mean = 0, std = 1 }
grade = { distribution = "choice", values = ["low", "high"] }
gravity = 9.81
"""
SALIB = "a 1 3 g unif\nb 0.5 2 g norm\nc 0 0.5 NA lognorm\nd 1 100 NA logunif\ne 4 0.25 NA triang\n"


@pytest.fixture
def runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inputs.toml").write_text(TOML)
    assert main(["sample", "inputs.toml", "--n", "128"]) == 0 and "512 runs" in capsys.readouterr().out
    table = pd.read_csv("design.csv")
    return table.assign(y=table.load + 4 * (table.grade == "high"), z=table.load).sample(frac=1, random_state=0)


@pytest.fixture
def analyse(capsys):
    def analyse(table, *more):
        table.to_csv("results.csv", index=False, float_format="%.5g")
        return main(["results.csv", "--design", "design.npz", "--format", "json", *more]), *capsys.readouterr()

    return analyse


def totals(text):
    return [row["value"] for row in json.loads(text)["indices"] if row["order"] == "total"]


def test_the_table_may_come_back_in_any_order(runs, analyse):
    assert list(runs)[:4] == ["run", "load", "grade", "gravity"] and set(runs.gravity) == {9.81}
    np.testing.assert_allclose(totals(analyse(runs, "--output", "y", "z")[1]), [0.2, 1, 0.8, 0], atol=0.08)


def test_a_surrogate_needs_only_run_numbers_and_outputs(runs, analyse):
    found = analyse(runs[["run", "y"]], "--output", "y", "--surrogate", "inputs.toml")
    np.testing.assert_allclose(totals(found[1]), [0.2, 0.8], atol=0.02)


def test_missing_runs_are_named_and_can_be_added(runs, analyse):
    partial = runs[~runs.run.isin([3, 4, 5, 511])].assign(y=runs.y.mask(runs.run == 40))
    code, _, error = analyse(partial, "--output", "y")
    assert code == 2 and "5 of 512 runs: 3-5, 40, 511." in error
    again = pd.concat([partial, runs[runs.run.isin([3, 4, 5, 6, 40, 511])]])
    assert analyse(again, "--output", "y") == analyse(runs, "--output", "y")
    assert json.loads(analyse(partial, "--output", "y", "--drop-missing")[1])["indices"][0]["n"] == 124


WRONG = {
    "is no run of this design": lambda runs: runs.assign(run=runs.run + 1),
    "but the design has": lambda runs: runs.assign(run=np.arange(512)),
    "has different outputs on lines 2 and 514": lambda runs: pd.concat([runs, runs.head(1).assign(y=99)]),
    "no column 'run'": lambda runs: runs.drop(columns="run"),
}


@pytest.mark.parametrize("message", WRONG)
def test_a_table_that_does_not_fit_is_refused(runs, analyse, message):
    code, _, error = analyse(WRONG[message](runs), "--output", "y")
    assert code == 2 and message in error


def test_no_file_is_overwritten(runs, capsys):
    assert main(["sample", "inputs.toml", "--n", "16"]) == 2 and "exists" in capsys.readouterr().err


@pytest.mark.parametrize("failing", [1, 2], ids=["the design", "the table"])
def test_a_full_disk_leaves_nothing_behind(runs, tmp_path, monkeypatch, capsys, failing):
    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == failing:
            raise OSError(errno.ENOSPC, "No space left")

    calls, before, arguments = [], set(tmp_path.iterdir()), ["sample", "inputs.toml", "--n", "128", "--to", "new.csv"]
    monkeypatch.setattr(os, "fsync", fsync)
    assert main(arguments) == 2 and "No space left" in capsys.readouterr().err
    assert set(tmp_path.iterdir()) == before
    assert main(arguments) == 0 and (tmp_path / "new.csv").read_bytes() == (tmp_path / "design.csv").read_bytes()


def test_a_formula_stays_text_and_is_read_back(tmp_path, monkeypatch, capsys, analyse):
    monkeypatch.chdir(tmp_path)
    choices = '"=1+1", "-2+3", "-O2", "-1"'
    (tmp_path / "inputs.toml").write_text(TOML.replace('"low", "high"', choices).replace("grade", '"@grade"'))
    assert main(["sample", "inputs.toml", "--n", "128"]) == 0 and "'=1+1 for =1+1" in capsys.readouterr().err
    table = pd.read_csv("design.csv").assign(y=lambda table: table.load)
    assert set(table["'@grade"]) == {"'=1+1", "'-2+3", "-O2", "-1"}
    np.testing.assert_allclose(totals(analyse(table, "--output", "y")[1]), [1, 0], atol=0.08)
    swapped = table.replace({"'=1+1": "'-2+3", "'-2+3": "'=1+1"})
    assert "but the design has" in analyse(swapped, "--output", "y")[2]


def test_failure_codes_among_the_runs_that_come_back(runs, analyse):
    coded = runs.assign(y=runs.y.mask(runs.run.isin([7, 90]), -9999))
    assert "--missing -9999" in analyse(coded, "--output", "y")[2]
    assert "2 of 512 runs: 7, 90." in analyse(coded, "--output", "y", "--missing", "-9999")[2]


@pytest.fixture
def read(tmp_path, recwarn):
    def read(text, encoding="utf-8"):
        (tmp_path / "inputs").write_text(text, encoding)
        return inputs_file.read(str(tmp_path / "inputs"), None)

    return read


def test_salibs_file_means_what_it_means_to_salib(read, tmp_path):
    described, u = read(SALIB), np.linspace(0.1, 0.9, 5)
    theirs = scale_samples(np.tile(u, (5, 1)).T.copy(), read_param_file(str(tmp_path / "inputs")))
    np.testing.assert_allclose(np.array([law.quantile(u) for law in described.inputs.values()]).T, theirs, atol=1e-4)
    assert described.groups == {"g": ["a", "b"], "c": ["c"], "d": ["d"], "e": ["e"]}


NAMES = ["k", "valve #", "depth 0 10 cm", "k(T=20)", "T=", "[Ca]", "C#", "rate, 1 2", 'pipe 12"', "λ", "x.y ", "k'"]
GROUPS = ["NA", "Zone #1", "Zone # 2", "#3", "Zone #A", "layer 0 10", "g=1", "[ions]", "soil"]
BOUNDS = {
    "unif": (-2, 1500.5),
    "norm": (5, 0.5),
    "lognorm": (-1, 1),
    "logunif": (1e-3, 2),
    "triang": (4, 0.2),
    "weibull": (2, 3),
}


@pytest.mark.filterwarnings("ignore:Two-value format")
def test_generated_files_mean_what_they_mean_to_salib(read, tmp_path):
    rng, u, compared = np.random.default_rng(0), np.array([0.1, 0.5, 0.8]), 0
    for _ in range(300):
        delimiter, width, text = str(rng.choice(list(", \t;"))), rng.integers(3, 6), io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, lineterminator=rng.choice(["\n", "\r\n"]))
        written = [f"{rng.choice(NAMES)}{j}" for j in range(rng.integers(1, 6))]
        for name in written:
            law = rng.choice(list(BOUNDS)) if width == 5 else "unif"
            numbers = [format(each * rng.uniform(0.9, 1.1), rng.choice([".4g", ".6f", "+.2e"])) for each in BOUNDS[law]]
            writer.writerows([["#old", 0, 1, "NA", "unif"][:width]] * (rng.random() < 0.1))
            writer.writerow([name, *numbers, rng.choice(GROUPS), law][:width])
        described = read(text.getvalue())
        assert list(described.inputs) == written, text.getvalue()
        try:
            problem = read_param_file(str(tmp_path / "inputs"), delimiter)
        except (ValueError, TypeError, csv.Error):  # SALib refuses one group, and guesses the quotes
            continue
        if problem["names"] != written:
            continue
        groups = {name: group for group, names in described.groups.items() for name in names}
        assert [groups[name] for name in written] == (problem["groups"] or written), text.getvalue()
        ours = [law.quantile(u) for law in described.inputs.values()]
        theirs = scale_samples(np.tile(u[:, None], len(written)), problem)
        np.testing.assert_allclose(np.transpose(ours), theirs, rtol=1e-4, err_msg=text.getvalue())
        compared += 1
    assert compared > 200


@pytest.mark.parametrize(
    ("line", "name", "group", "law"),
    [
        ("k1,0,1,Zone #1,norm", "k1", "Zone #1", "Normal(mean=0.0, std=1.0)"),
        ("k1,0,1,Zone #1,norm # see #2, p. 3", "k1", "Zone #1", "Normal(mean=0.0, std=1.0)"),
        ("valve #1,0,1 # open, or shut", "valve #1", "valve #1", "Uniform(low=0.0, high=1.0)"),
        ("depth 0 10 cm,0.2,0.4", "depth 0 10 cm", "depth 0 10 cm", "Uniform(low=0.2, high=0.4)"),
        ("'depth 0 10' 0.2 0.4 #in m", "depth 0 10", "depth 0 10", "Uniform(low=0.2, high=0.4)"),
        ("k(T=20) 0 1 # 2 to 3 is rare", "k(T=20)", "k(T=20)", "Uniform(low=0.0, high=1.0)"),
        ("a,0,1,soil # a guess", "a", "soil", "Uniform(low=0.0, high=1.0)"),
    ],
)
def test_signs_and_numbers_within_names(read, recwarn, line, name, group, law):
    described = read(line)
    assert (repr(described.inputs[name]), described.groups) == (law, {group: [name]})
    assert ["SALib makes the comment part" in str(each.message) for each in recwarn] == [True] * (group == "soil")


@pytest.mark.parametrize("separator", ", ;\t")
@pytest.mark.parametrize(
    ("kind", "bounds"), [("truncnorm", [1, 4.5, 2, 3]), ("triang", [1, 3, 0.25]), ("weibull", [2, 8.5, -3])]
)
def test_longer_lines_mean_what_salibs_bounds_mean(read, recwarn, separator, kind, bounds):
    described, u = read(separator.join(map(str, ["a", *bounds, "#3", kind]))), np.array([0.1, 0.5, 0.8])
    assert described.groups == {"#3": ["a"]} and not recwarn
    theirs = scale_samples(u[:, None].copy(), {"num_vars": 1, "bounds": [bounds], "dists": [kind]})
    np.testing.assert_allclose(described.inputs["a"].quantile(u), theirs[:, 0], rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "notice", "law"),
    [
        ("a,2,5,3,NA,weibull", "decimal commas", "Weibull(shape=2.0, scale=5.0, loc=3.0)"),
        ("a 2 5 3 weibull", "put NA after it", "Weibull(shape=2.0, scale=5.0, loc=0.0)"),
        ('a = "exponential"', "is a fixed text", "'exponential'"),
    ],
)
def test_a_line_with_two_meanings_gets_a_notice(read, recwarn, text, notice, law):
    assert repr(read(text).inputs["a"]) == law and notice in str(recwarn.pop().message)


def test_the_laws_of_engineers_in_toml(read):
    described = read(
        """
        a = { distribution = "Gumbel", loc = 1, scale = 2 }
        b = { distribution = "gamma", scale = 3, shape = 2, low = 1, high = inf }
        c = { distribution = "beta", a = 2, b = 5, high = 3 }
        d = { distribution = "truncated", law = { distribution = "beta", a = 2, b = 5 }, high = 0.6 }
        """
    )
    assert list(map(repr, described.inputs.values())) == [
        "Gumbel(loc=1.0, scale=2.0)",
        "Truncated(law=Gamma(shape=2.0, scale=3.0), low=1.0, high=inf)",
        "Beta(a=2.0, b=5.0, low=0.0, high=3.0)",
        "Truncated(law=Beta(a=2.0, b=5.0, low=0.0, high=1.0), low=None, high=0.6)",
    ]


def test_a_weibull_law_is_sampled(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inputs").write_text("wind 2 8 NA weibull\nload 0 1 NA norm\n")
    assert main(["sample", "inputs", "--n", "128"]) == 0
    assert pd.read_csv("design.csv").wind.mean() == pytest.approx(4 * np.sqrt(np.pi), rel=0.02)


@pytest.mark.quick
@pytest.mark.parametrize(
    "text",
    [
        SALIB.replace(" ", ","),
        SALIB.replace(" ", ", "),
        SALIB.replace(" ", "\t"),
        SALIB.replace(" ", ";").replace(".", ","),
        SALIB.replace(".", ","),
        SALIB.replace(" ", "\u00a0", 4),
        "# n = 5\nname low high group law\n\n" + SALIB.replace("\n", "  # a remark\r\n"),
    ],
)
def test_saved_forms_of_salibs_file(read, text):
    assert repr(read(text, "utf-16")) == repr(read(SALIB))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOML.replace("std", "sd"), "input 'load': A normal distribution takes mean and std; got mean, sd"),
        (TOML.replace('distribution = "normal", ', ""), "input 'load': Its distribution must be one of"),
        (TOML.replace("9.81", "[1, 2]"), "input 'gravity': Give one fixed value"),
        (TOML.replace("9.81", "9,81"), "not valid TOML.*line 4"),
        (TOML + "[group]\nall = 'load'", "'group' outside"),
        ("a 1 3\nb 3 1\n", "line 2: Uniform needs low < high"),
        ("a 1O 20\nb 1 3\n", "line 1: '1O' is not a plain number"),
        ("a 1 3\na 1 3\n", "listed twice"),
        ("a 1 3\nb 2 4\nTotal 3 7\n", "looks like a summary"),
        ("a 4 0.5 NA triang\nb 2 4\nTotal 6 7\n", "looks like a summary"),
        ("k1,0,1,Zone #1,nrom\n", "must be one of"),
        ("a,0,1\ndepth 0 10 cm,0.2,O.4\n", "line 2: 'O.4' is not a plain number"),
        ('"a\nb",0,1\n', "line 1: A quote is never closed"),
        ("a 1 3 shape\nb 2 4 Shape\n", "differ only in letter case"),
        ("a 0 1 norm\n", "put NA before it"),
        ("a,0,5,1,5\n", "decimal commas"),
        ("a 1 1,500\n", "decimal or a thousands mark"),
        ("", "lists no inputs"),
        ("a 0 1 NA truncnorm\n", "name, low, high, mean, std, group or NA, truncnorm"),
        ("a 0 1 0.5 truncnorm\n", "name, low, high, mean, std, group or NA, truncnorm"),
        ("a 1 3 0.5 2 NA triang\n", "name, low, high, peak, group or NA, triang"),
        ("a 1 3 2 NA triang\n", "the peak, as a share of the width from 0 to 1; got 2"),
        ("a 0 8 NA weibull\n", "line 1: Weibull needs shape > 0"),
        ('a = { distribution = "exponential", rate = 2 }', "An exponential distribution takes scale; got rate"),
        ('a = { distribution = "gamma", shape = 2, scale = 1, high = -1 }', "input 'a': Truncated needs low < high"),
        ('a = { distribution = "truncnorm", mean = 0, std = 1, low = 0 }', "To truncate one, add low or high"),
        ('a = { distribution = "truncated", law = 3, low = 0 }', "Truncated takes a continuous law"),
    ],
)
def test_bad_files_of_inputs(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_groups_and_correlations_in_toml(read):
    described = read(TOML + "[groups]\nstress = ['load']\n[correlation]\nload.grade = 0.5\n", "utf-8-sig")
    assert described.groups == {"stress": ["load"], "grade": ["grade"]} and described.inputs.correlation[0, 1] == 0.5


def test_the_file_may_follow_the_output_and_there_is_a_version(tmp_path, capsys):
    path = tmp_path / "table.csv"
    pd.DataFrame(np.random.default_rng(0).normal(size=(50, 2)), columns=["x", "y"]).to_csv(path, index=False)
    assert main(["--output", "y", str(path), "--format", "csv", "--de", "point"]) == 0
    assert pd.read_csv(io.StringIO(capsys.readouterr().out)).input.tolist() == ["x"]
    with pytest.raises(SystemExit, match="0"):
        main(["--version"])
    assert capsys.readouterr().out.startswith("jaxsensi ")


def test_plain_runs_with_and_without_their_design(runs, capsys, monkeypatch):
    monkeypatch.setattr("jaxsensi.running.large_design.MOST_NUMBERS", 2**15)
    assert main(["sample", "inputs.toml", "--runs", "40", "--to", "plain.csv"]) == 0
    assert "--design plain.npz --laws inputs.toml" in capsys.readouterr().out
    table = pd.read_csv("plain.csv")
    table = table.assign(y=table.load + 4 * (table.grade == "high")).sample(frac=1, random_state=0)
    table[["run", "y"]].to_csv("outputs.csv", index=False)
    table.rename(columns=str.upper).to_csv("whole.csv", index=False)
    for source in ["outputs.csv", "--design", "plain.npz"], ["whole.csv"]:
        assert main([*source, "--laws", "inputs.toml", "--output", "y", "--format", "json"]) == 0
        np.testing.assert_allclose(totals(capsys.readouterr().out), [0.2, 0.8], atol=0.003)
    assert main(["outputs.csv", "--design", "plain.npz", "--output", "y"]) == 2 and "--laws" in capsys.readouterr().err
