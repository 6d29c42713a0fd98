"""Which smoother serves which group of inputs."""

from typing import Any

from jaxsensi.groups import Groups
from jaxsensi.smoothers.base import Smoother
from jaxsensi.smoothers.cells import Cells
from jaxsensi.smoothers.window import Window


def choose(
    groups: Groups, categorical: tuple[bool, ...], smoother: Any
) -> tuple[tuple[Smoother, ...], tuple[tuple[int, ...], ...]]:
    """The smoothers to use, and the positions of the groups that each serves."""
    chosen: dict[type, tuple[Smoother, list[int]]] = {}
    for position, (name, columns) in enumerate(groups):
        each = Cells() if all(categorical[j] for j in columns) else Window()
        each = smoother or each
        chosen.setdefault(type(each), (each, []))[1].append(position)
    return tuple(each for each, _ in chosen.values()), tuple(tuple(batch) for _, batch in chosen.values())
