"""Discrete measures Q as the spaces hold them: nodes z, their weights, and what estimating them adds to the error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import norm, safe

MAX_NODES = 2**26

# From the centred effect `(m,)` of each node on a value to the parts that an estimated Q adds to its `Term`.
Attribution = Callable[[Array], dict[str, Array]]


class Nodes(NamedTuple):
    """A discrete Q."""

    z: Any  # (m, ...), or a pytree of such arrays
    weights: Array  # (m,)
    attribution: Attribution | None = None  # None where Q is known
    own_share: Any = 0.0  # the most that nodes taken from a row add to the distance of its runs, on average

    def in_order(self, order: Array) -> "Nodes":
        """The same nodes, for a sample whose rows have been put in `order`."""
        given = self.attribution
        if given is None:
            return self

        def attribution(effect: Array) -> dict[str, Array]:
            parts = given(effect)
            return parts | {"rows": sorting.take(parts["rows"], order)} if "rows" in parts else parts

        return self._replace(attribution=attribution)


def own_nodes(y: Array, rows: Rows, cap: int | None, dtype: Any, *, paired: bool = False) -> Nodes:
    """The law of Y as Q: at most `cap` outputs of the sample `(runs, n, ...)`, or pairs of them, spread over its rows.

    A node's effect goes to the rows that it was taken from, so the standard error includes what the cap costs.
    """
    runs, n = min(len(y), 2), y.shape[1]
    available = (runs * n) ** (2 if paired else 1)
    m = min(available, cap or available)
    if m > MAX_NODES:
        raise ValueError(f"nodes={cap} asks for {m:,} nodes, and the limit is {MAX_NODES:,}. Set a lower `nodes`.")
    order = rows.shuffled()
    count = jnp.maximum(rows.count, 1)
    k, size = jnp.arange(m, dtype=jnp.int32), runs * count
    used = k // size < (size if paired else 1)
    weights = jnp.full(m, 1 / m, dtype) if rows.mask is None else used.astype(dtype) / safe(used.sum().astype(dtype))
    # Partners start a third of the way round, so pairs share as few rows as their number allows.
    members = [k % size, (k % size + size // 3 + 1 + k // size) % size] if paired else [k % size]
    sources = [order[member % count] for member in members]
    z = [y[(member % count + member // count) % runs, row] for member, row in zip(members, sources, strict=True)]
    if rows.weight is not None:
        weights *= rows.weights(dtype)[jnp.stack(sources)].prod(0)
        weights /= safe(weights.sum())

    def attribution(effect: Array) -> dict[str, Array]:
        share = weights * effect
        of_rows = jnp.zeros(n, dtype).at[jnp.stack(sources)].add(share * count.astype(dtype))
        parts = {"rows": of_rows if rows.weight is None else of_rows / safe(rows.weights(dtype))}  # per unit of weight
        return {**parts, "overlap": share * m} if paired and m < available else parts

    return Nodes(tuple(z) if paired else z[0], weights, attribution, len(members) / (2 * size.astype(dtype)))


def cube_nodes(m: int, k: int, dtype: Any) -> Nodes:
    """A fixed quadrature of the unit cube: midpoints, or scrambled Sobol' points.

    The latter count as a random sample in the standard error, which overstates their error.
    """
    if k == 1:
        return Nodes((jnp.arange(m, dtype=dtype)[:, None] + 0.5) / m, jnp.full(m, 1 / m, dtype))
    from scipy.stats import qmc  # slow to import

    z = qmc.Sobol(k, rng=np.random.default_rng(0)).random_base2((m - 1).bit_length())[:m]
    return Nodes(jnp.asarray(z, dtype), jnp.full(m, 1 / m, dtype), lambda effect: {"drawn": effect})


def importance_sample_nodes(weights: Array, variances: Array, size: int) -> tuple[Array, Array]:
    """At most `size` nodes that stand for all of them, and a factor for each one's test function.

    Drawing nodes by their share of the spread finds the few that matter among many that do not.
    """
    if len(weights) <= size:
        return sums.counters(len(weights)), norm(weights)
    mass = sums.cumsum(weights * variances)
    levels = (np.arange(size, dtype=mass.dtype) + 0.5) / size
    chosen = jnp.minimum(sorting.locate(mass, levels * mass[-1]), len(weights) - 1)
    return chosen, norm(mass[-1] / size / safe(variances[chosen]))
