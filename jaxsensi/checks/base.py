"""What a check is given, and what it gives."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.designs.layout import Layout
from jaxsensi.inference.status import Status
from jaxsensi.intake.request import Request
from jaxsensi.intake.table import Table


class Finding(NamedTuple):
    """What a check found. A check that finds nothing may give None."""

    status: Status = Status.OK
    warning: str = ""  # the cause and the remedy, in place of the status's own. With OK, it is given all the same.
    note: str = ""  # a sentence that is printed below the result, unless `where` is traced
    where: Any = True  # whether the status applies. It may be traced, and may be an array over the outputs.

    @property
    def may_apply(self) -> bool:
        return not is_readable(self.where) or bool(np.any(self.where))


class Data(NamedTuple):
    """What one output of a call came with. Any array may be traced, or on the host."""

    runs: Any  # (runs, n, ...) the outputs. A table and pairs show one run, and a stream its first batch.
    request: Request
    table: Table | None = None  # the inputs of a Given-Data call
    layout: Layout | None = None  # of a design whose outputs the user has put in order
    weights: Any = None  # (..., n) of the rows


class FirstRuns(NamedTuple):
    """A model, and one leaf of its outputs at the first rows of a design. `points` and `y` are None if traced."""

    layout: Layout
    points: Any  # (m, d) on the host
    y: Any  # (m, ...) on the host, in their own dtype
    traced: Any  # the model's jaxpr on the runs of one row, or None if it runs on the host
    trace: Callable[[int], Any]  # the same for a block of so many runs
    call: Callable[[Any], Any]  # the model, on other points and without keys
    rerun: (
        Callable[[np.ndarray], np.ndarray] | None
    )  # one row's worth of `points`, by number; None if it may not be run
    vectorized: bool
    batched: bool
    has_integers: bool
    largest_integer: float  # among the inputs
    stochastic: bool
    gave_jax: bool  # whether the model has returned JAX arrays

    def share_unmoved(self) -> float:
        """The largest share of the first 64 rows in which changing a group leaves the output exactly as it was."""
        count = min(len(self.y) // self.layout.block, 64)
        rows = self.y[: count * self.layout.block].reshape(count, self.layout.block, -1)
        return float((rows[:, 1:-1] == rows[:, :1]).mean(0).max())
