"""Arrays that are spread over several devices."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxsensi.base.pytree import is_traced
from jaxsensi.kernels import backend

P = ParamSpec("P")
R = TypeVar("R")


def automatic(mesh: Any) -> Any:
    """The same devices, with the layout of intermediate arrays left to the compiler."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh or None; got {type(mesh).__name__}.")
    return Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,) * len(mesh.axis_names))


def on_any_mesh(f: Callable[P, R]) -> Callable[P, R]:
    """Size the programs of `f` for the device of its arrays.

    It may also take explicit shardings, which sorts and gathers refuse: layouts are then left to the compiler.
    """

    @functools.wraps(f)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        found: dict[int, Any] = {}
        _visit((args, kwargs), lambda leaf: found.setdefault(id(leaf), leaf))
        meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in found.values())]
        mesh = next((mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types), None)
        if mesh is None:
            with backend.targeting(found.values()):
                return f(*args, **kwargs)

        def call(arrays: dict[int, Any]) -> R:
            positional, named = _visit((args, kwargs), lambda leaf: arrays[id(leaf)])
            return f(*positional, **named)

        with _entered(mesh, mesh_of(found)):
            return jax.sharding.auto_axes(call, out_sharding=PartitionSpec())(found)

    return wrapped


def _entered(abstract: Any, concrete: Any) -> Any:
    """A context for a mesh. A direct call needs the devices too, to place results that are on none yet."""
    if concrete is not None and concrete.abstract_mesh == abstract:
        with contextlib.suppress(ValueError):  # under a transform, JAX refuses them
            return jax.set_mesh(concrete)
    return jax.sharding.use_abstract_mesh(abstract)


def _visit(tree: Any, f: Callable[[jax.Array], Any]) -> Any:
    """Map the JAX arrays of a pytree. Unlike `jax.tree.map`, this keeps the order of a dict."""

    def visit(leaf: Any) -> Any:
        if type(leaf) is dict:
            return {key: _visit(value, f) for key, value in leaf.items()}
        return f(leaf) if isinstance(leaf, jax.Array) else leaf

    return jax.tree.map(visit, tree, is_leaf=lambda node: type(node) is dict)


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
