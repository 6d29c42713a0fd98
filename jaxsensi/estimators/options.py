"""The choices that all estimators share."""

import dataclasses
from typing import Any

import jax
from jax.sharding import Mesh

from jaxsensi.inference.term import Term


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """They are static: each combination compiles a program of its own."""

    per_output: bool = False  # one index for each column of the output
    omit: bool = False  # drop the rows in which something failed
    influence: bool = False  # return each row's influence, and not just the standard error
    mesh: Mesh | None = None  # the devices that share the inputs of a table

    def returned(self, term: Term) -> Any:
        """The term, or only its `Estimate`. A loop calls this at each step, as a term takes n numbers a value."""
        return term if self.influence else term.estimate()
