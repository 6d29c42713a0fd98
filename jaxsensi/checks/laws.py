"""Whether the points of a design follow the laws that a user says they have."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import Quantiles, draw
from jaxsensi.designs.form import Form
from jaxsensi.designs.planning import MIN_ROWS, plan_design

REFERENCE_ROWS = 2**13


def laws_of(design: Design, inputs: Any, *, balanced: bool = True) -> Quantiles:
    """The laws of a design's `inputs`, once its points are seen to follow them. Others would bias every index.

    Unless the design is `balanced`, its points need only be as even as random ones.
    """
    layout = design.layout
    if inputs is None:
        raise TypeError("A surrogate is run on new points, so it needs the laws of the design. Pass them as inputs=.")
    if isinstance(inputs, Mapping) and set(inputs) == set(layout.names):
        inputs = {name: inputs[name] for name in layout.names}
    given, laws = plan_design(
        inputs, n=MIN_ROWS, sampler="random", groups=None, second_order=False, keep_fields=layout.as_dict
    )
    if _values(design.form) != _values(laws.form):
        raise ValueError("inputs must have the values of each js.Choice that the design was drawn with, in that order.")
    if (given.names if layout.as_dict else len(given.names)) != (layout.names if layout.as_dict else len(layout.names)):
        raise ValueError(f"inputs has {list(given.names)}, but the design has {list(layout.names)}, in that order.")
    if given.dependent != layout.dependent:
        raise ValueError("inputs must be js.Correlated exactly if the design was drawn from js.Correlated.")
    if not is_traced(design, laws, jnp.zeros(())):
        if layout.dependent and not np.allclose(design.correlation, laws.correlation, atol=1e-5):
            raise ValueError(f"The design was drawn with another correlation:\n{np.asarray(design.correlation)}")
        reference = draw(dataclasses.replace(layout, sampler="sobol"), laws, jax.random.key(0), 0, REFERENCE_ROWS)
        even = balanced and layout.sampler != "random" and not layout.dependent and design.n.bit_count() == 1
        points, expected = (np.concatenate([each.a, each.b]) for each in (design, reference))
        _check_marginals(points, expected, layout.names, even=even)
    return laws


def _values(form: Form | None) -> list[Any]:
    return [slot.values for slot in (form.slots if form else ()) if slot.values]


def _check_marginals(points: np.ndarray, reference: np.ndarray, names: tuple[str, ...], *, even: bool) -> None:
    """Refuse `points` `(m, d)` that are further from a large `reference` sample than chance allows.

    Quasi-random points that are `even` match each marginal to within a few of their number.
    """
    m, ascending = len(points), np.sort(reference.astype(float), axis=0)
    allowed = min(2.8 / m**0.5, 14 / m if even else 1) + 4e-3
    for name, column, law in zip(names, points.T.astype(float), ascending.T, strict=True):
        slack = 1e-6 * np.abs(column).max()  # the two may differ in precision
        own = np.sort(column)
        too_many = np.searchsorted(own, own, "right") / m - np.searchsorted(law, own + slack, "right") / len(law)
        too_few = np.searchsorted(law, own - slack) / len(law) - np.searchsorted(own, own) / m
        outside = np.mean((own < law[0] - slack) | (own > law[-1] + slack))
        if max(too_many.max(), too_few.max()) > allowed or outside > 2.5 / m + 2e-3:
            raise ValueError(
                f"The design's values of {name!r}, from {own[0]:.4g} to {own[-1]:.4g}, do not follow the law that was "
                "given for it. Pass the inputs that the design was drawn from."
            )
