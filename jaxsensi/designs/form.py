"""From the columns of a design to the argument that a model takes."""

import copy
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.pytree import Function, PyTree, is_traced
from jaxsensi.base.tracing import is_key
from jaxsensi.designs.layout import Layout


class Slot(NamedTuple):
    """One leaf of the model's argument."""

    name: str
    shape: tuple[int, ...] | None  # in one run. It is None for a fixed object that gets no axis of runs.
    start: int | None  # its first column, or None if it is fixed
    values: tuple[Any, ...] | None = None  # of a `Choice`, whose column holds a position among them


class Form(PyTree):
    """The structure of a model's argument, where that is more than a list or a dict of real numbers that all vary.

    `structure` is None for one array, which has a column for each slot.
    """

    static = ("structure", "slots")

    def __init__(self, structure: trees.Node | None, slots: tuple[Slot, ...], fixed: list[Any]) -> None:
        self.structure, self.slots = structure, slots
        self.fixed = Function(fixed)  # the values of the fixed slots, in order

    @property
    def host_only(self) -> bool:
        """Whether it has values that JAX cannot hold."""
        return not all(_fits_jax(np.array(slot.values)) for slot in self.slots if slot.values)

    @property
    def has_integers(self) -> bool:
        """Whether the model gets integers, which JAX may hold in too few bits."""
        values = [*self.fixed.wrapped, *(slot.values[0] for slot in self.slots if slot.values)]
        return any(
            type(value) is int
            or (isinstance(value, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(value.dtype, jnp.integer))
            for value in values
        )

    @property
    def largest_integers(self) -> dict[str, float]:
        """The largest size of each input that the model gets as an array of signed integers, unless it is traced."""
        fixed = iter(self.fixed.wrapped)
        given = [(slot, next(fixed) if slot.start is None else slot.values) for slot in self.slots]
        arrays = {
            slot.name: np.asarray(value)
            for slot, value in given
            if self.structure is not None and slot.shape is not None and not (is_traced(value) or is_key(value))
        }
        return {name: np.abs(each * 1.0).max(initial=0) for name, each in arrays.items() if each.dtype.kind == "i"}

    @property
    def unstorable(self) -> list[str]:
        """The names of the fixed objects that `to_json` leaves out, other than functions."""
        names = (slot.name for slot in self.slots if slot.start is None)
        fixed = zip(names, self.fixed.wrapped, strict=True)
        return [name for name, value in fixed if _fixed_to_json(value)["fixed"] is None and not callable(value)]

    def leaves(self, points: Any) -> list[Any]:
        """The value of each slot, with the leading axes of `points` `(..., d)`."""
        lead, fixed = points.shape[:-1], iter(self.fixed.wrapped)
        return [
            _repeated(next(fixed), slot, points) if slot.start is None else _read(slot, points, lead)
            for slot in self.slots
        ]


def argument(points: Any, layout: Layout, form: Form | None) -> Any:
    """What a model gets for a block of `points` `(..., d)`. One NumPy point `(d,)` gives Python numbers."""
    on_host = isinstance(points, np.ndarray)
    if form is None and not layout.as_dict:
        return points
    leaves = [points[..., j] for j in range(points.shape[-1])] if form is None else form.leaves(points)
    if form is not None and form.structure is None:
        xp: Any = np if on_host and not is_traced(leaves) else jnp
        return xp.stack([xp.asarray(leaf, points.dtype) for leaf in leaves], axis=-1)
    if on_host:
        varying = [True] * len(leaves) if form is None else [slot.start is not None for slot in form.slots]
        leaves = [
            (leaf.copy() if leaf.ndim else leaf.item()) if own else leaf
            for leaf, own in zip(leaves, varying, strict=True)
        ]
    return dict(zip(layout.names, leaves, strict=True)) if form is None else trees.unflatten(form.structure, leaves)


def _read(slot: Slot, points: Any, lead: tuple[int, ...]) -> Any:
    assert slot.start is not None and slot.shape is not None
    columns = points[..., slot.start : slot.start + math.prod(slot.shape)].reshape((*lead, *slot.shape))
    if slot.values is None:
        return columns
    values = np.array(slot.values)
    if not isinstance(points, np.ndarray) and _fits_jax(values):
        chosen = jnp.asarray(values)[columns.astype(jnp.int32)]
        return jnp.where(jnp.isnan(columns), jnp.nan, chosen) if values.dtype.kind == "f" else chosen
    if is_traced(points):
        raise TypeError(
            f"Input {slot.name!r} takes values that JAX cannot hold, {list(slot.values)}, so it works in a direct call "
            "only. Use small integers in their place."
        )
    return np.asarray(values[np.asarray(columns).astype(int)])


def _repeated(value: Any, slot: Slot, points: Any) -> Any:
    """A fixed value for each run, so that fixing an input needs no change to the model."""
    if slot.shape is None or points.ndim == 1:
        is_mutable = hasattr(type(value), "__array__") and not isinstance(value, jax.Array)
        return copy.copy(value) if is_mutable else value  # a model may change it in place
    on_host = not is_traced(value) and (isinstance(points, np.ndarray) or not _fits_jax(np.asarray(value)))
    xp: Any = np if on_host else jnp
    # JAX would reuse its earlier conversion of this very array, even in a check that has switched to 64 bits.
    array = xp.asarray(value.copy() if isinstance(value, np.ndarray) else value)
    array = xp.expand_dims(array, array.ndim - len(slot.shape))  # behind the axes that `vmap` has added
    return xp.array(xp.broadcast_to(array, (*points.shape[:-1], *slot.shape)))


def _fits_jax(values: np.ndarray) -> bool:
    if values.dtype.kind in "iu":
        return bool(np.all(values == values.astype(jnp.result_type(int))))
    return values.dtype.kind not in "OSUmM"


def to_json(form: Form) -> dict[str, Any]:
    """A form as plain values. `designs/storage.py` describes them."""
    fixed = iter(form.fixed.wrapped)
    slots = [slot._asdict() | ({} if slot.start is not None else _fixed_to_json(next(fixed))) for slot in form.slots]
    return {"structure": trees.to_json(form.structure), "slots": slots}


def _fixed_to_json(value: Any) -> dict[str, Any]:
    if is_key(value):
        return {"fixed": None, "dtype": None, "shape": None}
    if isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        if array.dtype.kind not in "biufU":
            return {"fixed": array.astype(str).tolist(), "dtype": str(array.dtype)}
        return {"fixed": array.tolist(), "dtype": array.dtype.str}
    return {"fixed": value if isinstance(value, int | float | str) else None, "dtype": None}


def from_json(stored: dict[str, Any], columns: int) -> Form:
    slots, fixed = [], []
    for each in stored["slots"]:
        shape, values = (None if each[key] is None else tuple(each[key]) for key in ("shape", "values"))
        slots.append(Slot(each["name"], shape, each["start"], values))
        if each["start"] is None:
            fixed.append(each["fixed"] if each["dtype"] is None else np.array(each["fixed"], each["dtype"]))
    ends = np.cumsum([0, *(math.prod(slot.shape or ()) for slot in slots if slot.start is not None)]).tolist()
    if [*(slot.start for slot in slots if slot.start is not None), columns] != ends:
        raise ValueError("Its inputs do not match its columns.")
    return Form(trees.from_json(stored["structure"]), tuple(slots), fixed)
