"""Differentiating a user's model at many points at once."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.intake.output_trees import Outputs
from jaxsensi.running.model import Model

NOT_JAX = (
    "Gradients need a model that JAX can trace: one written with jax.numpy, with no input of strings, no executor and "
    "no backend='numpy'. Gradients from an adjoint solver can be given to js.from_runs."
)


def check_differentiable(model: Model) -> None:
    if model.on_host:
        raise TypeError(NOT_JAX)


def differentiate(model: Model, points: Array, keys: Sequence[Any] = ()) -> tuple[Outputs, list[Array]]:
    """The outputs at the `points` `(n, d)`, and for each leaf with k numbers a run, their gradients `(n, d, k)`.

    Each output depends on its own row alone. So one pass serves all rows: for each of the outputs backwards, or for
    each of the inputs forwards.
    """
    check_differentiable(model)
    n, d = points.shape

    def flat(points: Array) -> tuple[list[Array], Outputs]:
        outputs = model(points, keys)
        return [jnp.asarray(part, float).reshape(n, -1) for part in outputs.parts], outputs

    def backwards() -> tuple[Outputs, list[Array]]:
        def summed(points: Array) -> tuple[list[Array], Outputs]:
            parts, outputs = flat(points)
            return [part.sum(0) for part in parts], outputs

        gradients, outputs = jax.jacrev(summed, has_aux=True)(points)
        return outputs, [jnp.moveaxis(each, 0, -1) for each in gradients]

    def forwards() -> tuple[Outputs, list[Array]]:
        shifted = jax.jacfwd(lambda shift: flat(points + shift[None]), has_aux=True)
        gradients, outputs = shifted(jnp.zeros(d, points.dtype))
        return outputs, [each.swapaxes(1, 2) for each in gradients]

    k = sum(math.prod(each.shape[1:]) for each in model.traced.out_avals)
    cheaper, other = (backwards, forwards) if k <= d else (forwards, backwards)
    try:
        return cheaper()
    except (TypeError, ValueError, NotImplementedError):  # a `while_loop` has only one mode, a `custom_vjp` the other
        return other()
