"""Posterior draws that come shaped (chain, draw), as from ArviZ, PyMC or NumPyro."""

from typing import Any

from jaxsensi.base import trees
from jaxsensi.base.warning import warn
from jaxsensi.intake.labels import check_alike, data_leaves, is_tree

AXES = ("chain", "draw")
MOST_CHAINS, LEAST_DRAWS = 16, 100  # of arrays without labels that look like draws


def stack_chains(x: Any, y: Any, *others: Any) -> tuple[Any, ...]:
    """The same data with a row for each draw of each chain, if some of them name those axes."""
    arrays = [array for data in (x, y) for array in _arrays(data)]
    named = [array.transpose(*AXES, ...) for array in arrays if _has_chains(array)]
    if not named:
        _warn_of_unnamed_chains(arrays)
        return x, y, *others
    check_alike(*(array.isel(dict.fromkeys(array.dims[2:], 0)) for array in named))
    if len(shapes := {array.shape[:2] for array in named}) > 1:
        raise ValueError(f"x and y must have the same chains and draws; got the sizes {sorted(shapes)}.")

    def stacked(array: Any) -> Any:
        if _has_chains(array):
            array = array.transpose(*AXES, ...)
            labels = {dim: array[dim].to_numpy() for dim in array.dims[2:] if dim in array.indexes}
            return type(array)(stacked(array.to_numpy()), labels, ("sample", *array.dims[2:]), array.name)
        if not hasattr(array, "dims") and hasattr(array, "reshape") and array.shape[:2] in shapes:
            return array.reshape(-1, *array.shape[2:])
        return array

    def each_stacked(data: Any) -> Any:
        return (
            trees.unflatten(data_leaves(data)[1], list(map(stacked, _arrays(data)))) if is_tree(data) else stacked(data)
        )

    return tuple(map(each_stacked, (x, y, *others)))


def _arrays(data: Any) -> list[Any]:
    return [leaf.value for leaf in data_leaves(data)[0]] if is_tree(data) else [data]


def _has_chains(array: Any) -> bool:
    return hasattr(type(array), "dims") and set(AXES) <= set(array.dims)


def _warn_of_unnamed_chains(arrays: list[Any]) -> None:
    """Without names, a few long chains cannot be told from a few runs with long vectors."""
    shapes = {tuple(getattr(array, "shape", ()))[:2] for array in arrays}
    if len(shapes) == 1 and len(shape := shapes.pop()) == 2 and shape[0] <= MOST_CHAINS and shape[1] >= LEAST_DRAWS:
        warn(
            f"x and y are taken as {shape[0]} rows. If their axes {shape} are (chain, draw), stack the chains with "
            "a.reshape(-1, *a.shape[2:]), or give xarray data with those names."
        )
