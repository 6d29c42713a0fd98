"""The command's results, as a table, CSV, JSON or a picture."""

import json
import math
import os
from argparse import Namespace
from typing import Any

from jaxsensi.base.extras import require
from jaxsensi.base.writing import whole_file
from jaxsensi.cli.cells import as_text
from jaxsensi.inference.estimate import Estimate, Indices
from jaxsensi.report.tables import label

_INDICES = {"sobol": "Sobol'", "cvm": "Cramer-von Mises", "classes": "class"}


def render(result: Estimate | Indices, categorical: list[str], outputs: list[str], options: Namespace) -> str:
    """All that goes to standard output."""
    decisions = {"ranks": options.ranks, "fixable": options.fixable}
    if options.format == "table":
        kinds = f" (categorical: {', '.join(map(label, categorical))})" if categorical else ""
        return f"{_title(', '.join(outputs), options)}{kinds}\n\n{result.to_text(options.level, **decisions)}\n"
    frame = result.to_frame(options.level, **decisions).reset_index()
    if not options.total:
        frame.insert(0, "order", "shapley" if options.shapley else "importance" if options.importance else "first")
    if options.format == "csv":
        for names in frame.columns.intersection(["input", "output"]):
            frame[names] = frame[names].map(as_text)
        return frame.to_csv(index=False, float_format="%.7g", lineterminator="\n")
    rows = [{name: _for_json(value) for name, value in row.items()} for row in frame.to_dict("records")]
    output = outputs if len(outputs) > 1 else outputs[0]
    about = {"output": output, "index": options.index, "level": options.level, "categorical": categorical}
    return json.dumps(about | {"indices": rows}, indent=2, allow_nan=False) + "\n"


def save_plot(result: Estimate | Indices, output: str, options: Namespace) -> None:
    """Write the picture that `--plot` names."""
    ax = result.plot(level=options.level)
    try:
        set_title = ax.set_title if len(ax.figure.axes) == 1 else ax.figure.suptitle
        set_title(_title(label(output, 36), options), parse_math=False)
        with whole_file(options.plot) as file:
            ax.figure.savefig(file, format=os.path.splitext(options.plot)[1][1:].lower(), dpi=150)
    finally:
        require("matplotlib.pyplot", "plot").close(ax.figure)


def _title(output: str, options: Namespace) -> str:
    kind = "Shapley effects" if options.shapley else "importances" if options.importance else "indices"
    order = "First-order " * (kind == "indices" and not options.total)
    title = f"{order}{_INDICES[options.index]} {kind} of {label(output)}"
    return title[0].upper() + title[1:]


def _for_json(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.7g}") if math.isfinite(value) else None
    return value
