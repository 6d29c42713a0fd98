"""The command's steps, and what it tells the terminal."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, TextIO

import jax
import numpy as np

from jaxsensi.api.analyze_design import analyze_design
from jaxsensi.api.from_runs import from_runs
from jaxsensi.api.given_data import given_data, given_data_importance, given_data_total
from jaxsensi.api.shapley import given_data_shapley
from jaxsensi.base.extras import require
from jaxsensi.base.warning import SensitivityWarning
from jaxsensi.checks.grids import salib_order
from jaxsensi.checks.row_structure import host_columns
from jaxsensi.cli import cache, columns, files, inputs_file, output, plain_runs, returned
from jaxsensi.cli.options import parse
from jaxsensi.cli.sampling import write_design
from jaxsensi.indices.classes import Classes
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate, Indices
from jaxsensi.intake.table import Table
from jaxsensi.report.tables import label
from jaxsensi.spaces.index import Index


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments, and return its exit status.

    Example:
        >>> from jaxsensi.cli import main
        >>> main(["no such file.csv", "--output", "stress"])
        2
    """
    notices, folder = [], None

    def on_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if not re.match(cache.COMPLAINT, str(message)):
            notices.append(str(message))
        elif folder:
            cache.discard(folder, str(message))  # at once, so that JAX stores the program that it now compiles

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", SensitivityWarning)
            warnings.filterwarnings("always", cache.COMPLAINT)
            warnings.showwarning = on_warning
            options = parse(argv)
            folder = cache.keep_compiled_programs() if argv is None else None
            text = write_design(options) if options.sampling else _analyse(options)
        for message in dict.fromkeys(notices):
            _write(sys.stderr, f"jaxsensi: {label(_for_the_command(message))}\n")
        _write(sys.stdout, text)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python flushes once more on exit, so give that somewhere to go.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        _write(sys.stderr, f"jaxsensi: error: {label(_describe(error))}\n")
        return 2
    return 0


def _analyse(options: Namespace) -> str:
    if options.plot:
        _check_plot(options.plot)
    analyse = _of_a_design if options.design else _of_plain_runs if options.laws else _of_a_table
    result, outputs, categorical = analyse(options)
    if options.plot:
        output.save_plot(result, ", ".join(outputs), options)
    return output.render(result, categorical, outputs, options)


def _of_a_table(options: Namespace) -> tuple[Estimate | Indices, list[str], list[str]]:
    """The result, and the names of the outputs and of the categorical inputs."""
    x, y, clusters, weights = columns.select(*files.read(options), options)
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()  # or it keeps several times the size of a long file
    arguments = x, _to_explain(y), _index(y, options)
    groups = None if options.no_clusters or options.shapley or clusters is not None else _groups_of_a_design(x)
    shared = {"groups": groups, "clusters": False if options.no_clusters else clusters, **_about_outputs(y, options)}
    shared["weights"] = weights
    estimator: Any = (
        given_data_shapley if options.shapley else given_data_importance if options.importance else given_data
    )
    first = estimator(*arguments, **shared)
    result = Indices(first, given_data_total(*arguments, **shared)) if options.total else first
    return result, list(y.columns), list(x.select_dtypes("category").columns)


@jax.enable_x64(True)
def _of_a_design(options: Namespace) -> tuple[Estimate | Indices, list[str], list[str]]:
    design = returned.load_design(options.design)
    if design.layout.plain:
        return _of_plain_runs(options, design)
    if options.laws:
        raise ValueError("--laws is for plain runs, and this design has rows. Give the file of inputs as --surrogate.")
    if options.shapley and not design.layout.shapley:
        raise ValueError("This design is for first-order and total indices. Write one with jaxsensi sample --shapley.")
    if options.total and design.layout.shapley:
        raise ValueError("This design is for Shapley effects. Leave out --total and --fixable.")
    options.shapley, options.total = design.layout.shapley, not design.layout.shapley
    inputs = options.surrogate and inputs_file.read(options.surrogate, options.encoding).inputs
    design, y = returned.outputs_in_order(*files.read(options), design, options)
    chosen = {"surrogate": inputs is not None, "inputs": inputs, **_about_outputs(y, options)}
    result = analyze_design(design, _to_explain(y), _index(y, options), **chosen)
    return jax.tree.map(np.asarray, result), list(y.columns), []


