"""The command's steps, and what it tells the terminal."""

import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import TextIO

from jaxsensi.api.given_data import given_data, given_data_total
from jaxsensi.base.extras import require
from jaxsensi.base.warning import SensitivityWarning
from jaxsensi.cli import columns, files, output
from jaxsensi.cli.options import parse
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.sobol import Sobol
from jaxsensi.inference.estimate import Estimate, Indices
from jaxsensi.report.tables import label


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command on `argv`, by default the process's arguments, and return its exit status.

    Example:
        >>> from jaxsensi.cli import main
        >>> main(["no such file.csv", "--output", "stress"])
        2
    """
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", SensitivityWarning)
            text = _run(parse(argv))
        for message in dict.fromkeys(str(each.message) for each in caught):
            _write(sys.stderr, f"jaxsensi: {label(message)}\n")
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


def _run(options: Namespace) -> str:
    if options.plot:
        _check_plot(options.plot)
    x, y = columns.select(*files.read(options), options)
    if y.nunique() == 1 and len(y) > 1:
        raise ValueError(f"The output {y.name!r} is the same in every row, so it has no indices. Check --output.")
    index = Sobol() if options.index == "sobol" else CramerVonMises()
    first = given_data(x, y, index)
    result: Estimate | Indices = Indices(first, given_data_total(x, y, index)) if options.total else first
    if options.plot:
        output.save_plot(result, y.name, options)
    return output.render(result, x, y.name, options)


def _check_plot(path: str) -> None:
    """Fail before the analysis, not after it."""
    kinds = require("matplotlib.backend_bases", "plot").FigureCanvasBase.get_supported_filetypes()
    if os.path.splitext(path)[1][1:].lower() not in kinds:
        raise ValueError(f"--plot {path!r} is no kind of picture. End it in .png, .svg or .pdf.")
    if not os.path.isdir(os.path.dirname(path) or "."):
        raise ValueError(f"--plot {path!r} is in a folder that does not exist. Make the folder first.")


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename:
        return f"Cannot open {error.filename!r}: {error.strerror}."
    if isinstance(error, ValueError | ImportError):
        return re.sub("^y has", "The table has", str(error))  # the estimators call the output y
    return f"{type(error).__name__}: {error}"


def _write(stream: TextIO, text: str) -> None:
    """Write with escapes for the characters that the console lacks."""
    encoding = stream.encoding or "utf-8"
    stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
    stream.flush()
