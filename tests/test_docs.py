"""The code in the README and the docs runs, and its assertions hold."""

import doctest
import inspect
import re
import shlex
from pathlib import Path

import pytest

import jaxsensi as js
from jaxsensi.cli import main

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = {page.name: page.read_text(encoding="utf-8") for page in sorted(ROOT.glob("docs/*.md"))} | {"README": README}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("name", [name for name, text in PAGES.items() if blocks(text, "python")])
def test_python_examples(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(PAGES[name], "python")), name, "exec"), {"__name__": "__main__"})


def test_the_readmes_command_prints_what_it_shows(capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    assert not main(shlex.split(re.search(r"&& jaxsensi (.*)", README)[1]))
    assert capsys.readouterr().out == blocks(README, "text")[0]


def test_ci_runs_the_readmes_test_command():
    assert re.search(r"^pip install .*pytest.*$", README, re.MULTILINE)[0] in (ROOT / ".ci/run").read_text()


@pytest.mark.parametrize("module", [js, js.influence, js.metrics])
def test_every_public_name_has_an_example_and_a_place_in_the_manual(module):
    for name in module.__all__:
        assert f"`{name}" in PAGES["interface.md"], name
        if not inspect.ismodule(getattr(module, name)):
            assert doctest.DocTestParser().get_examples(getattr(module, name).__doc__), name


def test_the_commands_page_shows_the_example_file_of_inputs():
    assert blocks(PAGES["command.md"], "toml") == [(ROOT / "examples/beam.toml").read_text()]
