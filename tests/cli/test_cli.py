"""The command, on the beam example saved in many ways."""

import errno
import io
import itertools
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsensi as js
from jaxsensi.cli import bulk, cache, columns, files, main, options

BEAM = Path(__file__).parents[2] / "examples" / "beam.csv"
RUNS = pd.read_csv(BEAM)
TEXT = BEAM.read_text()
INPUTS = ["load", "length", "width", "height", "temperature", "material"]


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "runs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.fixture
def read(save, recwarn):
    def read(content, *more):
        given = options.parse([save(content), "--output", "stress", *more])
        x, y, *_ = columns.select(*files.read(given), given)
        return x.assign(stress=y.iloc[:, 0]).dropna(subset="stress").reset_index(drop=True)

    return read


@pytest.fixture
def run(save, capsys):
    def run(content, *more):
        return main([save(content), "--output", "stress", *more]), *capsys.readouterr()

    return run


def csv(frame=RUNS, **more):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | more)


def with_cell(column, value, **more):
    """The example with one cell changed, on line 5."""
    frame = RUNS.astype(object)
    frame.loc[3, column] = value
    return csv(frame, **more)


def workbook(**sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16 with tabs": csv(sep="\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-le"),
    "code page": ("Résumé\n" + TEXT).encode("cp1252"),
    "old line ends": TEXT.replace("\n", "\r"),
    "decimal commas": csv(sep=";", decimal=","),
    "quoted decimal commas": csv(decimal=","),
    "spaces and decimal commas": csv(sep=" ", decimal=","),
    "aligned": RUNS.to_string(index=False),
    "numpy header": "# " + csv(sep=" "),
    "fortran": csv(sep=" ", float_format=lambda value: f"{value:.8E}".replace("E", "D")),
    "row names of R": csv(RUNS.drop(columns="run"), sep=" ", index=True, index_label=False),
    "index of pandas": csv(index=True),
    "titles": "Beam study, 2nd try\noutput,stress\n\n" + TEXT,
    "declared separator": "sep=;\n" + csv(sep=";"),
    "units": TEXT.replace("\n", "\n-,N,m,mm,mm,°C,,MPa\n", 1),
    "empty rows": TEXT.replace("\n7,", "\n\n,,,,,,,\n  \n7,"),
    "repeated header": TEXT.replace("\n7,", f"\n{TEXT.split()[0]}\n7,"),
    "stray spaces": TEXT.replace(",", " , "),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "letter case": TEXT.replace("stress", "STRESS"),
    "identifier": csv(RUNS.assign(run=[f"job-{j}" for j in range(500)])),
    "shuffled run numbers": csv(RUNS.assign(run=np.random.default_rng(0).permutation(500))),
    "netlogo": '"BehaviorSpace results (NetLogo 6.4.0)"\n"beam.nlogo"\n"min-pxcor","max-pxcor"\n"-16","16"\n'
    + csv(
        RUNS.assign(run=np.random.default_rng(0).permutation(500)).rename(columns={"run": "[run number]"}), quoting=1
    ),
    "cmdstan": '# model = beam_model\n#   file = a.json, "b\n' * 150
    + TEXT.replace("\n", "\n# Adaptation terminated\n# Step size = 0.8\n# 1, 2, 3, 4, 5, 6, 7, 8\n# 1, 2\n", 1)
    + "# \n#  Elapsed Time: 0.005 seconds (Warm-up)\n#                0.012 seconds (Sampling)\n" * 30,
    "comments with no space": TEXT.replace("\n250,", "\n#restarted; node 4\n250,") + "#done at 12:00\n" * 60,
    "a run that is commented out": TEXT.replace("\n250,", "\n#0,1,1,1,1,1,steel,1\n250,"),
    "a late quote after a space": TEXT[:9000] + TEXT[9000:].replace(",steel,", ', "steel",', 1),
    "parquet": RUNS.to_parquet(),
    "xlsx": workbook(notes=pd.DataFrame({"column": ["stress", "load"]}), runs=RUNS),
}


@pytest.mark.quick
@pytest.mark.parametrize("form", SAVED)
def test_saved_forms_give_the_same_table(read, form):
    frame = read(SAVED[form])
    assert list(frame.select_dtypes("category")) == ["material"]
    assert frame.to_dict("list") == RUNS.drop(columns="run").to_dict("list")


