"""Where the hardware and the compiler show."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def on_cpu(tuned: Callable[..., Any], portable: Callable[..., Any], *args: Any) -> Any:
    """Call `tuned` where the program is compiled for a CPU, and `portable` elsewhere. They must agree."""
    return jax.lax.platform_dependent(*args, cpu=tuned, default=portable)


def einsum(subscripts: str, *operands: Any) -> Array:
    """`jnp.einsum` in full precision: by default, accelerators round float32 factors to 10 bits or fewer."""
    return jnp.einsum(subscripts, *operands, precision=jax.lax.Precision.HIGHEST)


def fence(total: Array) -> Array:
    """The identity, which keeps XLA from fusing a sum with what its result is broadcast into, forwards or backwards.

    On the CPU that fusion is slow, and jaxlib 0.10.2 gets `values - (weights * values).sum(-1)[..., None]` wrong.
    """
    info = jnp.finfo(total.dtype)
    return jax.lax.reduce_precision(total, info.nexp, info.nmant)
