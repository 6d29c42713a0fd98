"""The measure Q on the nodes z."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.space import Nodes
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.pytree import Function, PyTree, is_traced

MAX_NODES = 2**26
PROBES = 256  # outputs on which a cdf is checked


class Discrete(PyTree):
    """A Q that is given by its nodes."""

    z: Any

    def nodes(self, dtype: Any) -> Nodes:
        raise NotImplementedError


class Atoms(Discrete):
    """A known, discrete Q: thresholds of interest, or a quadrature rule.

    Args:
        z: `(m, ...)`, or a tuple or dict of such arrays.
        weights: `(m,)`, not negative. They are normalised to sum to 1, and equal by default.

    Example:
        >>> tail = js.CramerVonMises(js.Atoms([2.0, 3.0], weights=[0.75, 0.25]))
    """

    def __init__(self, z: Any, weights: Any = None) -> None:
        self.z, m = _as_nodes(z, "Atoms")
        self.weights = None if weights is None else _as_weights(weights, m)

    def nodes(self, dtype: Any) -> Nodes:
        m = len(jax.tree.leaves(self.z)[0])
        weights = jnp.ones(m, dtype) if self.weights is None else jnp.asarray(self.weights, dtype)
        return Nodes(self.z, _or_nan(weights / weights.sum(), self.z, weights.min() >= 0))


class Sampled(Discrete):
    """An unknown Q, seen through an i.i.d. sample that is independent of the data. The interval includes its noise.

    Args:
        z: `(m, ...)`, or a tuple or dict of such arrays, with m at least 2.

    Example:
        >>> loads = np.random.default_rng(0).gumbel(size=200)
        >>> index = js.CramerVonMises(js.Sampled(loads))
    """

    def __init__(self, z: Any) -> None:
        self.z, m = _as_nodes(z, "Sampled")
        if m < 2:
            raise ValueError("Sampled needs at least 2 nodes to tell its noise; got 1. For a fixed node use Atoms.")

    def nodes(self, dtype: Any) -> Nodes:
        m = len(jax.tree.leaves(self.z)[0])
        return Nodes(self.z, _or_nan(jnp.full(m, 1 / m, dtype), self.z, True), lambda effect: {"nodes": effect})


class Known(PyTree):
    """A known, continuous Q, for `CramerVonMises`.

    Args:
        cdf: a function that acts on each entry of an array, or an object with such a `.cdf`. For a vector output, a
            sequence with one per column; the coordinates of Q are then independent. One that JAX cannot trace, such
            as SciPy's, works in a direct call only.

    Example:
        >>> index = js.CramerVonMises(js.Known(jax.scipy.stats.norm.cdf))
    """

    def __init__(self, cdf: Any) -> None:
        laws = list(cdf) if isinstance(cdf, Sequence) and not hasattr(cdf, "cdf") else [cdf]
        if not laws or not all(callable(law) or hasattr(law, "cdf") for law in laws):
            raise TypeError(f"cdf must be a function, an object with .cdf, or a sequence of those; got {cdf!r}.")
        if any(hasattr(law, "pmf") and not hasattr(law, "pdf") for law in laws):
            raise TypeError("Known takes a continuous law. Give a discrete one as js.Atoms(values, probabilities).")
        self.laws = [Function(law) for law in laws]

    def probabilities(self, y: Any, xp: Any = jnp) -> Any:
        """Each column of `y` `(..., k)` through its c.d.f."""
        if y.shape[-1] != len(self.laws):
            raise ValueError(
                f"Known has {len(self.laws)} c.d.f.s for an output of {y.shape[-1]} columns. Give one per column."
            )
        cdfs = (getattr(law.wrapped, "cdf", law.wrapped) for law in self.laws)
        u = xp.stack([xp.asarray(cdf(y[..., j])) for j, cdf in enumerate(cdfs)], axis=-1)
        if u.shape != y.shape:
            raise ValueError(f"Known's cdf must act on each entry; it turned shape {y.shape[:-1]} into {u.shape[:-1]}.")
        return u

    def check(self, y: np.ndarray) -> None:
        """Refuse a function that falls, or leaves [0, 1], on some outputs `(rows, k)`."""
        y = np.sort(y[~np.isnan(y).any(1)], axis=0)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            u = self.probabilities(np.resize(y, (PROBES, y.shape[1])), np)[: len(y)]
        if ((u < 0) | (u > 1)).any() or (np.diff(u, axis=0) < -1e-6).any():
            raise ValueError(
                "The cdf of Known must rise from 0 to 1, but it falls or is outside [0, 1] on these outputs."
            )

    def traceable(self) -> bool:
        try:
            jax.eval_shape(self.probabilities, jax.ShapeDtypeStruct((2, 3, len(self.laws)), jnp.result_type(float)))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            return False
        return True


def own_nodes(y: Array, keep: Array | None, cap: int | None, dtype: Any, *, paired: bool = False) -> Nodes:
    """The law of Y as Q: at most `cap` outputs of the sample `(runs, n, ...)`, or pairs of them, spread over its rows.

    A node's effect goes to the rows that it was taken from, so the standard error includes what the cap costs.
    """
    runs, n = min(len(y), 2), y.shape[1]
    available = (runs * n) ** (2 if paired else 1)
    m = min(available, cap or available)
    if m > MAX_NODES:
        raise ValueError(f"nodes={cap} asks for {m:,} nodes, and the limit is {MAX_NODES:,}. Set a lower `nodes`.")
    order = sorting.shuffled_rows(n, keep)
    count = jnp.maximum(sums.count(n, keep), 1)
    k, size = jnp.arange(m, dtype=jnp.int32), runs * count
    used = k // size < (size if paired else 1)
    weights = jnp.full(m, 1 / m, dtype) if keep is None else used.astype(dtype) / safe(used.sum().astype(dtype))
    # Partners start a third of the way round, so pairs share as few rows as their number allows.
    members = [k % size, (k % size + size // 3 + 1 + k // size) % size] if paired else [k % size]
    rows = [order[member % count] for member in members]
    z = [y[(member % count + member // count) % runs, row] for member, row in zip(members, rows, strict=True)]

    def attribution(effect: Array) -> dict[str, Array]:
        share = weights * effect
        parts = {"rows": jnp.zeros(n, dtype).at[jnp.stack(rows)].add(share * count.astype(dtype))}
        return {**parts, "overlap": share * m} if paired and m < available else parts

    return Nodes(tuple(z) if paired else z[0], weights, attribution, len(members) / (2 * size.astype(dtype)))


def check_nodes(nodes: Any) -> int | None:
    if nodes is not None and (isinstance(nodes, bool) or not isinstance(nodes, int | np.integer) or nodes < 2):
        raise ValueError(f"nodes must be an integer of at least 2, or None for no cap; got {nodes!r}.")
    return None if nodes is None else int(nodes)


def _as_array(values: Any) -> Any:
    """Host data stay on the host, in their own precision."""
    if isinstance(values, jax.Array):
        return values
    return jnp.asarray(values) if is_traced(values) else np.array(values)


def _as_weights(weights: Any, m: int) -> Any:
    weights = _as_array(weights)
    if weights.shape != (m,):
        raise ValueError(f"weights must have one entry per node, shape ({m},); got {weights.shape}.")
    if is_traced(weights):
        return weights
    host = np.asarray(weights, float)
    if not (np.isfinite(host).all() and host.min() >= 0 and host.sum() > 0):
        raise ValueError(f"weights must be finite, not negative and not all zero; got {host}.")
    return host / host.sum()


def _as_nodes(z: Any, name: str) -> tuple[Any, int]:
    several = isinstance(z, dict) or (isinstance(z, tuple) and all(np.ndim(part) for part in z))
    z = jax.tree.map(_as_array, z, is_leaf=lambda part: isinstance(part, list)) if several else _as_array(z)
    z = jax.tree.map(lambda part: part.reshape(1) if part.ndim == 0 else part, z)
    parts = jax.tree.leaves(z)
    lengths = {len(part) for part in parts}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(f"z of {name} needs one entry per node along its first axis; got {[p.shape for p in parts]}.")
    for part in parts:
        if not (jnp.issubdtype(part.dtype, jnp.number) or part.dtype == bool):
            raise TypeError(f"z of {name} must hold numbers; got dtype {part.dtype}.")
        if not is_traced(part) and np.isnan(np.asarray(part)).any():
            raise ValueError(f"z of {name} holds NaN. Remove those nodes.")
    return z, lengths.pop()


def _or_nan(weights: Array, z: Any, valid: Any) -> Array:
    """Traced nodes cannot be refused, so faulty ones spoil the result instead of biasing it."""
    for part in jax.tree.leaves(z):
        valid &= ~jnp.isnan(part).any()
    return jnp.where(valid, weights, jnp.nan)
