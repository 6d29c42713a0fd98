"""From the inputs that users pass, as an array, a pytree or a data frame, to columns."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.names import entry_names, input_names, positions, resolve_groups
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.trees import Leaf
from jaxsensi.inference.rows import Rows
from jaxsensi.intake.arrays import as_numbers
from jaxsensi.intake.columns import encode, from_lists
from jaxsensi.intake.devices import to_host
from jaxsensi.intake.labels import check_alike, column_names, data_leaves, is_tree
from jaxsensi.intake.precision import is_wide, standardise
from jaxsensi.intake.ranking import shuffled_orders, sort_columns
from jaxsensi.kernels import backend
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.kernels.sorting import order_words, unsort
from jaxsensi.smoothers.columns import Columns


class _Wide(NamedTuple):
    """64-bit host columns, in a form that 32 bits hold."""

    order: Any  # (d, n) the rows in ascending order
    fresh: Any  # (d, n) whether each of those differs from the one before, or None if all do
    values: Any  # (n, d) centred and scaled, with NaN where missing. It is `(1, d)` zeros if none is read or missing.

    def words(self) -> Array:
        rank = (
            jnp.indices(self.order.shape, jnp.uint32)[1]
            if self.fresh is None
            else jnp.cumsum(self.fresh, 1, jnp.uint32)
        )
        return jax.vmap(unsort)(rank, self.order)[None]


class Table(PyTree):
    """Blocks of columns `(n, d)`, as they came, so that the kernel and not the host transposes them."""

    static = ("names", "leaves", "categorical", "ordered", "single")

    def __init__(self, x: Any, names: Any, categorical: Any) -> None:
        given, raw = _split(x)
        self.ordered, shapes = not is_tree(x), [_shape(each)[1:] for each in raw]
        blocks, discrete = zip(*map(_encoded, raw, given or ["x"]), strict=True)
        if len({len(block) for block in blocks}) > 1:
            lengths = {label: len(block) for label, block in zip(given or (), blocks, strict=True)}
            raise ValueError(f"The columns of x must have one length; got {lengths}.")
        widths = [block.shape[1] for block in blocks]
        if names is not None and not self.ordered:
            raise ValueError("x is a dict, whose keys are its names and have no order. Leave out `names`.")
        entries = given and [
            entry for name, shape in zip(given, shapes, strict=True) for entry in entry_names(name, shape)
        ]
        self.names = input_names(entries if names is None else names, sum(widths))
        leaves = resolve_groups(None, self.names)
        if any(shapes) and given:
            columns = (tuple(each.tolist()) for each in np.split(np.arange(sum(widths)), np.cumsum(widths)[:-1]))
            leaves = tuple(zip(input_names(given, len(given)), columns, strict=True))
        self.leaves = leaves  # the groups that have an index, unless others are asked for
        self.single = len(_shape(raw[0])) == 1 and given is None
        labelled = () if categorical is None else categorical
        listed = positions(labelled, self.names, "categorical", by_position=self.ordered)
        self.categorical = tuple(bool(flag) or j in listed for j, flag in enumerate(np.repeat(discrete, widths)))
        self.blocks, self.orders = list(blocks), None

    @property
    def n(self) -> int:
        return len(self.blocks[0])

    def narrowed(self, needs_values: bool = False, *, sort: bool = False) -> "Table":
        """The table in 32 bits. Unless a smoother `needs_values`, only their order is kept.

        With `sort`, the host also finds `Columns.orders`, if a CPU would have to. NumPy sorts several times as fast.
        """
        blocks = [_rounded(block) if is_wide(block) and _fits_float32(block) else block for block in self.blocks]
        wide = [j for j, block in enumerate(blocks) if is_wide(block)]
        if wide:
            cuts = np.cumsum([blocks[j].shape[1] for j in wide])[:-1]
            sorts = (np.split(part, cuts) for part in sort_columns([blocks[j] for j in wide]))
            for j, order, fresh in zip(wide, *sorts, strict=True):
                ends = np.take_along_axis(blocks[j].T, order[:, [0, -1]], 1)  # where NaN is sorted to
                needed = needs_values or np.isnan(ends).any()
                values = standardise(blocks[j][None], ())[0][0] if needed else np.zeros((1, len(order)), np.float32)
                blocks[j] = _Wide(order, None if fresh.all() else fresh, values)
        sort = sort and not wide and not backend.accelerated() and all(block.dtype.itemsize <= 4 for block in blocks)
        return self.replace(blocks=blocks, orders=shuffled_orders(list(map(np.asarray, blocks))) if sort else None)

    def columns(self) -> Columns:
        """All columns, stacked. Call it on a `narrowed` table."""
        words = [b.words() if isinstance(b, _Wide) else order_words(jax.lax.stop_gradient(b).T) for b in self.blocks]
        values: list[Array] = [
            jnp.broadcast_to(b.values, b.order.shape[::-1]) if isinstance(b, _Wide) else b for b in self.blocks
        ]
        depth = max(map(len, words))
        dtype = max(map(float_type, values), key=lambda dtype: dtype.itemsize)
        untied = all(isinstance(block, _Wide) and block.fresh is None for block in self.blocks)
        return Columns(
            jnp.concatenate([jnp.pad(w, [(0, depth - len(w)), (0, 0), (0, 0)]) for w in words], axis=1),
            jnp.concatenate([block.astype(dtype).T for block in values]),
            self.categorical,
            orders=jnp.concatenate([block.order for block in self.blocks]) if untied else self.orders,
        )

    def cluster_numbers(self) -> Array:
        """For a `narrowed` table of one column of labels, a number below n `(n,)` for each."""
        words = self.columns().words[:, 0]
        return Rows(words.shape[1]).levels(words)

    def faulty_rows(self, needs_values: bool) -> dict[str, np.ndarray]:
        columns = (column for block in self.blocks for column in to_host(block).T)
        return {
            "x" if self.single else f"column {name!r} of x": ~np.isfinite(column) if needs_values else np.isnan(column)
            for name, column in zip(self.names, columns, strict=True)
        }


def _split(x: Any) -> tuple[list[Any] | None, list[Any]]:
    """The names that came with `x`, and its columns or its one block."""
    if is_tree(x):
        leaves = [part for leaf in data_leaves(x)[0] for part in _by_column(leaf)]
        if not leaves:
            raise ValueError("x has no columns. Give it at least one.")
        for leaf in leaves:
            if not _shape(leaf.value) or 0 in _shape(leaf.value)[1:]:
                raise ValueError(
                    f"Column {leaf.name!r} of x must have shape (n,) or (n, ...); got {_shape(leaf.value)}."
                )
        return [leaf.name for leaf in leaves], [leaf.value for leaf in leaves]
    labels = column_names(x)
    if labels is not None:
        input_names(labels, len(labels))
        for label in labels:
            if len(_shape(x[label])) != 1:
                raise ValueError(f"Column {label!r} of x must have shape (n,); got {_shape(x[label])}.")
        if not labels:
            raise ValueError("x has no columns. Give it at least one.")
        return labels, [x[label] for label in labels]
    if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
        raise TypeError("x is a list of records. Make it a table first, as with pandas.DataFrame(x).")
    if not hasattr(x, "dtype") and not hasattr(x, "to_pylist"):
        check_alike(x)
        x = as_numbers(x, "x") if is_traced(x) else from_lists(x)
    shape = _shape(x)
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(f"x must have shape (n,) or (n, d), or be a dict or a data frame; got shape {shape}.")
    if len(shape) == 2 and x.dtype.kind in "OUST":
        return [f"x{j + 1}" for j in range(shape[1])], list(x.T)
    return None, [x]


def _by_column(leaf: Leaf) -> list[Leaf]:
    """A data frame within a pytree is a dict of its columns."""
    names = column_names(leaf.value)
    return [leaf] if names is None else [Leaf((*leaf.path, name), leaf.value[name], False) for name in names]


def _encoded(leaf: Any, label: Any) -> tuple[Any, bool]:
    """`encode`, with a column for each entry of a leaf `(n, ...)`."""
    shape = _shape(leaf)
    if len(shape) < 2:
        return encode(leaf, label)
    array = leaf if hasattr(leaf, "reshape") else from_lists(leaf)
    if array.dtype.kind in "OUST":
        block, discrete = encode(array.reshape(-1), label)
        return block.reshape(shape[0], -1), discrete
    return encode(array if len(shape) == 2 else array.reshape(shape[0], -1), label)


def _shape(block: Any) -> tuple[int, ...]:
    """Arrow's arrays have no shape, and NumPy would convert them to find it."""
    return (len(block),) if hasattr(block, "to_pylist") else np.shape(block)


def _rounded(block: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return block.astype(np.float32)


def _fits_float32(block: np.ndarray) -> bool:
    if block.dtype.kind != "f":
        return bool(np.abs(_rounded(block)).max() < 2**24)
    return all(np.array_equal(_rounded(rows), rows, equal_nan=True) for rows in (block[:64], block))
