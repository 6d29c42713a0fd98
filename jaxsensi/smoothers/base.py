"""What a smoother offers the Given-Data estimator."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.space import Average, Space
from jaxsensi.kernels.derivatives import safe
from jaxsensi.pytree import PyTree


class Columns(NamedTuple):
    """The inputs. Kept rows come first, here and in the space."""

    words: Array  # (w, d, n) their exact order, as `order_words`
    values: Array  # (d, n) up to an origin and a scale
    categorical: tuple[bool, ...]


class Fit(NamedTuple):
    unexplained: Average  # E D(Y, Y'), where Y' shares the inputs with Y
    bias: Any = 0.0  # evidence that it is too large by this much
    floor: Any = 0.0  # its least standard error


class Smoother(PyTree, abc.ABC):
    """An estimate of the law of Y given some of the inputs."""

    least_rows = 8
    needs_values = False  # whether it uses more of the inputs than their order, so that infinity is a fault
    differentiable = False  # in the inputs
    traceable = True

    def check(self, group: str, size: int) -> None:
        """Refuse a group of columns that this smoother cannot take."""
        return None

    def space(self, space: Space) -> Space:
        """The form of the index's space that this smoother works in."""
        return space

    def map(self, f: Callable[[Any], Any], items: Any) -> Any:
        """Apply `f` along a leading axis, one item at a time."""
        return jax.lax.map(f, items)

    @abc.abstractmethod
    def prepare(self, columns: Columns, members: np.ndarray, keep: Array | None) -> tuple[Any, Any]:
        """The work on the inputs alone, for groups `members` `(groups, d)`: what they share, and what each owns."""

    @abc.abstractmethod
    def fit(self, shared: Any, own: Any, space: Space) -> Fit:
        """Estimate E D(Y, Y') for one group."""


def one_step(near: Array, inner: Array, size: Array) -> Array:
    """A row's share of E D(Y, Y'): twice its mean distance to its neighbours, less their mean distance to each other.

    `near` and `inner` are the sums that a `Geometry` gives, over `size` rows that include the row itself.
    """
    k = size - 1
    to_neighbours = near / safe(k)
    return jnp.where(k > 1, 2 * to_neighbours - 2 * (inner - near) / safe(k * (k - 1)), to_neighbours)
