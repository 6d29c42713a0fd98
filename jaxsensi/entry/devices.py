"""Arrays that are spread over several devices."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsensi.pytree import is_traced


def automatic(mesh: Any) -> Any:
    """The same devices, with the layout of intermediate arrays left to the compiler."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def release(array: jax.Array) -> jax.Array:
    """Drop an explicit sharding from an array's type, without moving it. Sorts and gathers refuse such types."""
    sharding = jax.typeof(array).sharding
    if AxisType.Explicit not in sharding.mesh.axis_types:
        return array
    if is_traced(array):
        raise TypeError(
            "Under a transform, jaxsensi needs arrays on a mesh with automatic axes. Build the mesh with "
            "jax.sharding.Mesh, or pass axis_types=(jax.sharding.AxisType.Auto,) to jax.make_mesh."
        )
    shards = [shard.data for shard in array.addressable_shards]
    layout = NamedSharding(automatic(array.sharding.mesh), sharding.spec)  # type: ignore[attr-defined]
    return jax.make_array_from_single_device_arrays(array.shape, layout, shards)


def mesh_of(*trees: Any) -> Any:
    """The mesh of the first array that is spread over one, as far as that can be seen."""
    arrays = (leaf for leaf in jax.tree.leaves(trees) if isinstance(leaf, jax.Array) and not is_traced(leaf))
    return next(
        (a.sharding.mesh for a in arrays if isinstance(a.sharding, NamedSharding) and a.sharding.mesh.size > 1), None
    )


def to_host(array: Any) -> np.ndarray:
    """The whole array, also if other processes hold parts of it."""
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return multihost_utils.process_allgather(array, tiled=True)
    return np.asarray(array)


def split(f: Callable[[Any], Any], items: Any, mesh: Mesh | None) -> Any:
    """`f(items)` for an `f` that treats each entry of the leading axis alone, with a share of them on each device."""
    if mesh is None:
        return f(items)
    count, spec = len(jax.tree.leaves(items)[0]), PartitionSpec(mesh.axis_names)
    padded = jax.tree.map(lambda a: jnp.pad(a, [(0, -count % mesh.size)] + [(0, 0)] * (a.ndim - 1), "edge"), items)
    results = jax.shard_map(f, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)(padded)
    return jax.tree.map(lambda a: a[:count], results)


def replicate(tree: Any, mesh: Mesh | None) -> Any:
    return tree if mesh is None else jax.lax.with_sharding_constraint(tree, NamedSharding(mesh, PartitionSpec()))


def by_column(words: jax.Array, mesh: Mesh | None) -> jax.Array:
    """Give each device whole columns of `words` `(w, d, n)`, so that it sorts them alone."""
    if mesh is None:
        return words
    return jax.lax.with_sharding_constraint(words, NamedSharding(mesh, PartitionSpec(None, mesh.axis_names)))
