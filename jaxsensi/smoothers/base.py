"""What a smoother offers the Given-Data estimator."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices.space import Average, InOrder, Space
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.pytree import PyTree

SKETCH = 16  # test functions on which a smoother of several inputs is tuned


class Columns(NamedTuple):
    """The inputs. Kept rows come first, here and in the space."""

    words: Array  # (w, d, n) their exact order, as `order_words`
    values: Array  # (d, n) up to an origin and a scale
    categorical: tuple[bool, ...]
    source: Array | None = None  # (n, d) the user's own array, if `words` come straight from it

    def words_of(self, columns: Any) -> Array:
        """The `words` of some columns. A loop that takes them from `source` needs no copy of the whole table."""
        if self.source is None or isinstance(columns, np.ndarray):
            return self.words[:, columns]
        return sorting.order_words(jax.lax.stop_gradient(self.source).T[columns])

    def levels(self, keep: Array | None) -> Array:
        """Name each row's level `(d, n)` by the first row that has it, so that labels cannot matter."""
        return jax.lax.map(lambda words: level_of_rows(words, keep), jnp.moveaxis(self.words, 1, 0))

    def ranks(self, keep: Array | None) -> Array:
        """Mid-ranks `(d, n)` between 0 and 1."""

        def rank(words: Array) -> Array:
            order, fresh = sorting.sort_kept(words, keep)
            return sorting.unsort(jnp.add(*sorting.run_bounds(fresh)).astype(self.values.dtype), order)

        count = safe(sums.count(self.words.shape[2], keep).astype(self.values.dtype))
        return jax.lax.map(rank, jnp.moveaxis(self.words, 1, 0)) / (2 * count)

    def subset(self, columns: np.ndarray) -> "Columns":
        return Columns(self.words[:, columns], self.values[columns], tuple(self.categorical[j] for j in columns))


def level_of_rows(words: Array, keep: Array | None) -> Array:
    order, fresh = sorting.sort_kept(words, keep)
    return sorting.unsort(sorting.take(order, sorting.run_bounds(fresh)[0]), order)


def member_lists(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's columns `(groups, size)`, repeated to one length, and which entries are not repeats."""
    sizes = members.sum(1)
    lists = [np.resize(np.flatnonzero(member), sizes.max()) for member in members]
    return np.array(lists), np.arange(sizes.max()) < sizes[:, None]


class Fit(NamedTuple):
    unexplained: Average  # E D(Y, Y'), where Y' shares the inputs with Y
    bias: Any = 0.0  # evidence that it is too large by this much
    floor: Any = 0.0  # its least standard error
    view: InOrder | None = None  # the order of its rows, if that is not the space's


class Smoother(PyTree, abc.ABC):
    """An estimate of the law of Y given some of the inputs."""

    least_rows = 8
    needs_values = False  # whether it uses more of the inputs than their order, so that infinity is a fault
    differentiable = False  # in the inputs
    traceable = True
    plug_in = False  # whether a row is its own neighbour
    sorts = False  # whether `finish` sorts the rows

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

    def finish(self, shared: Any, own: Any) -> Any:
        """The rest of that work, for any batch of the groups. Its result need not be held for all of them at once."""
        return own

    @abc.abstractmethod
    def fit(self, shared: Any, own: Any, space: Space) -> Fit:
        """Estimate E D(Y, Y') for one group."""


def drift(fewer: Array, rows: Array, keep: Array | None, halvings: int = 1) -> Array:
    """The bias that is likely left, given the rows' shares `(n,)` from all the data, and from `fewer` after `halvings`.

    If each doubling removes a quarter of the bias, as in many dimensions, three times the last gain remains.
    """
    gain = fewer - rows
    # Whether the gain is real is judged on a bounded version of it, since a few rows can carry most of a variance.
    bounded = gain / safe(jnp.abs(fewer) + jnp.abs(rows) + 0.1 * sums.mean(rows, keep))
    count = sums.count(len(rows), keep).astype(rows.dtype)
    real = sums.mean(bounded, keep) * count > 3 * jnp.sqrt(sums.masked(bounded**2, keep).sum())
    return jax.lax.stop_gradient(jnp.where(real, sums.mean(gain, keep) / ((4 / 3) ** halvings - 1), 0))


def one_step(near: Array, inner: Array, size: Array) -> Array:
    """A row's share of E D(Y, Y'): twice its mean distance to its neighbours, less their mean distance to each other.

    `near` and `inner` are the sums that a `Geometry` gives, over `size` rows that include the row itself.
    """
    k = size - 1
    to_neighbours = near / safe(k)
    return jnp.where(k > 1, 2 * to_neighbours - 2 * (inner - near) / safe(k * (k - 1)), to_neighbours)
