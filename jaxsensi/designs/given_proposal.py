"""Reading the argument `proposal`."""

from typing import Any

import jax
import numpy as np

from jaxsensi.base.pytree import Function, is_traced
from jaxsensi.designs.choice import Choice
from jaxsensi.designs.copula import Correlated
from jaxsensi.designs.densities import with_density
from jaxsensi.designs.distributions import Distribution
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.designs.inputs import Marginals
from jaxsensi.designs.proposals import OtherLaws
from jaxsensi.kernels.derivatives import no_derivative

_FIXED_ENTRY = "The weights of a proposal give no derivative in an entry with no spread. Make it an input of its own."
_FORMS = "It has the structure of inputs, or is a dict that names some of them."


def is_auto(proposal: Any) -> bool:
    if isinstance(proposal, str | bool) and proposal != "auto":
        raise ValueError(f"proposal must be 'auto', None, or the laws to draw from; got {proposal!r}.")
    return isinstance(proposal, str)


def with_proposal(laws: Quantiles, inputs: Marginals, proposal: Any) -> Quantiles:
    """The `laws` of the `inputs`, to be drawn from those of `proposal`. Unless it has a copula, theirs is kept."""
    try:
        given = (
            proposal.marginals if isinstance(proposal, Correlated) else Marginals(proposal, keep_fields=inputs.by_name)
        )
        checked = Quantiles(given, getattr(proposal, "correlation", None))
    except (TypeError, ValueError) as error:
        error.add_note(f"This is about proposal=. {_FORMS}")
        raise
    fixed = {slot.name for slot in given.form.slots if slot.start is None} if given.form else set()
    for name in fixed & set(laws.names):
        raise ValueError(f"Input {name!r} varies, and the proposal fixes it. Give it a law there, or leave it out.")
    theirs, ours = (dict(zip(each.names, each.shapes, strict=True)) for each in (checked, laws))
    if not theirs.items() <= ours.items() or (not given.by_name and theirs != ours):
        raise ValueError(f"The proposal has the laws and shapes {theirs}, and the inputs have {ours}. {_FORMS}")

    drawn = {name: law.wrapped for name, law in zip(checked.names, given.laws, strict=True)}
    pairs = {
        j: (law.wrapped, drawn[name])
        for j, (name, law) in enumerate(zip(laws.names, inputs.laws, strict=True))
        if name in drawn and not _same(law.wrapped, drawn[name])
    }
    for j, pair in pairs.items():
        if len({law.values if isinstance(law, Choice) else None for law in pair}) > 1:
            raise ValueError(
                f"Input {laws.names[j]!r} and its proposal must both be a js.Choice of the same values, in one order."
            )
        if isinstance(pair[0], Distribution) and not is_traced(pair[0]._fixed()) and np.any(pair[0]._fixed()):
            no_derivative(Function(pair[0]).arrays, _FIXED_ENTRY)
    true = [with_density(pair[0], f"Input {laws.names[j]!r}") for j, pair in pairs.items()]
    other = [with_density(pair[1], f"The proposal of {laws.names[j]!r}") for j, pair in pairs.items()]
    correlation = None if checked.correlation is None else _in_order(checked.correlation, given, inputs, laws)
    host_only = tuple(name for name in laws.names if name in laws.host_only + checked.host_only)
    return laws.replace(proposal=OtherLaws(tuple(pairs), true, other, correlation), host_only=host_only)


def _same(law: Any, other: Any) -> bool:
    """Whether two laws are known to be one. An input whose law stays needs no density."""
    a, b = Function(law), Function(other)
    if law is other or is_traced(a, b) or (a.structure, a.constants) != (b.structure, b.constants):
        return law is other
    return all(map(np.array_equal, jax.tree.leaves(a), jax.tree.leaves(b)))


def _in_order(correlation: Any, given: Marginals, inputs: Marginals, laws: Quantiles) -> Any:
    """The proposal's correlation, in the order of the inputs."""
    if laws.correlation is None:
        raise ValueError("The proposal is js.Correlated, so the inputs must be too. Give them the correlation {}.")
    if set(given.names) != set(inputs.names):
        raise ValueError(f"A proposal that is js.Correlated must have all the inputs, {list(inputs.names)}.")
    order = np.array([given.names.index(name) for name in inputs.names])
    return correlation[order][:, order]
