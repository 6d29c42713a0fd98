"""Reading a user's `inputs`: any pytree of distributions and fixed values."""

import math
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.names import Groups, entry_names, input_names
from jaxsensi.base.pytree import Function, PyTree
from jaxsensi.base.warning import warn
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.distributions import PROBE, Distribution
from jaxsensi.designs.form import Form, Slot
from jaxsensi.designs.laws import (
    WAYS_TO_VARY,
    is_joint,
    looks_like_a_law,
    no_quantile_function,
    quantile_method,
    shape_of,
)

_ARRAYS = (jax.Array, np.ndarray, np.generic)
_GLANCE = 1000  # entries of a fixed object, among which laws are looked for


class Marginals(PyTree):
    """The laws of the inputs one by one, and where each stands in the model's argument.

    Attributes:
        names: of the design's columns. A law of arrays has a column for each entry.
        groups: the columns of each law, under its name.
        by_name: whether the columns are told by name, as in a dict, or by position.
        form: None where the model takes the columns as they are, as one array or as a dict.
    """

    static = ("names", "groups", "by_name", "law_names")

    def __init__(self, inputs: Any, *, keep_fields: bool = False) -> None:
        """A namedtuple of laws counts as a list, unless `keep_fields`."""
        inputs = _as_pytree(inputs, keep_fields)
        leaves, structure = trees.flatten(inputs, _is_leaf)
        slots, laws, fixed = [], [], []
        names: list[str] = []
        for leaf in leaves:
            name = _name(leaf, structure)
            if _is_law(leaf):
                values = leaf.value.values if isinstance(leaf.value, Choice) else None
                slots.append(Slot(name, shape_of(leaf.value), len(names), values))
                laws.append(Function(leaf.value))
                if _is_data(leaf.value):
                    warn(
                        f"Input {name!r} varies, with the law of its values. To fix it, pass .to_numpy(). "
                        "To vary it without this warning, pass its .quantile."
                    )
                names += entry_names(name, shape_of(leaf.value))
            else:
                slots.append(Slot(name, _fixed_shape(leaf), None))
                fixed.append(leaf.value)
        if not laws:
            raise TypeError(
                f"{f'Input {str(structure.keys[0])!r}' if structure else 'inputs'} must be a distribution such as "
                f"js.Uniform(0, 1), as at least one input must vary; got {inputs!r}."
            )
        varying = [slot for slot in slots if slot.start is not None]
        self.laws, self.law_names = laws, input_names([slot.name for slot in varying], len(varying))
        self.by_name = structure is not None and structure.kind not in ("list", "tuple")
        self.form = _form(structure, tuple(slots), fixed)
        if structure is None:  # one law of a vector, whose entries are the inputs
            self.names = input_names(None, len(names))
            self.groups: Groups = tuple((name, (j,)) for j, name in enumerate(self.names))
        else:
            self.names = input_names(names, len(names))
            self.groups = tuple((slot.name, _columns(slot)) for slot in varying)

    def as_given(self) -> Any:
        laws, form = [law.wrapped for law in self.laws], self.form
        if form is None:
            return dict(zip(self.names, laws, strict=True)) if self.by_name else laws
        varying, fixed = iter(laws), iter(form.fixed.wrapped)
        leaves = [next(fixed if slot.start is None else varying) for slot in form.slots]
        return leaves if form.structure is None else trees.unflatten(form.structure, leaves)


def is_namedtuple_of_laws(inputs: Any) -> bool:
    """Whether `inputs` may mean either a list or a structure with fields."""
    return (
        isinstance(inputs, tuple)
        and hasattr(inputs, "_fields")
        and all(
            _is_law(trees.Leaf((0,), each, False)) and not isinstance(each, Choice) and not shape_of(each)
            for each in inputs
        )
    )


def _as_pytree(inputs: Any, keep_fields: bool) -> Any:
    if isinstance(inputs, Mapping) and not all(isinstance(name, str) for name in inputs):
        raise TypeError(f"The keys of inputs must be strings; got {list(inputs)}. Name each input, or give a list.")
    if isinstance(inputs, Sequence | Mapping) and not inputs:
        raise ValueError("inputs is empty. Give one distribution per input.")
    if isinstance(inputs, Sequence) and not isinstance(inputs, str | list | tuple):
        return list(inputs)
    if is_namedtuple_of_laws(inputs) and not keep_fields:
        return list(inputs)
    _check_fixed(inputs)
    is_one_law = quantile_method(inputs) or isinstance(inputs, Choice)
    if len(shape_of(inputs)) != 1 if is_one_law else trees.flatten(inputs)[1] is None:
        raise TypeError(
            f"inputs must be a list or a dict of distributions, another such pytree, or js.Correlated; got {inputs!r}."
        )
    return inputs


def _is_leaf(leaf: trees.Leaf) -> bool:
    if leaf.path and hasattr(leaf.value, "marginals"):
        raise TypeError(f"js.Correlated must hold all the inputs, and is at {leaf.name!r}. Put it around the whole.")
    return _is_law(leaf) or _is_data(leaf.value)


