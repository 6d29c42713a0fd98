"""Names for inputs, and named sets of them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

Groups = tuple[tuple[str, tuple[int, ...]], ...]


def input_names(names: Iterable[Any] | None, count: int) -> tuple[str, ...]:
    """Check that there is one distinct name per input. The default is x1, x2 and so on."""
    if names is None:
        return tuple(f"x{j + 1}" for j in range(count))
    labels = (names,) if isinstance(names, str) else tuple(str(name) for name in names)
    if len(labels) != count:
        raise ValueError(f"names has {len(labels)} entries for {count} inputs. Give one name per input.")
    repeated = sorted(label for label, times in Counter(labels).items() if times > 1)
    if repeated:
        raise ValueError(f"The names {repeated} are used more than once. Give each input its own name.")
    return labels


def positions(columns: Any, names: tuple[str, ...], argument: str, *, by_position: bool = True) -> tuple[int, ...]:
    """Find one column or several, each given by name or, where columns have an order, by position.

    The path of a part of a pytree, such as "layer" or "layer.w", stands for all the columns within it.
    """
    found = []
    for column in [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns:
        is_integer = isinstance(column, int | np.integer) and not isinstance(column, bool)
        if str(column) in names:
            found.append(names.index(str(column)))
        elif is_integer and by_position and 0 <= int(column) < len(names):
            found.append(int(column))
        elif within := [j for j, name in enumerate(names) if name.startswith((f"{column}.", f"{column}["))]:
            found += within
        else:
            hint = f", or a position from 0 to {len(names) - 1}" if by_position else " (a dict has no positions)"
            raise ValueError(f"{argument} lists {column!r}, which is no input. Use one of {_some(names)}{hint}.")
    return tuple(dict.fromkeys(found))


def resolve_groups(groups: Mapping[Any, Any] | None, names: tuple[str, ...], *, by_position: bool = True) -> Groups:
    """Turn `{name: columns}` into `((name, positions), ...)`. Without groups, each input is its own."""
    if groups is None:
        return tuple((name, (j,)) for j, name in enumerate(names))
    if not isinstance(groups, Mapping):
        raise TypeError(f"groups must map a name to columns, as in {{'a': ['x1', 'x2']}}; got {type(groups).__name__}.")
    members = [positions(groups[name], names, f"groups[{name!r}]", by_position=by_position) for name in groups]
    if not members or not all(members):
        raise ValueError(f"groups must hold at least one group, and each group at least one column; got {groups!r}.")
    return tuple(zip(input_names(groups, len(members)), members, strict=True))


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """The names of the columns of an array, such as w[0,1]."""
    return [f"{name}[{','.join(map(str, at))}]" for at in np.ndindex(shape)] if shape else [name]


def _some(names: tuple[str, ...]) -> str:
    return str(list(names[:30])) + " and more" * (len(names) > 30)
