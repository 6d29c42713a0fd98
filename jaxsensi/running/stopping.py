"""How many rows to run, and when a study has run enough."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.checks.base import Finding
from jaxsensi.inference.status import Status
from jaxsensi.running.stream import MAX_BATCH

FIRST_STEP = 64  # where the doubling of `width` starts
FIRST_PLAIN_STEP = 32


class Budget(NamedTuple):
    """The arguments of `analyze` that say how much to run, and how."""

    n: int
    batch_size: int | None
    width: float | None
    surrogate: Any
    progress: bool
    plain: bool = False  # whether `n` counts plain runs

    def check(self) -> None:
        size, width = self.batch_size, self.width
        if size is not None and (not isinstance(size, int | np.integer) or not 16 <= size <= MAX_BATCH):
            raise ValueError(f"batch_size must be a number of rows from 16 to 2**24, or None; got {size!r}.")
        if width is not None and (is_traced(width, jnp.zeros(()))):
            raise TypeError("width= looks at each result to decide on more runs, so it works in a direct call only.")
        if width is not None and (isinstance(width, bool | str) or np.ndim(width) or not 0 < width < np.inf):
            raise ValueError(f"width must be a positive number such as 0.02, or None; got {width!r}.")

    def sampler(self, given: str | None) -> str | None:
        """Both a surrogate and a stopping rule need intervals that are calibrated."""
        calibrated = self.width is not None or not (self.surrogate is None or self.surrogate is False)
        return "replicated" if given is None and calibrated and not self.plain else given

    def steps(self, least: int) -> Iterator[int]:
        """The numbers of rows after which to look at the result. There is only one without a `width`."""
        rows = 1 << (max(FIRST_PLAIN_STEP if self.plain else FIRST_STEP, least) - 1).bit_length()
        while self.width is not None and rows < self.n:
            yield rows
            rows *= 2
        yield int(self.n)

    def shortfall(self, estimates: list[Any]) -> Finding | None:
        """None once all intervals are narrow enough, and else what to say if the study stops there."""
        if self.width is None or (widest := _widest(estimates)) <= self.width:
            return None
        n, width, name = self.n, self.width, "runs" if self.plain else "n"
        if math.isinf(widest):
            warning = (
                f"{name}={n:,} was reached, and some interval still cannot be trusted, so width={width:g} is not met."
            )
        else:
            enough = 2 ** math.ceil(math.log2(n * (widest / width) ** 2))
            warning = f"{name}={n:,} was reached with an interval {widest:.2g} wide. "
            warning += f"For width={width:g}, about {name}={enough:,} would do."
        return Finding(warning=warning, note=f"Not every interval is as narrow as width={width:g}.")


def _widest(estimates: list[Any]) -> float:
    """The width of the widest 95% interval. It is infinite if one cannot be trusted, as more rows may mend that."""
    members = [jax.tree.map(np.asarray, each) for each in estimates]
    status = np.concatenate([each.status.ravel() for each in members])
    widths = np.concatenate([np.diff(each.interval(), axis=0).ravel() for each in members])
    # An output that is constant or missing beside others that vary has no interval to wait for.
    settled = np.isin(status, [Status.CONSTANT, Status.MISSING])
    counts = ~settled | settled.all()
    return float(np.where(np.isin(status, [Status.OK, Status.POOR_FIT]), widths, np.inf)[counts].max())