def _check_fixed(inputs: Any) -> None:
    """Tell of what looks like a law, or holds one, and would not vary."""

    def is_leaf(leaf: trees.Leaf) -> bool:
        value, label = leaf.value, f"Input {leaf.name!r}" if leaf.path else "inputs"
        if _is_law(leaf):
            if not _is_data(value) and is_joint(value):
                raise no_quantile_function(label)
            return True
        if looks_like_a_law(value) and not _holds_laws(value):
            if hasattr(value, "rvs") or not leaf.path:
                raise no_quantile_function(label)
            warn(f"{label} looks like a distribution, but has no quantile function, so it is fixed. {WAYS_TO_VARY}")
            return True
        if jax.tree_util.all_leaves([value]):
            _check_opaque(value, label)
        return _is_data(value)

    trees.flatten(inputs, is_leaf)


def _check_opaque(value: Any, label: str) -> None:
    """Look for laws within an object that is no pytree."""
    fault = (
        f"{label} holds distributions, but a {type(value).__name__} is no pytree, so they cannot vary. Use a dict, or "
        "register its class with jax.tree_util.register_dataclass."
    )
    fields = getattr(value, "__dict__", {})
    if any(isinstance(each, Distribution | Choice) or hasattr(each, "ppf") for each in fields.values()):
        raise TypeError(fault)
    # Libraries have private parts with a `quantile`, as pandas does.
    parts = [each for name, each in fields.items() if not name.startswith("_")]
    if isinstance(value, np.ndarray) and value.dtype == object:
        parts = list(value.flat[:_GLANCE])
    if not isinstance(value, types.ModuleType) and _holds_laws(parts, _is_out_of_sight):
        warn(fault)


def _is_out_of_sight(leaf: trees.Leaf) -> bool:
    """What a fixed object holds may be huge, or hold itself."""
    return len(leaf.path) > 2 or (isinstance(leaf.value, list | tuple | dict) and len(leaf.value) > _GLANCE)


def _holds_laws(tree: Any, is_leaf: Callable[[trees.Leaf], bool] = lambda leaf: False) -> bool:
    def varies(leaf: trees.Leaf) -> bool:
        return isinstance(leaf.value, Choice) or bool(quantile_method(leaf.value) and not _is_data(leaf.value))

    return any(map(varies, trees.flatten(tree, lambda leaf: varies(leaf) or _is_data(leaf.value) or is_leaf(leaf))[0]))


def _is_law(leaf: trees.Leaf) -> bool:
    """A function is a quantile function, unless it is part of a module, as an activation is, or a module of laws."""
    value = leaf.value
    if _is_data(value):
        return len(leaf.path) == 1 and not leaf.in_module and getattr(value, "ndim", None) == 1
    if isinstance(value, Choice) or quantile_method(value):
        return True
    if leaf.in_module or not leaf.path or not callable(value):
        return False
    return not _holds_laws(value) or _maps_probabilities(value)


def _is_data(value: Any) -> bool:
    """Labelled data have a `quantile` too. A series among the inputs stands for its empirical law."""
    return hasattr(type(value), "__array__") and quantile_method(value) is not None


def _maps_probabilities(function: Any) -> bool:
    for call in (lambda: jax.eval_shape(lambda u: function(u), PROBE), lambda: function(PROBE.copy())):
        try:
            return np.shape(call()) == PROBE.shape
        except Exception:  # a network with laws for weights fails in many ways
            continue
    return False


def _name(leaf: trees.Leaf, structure: trees.Node | None) -> str:
    if structure is None:
        return "x"
    is_listed = structure.kind in ("list", "tuple") and len(leaf.path) == 1
    return f"x{int(leaf.path[0]) + 1}" if is_listed else leaf.name


def _fixed_shape(leaf: trees.Leaf) -> tuple[int, ...] | None:
    """Within a module, integers, flags and strings are settings and not data."""
    is_data = isinstance(leaf.value, (*_ARRAYS, float)) or (not leaf.in_module and isinstance(leaf.value, int | str))
    return np.shape(leaf.value) if is_data else None


def _columns(slot: Slot) -> tuple[int, ...]:
    assert slot.start is not None and slot.shape is not None
    return tuple(range(slot.start, slot.start + math.prod(slot.shape)))


def _form(structure: trees.Node | None, slots: tuple[Slot, ...], fixed: list[Any]) -> Form | None:
    if structure is None:
        return None
    flat = not any(structure.children) and all(slot.shape == () for slot in slots)
    if flat and structure.kind in ("dict", "list", "tuple") and not fixed and not any(slot.values for slot in slots):
        return None
    is_array = (
        flat
        and structure.kind in ("list", "tuple")
        and all(isinstance(slot.values[0], float) for slot in slots if slot.values)
        and not any(isinstance(each, str | bool | np.bool_) for each in fixed)
    )
    return Form(None if is_array else structure, slots, fixed)
