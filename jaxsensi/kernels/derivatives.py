"""Keeping derivatives honest: finite where they exist, and an error where they would be silently zero."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxsensi.kernels.backend import few_products, inner


@jax.jit
def norm(squared: Array) -> Array:
    """The square root, with derivative 0 at 0 instead of infinity. What has rounded to below 0 counts as 0."""
    return jnp.where(squared <= 0, 0, jnp.sqrt(jnp.where(squared <= 0, 1, squared)))


@jax.jit
def safe(denominator: Array) -> Array:
    """`denominator`, or 1 where it is not positive, for a ratio that is discarded there."""
    return jnp.where(denominator > 0, denominator, 1)


@jax.custom_jvp
def gram(rows: Array) -> Array:
    """The inner products `(k, k)` of `rows` `(k, n)`. Its derivative takes one product, where autodiff takes two."""
    return few_products(rows, rows)


@gram.defjvp
def _gram_rule(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = inner(tangents[0], primals[0])
    return gram(primals[0]), half + half.T


def self_adjoint(f: Callable[[Array], Array], values: Array) -> Array:
    """`f(values)` for a symmetric linear `f`. The backward pass calls `f`, and not the transposes of its steps."""
    # A linear solve is JAX's way to name a transpose. It calls the inverse only to differentiate `f`'s own parameters.
    return jax.lax.custom_linear_solve(lambda unused: unused, values, lambda _, each: f(each), symmetric=True)


def in_forward_mode(f: Callable[..., Array]) -> Callable[..., Array]:
    """An elementwise `f` of arrays that broadcast, whose slopes are found in forward mode even under `grad`.

    So `f` may have loops of unknown length, and NaN in the branch of a `where` that is not taken.
    """
    wrapped = jax.custom_jvp(f)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
        moving = [k for k, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def value_and_slopes(*args: Array) -> Array:
            def shifted(shifts: Array) -> Array:
                return f(*(each + shifts[moving.index(k)] if k in moving else each for k, each in enumerate(args)))

            units = jnp.eye(len(moving), dtype=args[0].dtype)
            value, slopes = jax.vmap(lambda unit: jax.jvp(shifted, (0 * units[0],), (unit,)), out_axes=(None, 0))(units)
            return jnp.concatenate([value[None], slopes])

        value, *slopes = in_forward_mode(value_and_slopes)(*primals)
        return value, sum((slope * tangents[k] for k, slope in zip(moving, slopes, strict=True)), jnp.zeros_like(value))

    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def needs_derivative(result: Any, argument: Any, message: str) -> Any:
    """Return `result`, but raise `message` if `argument` is differentiated and none of that reaches `result`."""
    return _needs_derivative(message, result, argument)


def no_derivative(argument: Any, message: str) -> Any:
    """Return `argument`, but raise `message` if it is differentiated."""
    return needs_derivative(jax.lax.stop_gradient(argument), argument, message)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _needs_derivative(message: str, result: Any, argument: Any) -> Any:
    return result


def _rule(message: str, primals: tuple[Any, Any], tangents: tuple[Any, Any]) -> tuple[Any, Any]:
    reached, differentiated = (
        any(not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0 for leaf in jax.tree.leaves(tree))
        for tree in tangents
    )
    if differentiated and not reached:
        raise TypeError(message)
    return primals[0], tangents[0]


_needs_derivative.defjvp(_rule, symbolic_zeros=True)
