"""The choices that all estimators share."""

import dataclasses

import jax
from jax.sharding import Mesh


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Options:
    """They are static: each combination compiles a program of its own."""

    per_output: bool = False  # one index for each column of the output
    omit: bool = False  # drop the rows in which something failed
    influence: bool = False  # return each row's influence, and not just the standard error
    mesh: Mesh | None = None  # the devices that share the inputs of a table
