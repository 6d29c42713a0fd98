"""From the laws of the inputs to a design."""

import contextlib
import os
import pathlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.names import resolve_groups
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw
from jaxsensi.designs.inputs import Marginals
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import MAX_POINTS

MIN_ROWS = 16


Inputs = Any  # a pytree of distributions and fixed values, or `Correlated`


@unchecked()
def sample(
    inputs: Inputs,
    *,
    n: int,
    key: jax.Array,
    sampler: str | None = None,
    groups: Mapping[Any, Any] | None = None,
    second_order: bool = False,
    shapley: bool = False,
) -> Design:
    """Draw the points at which to run a model, for first-order and total indices or for Shapley effects.

    Args:
        inputs: A list, a dict or any other pytree of distributions. Each is one of this package's, a quantile function,
            or an object with `ppf`, `icdf` or `quantile`. SciPy's work only outside JAX's transforms. Any other leaf,
            such as a number, is a fixed input. Or `js.Correlated` of those, which makes 2g + 2 runs per row.
        n: The number of rows, from 16 to 2**30. With g groups, a row takes g + 2 runs.
        key: A JAX random key. With the same key, a smaller design is a prefix of a larger one.
        sampler: "sobol" is one scrambled Sobol' sequence: the least error, with approximate intervals.
            "replicated" is 8 independent ones, with calibrated intervals. Both want n to be a power of two. "random"
            gives i.i.d. rows. None is "sobol", but "replicated" for Shapley effects or correlated inputs.
        groups: Named sets of inputs to freeze together, as `{name: inputs}`. By default each leaf is its own group.
        second_order: Add the runs for the interactions of pairs, which makes 2g + 2 per row.
        shapley: Draw the runs of `js.shapley` instead: 2**g per row for up to 4 groups, and g + 1 for more.

    Returns:
        A `Design`, whose `x` has the structure of `inputs`, with leaves `(n * runs, ...)`. For a list of d real
        numbers, it is one array `(n * runs, d)`.

    Example:
        >>> inputs = {"load": js.Normal(10, 2), "width": js.Uniform(1, 3)}
        >>> js.sample(inputs, n=64, key=jax.random.key(0)).x["load"].shape
        (256,)
    """
    layout, quantiles = plan_design(
        inputs, n=n, sampler=sampler, groups=groups, second_order=second_order, shapley=shapley
    )
    check_fits(layout, n)
    return draw(layout, quantiles, key, 0, int(n))


def plan_design(
    inputs: Inputs,
    *,
    n: int,
    sampler: str | None,
    groups: Mapping[Any, Any] | None,
    second_order: bool,
    shapley: bool = False,
    keep_fields: bool = False,
) -> tuple[Layout, Quantiles]:
    """Check the arguments of `sample`, all but the key and the memory, and put them in the form that `draw` takes."""
    correlation = inputs.correlation if isinstance(inputs, Correlated) else None
    marginals = inputs.marginals if isinstance(inputs, Correlated) else Marginals(inputs, keep_fields=keep_fields)
    if isinstance(n, bool) or not isinstance(n, int | np.integer):
        raise TypeError(f"n must be an integer, and static under jit; got {n!r}.")
    if not MIN_ROWS <= n <= MAX_POINTS:
        raise ValueError(f"n must be from {MIN_ROWS} to 2**30; got {n}.")
    for name, flag in ("second_order", second_order), ("shapley", shapley):
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"{name} must be True or False, and static under jit; got {flag!r}.")
    if sampler is None:
        sampler = "replicated" if shapley or correlation is not None else "sobol"
    names, by_name = marginals.names, marginals.by_name
    members = (
        marginals.groups
        if groups is None
        else resolve_groups(groups, names, by_position=not by_name and marginals.form is None)
    )
    layout = Layout(names, members, bool(second_order), sampler, by_name, correlation is not None, bool(shapley))
    quantiles = Quantiles(marginals, correlation)
    if sampler != "random" and n & (n - 1):
        below = 1 << (int(n).bit_length() - 1)
        warn(f"n={n} is not a power of two, so the Sobol' points lose their balance. Use n={below} or n={2 * below}.")
    return layout, quantiles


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
