"""The nodes and weights of a discrete Q, as users pass them."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.intake.arrays import as_host_array
from jaxsensi.intake.labels import check_aligned


def _as_array(values: Any) -> Any:
    """Host data stay on the host, in their own precision."""
    if isinstance(values, jax.Array):
        return values
    if is_traced(values):
        return jnp.asarray(values)
    return np.array(as_host_array(values))


def as_weights(weights: Any, m: int) -> Any:
    weights = _as_array(weights)
    if weights.shape != (m,):
        raise ValueError(f"weights must have one entry per node, shape ({m},); got {weights.shape}.")
    if is_traced(weights):
        return weights
    host = np.asarray(weights, float)
    if not (np.isfinite(host).all() and host.min() >= 0 and host.sum() > 0):
        raise ValueError(f"weights must be finite, not negative and not all zero; got {host}.")
    return host / host.sum()


def as_nodes(z: Any, name: str) -> tuple[Any, int]:
    several = isinstance(z, dict) or (isinstance(z, tuple) and all(np.ndim(part) for part in z))
    check_aligned(*(z if several and isinstance(z, tuple) else [z]))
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
            raise ValueError(f"z of {name} holds NaN or masked entries. Remove those nodes.")
    return z, lengths.pop()


def as_thresholds(z: Any, k: int) -> Any:
    """Nodes as thresholds `(m, k)` for an output of k columns."""
    if math.prod(z.shape[1:]) != k:
        raise ValueError(
            f"q has nodes of shape {z.shape} for an output of {k} columns. Give it (m, {k}), or use "
            "per_output=True to apply scalar thresholds to each column."
        )
    return z.reshape(len(z), k)
