"""From a user's table of inputs, or of gradients, to the columns of a design."""

import contextlib
import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.names import entry_names, input_names, resolve_groups
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import some, warn
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.form import Form, Slot
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.planning import MIN_ROWS, Inputs, plan_design
from jaxsensi.intake.arrays import as_numbers
from jaxsensi.intake.columns import from_lists
from jaxsensi.intake.labels import column_names, data_leaves, is_tree


def plan_for(inputs: Inputs, x: Any, groups: Any, **wanted: Any) -> tuple[Layout, Quantiles]:
    """`plan_design` for the plain runs `x`. Inputs that have no names take those of a frame's columns."""
    common = {"n": MIN_ROWS, "sampler": None, "plain": True, "keep_fields": is_tree(x), **wanted}
    layout, laws = plan_design(inputs, groups=None if column_names(x) else groups, **common)
    labels = [str(label) for label in column_names(x) or ()]
    if labels and not layout.as_dict and not set(layout.names) <= set(labels):
        return _renamed(layout, laws, labels, groups)
    return plan_design(inputs, groups=groups, **common) if labels and groups is not None else (layout, laws)


def _renamed(layout: Layout, laws: Quantiles, labels: list[str], groups: Any) -> tuple[Layout, Quantiles]:
    slots = laws.form.slots if laws.form else ()
    if len(labels) != (len(slots) or len(layout.names)) or any(slot.shape != () for slot in slots):
        raise ValueError(f"x has the columns {some(labels)} for {len(layout.names)} inputs. Name the inputs in a dict.")
    names = input_names(labels, len(labels))
    if laws.form is not None:
        renamed = tuple(slot._replace(name=name) for slot, name in zip(slots, names, strict=True))
        names = tuple(slot.name for slot in renamed if slot.start is not None)
        laws = laws.replace(
            names=names,
            form=laws.form.replace(slots=renamed),
            host_only=tuple(names[laws.names.index(each)] for each in laws.host_only),
        )
    return dataclasses.replace(layout, names=names, groups=resolve_groups(groups, names)), laws


def read_points(x: Any, layout: Layout, form: Form | None) -> Any:
    """The points `(n, d)`, with the position of each value of a `Choice`, and NaN for a missing one."""
    columns = _by_name(x, layout, form, "x", ())
    if lacking := [name for name in layout.names if name not in columns]:
        raise ValueError(f"x has no column for the inputs {some(lacking)}. Its columns are {some(list(columns))}.")
    if extra := _not_inputs(columns, layout, form):
        warn(f"x has {some(extra)}, which inputs lacks, so that is left out. If it moves the output, give its law.")
    fixed = iter(form.fixed.wrapped if form else ())
    for slot in form.slots if form else ():
        values = slot.values or ((next(fixed),) if slot.start is None else ())
        if values and slot.name in columns and slot.shape == () and not is_traced(values):
            columns[slot.name] = _positions(columns[slot.name], values, slot.name)
    numbers = [as_numbers(columns[name], f"Column {name!r} of x") for name in layout.names]
    if len({len(column) for column in numbers}) > 1:
        raise ValueError("The columns of x must have one length.")
    xp: Any = jnp if is_traced(numbers) else np
    return xp.stack([xp.asarray(column, jnp.result_type(float)) for column in numbers], axis=1)


def read_gradients(gradients: Any, layout: Layout, form: Form | None, shape: tuple[int, ...]) -> np.ndarray:
    """`(n, d, k)` for outputs of that `shape` `(n, ...)`, with NaN for each input that they lack."""
    if isinstance(gradients, bool | np.bool_):
        raise TypeError("from_runs has no model to differentiate. Give the gradients as an array, or use js.analyze.")
    columns, unknown = _by_name(gradients, layout, form, "gradients", shape), np.full(shape, np.nan)
    if extra := _not_inputs(columns, layout, form):
        raise ValueError(f"gradients has {some(extra)}, which is no input. Use the names {some(list(layout.names))}.")
    found = [as_numbers(columns.get(name, unknown), "gradients") for name in layout.names]
    return np.stack([np.reshape(each, (shape[0], -1)) for each in found], axis=1, dtype=float)


def _not_inputs(columns: dict[str, Any], layout: Layout, form: Form | None) -> list[str]:
    known = set(_every_name(layout, form))
    return [name for name in columns if name not in known]


