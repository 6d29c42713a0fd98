"""The sampling weights of rows."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.intake.arrays import as_numbers


def as_row_weights(weights: Any, shape: tuple[int, ...], *, omit: bool) -> tuple[Any, Any]:
    """Floats of that `shape` `(..., n)`, and whether any is at fault. With `omit`, NaN is no fault, and is left in.

    A fault that can be seen is refused. Under a transform, ones take the place of all the weights.
    """
    if weights is None:
        return None, False
    weights = as_numbers(weights, "weights", rows=False)
    if weights.shape not in (shape, shape[-1:]):
        wanted = " or ".join(dict.fromkeys(map(str, (shape[-1:], shape))))
        raise ValueError(f"weights must hold one number per row, shape {wanted}; got {weights.shape}.")
    if not is_readable(weights):
        weights = weights.astype(jnp.promote_types(weights.dtype, jnp.float32))
        faulty = _faults(weights, omit, jnp).any() | ~(weights > 0).any(-1).all()
        return jnp.broadcast_to(jnp.where(faulty, 1, weights), shape), faulty
    weights = np.asarray(weights, float)
    for place in np.argwhere(_faults(weights, omit, np))[:1]:
        weight = weights[tuple(place)]
        remedy = " Mend it, or drop such rows with nan_policy='omit'." if np.isnan(weight) else ""
        remedy += " If these are logarithms, pass np.exp(w - w.max())." * bool(weight < 0)
        raise ValueError(f"weights must be finite and not negative, but row {place[-1]} has {weight:g}.{remedy}")
    largest = np.fmax.reduce(weights, -1, keepdims=True)
    if not (largest > 0).all():
        raise ValueError("weights are all 0. Give some rows a weight above 0.")
    # Their scale does not matter, and float32 may not hold it.
    return np.broadcast_to((weights / largest).astype(jnp.result_type(float)), shape), False


def without_unweighted(runs: Any, weights: Any) -> Any:
    """Outputs `(1, n, ...)` in which a row of weight 0 copies another, so that its own cannot set their scale."""
    if not isinstance(weights, np.ndarray) or weights.all():
        return runs
    return runs[:, np.where(weights == 0, _heaviest(runs, weights), np.arange(len(weights)))]


def _heaviest(runs: Any, weights: np.ndarray) -> Any:
    """The row of most weight, among those whose output is not known to have failed."""
    usable = np.isfinite(np.asarray(runs[0])).reshape(len(weights), -1).all(1) if is_readable(runs) else True
    return np.nanargmax(weights * usable)


def _faults(weights: Any, omit: bool, xp: Any) -> Any:
    return (weights < 0) | xp.isinf(weights) | (xp.isnan(weights) & (not omit))
