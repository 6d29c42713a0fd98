"""Taking any pytree apart and putting it together again. Unlike `jax.tree`, this keeps the order of a dict."""

import collections
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax

Path = tuple[str | int, ...]


class Leaf(NamedTuple):
    path: Path
    value: Any
    in_module: bool  # whether it lies within a node that is no dict, list or tuple

    @property
    def name(self) -> str:
        return ".".join(map(str, self.path))


class Node(NamedTuple):
    """The structure of a pytree, in which None stands for a leaf. It is hashable."""

    kind: str  # "dict", "list", "tuple", "namedtuple", "none", or "module" for any other node that JAX knows
    keys: Path
    children: tuple["Node | None", ...]
    treedef: Any = None  # of a namedtuple or a module, over its direct children


def flatten(tree: Any, is_leaf: Callable[[Leaf], bool] = lambda leaf: False) -> tuple[list[Leaf], Node | None]:
    """The leaves of a pytree, and its structure."""
    leaves: list[Leaf] = []

    def visit(here: Leaf) -> Node | None:
        level = None if is_leaf(here) else _one_level(here.value)
        if level is None:
            leaves.append(here)
            return None
        kind, items, treedef = level
        in_module = here.in_module or kind == "module"
        children = tuple(visit(Leaf((*here.path, key), value, in_module)) for key, value in items)
        return Node(kind, tuple(key for key, _ in items), children, treedef)

    structure = visit(Leaf((), tree, False))
    return leaves, structure


def _one_level(tree: Any) -> tuple[str, list[tuple[Any, Any]], Any] | None:
    if tree is None:
        return "none", [], None
    if isinstance(tree, Mapping):
        return "dict", list(tree.items()), None
    if isinstance(tree, list | tuple) and not hasattr(tree, "_fields"):
        return "list" if isinstance(tree, list) else "tuple", list(enumerate(tree)), None
    if jax.tree_util.all_leaves([tree]):
        return None
    children, treedef = jax.tree.flatten_with_path(tree, is_leaf=lambda node: node is not tree)
    items = [(jax.tree_util.keystr(path, simple=True), value) for path, value in children]
    return "namedtuple" if isinstance(tree, tuple) else "module", items, treedef


def unflatten(structure: Node | None, values: Sequence[Any]) -> Any:
    """The pytree of this structure with these leaves."""
    return _build(structure, iter(values))


def _build(node: Node | None, values: Iterator[Any]) -> Any:
    if node is None:
        return next(values)
    children = [_build(child, values) for child in node.children]
    if node.treedef is not None:
        return node.treedef.unflatten(children)
    if node.kind in ("dict", "module"):  # a module that was read from a file has no class
        return dict(zip(node.keys, children, strict=True))
    return None if node.kind == "none" else children if node.kind == "list" else tuple(children)


def has_module(node: Node | None) -> bool:
    return node is not None and (node.kind == "module" or any(map(has_module, node.children)))


def module_settings(node: Node | None, path: Path = ()) -> Iterator[tuple[str, Any]]:
    """The name of each module, and its class and static fields."""
    if node is not None:
        if node.kind == "module":
            yield ".".join(map(str, path)), node.treedef.node_data()
        for key, child in zip(node.keys, node.children, strict=True):
            yield from module_settings(child, (*path, key))


def to_json(node: Node | None) -> Any:
    """A structure as `[kind, keys, children]`, with null for a leaf. The classes of its nodes are left out."""
    if node is None:
        return None
    keys = [key if isinstance(key, str | int | float) else str(key) for key in node.keys]
    return [node.kind, keys, list(map(to_json, node.children))]


def from_json(stored: Any) -> Node | None:
    if stored is None:
        return None
    kind, keys, children = stored
    if kind not in ("dict", "list", "tuple", "namedtuple", "none", "module") or len(keys) != len(children):
        raise ValueError(f"This is no pytree: {stored}.")
    record: Any = collections.namedtuple("Record", keys) if kind == "namedtuple" else None  # type: ignore[misc]
    return Node(kind, tuple(keys), tuple(map(from_json, children)), record and jax.tree.structure(record(*keys)))
