"""Checks of the options and functions that several indices take."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import Function, is_traced


def check_nodes(nodes: Any) -> int | None:
    if nodes is not None and (isinstance(nodes, bool) or not isinstance(nodes, int | np.integer) or nodes < 2):
        raise ValueError(f"nodes must be an integer of at least 2, or None for no cap; got {nodes!r}.")
    return None if nodes is None else int(nodes)


def check_smoothing(smoothing: Any) -> Any:
    if smoothing is None or is_traced(smoothing):
        return smoothing
    if isinstance(smoothing, bool | str) or np.ndim(smoothing) or not 0 < smoothing < np.inf:
        raise ValueError(f"smoothing must be a positive number such as 0.05, or None; got {smoothing!r}.")
    return float(smoothing)


def scalar_function(f: Function, name: str, *args: Any) -> Callable[..., Array]:
    """Check on example arguments that `f` can be traced and gives one real number."""
    try:
        result = jax.eval_shape(lambda *args: jnp.asarray(f(*args)), *args)
    except jax.errors.JAXTypeError as error:
        raise TypeError(f"JAX cannot trace {name}. Write it with jax.numpy, and jnp.where in place of `if`.") from error
    if result.size != 1 or jnp.issubdtype(result.dtype, jnp.complexfloating):
        raise ValueError(f"{name} must give one real number; got shape {result.shape} and dtype {result.dtype}.")
    return lambda *args: jnp.reshape(f(*args), ())
