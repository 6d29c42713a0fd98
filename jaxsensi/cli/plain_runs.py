"""`--laws`: a table of plain runs, beside the file of the inputs that they were drawn from."""

from argparse import Namespace
from typing import Any

from jaxsensi.cli import columns, files
from jaxsensi.cli.cells import key
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.inputs import Marginals


def read(inputs: Any, options: Namespace) -> tuple[Any, Any]:
    """The frame of the inputs that vary, under their names in the file of `inputs`, and the frame of the outputs."""
    marginals = inputs.marginals if isinstance(inputs, Correlated) else Marginals(inputs)
    cells, decimal = files.read(options)
    laws = {name: law.wrapped for name, law in zip(marginals.law_names, marginals.laws, strict=True)}
    if not any(key(name) == key(column) for name in laws for column in cells.columns):
        raise ValueError("The table has none of the inputs of --laws. Add their columns, or give the runs' --design.")
    own = {name: columns.find(name, list(cells.columns), "--laws") for name in laws}
    texts = [own[name] for name, law in laws.items() if isinstance(law, Choice) and isinstance(law.values[0], str)]
    chosen = Namespace(**vars(options) | {"inputs": list(own.values()), "categorical": texts})
    x, y, *_ = columns.select(cells, decimal, chosen)
    return x[list(own.values())].set_axis(list(own), axis=1), y
