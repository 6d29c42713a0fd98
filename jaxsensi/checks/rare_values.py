"""Whether a design has missed a value of a discrete input. Its outputs then say nothing of that value's effect."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks.base import Finding
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.inference.status import Status

ROWS = 4096  # that are drawn again at a time
ROWS_PER_VALUE = (
    8  # With fewer, a design is not expected to have every value, and those that it has stand for the rest.
)


def of_a_design(design: Design, n: int, laws: Quantiles | None = None) -> dict[str, Any]:
    """For each value that a design of n rows should have, whether it is missing from the rows of `design`."""
    xp: Any = np if is_readable(design.a, design.b) else jnp
    a, b = xp.asarray(design.a), xp.asarray(design.b)
    slots = {slot.start: (slot.name, slot.values) for slot in (design.form.slots if design.form else ()) if slot.values}
    missing: dict[str, Any] = {}
    for start, (name, values) in slots.items():
        weights = np.ones(len(values)) if laws is None else laws.weights(name)
        if len(values) <= max(n // ROWS_PER_VALUE, 2):
            absent = ~(xp.append(a[:, start], b[:, start])[:, None] == np.arange(len(values))).any(0)
            missing |= {f"{name} = {value!r}": absent[k] & (weights[k] > 0) for k, value in enumerate(values)}
    constant = a[0] == b[0]
    if xp is jnp or constant.any():  # the first row mostly settles it
        constant = ((a == a[0]) & (b == a[0])).all(0)
    for name, columns in design.layout.groups:
        if not slots.keys() & set(columns):
            missing[f"a second value of {name}"] = constant[np.array(columns)].all()
    return missing


def of_a_study(draw: Callable[[int, int], Design], laws: Quantiles, n: int) -> Finding | None:
    """`draw(start, count)` gives some of the n rows that were run. Most studies show all values in the first few."""
    if laws.built_in:
        return None
    missing = of_a_design(draw(0, min(n, ROWS)), n, laws)
    for start in range(ROWS, n, ROWS):
        if not is_readable(missing) or not any(missing.values()):
            break
        later = of_a_design(draw(min(start, n - ROWS), ROWS), n, laws)
        missing = {name: absent & later[name] for name, absent in missing.items()}
    return finding(missing)


def finding(missing: dict[str, Any]) -> Finding | None:
    if not is_readable(missing):
        return Finding(Status.FEW_ROWS, where=jnp.stack(list(missing.values())).any())
    names = some([name for name, absent in missing.items() if absent])
    note = f"No row drew {names}, so the indices leave out its effect."
    warning = f"{note} For a value of probability p, use at least 50 / p rows, or fix the input if it is not to vary."
    return Finding(Status.FEW_ROWS, warning, note) if names else None
