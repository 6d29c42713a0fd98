"""Cells of an output that are missing in every run, such as land on a map of the sea. They are no failed runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.kernels import backend
from jaxsensi.spaces.index import Index, Invariance


def find(runs: Any, index: Index, per_output: bool) -> Any:
    """Which cells `(...)` of the `runs` `(runs, n, ...)` are always NaN, unless all are. It is None if there are none.

    They are looked for only where a constant in their place changes no other result.
    """
    harmless = per_output or (index.q is None and index.invariance is not Invariance.NONE)
    if runs.ndim == 2 or not harmless or not jnp.issubdtype(runs.dtype, jnp.floating):
        return None
    gaps = _always_nan(runs, np) if isinstance(runs, np.ndarray) else _always_nan_compiled(runs)
    if not is_readable(gaps):
        return gaps
    return np.asarray(gaps) if np.asarray(gaps).any() else None


def _always_nan(runs: Any, xp: Any = jnp) -> Any:
    def look() -> Any:
        gaps = xp.isnan(runs).all((0, 1))
        return gaps & ~gaps.all()

    first = xp.isnan(runs[0, 0])  # one run mostly settles it
    if xp is np:
        return look() if first.any() else first
    return backend.only_if(first.any(), look, first)


_always_nan_compiled = jax.jit(_always_nan)


def filled(runs: Any, gaps: Any) -> Any:
    """The runs with 0 in the gaps. A run that has a value there after all counts as failed."""
    if gaps is None:
        return runs
    xp: Any = np if isinstance(runs, np.ndarray) and not is_traced(gaps) else jnp
    return xp.where(gaps, xp.where(xp.isnan(runs), 0, np.nan).astype(runs.dtype), runs)
