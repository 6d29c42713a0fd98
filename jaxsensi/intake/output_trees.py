"""Outputs that come as a pytree, such as a dict. Each leaf is analysed by itself."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsensi.base import trees
from jaxsensi.base.axes import Axes
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.warning import for_each_output
from jaxsensi.intake import arrays
from jaxsensi.intake.classes import MIXED, are_codes
from jaxsensi.intake.labels import data_leaves, is_listed_array, is_tree, labelled_axes


class Outputs(PyTree):
    """What a model gave for some runs: an array `(runs, ...)` for each leaf. One plain array has the name ""."""

    static = ("structure", "names", "axes")

    def __init__(
        self, parts: list[Any], structure: trees.Node | None, names: tuple[str, ...], axes: tuple[Axes, ...]
    ) -> None:
        self.parts, self.structure, self.names, self.axes = parts, structure, names, axes

    @classmethod
    def of_block(cls, y: Any, runs: int) -> "Outputs":
        """From what a model returned for so many runs. A list with an entry for each run is stacked."""
        is_pair = isinstance(y, tuple) and all(getattr(each, "shape", ())[:1] == (runs,) for each in y)
        if isinstance(y, list | tuple) and len(y) == runs and not is_pair:
            if is_tree(y[0]) or (labelled_axes(y[0], 0) and np.ndim(y[0])):
                return joined([cls.of_run(each) for each in y])
            return cls._of([trees.Leaf((), y, False)], None, 1)

        def is_one_array(leaf: trees.Leaf) -> bool:
            by_run = bool(leaf.path) and isinstance(leaf.value, list) and len(leaf.value) == runs
            return by_run or is_listed_array(leaf.value)

        return cls._of(*trees.flatten(y, is_one_array), 1)

    @classmethod
    def of_run(cls, y: Any) -> "Outputs":
        """From what a model returned for one run. A list of numbers is one array, and None a failed run."""
        leaves, structure = trees.flatten(
            np.nan if y is None else y, lambda leaf: isinstance(leaf.value, list) and is_listed_array(leaf.value)
        )
        if not leaves:
            return cls.of_run(None)
        outputs = cls._of(leaves, structure, 0)
        return outputs.replace(parts=[part[None] for part in outputs.parts])

    @classmethod
    def _of(cls, leaves: list[trees.Leaf], structure: trees.Node | None, first_axis: int) -> "Outputs":
        if not leaves:
            raise TypeError("The model returned no numbers. It must return an array, or a dict or a pytree of them.")
        names = tuple(leaf.name for leaf in leaves)
        parts = [
            arrays.as_outputs(leaf.value, f"The model's output{f' {name!r}' if name else ''}", rows=False)
            for leaf, name in zip(leaves, names, strict=True)
        ]
        return cls(parts, structure, names, tuple(labelled_axes(leaf.value, first_axis) for leaf in leaves))

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Of one run's leaves."""
        return {name: part.shape[1:] for name, part in zip(self.names, self.parts, strict=True)}

    @property
    def fullness(self) -> tuple[int, int]:
        """A failed run has fewer leaves or axes than the others, as it may give one NaN or None for any part."""
        return len(self.parts) * (self.structure is not None), sum(part.ndim for part in self.parts)

    def pick(self, runs: Any) -> "Outputs":
        return self.replace(parts=[part[runs] for part in self.parts])

    def side_by_side(self) -> np.ndarray:
        """All the numbers `(runs, k)`, on the host."""
        return np.hstack([np.asarray(part, float).reshape(len(part), -1) for part in self.parts])

    def like(self, other: "Outputs") -> "Outputs":
        """The same outputs in the form of `other`, whose shapes and labels they must have, unless they have failed."""
        own = {name: (part, axes) for name, part, axes in zip(self.names, self.parts, self.axes, strict=True)}
        if self.shapes != other.shapes:
            own = {name: each for name, each in own.items() if not _is_bare_nan(each[0])}
        if any(other.shapes.get(name) != part.shape[1:] for name, (part, _) in own.items()):
            ours, theirs = (each.shapes.get("", each.shapes) for each in (self, other))
            raise ValueError(f"Every run must give outputs of one shape, but one has {ours} and another {theirs}.")
        if any(name in own and own[name][1] != axes for name, axes in zip(other.names, other.axes, strict=True)):
            raise ValueError(
                "The runs' outputs have different labels, such as times or names, or have them in different orders. "
                "Put them on common ones, as with .reindex or .interp, or return .to_numpy() if positions are right."
            )
        for name, part in zip(other.names, other.parts, strict=True):
            if (
                name in own
                and are_codes(own[name][0]) != are_codes(part)
                and not any(map(_is_all_nan, (own[name][0], part)))
            ):
                raise TypeError(f"The model's output {MIXED}")
        runs = len(self.parts[0])
        return other.replace(
            parts=[
                own[name][0] if name in own else np.full((runs, *shape), np.nan, np.float32)
                for name, shape in other.shapes.items()
            ]
        )


def _is_bare_nan(part: Any) -> bool:
    return part.ndim == 1 and _is_all_nan(part)


def _is_all_nan(part: Any) -> bool:
    return not is_traced(part) and bool(np.isnan(np.asarray(part, float)).all())


def joined(pieces: Sequence[Outputs]) -> Outputs:
    """The runs of all the pieces, one after another."""
    if len(pieces) == 1:
        return pieces[0]
    fullest = max(reversed(pieces), key=lambda piece: (piece.fullness, any(map(are_codes, piece.parts))))
    return fullest.replace(
        parts=list(map(arrays.join, zip(*(piece.like(fullest).parts for piece in pieces), strict=True)))
    )


def each_leaf(analyse: Callable[[Any, str], Any], y: Any) -> Any:
    """`analyse(y, "")`, or for a pytree that structure of `analyse(leaf, name)`. Faults then name their leaf."""
    if not is_tree(y):
        return analyse(y, "")
    leaves, structure = data_leaves(y)
    if not leaves:
        raise ValueError("y holds no arrays. Give it at least one output.")
    names = [leaf.name for leaf in leaves]
    return trees.unflatten(structure, for_each_output(analyse, names, [leaf.value for leaf in leaves], names))
