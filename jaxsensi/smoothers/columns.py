"""The inputs of a table, as the smoothers read them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting


class Columns(NamedTuple):
    """The d inputs of n rows. By the time that a smoother sees them, the kept rows come first."""

    words: Array  # (w, d, n) their exact order, as `order_words`
    values: Array  # (d, n) up to an origin and a scale
    categorical: tuple[bool, ...]
    orders: Array | None = None  # (d, n) the rows in ascending order, with ties shuffled, if the intake has found that

    def levels(self, rows: Rows) -> Array:
        """`Rows.levels` `(d, n)` of each column."""
        if not self.categorical:
            return jnp.zeros(self.values.shape, jnp.int32)
        return loops.each(rows.levels, jnp.moveaxis(self.words, 1, 0))

    def ranks(self, rows: Rows) -> Array:
        """Mid-ranks `(d, n)` between 0 and 1."""

        def rank(words: Array) -> Array:
            order, fresh = rows.sort(words)
            return sorting.unsort(jnp.add(*sorting.run_bounds(fresh)).astype(self.values.dtype), order)

        return loops.each(rank, jnp.moveaxis(self.words, 1, 0)) / (
            2 * rows.replace(weight=None).size(self.values.dtype)
        )

    def subset(self, columns: np.ndarray) -> "Columns":
        categorical = tuple(self.categorical[j] for j in columns)
        return self._replace(
            words=self.words[:, columns], values=self.values[columns], categorical=categorical, orders=None
        )


def member_lists(members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each group's columns `(groups, size)`, repeated to one length, and which entries are not repeats."""
    sizes = members.sum(1)
    lists = [np.resize(np.flatnonzero(member), sizes.max()) for member in members]
    return np.array(lists), np.arange(sizes.max()) < sizes[:, None]