@jax.enable_x64(True)
def _of_plain_runs(options: Namespace, design: Any = None) -> tuple[Estimate | Indices, list[str], list[str]]:
    if not (options.laws or options.surrogate):
        raise ValueError("Plain runs are analysed with the laws that they were drawn from. Give their file as --laws.")
    inputs, groups = inputs_file.read(options.laws or options.surrogate, options.encoding)
    if design is None:
        x, y = plain_runs.read(inputs, options)
    else:
        design, y = returned.outputs_in_order(*files.read(options), design, options)
        x = design.x
    options.total = not options.shapley
    wanted = {"groups": groups, "second_order": options.second_order, "shapley": options.shapley}
    result = from_runs(x, _to_explain(y), inputs, _index(y, options), **wanted, **_about_outputs(y, options))
    return jax.tree.map(np.asarray, result), list(y.columns), []


def _index(y: Any, options: Namespace) -> Index:
    """The index for a frame of outputs. It is left in `options`, for the titles."""
    labels = y.select_dtypes("category")
    options.index = options.index or ("sobol" if labels.empty else "classes")
    if options.index != "classes" and any(labels[name].cat.categories.dtype.kind not in "iufb" for name in labels):
        raise ValueError(f"The output {labels.columns[0]!r} holds labels. Give --index classes, or leave out --index.")
    return {"sobol": Sobol, "cvm": CramerVonMises, "classes": Classes}[options.index]()


def _to_explain(y: Any) -> Any:
    """The frame of outputs, or its one column. If none varies, they are surely the wrong columns."""
    if len(y) > 1 and (y.nunique() == 1).all():
        raise ValueError(f"The output {y.columns[0]!r} is the same in every row, so it has no indices. Check --output.")
    return y.squeeze(axis=1)


def _about_outputs(y: Any, options: Namespace) -> dict[str, Any]:
    nan_policy = "pairwise" if options.pairwise else "omit" if options.drop_missing else "raise"
    return {"per_output": y.shape[1] > 1, "nan_policy": nan_policy}


def _groups_of_a_design(x: Any) -> dict[str, list[str]] | None:
    """Where the table is a design in SALib's order that moves inputs together, its groups, named as in "a+b"."""
    table = host_columns(Table(x, None, None))
    design = table and salib_order(table)
    if not design or all(len(group) == 1 for group in design.groups):
        return None
    return {"+".join(x.columns[list(group)]): list(x.columns[list(group)]) for group in design.groups}


def _for_the_command(message: str) -> str:
    """A message of the estimators, with the command's options in place of their arguments."""
    message = message.replace("js.from_salib gives all of its indices at once.", "It was analysed as one.")
    return (
        message.replace(", which under jit can be js.find_clusters(x)", "")
        .replace(
            "Pass the inputs that the rows were drawn from, or use js.given_data, which needs no laws.",
            "Check --laws, or leave it out.",
        )
        .replace(" To decide on other cells alone, pick them with cell().", "")
        .replace("nan_policy='pairwise'", "--pairwise")
        .replace("js.given_data_importance", "--importance")
        .replace("clusters=False", "--no-clusters")
        .replace("clusters=", "--clusters COLUMN")
    )


def _check_plot(path: str) -> None:
    """Fail before the analysis, not after it."""
    kinds = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in kinds:
        raise ValueError(f"--plot {path!r} is no kind of picture. End it in .png, .svg or .pdf.")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"--plot {path!r} is in a folder that does not exist. Make the folder first.")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"Cannot open or write {error.filename!r}: {error.strerror}."
    if isinstance(error, ValueError | ImportError):
        # The estimators call the output y, and the command has no groups of a table's columns.
        return re.sub("^y has", "The table has", str(error)).partition(" Estimate that directly")[0]
    return f"{type(error).__name__}: {error}"


def _write(stream: TextIO, text: str) -> None:
    """Write with escapes for the characters that the console lacks."""
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()
