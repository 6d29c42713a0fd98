"""Spreading work over a mesh of devices, inside a compiled program."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def split(f: Callable[[Any], Any], items: Any, mesh: Mesh | None) -> Any:
    """`f(items)` for an `f` that treats each entry of the leading axis alone, with a share of them on each device."""
    if mesh is None:
        return f(items)
    count, layout = len(jax.tree.leaves(items)[0]), NamedSharding(mesh, PartitionSpec(mesh.axis_names))

    def share(array: jax.Array) -> jax.Array:
        padded = jnp.pad(array, [(0, -count % mesh.size)] + [(0, 0)] * (array.ndim - 1), "edge")
        return jax.lax.with_sharding_constraint(padded.reshape(mesh.size, -1, *array.shape[1:]), layout)

    results = jax.vmap(f)(jax.tree.map(share, items))
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2)[:count], results)


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    return tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def by_column(words: jax.Array, mesh: Mesh | None) -> jax.Array:
    """Give each device whole columns of `words` `(w, d, n)`, so that it sorts them alone."""
    if mesh is None:
        return words
    return jax.lax.with_sharding_constraint(words, NamedSharding(mesh, PartitionSpec(None, mesh.axis_names)))