REFUSED = {
    "Line 5, column 'load': '4O0' is not a number": with_cell("load", "4O0"),
    "Line 5, column 'length': '2,5' is not a number": with_cell("length", "2,5"),
    "Line 5, column 'length': '2,512' may have.*--decimal": with_cell("length", "2,512"),
    "Line 5, column 'stress': 'failed' is not a number": with_cell("stress", "failed"),
    "Line 5, column 'width': '' is missing.*--drop-missing": with_cell("width", ""),
    "Line 5, column 'material': 'Steel' differs from 'steel'": with_cell("material", "Steel"),
    "Line 2, column 'load': '454.8 N' is not a number": csv(RUNS.assign(load=RUNS.load.astype(str) + " N")),
    "Row 4, column 'load': 'inf' is missing": RUNS.assign(load=RUNS.load.mask(RUNS.run == 4, np.inf)).to_parquet(),
    "Line 251 has 7 fields": csv(RUNS.assign(width=RUNS.width.mask(RUNS.run == 250)), sep=" "),
    "Line 502 has 2 fields": TEXT + "501,3",
    "Line 502 begins with 'Total'": TEXT + "Total,1,1,1,1,1,,1\n",
    "line 8 into fields.*quote": TEXT.replace("\n7,", '\n"7,'),
    "2 columns are called 'load'": TEXT.replace("width", "load"),
    "Did you mean 'stres'": TEXT.replace("stress", "stres"),
    "Add a row of column names": csv(header=False),
    "The table has 2 rows": csv(RUNS.head(2)),
    "same in every row": csv(RUNS.assign(stress=1.0)),
    "file is empty": "",
    "not text, Parquet or xlsx": bytes(range(256)),
    "damaged workbook": b"PK\x03\x04 cut short",
    "Parquet file is damaged": b"PAR1 cut short",
    "Choose one with --sheet": workbook(a=RUNS.head(), b=RUNS.head()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_errors_are_one_line_that_names_the_cause(run, message):
    status, out, err = run(REFUSED[message])
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert re.search(message, err), err


@pytest.mark.parametrize(
    "more", [["--level", "95"], ["--index", "x"], ["--inputs", "stress"], ["--encoding", "x"], ["--plot", "out.txt"]]
)
def test_bad_options(run, more):
    status, out, err = run(TEXT, *more)
    assert (status, out, err.count("\n")) == (2, "", 1) and more[0] in err


def test_options_resolve_what_is_ambiguous(read):
    assert read(with_cell("load", "1,234"), "--decimal", "point").load[3] == 1234
    assert "длина" in read(TEXT.replace("length", "длина").encode("cp1251"), "--encoding", "cp1251")
    assert len(read(workbook(a=RUNS.head(5), b=RUNS.head(7)), "--sheet", "B")) == 7
    assert read(workbook(a=RUNS.head()), "--decimal", "comma").length[0] == RUNS.length[0]
    assert read(with_cell("material", "Steel"), "--categorical", "material").material.nunique() == 4
    assert list(read(TEXT, "--inputs", "RUN,load", "width")) == ["run", "load", "width", "stress"]
    assert list(read(with_cell("width", "n/a"), "--drop-missing").load) == list(RUNS.load.drop(3))
    assert read(csv(RUNS.assign(width=RUNS.run % 3)), "--categorical", "width").width.dtype == "category"


def test_listed_labels_are_text_and_dates_are_numbers(read):
    text = "version,day,stress\n1.1,2026-03-01,1\n1.10,2026-03-03,2\nNA,2026-03-03,2\n01.1,2026-03-02 12:00,4\n"
    table = read(text, "--categorical", "version", "--drop-missing")
    assert table["version"].tolist() == ["1.1", "1.10", "01.1"]
    assert (table["day"] / 86_400).tolist() == [0, 2, 1.5]


@pytest.mark.parametrize("long", [False, True])
def test_a_label_may_begin_as_a_comment_does(read, monkeypatch, long):
    monkeypatch.setattr(bulk, "LEAST_BYTES", 500 if long else 10**6)
    monkeypatch.setattr(bulk, "_END", 200)
    rows = [f"{('red', '#2', 'blue')[j % 3]},{j / 7}" for j in range(90)]
    table = read("\n".join(["paint,stress", *rows[:45], "#red,99", "# blue,99", *rows[45:]]))
    assert table.paint.tolist() == ["red", "#2", "blue"] * 30
    assert read("paint,stress\n#f00,1.5\n#0f0,2.5\n#f00,3.5\n").paint.tolist() == ["#f00", "#0f0", "#f00"]


def test_a_short_table_among_many_comments(read):
    text = (
        "# num_samples = 3 (Default)\n" * 40
        + "lp__,stress\n# Step size = 1\n-7.5,1\n-6.5,2\n-7,4\n"
        + "# 1 s (Total)\n" * 5
    )
    assert read(text).to_dict("list") == {"lp__": [-7.5, -6.5, -7], "stress": [1, 2, 4]}


def notices(recwarn):
    return " ".join(str(each.message) for each in recwarn)


@pytest.mark.parametrize("name", ["Run #", "RunNumber", "(case no.)", "sim_id", "Iteration", "Unnamed: 0"])
def test_shuffled_identifiers_are_left_out(read, name):
    assert name not in read(SAVED["shuffled run numbers"].replace("run", name, 1))


@pytest.mark.parametrize(
    ("name", "repeats", "advice"), [("max_iter", 1, "--inputs"), ("[run number]", 5, "--clusters")]
)
def test_a_doubtful_identifier_is_kept_with_a_notice(read, recwarn, name, repeats, advice):
    numbers = np.random.default_rng(0).permutation(500) // repeats
    assert read(csv(RUNS.drop(columns="run").assign(**{name: numbers})))[name].tolist() == numbers.tolist()
    assert "may just number the runs" in notices(recwarn) and advice in notices(recwarn)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H:%M", "%Y/%m/%d", "%d %b %Y"])
def test_dates_as_a_spreadsheet_saves_them(read, form):
    days = np.random.default_rng(0).permutation(500)
    dates = (pd.Timestamp("2025-01-01") + pd.to_timedelta(days, "D")).strftime(form)
    assert (read(csv(RUNS.assign(day=dates))).day / 86_400).tolist() == days.tolist()


def test_dates_that_can_be_read_in_two_ways_stay_labels(read, recwarn):
    assert read(csv(RUNS.assign(day=["01/02/2026", "02/01/2026"] * 250))).day.dtype == "category"
    assert "may have the day or the month first" in notices(recwarn)


@pytest.mark.parametrize("code", ["-1", "-9999", "1e+30", "-1e+30"])
@pytest.mark.parametrize("form", ["text", "commas", "parquet"])
def test_failure_codes_get_a_notice_and_can_be_named(read, recwarn, code, form):
    failed = RUNS.run % 7 < 2
    frame = RUNS.assign(stress=RUNS.stress.mask(failed, float(code)), sign=np.resize([-1, 1], 500))
    content = {"text": csv(frame), "commas": csv(frame, sep=";", decimal=","), "parquet": frame.to_parquet()}[form]
    assert len(read(content)) == 500
    assert f"In {failed.sum()} of 500 rows" in notices(recwarn) and f"--missing {code} --drop" in notices(recwarn)
    recwarn.clear()
    assert read(content, "--missing", code, "--drop-missing").stress.tolist() == RUNS.stress[~failed].tolist()
    assert "--missing" not in notices(recwarn)
    with pytest.raises(ValueError, match="is missing"):
        read(content, "--missing", code)


def test_codes_may_be_words_or_belong_to_an_input(read, recwarn):
    assert len(read(with_cell("stress", "Timeout"), "--missing", "timeout", "--drop-missing")) == 499
    assert len(read(with_cell("load", -999))) == 500 and "--missing load=-999 " in notices(recwarn)
    assert read(with_cell("load", -999), "--missing", "load=-999", "--drop-missing").load.min() > 0


@pytest.mark.parametrize("shape", [np.sign, np.rint, lambda y: np.maximum(y, 0), lambda y: np.clip(y, -1, 1), np.exp])
def test_an_ordinary_output_has_no_failure_code(read, recwarn, shape):
    for y in np.random.default_rng(0).normal(0, 3, (5, 500)):
        read(csv(RUNS.assign(stress=shape(y))))
    assert "--missing" not in notices(recwarn)


@pytest.mark.parametrize(
    ("form", "more", "message"),
    [
        ("parquet", ["--separator", "tab"], "--separator has no effect"),
        ("xlsx", ["--encoding", "cp1251"], "--encoding has no effect"),
        ("bom", ["--inputs", "load", "--categorical", "width"], "--categorical has no effect on 'width'"),
        ("bom", ["--inputs", "load", "--missing", "width=0"], "--missing has no effect on 'width'"),
        ("bom", ["--missing", "-1"], "--missing changes nothing"),
        ("bom", ["--clusters", "run", "--clusters", "width"], "width counts and run does not"),
    ],
)
def test_an_option_with_no_effect_gets_a_notice(read, recwarn, form, more, message):
    read(SAVED[form], *more)
    assert message in notices(recwarn)


@pytest.mark.parametrize("option", ["--plot", "--design", "--inputs", "--surrogate", "--encoding"])
def test_an_empty_option_is_refused(run, option):
    assert f"{option} is empty" in run(TEXT, option, "")[2]


def test_true_and_false_as_the_output(read):
    assert list(read(csv(RUNS.assign(stress=RUNS.stress > 50))).stress) == list(RUNS.stress > 50)


def test_size_limit(tmp_path, capsys, run, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as file:
        file.truncate(files.MAX_BYTES + 1)
    assert main([file.name, "--output", "stress"]) == 2 and "limit of 300 MB" in capsys.readouterr().err
    monkeypatch.setattr(files, "MAX_BYTES", 50_000)
    assert "Unpacked" in run(SAVED["xlsx"])[2]
    assert "Unpacked" in run(pd.DataFrame({"stress": np.zeros(10**5)}).to_parquet())[2]


@pytest.mark.quick
def test_table_and_plot(run, tmp_path):
    status, out, err = run(TEXT, "--level", "0.9", "--plot", str(tmp_path / "out.png"))
    assert status == 0 and js.given_data(RUNS[INPUTS], RUNS.stress).to_text(0.9) in out
    assert err.startswith("jaxsensi: Left out the column 'run'") and err.count("\n") == 1
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


def test_csv_keeps_a_formula_as_text(run):
    frame = pd.read_csv(io.StringIO(run(TEXT.replace("load", "=1+1"), "--format", "csv", "--index", "cvm")[1]))
    assert list(frame.input) == ["'=1+1", *INPUTS[1:]]
    np.testing.assert_allclose(frame.value, js.given_data(RUNS[INPUTS], RUNS.stress, js.CramerVonMises()).value, 1e-5)


def test_json_with_totals(run):
    rows = json.loads(run(TEXT, "--format", "json", "--total")[1])["indices"]
    totals = {row["input"]: row["value"] for row in rows if row["order"] == "total"}
    assert len(rows) == 12 and totals["temperature"] < 0.1 and 0.2 < totals["height"] < 0.5


def test_json_has_null_for_nan(run, monkeypatch):
    nothing = js.Estimate(np.full(6, np.nan), np.full(6, np.nan), 500, 2).replace(names=tuple(INPUTS))
    monkeypatch.setattr("jaxsensi.cli.command.given_data", lambda *_, **options: nothing)
    assert json.loads(run(TEXT, "--format", "json")[1])["indices"][0]["value"] is None


def test_ascii_console(save, monkeypatch):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "ascii"))
    assert main([save(TEXT.replace("load", "é")), "--output", "stress"]) == 0
    assert b"\\xe9" in sys.stdout.buffer.getvalue()


def test_closed_pipe(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main([str(BEAM), "--output", "stress"]) == 141


def indices(run, frame, *more):
    status, out, err = run(csv(frame), "--format", "csv", *more)
    assert status == 0, err
    return pd.read_csv(io.StringIO(out)), err


def test_a_repeated_option_gives_both_outputs(run):
    rows, _ = indices(run, RUNS.assign(twice=2 * RUNS.load), "--output", "twice")
    assert set(rows.input) == set(INPUTS)
    assert rows.set_index(["input", "output"]).value["load"].tolist() == pytest.approx([0.273, 1], abs=0.005)


def test_clusters_are_found_named_or_turned_off(run):
    x = np.random.default_rng(0).random((200, 2)).repeat(5, axis=0)
    frame = pd.DataFrame({"used": x[:, 0], "idle": x[:, 1], "stress": x[:, 0]})
    found, err = indices(run, frame)
    assert "200 clusters" in err and "--no-clusters" in err and abs(found.value[1]) < 0.06
    named, err = indices(run, frame.assign(batch=np.arange(1000) // 5), "--clusters", "batch")
    assert named.equals(found) and not err
    assert indices(run, frame, "--no-clusters")[0].value[1] > 0.5


def test_a_design_in_salibs_order_is_analysed_as_one(run):
    inputs = {name: js.Uniform(0, 1) for name in "abc"}
    design = js.sample(inputs, n=256, key=jax.random.key(0), groups={"a+c": ["a", "c"], "b": "b"})
    frame = pd.DataFrame(design.x).assign(stress=lambda x: x.a * x.c + x.b)
    rows, err = indices(run, frame, "--total")
    expected = js.analyze_design(design, frame.stress)
    assert "analysed as one" in err and list(rows.input) == ["a+c", "b"] * 2
    np.testing.assert_allclose(rows.value, np.r_[expected.first.value, expected.total.value], atol=1e-5)


def test_dropped_rows_get_the_status_that_they_get_from_python(run):
    frame = RUNS.assign(width=RUNS.width.where(RUNS.material == "steel"))
    rows, err = indices(run, frame, "--drop-missing")
    with pytest.warns(js.SensitivityWarning, match="Over a tenth"):
        expected = js.given_data(frame[INPUTS], frame.stress, nan_policy="omit")
    assert set(rows.status) == {"many_dropped"} and set(rows.n) == {frame.width.count()} and "Over a tenth" in err
    np.testing.assert_allclose(rows.value, expected.value, atol=1e-6)


def test_a_row_with_no_cluster_is_dropped_too(run):
    rows, _ = indices(
        run, RUNS.assign(batch=(RUNS.run // 5).mask(RUNS.run < 4)), "--clusters", "batch", "--drop-missing"
    )
    assert set(rows.n) == {497}


def test_a_failed_plot_leaves_the_old_picture(run, tmp_path, monkeypatch):
    def fill_the_disk(figure, file, **settings):
        file.write(b"part")
        raise OSError(errno.ENOSPC, "No space left")

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fill_the_disk)
    (picture := tmp_path / "out.png").write_bytes(b"old")
    assert "out.png': No space left" in run(TEXT, "--plot", str(picture))[2]
    assert picture.read_bytes() == b"old" and {path.name for path in tmp_path.iterdir()} == {"runs", "out.png"}


def test_shapley_effects(run):
    x = np.array(list(itertools.product(range(4), repeat=3)))
    rows, _ = indices(run, pd.DataFrame(x, columns=list("abc")).assign(stress=x @ [1, 2, 0]), "--shapley")
    assert set(rows.order) == {"shapley"} and list(rows.value) == pytest.approx([0.2, 0.8, 0], abs=1e-5)
    assert "not allowed with" in run(TEXT, "--shapley", "--total")[2]


def outcome(read, content, *more):
    try:
        return read(content, *more).to_dict("list")
    except ValueError as error:
        return str(error).replace("'nan'", "''")


@pytest.mark.parametrize("form", [*SAVED, *list(REFUSED)[:-5], "a slip in the middle", "a gap in the middle"])
def test_the_short_cut_for_long_files_reads_what_the_plain_path_does(read, monkeypatch, form):
    slips = {
        "a slip in the middle": TEXT.replace("\n250,", "\n250,x"),
        "a gap in the middle": TEXT.replace("\n250,", "\n\n250,"),
    }
    content = (SAVED | REFUSED | slips)[form]
    plain = outcome(read, content)
    monkeypatch.setattr(bulk, "LEAST_BYTES", 5000)
    monkeypatch.setattr(bulk, "_END", 1000)
    assert outcome(read, content) == plain


def test_the_short_cut_is_taken_and_keeps_labels_as_text(save, monkeypatch):
    monkeypatch.setattr(bulk, "LEAST_BYTES", 5000)
    monkeypatch.setattr(bulk, "_END", 1000)
    cells, _ = files.read(options.parse([save(TEXT), "--output", "stress", "--categorical", "width"]))
    assert list(cells.select_dtypes(object)) == ["width", "material"] and cells.index[-1] == 501


def test_the_process_keeps_its_programs_and_is_quiet_about_it(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path), "PYTHONPATH": str(BEAM.parents[1])}
    arguments = [sys.executable, "-m", "jaxsensi", BEAM, "--output", "stress", "--inputs", "load"]
    first, second = (subprocess.run(arguments, env=environment, capture_output=True, check=True) for _ in range(2))
    assert first.stdout == second.stdout and not second.stderr and list(tmp_path.glob("jaxsensi/*-cache"))
    entry = max(tmp_path.glob("jaxsensi/*-cache"), key=lambda path: path.stat().st_size)
    entry.write_bytes(entry.read_bytes()[:100])
    third = subprocess.run(arguments, env=environment, capture_output=True, check=True)
    assert (third.stdout, third.stderr) == (first.stdout, b"") and entry.stat().st_size > 100


@pytest.mark.parametrize(("shared", "mode"), [("jaxsensi", 0o770), ("jaxsensi", 0o1777), (".", 0o777)])
def test_a_cache_that_others_can_write_is_not_used(tmp_path, monkeypatch, shared, mode):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cache.private_folder() == tmp_path.resolve() / "jaxsensi"
    (tmp_path / shared).chmod(mode)
    assert cache.private_folder() is None


def test_a_relative_cache_folder_is_not_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", "here")
    monkeypatch.setenv("HOME", str(tmp_path))
    assert cache.private_folder() == tmp_path.resolve() / ".cache" / "jaxsensi" and not Path("here").exists()


@pytest.mark.parametrize("rows", [50, 30_000], ids=["short", "long"])
def test_whole_numbers_that_a_float_would_merge_stay_apart(save, rows):
    steps = np.random.default_rng(0).integers(0, 99, (2, rows))
    text = pd.DataFrame({"a": 2**62 + steps[0], "stress": steps[1] - 2**62}).to_csv(index=False)
    given = options.parse([save(text), "--output", "stress"])
    x, y, *_ = columns.select(*files.read(given), given)
    np.testing.assert_array_equal([x["a"], y["stress"]], steps - steps.min(1, keepdims=True))


@pytest.mark.parametrize("rows", [50, 30_000], ids=["short", "long"])
@pytest.mark.parametrize("form", ["{}", "{}.0", "{:,}"])
def test_long_whole_numbers_stay_apart_beside_a_zero_and_a_gap(save, rows, form):
    exact = [0, *(2**62 + np.random.default_rng(0).integers(0, 99, rows)).tolist()]
    text = pd.DataFrame({"a": [*map(form.format, exact), ""], "stress": 0.5 * np.arange(rows + 2)}).to_csv(index=False)
    given = options.parse([save(text), "--output", "stress", "--drop-missing"])
    with pytest.warns(js.SensitivityWarning, match="Left out 1 of"):
        x, y, *_ = columns.select(*files.read(given), given)
    assert np.asarray(x["a"])[y["stress"].notna()].tolist() == exact


def test_whole_numbers_that_no_integer_type_holds_merge_with_a_warning(save):
    given = options.parse([save(f"a,stress\n0,1\n{10**25},2\n{10**25 + 1},3\n"), "--output", "stress"])
    with pytest.warns(js.SensitivityWarning, match="'a' spans too many digits"):
        columns.select(*files.read(given), given)


def test_long_whole_numbers_stay_apart_in_the_middle_of_a_long_file(save):
    exact = np.random.default_rng(0).integers(0, 99, 150_000)
    exact[0] = 0
    exact[70_000:80_000] += 2**62
    text = pd.DataFrame({"a": exact, "stress": 0.5 * np.arange(len(exact))}).to_csv(index=False)
    given = options.parse([save(text), "--output", "stress"])
    cells, decimal = files.read(given)
    assert cells["stress"].dtype == float, "the other columns still take the short cut"
    assert columns.select(cells, decimal, given)[0]["a"].tolist() == exact.tolist()


@pytest.mark.parametrize("rows", [50, 60_000], ids=["short", "long"])
def test_one_cell_in_another_form_does_not_merge_long_whole_numbers_silently(save, rows):
    exact = (2**62 + np.random.default_rng(0).integers(0, 99, rows)).tolist()

    def read_after(first):
        text = pd.DataFrame({"a": [first, *exact], "stress": 0.5 * np.arange(rows + 1)}).to_csv(index=False)
        given = options.parse([save(text), "--output", "stress"])
        return columns.select(*files.read(given), given)[0]["a"].tolist()

    assert read_after("0e0") == [0, *exact]
    with pytest.warns(js.SensitivityWarning, match="'a' spans too many digits"):
        read_after("0.5")


@pytest.mark.parametrize("rows", [50, 90_000], ids=["short", "long"])
def test_large_numbers_that_floats_keep_apart_are_read_as_they_are(save, rows):
    cells = np.resize(["0.5", "1e20", "1.0E20", "3e22"], rows)
    text = pd.DataFrame({"a": cells, "stress": 0.5 * np.arange(rows)}).to_csv(index=False)
    given = options.parse([save(text), "--output", "stress"])
    assert columns.select(*files.read(given), given)[0]["a"].tolist() == [float(cell) for cell in cells]
