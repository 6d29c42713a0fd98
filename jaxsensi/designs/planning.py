"""From the laws of the inputs to the layout of a design."""

import contextlib
import os
import pathlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.names import resolve_groups
from jaxsensi.base.warning import warn
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.given_proposal import is_auto, with_proposal
from jaxsensi.designs.inputs import Marginals
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import MAX_POINTS, MAX_SOBOL_DIMS

MIN_ROWS = 16

Inputs = Any  # a pytree of distributions and fixed values, or `Correlated`


def plan_design(
    inputs: Inputs,
    *,
    n: int,
    sampler: str | None,
    groups: Mapping[Any, Any] | None,
    second_order: bool,
    shapley: bool = False,
    keep_fields: bool = False,
    plain: bool = False,
    proposal: Any = None,
) -> tuple[Layout, Quantiles]:
    """Check the arguments of `sample`, all but the key and the memory, and put them in the form that `draw` takes.

    With `plain`, n counts plain runs. The layout then says which indices are wanted, and `Layout.of_plain_runs` draws.
    The proposal "auto" is left for the caller to find.
    """
    correlation = inputs.correlation if isinstance(inputs, Correlated) else None
    marginals = inputs.marginals if isinstance(inputs, Correlated) else Marginals(inputs, keep_fields=keep_fields)
    check_count(n, "runs" if plain else "n")
    for name, flag in ("second_order", second_order), ("shapley", shapley):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and static under jit; got {flag!r}.")
    names, by_name, weighted = marginals.names, marginals.by_name, proposal is not None
    if weighted and plain:
        raise ValueError("Plain runs follow the inputs' own laws, and take no proposal. Give n= in place of runs=.")
    if sampler is None and plain:
        sampler = "replicated" if 3 * len(names) <= MAX_SOBOL_DIMS else "random"
    elif sampler is None:
        sampler = "replicated" if shapley or weighted or correlation is not None else "sobol"
    members = (
        marginals.groups
        if groups is None
        else resolve_groups(groups, names, by_position=not by_name and marginals.form is None)
    )
    dependent = correlation is not None
    layout = Layout(names, members, bool(second_order), sampler, by_name, dependent, bool(shapley), weighted)
    quantiles = Quantiles(marginals, correlation)
    if weighted and not is_auto(proposal):
        quantiles = with_proposal(quantiles, marginals, proposal)
    if sampler != "random" and n & (n - 1) and not plain:
        below = 1 << (int(n).bit_length() - 1)
        warn(f"n={n} is not a power of two, so the Sobol' points lose their balance. Use n={below} or n={2 * below}.")
    return layout, quantiles


def check_count(n: Any, argument: str) -> None:
    if isinstance(n, bool) or not isinstance(n, int | np.integer):
        raise TypeError(f"{argument} must be an integer, and static under jit; got {n!r}.")
    if not MIN_ROWS <= n <= MAX_POINTS:
        raise ValueError(f"{argument} must be from {MIN_ROWS} to 2**30; got {n}.")


def rows_or_runs(n: Any, runs: Any) -> tuple[int, bool]:
    """The one of the two that was given, and whether that is `runs`."""
    if (n is None) == (runs is None):
        raise TypeError("Give either n, the rows of a Pick-Freeze design, or runs, a number of plain runs.")
    return (n, False) if runs is None else (runs, True)


def check_fits(layout: Layout, n: int) -> None:
    """Refuse a design whose `x` and base samples are together larger than the memory of the host or the device."""
    runs, d = int(n) * layout.runs, len(layout.names)
    size, memory = (runs + 2 * int(n)) * d * jnp.result_type(float).itemsize, _memory()
    if size > memory:
        raise ValueError(
            f"n={n} makes a design of {runs:,} runs of {d} inputs, which takes {size / 2**30:,.1f} GiB, and the memory "
            f"is {memory / 2**30:,.1f} GiB. Lower n, or draw and run it in pieces with js.analyze(..., batch_size=...)."
        )


def _memory() -> float:
    """The least of the limits, in bytes, that the device, the machine and a container report."""
    limits = [(jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(pathlib.Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limit for limit in limits if limit > 0)
