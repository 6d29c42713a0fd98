"""The inputs of a table, as the smoothers read them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import safe


class Columns(NamedTuple):
    """The d inputs of n rows. By the time that a smoother sees them, the kept rows come first."""

    words: Array  # (w, d, n) their exact order, as `order_words`
    values: Array  # (d, n) up to an origin and a scale
    categorical: tuple[bool, ...]
    keep: Array | None = None  # (n,) the rows that count, or None for all of them
    clusters: Array | None = None  # (n,) as in `kernels.clusters`. No row may be predicted from its own cluster.
    orders: Array | None = None  # (d, n) the rows in ascending order, if the intake has found that, with no ties

    def levels(self) -> Array:
        """Name each row's level `(d, n)` by the first row that has it, so that labels cannot matter."""
        if not self.categorical:
            return jnp.zeros(self.values.shape, jnp.int32)
        return loops.each(lambda words: level_of_rows(words, self.keep), jnp.moveaxis(self.words, 1, 0))

    def ranks(self) -> Array:
        """Mid-ranks `(d, n)` between 0 and 1."""

        def rank(words: Array) -> Array:
            order, fresh = sorting.sort_kept(words, self.keep)
            return sorting.unsort(jnp.add(*sorting.run_bounds(fresh)).astype(self.values.dtype), order)

        count = safe(sums.count(self.words.shape[2], self.keep).astype(self.values.dtype))
        return loops.each(rank, jnp.moveaxis(self.words, 1, 0)) / (2 * count)

    def subset(self, columns: np.ndarray) -> "Columns":
        categorical = tuple(self.categorical[j] for j in columns)
        return self._replace(
            words=self.words[:, columns], values=self.values[columns], categorical=categorical, orders=None
        )


def level_of_rows(words: Array, keep: Array | None) -> Array:
    order, fresh = sorting.sort_kept(words, keep)
    return sorting.unsort(sorting.take(order, sorting.run_bounds(fresh)[0]), order)


def member_lists(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's columns `(groups, size)`, repeated to one length, and which entries are not repeats."""
    sizes = members.sum(1)
    lists = [np.resize(np.flatnonzero(member), sizes.max()) for member in members]
    return np.array(lists), np.arange(sizes.max()) < sizes[:, None]
