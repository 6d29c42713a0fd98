"""Running sums with twice the working precision, so that float32 counts and sums exactly past 2³¹ rows."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class RunningSums(NamedTuple):
    """Two pytrees of one structure, whose sum is the value."""

    high: Any
    low: Any

    @classmethod
    def of(cls, tree: Any) -> "RunningSums":
        return cls(tree, jax.tree.map(jnp.zeros_like, tree))

    def plus(self, other: "RunningSums") -> "RunningSums":
        high, error = _two_sum(self.high, other.high)
        return RunningSums(*_two_sum(high, jax.tree.map(lambda a, b, c: a + b + c, error, self.low, other.low)))


def _two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Knuth's exact addition: the rounded sum, and what the rounding lost."""
    total = jax.tree.map(jnp.add, a, b)
    return total, jax.tree.map(lambda a, b, total: (a - (total - (total - a))) + (b - (total - a)), a, b, total)
