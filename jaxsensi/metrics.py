"""Distances between two points, for `js.Balls`."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsensi.kernels.derivatives import norm

__all__ = ["euclidean", "great_circle", "sphere_midpoint", "wasserstein"]


def euclidean(a: ArrayLike, b: ArrayLike) -> Array:
    """The Euclidean distance of two arrays of one shape.

    Example:
        >>> float(js.metrics.euclidean(jnp.array([0.0, 3.0]), jnp.array([4.0, 0.0])))
        5.0
    """
    a, b = _real(a), _real(b)
    if a.shape != b.shape:
        raise ValueError(f"The two points must have one shape; got {a.shape} and {b.shape}.")
    squares = ((a - b) ** 2).ravel()
    return norm(sum(squares[1:], squares[0]) if len(squares) <= 8 else squares.sum())  # a short sum fuses if unrolled


def great_circle(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle, in radians, between two directions `(k,)` in Cartesian coordinates. Their lengths do not matter.

    Example:
        >>> round(float(js.metrics.great_circle(jnp.array([1.0, 0, 0]), jnp.array([0, 2.0, 0]))), 4)
        1.5708
    """
    a, b = _direction(a), _direction(b)
    return 2 * jnp.arctan2(euclidean(a, b), euclidean(a, -b))  # unlike arccos, this is precise for small angles


def sphere_midpoint(a: ArrayLike, b: ArrayLike) -> Array:
    """The unit vector `(k,)` halfway along the shorter arc between two directions `(k,)`.

    Opposite directions have many such points, and get one of them.

    Example:
        >>> js.metrics.sphere_midpoint(jnp.array([3.0, 4.0]), jnp.array([-3.0, 4.0])).tolist()
        [0.0, 1.0]
    """
    a, b = _direction(a), _direction(b)
    axis = (jnp.arange(len(a)) == jnp.argmin(jnp.abs(a))).astype(a.dtype)
    opposite = euclidean(a, -b) < 8 * jnp.finfo(a.dtype).eps
    return _direction(jnp.where(opposite, axis - (axis * a).sum() * a, a + b))


class _Wasserstein:
    """The 2-Wasserstein distance between the laws of two samples of real numbers, `(j,)` and `(k,)`, in any order.

    Example:
        >>> float(js.metrics.wasserstein(jnp.array([1.0, 0.0]), jnp.array([2.0, 3.0, 2.0, 3.0])))
        2.0
    """

    __name__ = "wasserstein"

    def __call__(self, a: ArrayLike, b: ArrayLike) -> Array:
        return self.prepared(self.prepare(a), self.prepare(b))

    @staticmethod
    def prepare(sample: ArrayLike) -> Array:
        sample = _real(sample)
        if sample.ndim != 1:
            raise ValueError(
                f"wasserstein takes samples of real numbers, so y must be (n, k); got a point {sample.shape}."
            )
        return jnp.sort(sample)

    @staticmethod
    def prepared(a: Array, b: Array) -> Array:
        if len(a) == len(b):
            return euclidean(a, b) / math.sqrt(len(a))
        # Both quantile functions are constant between the jumps of either, here in units of 1 / (j k).
        jumps = np.union1d(np.arange(len(a) + 1) * len(b), np.arange(len(b) + 1) * len(a))
        root = jnp.asarray(np.sqrt(np.diff(jumps) / jumps[-1]), a.dtype)
        return euclidean(root * a[jumps[:-1] // len(b)], root * b[jumps[:-1] // len(a)])


wasserstein = _Wasserstein()


def _real(point: ArrayLike) -> Array:
    point = jnp.asarray(point)
    return point if jnp.issubdtype(point.dtype, jnp.floating) else point.astype(float)


def _direction(point: ArrayLike) -> Array:
    point = _real(point)
    if point.ndim != 1 or len(point) < 2:
        raise ValueError(f"A direction is a vector of Cartesian coordinates, (k,) with k ≥ 2; got {point.shape}.")
    return point / euclidean(point, jnp.zeros_like(point))
