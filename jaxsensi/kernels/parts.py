"""Working through a long sample in interleaved parts, so that memory does not grow with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.kernels import sums


class Part(NamedTuple):
    """Every `count`-th of `n` rows, from row `number`. If there are several, zeros fill each to one even length."""

    number: Any
    count: int  # type: ignore[assignment]
    n: int

    def pick(self, values: Array) -> Array:
        """From `(..., n)` to the part's own rows."""
        if self.count == 1:
            return values
        by_part = sums.pad(values, 0, -self.n % (2 * self.count)).reshape(*values.shape[:-1], -1, self.count)
        return jax.lax.dynamic_index_in_dim(by_part, self.number, by_part.ndim - 1, keepdims=False)

    def place(self, values: Array) -> Array:
        """From the part's own rows to `(..., n)`, with zeros in the others."""
        if self.count == 1:
            return values
        by_part = jnp.where(sums.counters(self.count) == self.number, values[..., None], 0)
        return by_part.reshape(*values.shape[:-1], -1)[..., : self.n]


def sum_over_parts(f: Callable[[Part], Any], n: int, most: int) -> Any:
    """The sum of the pytrees `f(part)`, over parts of at most about `most` of n rows."""
    count = -(-n // most)
    if count == 1:
        return f(Part(0, 1, n))
    one = jax.checkpoint(lambda number: f(Part(number, count, n)), prevent_cse=False)

    def add(total: Any, number: Array) -> tuple[Any, None]:
        return jax.tree.map(jnp.add, total, one(number)), None

    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(one, jnp.int32(0)))
    return jax.lax.scan(add, zeros, sums.counters(count))[0]
