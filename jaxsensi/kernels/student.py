"""Student's t with an array of degrees of freedom, in NumPy or in JAX.

Both directions use Hill's (1970) map of t to a normal score. From 3 degrees of freedom, it is right to about 10⁻⁴.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

MOST_DOF = 1e7  # stands for the normal law


def _as_one_program(f: Callable[..., Any]) -> Callable[..., Any]:
    """`f`, whose last argument is `np` or `jnp`. Called directly, JAX would compile each of its steps alone."""
    compiled = jax.jit(lambda *args: f(*args, jnp))
    return functools.wraps(f)(lambda *args: f(*args) if args[-1] is np else compiled(*args[:-1]))


def _stretch(y: Any, a: Any) -> Any:
    """The normal score over √y, where y = a · log(1 + t² / dof) and a = dof − ½."""
    b = 48 * a**2
    return ((((-0.4 * y - 3.3) * y - 24) * y - 85.5) / (0.8 * y**2 + 100 + b) + y + 3) / b + 1


@_as_one_program
def normal_score(t: Any, dof: Any, xp: Any) -> Any:
    """The z whose normal tail probability is that of `t`."""
    a, square = dof - 0.5, xp.clip(t**2, 1e-20, 1e30)
    y = a * xp.log1p(square / dof)
    return xp.clip(t, -1e15, 1e15) * xp.sqrt(y / square) * _stretch(xp.minimum(y, 25 * a), a)


@_as_one_program
def t_quantile(z: float, dof: Any, xp: Any) -> Any:
    """The t whose tail probability is that of the normal score `z`, which is not negative."""
    if xp is not np:  # XLA would move a broadcast of `dof` through one step at a time, give up, and log an error
        dof = jax.lax.optimization_barrier(dof)
    a, y = dof - 0.5, z**2
    for _ in range(8):
        y = (z / _stretch(xp.minimum(y, 25 * a), a)) ** 2
    return xp.sqrt(dof * xp.expm1(y / a))


@_as_one_program
def normal_tail(score: Any, xp: Any) -> Any:
    """P(Z > score) for a standard normal Z. On the host it does without `scipy.special`, which is slow to import."""
    if xp is not np:
        return ndtr(-score)
    return np.vectorize(math.erfc, [np.result_type(score)])(score / 2**0.5) / 2
