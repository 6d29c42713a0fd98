"""Which folder of the package may import which."""

import ast
import functools
import graphlib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FOLDERS = sorted(path.parent.name for path in ROOT.glob("jaxsensi/*/__init__.py"))

pytestmark = pytest.mark.quick


@functools.cache
def imports_of(folder):
    """The other folders that its modules import, anywhere in their code."""
    modules = []
    for path in ROOT.glob(f"jaxsensi/{folder}/*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                modules += [f"{node.module}.{alias.name}" for alias in node.names]
    return {other for other in FOLDERS for module in modules if f"{module}.".startswith(f"jaxsensi.{other}.")} - {
        folder
    }


def test_no_folders_import_each_other():
    order = list(graphlib.TopologicalSorter({folder: imports_of(folder) for folder in FOLDERS}).static_order())
    assert order.index("kernels") < order.index("estimators") < order.index("api") < order.index("cli")


@pytest.mark.parametrize("folder", ["estimators", "smoothers", "learners", "spaces", "kernels"])
def test_the_core_imports_neither_the_intake_nor_the_reports(folder):
    assert not imports_of(folder) & {"intake", "report", "designs", "indices", "checks", "running", "api"}


@pytest.mark.parametrize("folder", FOLDERS)
def test_each_folder_has_quick_tests(folder):
    assert any("mark.quick" in path.read_text(encoding="utf-8") for path in ROOT.glob(f"tests/{folder}/test_*.py"))