def _every_name(layout: Layout, form: Form | None) -> list[str]:
    """Of the columns of the model's argument, the fixed ones included."""
    slots: tuple[Slot, ...] = form.slots if form else ()
    return [name for slot in slots for name in entry_names(slot.name, slot.shape or ())] or list(layout.names)


def _by_name(data: Any, layout: Layout, form: Form | None, argument: str, lead: tuple[int, ...]) -> dict[str, Any]:
    """Each input's part of an array, a frame or a pytree. It has the shape `lead`, or for () one entry a row."""
    is_listed = form and form.structure and isinstance(data, list | tuple) and len(data) == len(form.slots)
    if is_listed and not is_tree(data):
        data = {slot.name: leaf for slot, leaf in zip(form.slots, data, strict=True)}  # type: ignore[union-attr]
    if is_tree(data):
        leaves = {leaf.name: leaf.value for leaf in data_leaves(data)[0]}
    elif (labels := column_names(data)) is not None:
        leaves = {str(label): data[label] for label in labels}
    else:
        return _by_position(_array(data), layout, form, argument, lead)
    columns: dict[str, Any] = {}
    for name, leaf in leaves.items():
        array = _array(leaf)
        if array.ndim and array.dtype != jax.dtypes.float0:  # which is what `grad` gives for an integer
            own = lead or array.shape[:1]
            if array.shape[: len(own)] != own:
                raise ValueError(f"{argument}[{name!r}] must begin with the shape of y, {own}; got {array.shape}.")
            entries = array.reshape(*own, math.prod(array.shape[len(own) :]))
            columns |= {entry: entries[..., j] for j, entry in enumerate(entry_names(name, array.shape[len(own) :]))}
    return columns


def _by_position(array: Any, layout: Layout, form: Form | None, argument: str, lead: tuple[int, ...]) -> dict[str, Any]:
    every, array = _every_name(layout, form), array[..., None] if array.ndim == max(len(lead), 1) else array
    if (
        not array.ndim
        or array.shape[:-1] != (lead or array.shape[:1])
        or array.shape[-1] not in (len(layout.names), len(every))
    ):
        shape = ", ".join(map(str, (*(lead or ["n"]), len(layout.names))))
        raise ValueError(f"{argument} must have shape ({shape}), with a column for each input; got {array.shape}.")
    names = layout.names if array.shape[-1] == len(layout.names) else every
    return {name: array[..., j] for j, name in enumerate(names)}


def _array(values: Any) -> Any:
    """In NumPy unless traced. Masked entries stay masked, and numbers stay numbers beside strings."""
    if is_traced(values):
        return jnp.asarray(values)
    if hasattr(values, "to_pylist"):
        values = values.to_pylist()
    return values if isinstance(values, np.ma.MaskedArray) else from_lists(values)


def _positions(column: Any, values: tuple[Any, ...], name: str) -> Any:
    """Where each entry stands among the `values`. One that is none of them is refused, or under a transform NaN."""
    if isinstance(values[0], str):
        entries, places = column.tolist(), {value: k for k, value in enumerate(values)}
        positions = np.array([places.get(each, np.nan) if isinstance(each, str) else np.nan for each in entries])
        present = np.array([isinstance(each, str) or _is_number(each) for each in entries])
    else:
        numbers, xp = as_numbers(column, f"Column {name!r} of x"), jnp if is_traced(column) else np
        gaps = xp.abs(xp.asarray(numbers, float)[:, None] - np.array(values, float)[None])
        is_near = gaps.min(1) <= xp.asarray(_rounding(np.array(values, float)))[gaps.argmin(1)]
        positions, present = xp.where(is_near, gaps.argmin(1), np.nan), ~xp.isnan(numbers)
    if not is_traced(positions):
        for row in np.flatnonzero(present & np.isnan(positions))[:1]:
            raise ValueError(
                f"Row {row} of x has {name} = {column.tolist()[row]!r}, and inputs allows only {some(list(values))}. "
                "Pass the inputs that the rows were drawn from."
            )
    return positions


def _rounding(values: np.ndarray) -> np.ndarray:
    """How far an entry may lie from each of the `values`. One near 0 takes its scale from its nearest neighbour."""
    apart = np.abs(values[:, None] - values)
    nearest = apart.min(1, where=apart > 0, initial=np.abs(values).max())
    return 1e-5 * np.maximum(np.abs(values), nearest)


def _is_number(value: Any) -> bool:
    with contextlib.suppress(TypeError):
        return not math.isnan(value)
    return False
