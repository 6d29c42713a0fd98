"""The universal index."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.base.pytree import Function
from jaxsensi.indices.arguments import scalar_function
from jaxsensi.kernels.derivatives import needs_derivative
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.features import Features, at_each_point, rows_last
from jaxsensi.spaces.index import Discrete, Index, Sample
from jaxsensi.spaces.space import Space
from jaxsensi.spaces.tallies import MomentTally, Tally

_STEP = (
    "The test function of Universal has no derivative in {}, so the index's would be silently 0. Replace its steps by "
    "smooth ones, as `smoothing` does, or wrap what is not to be differentiated in stop_gradient."
)


class Universal(Index):
    """The index of any family of test functions: ∫ Var E[T_z(Y) | X] dQ(z) / ∫ Var T_z(Y) dQ(z).

    Args:
        test: `test(z, y)` gives a scalar for one node and one output, written with `jax.numpy`. If it is a pytree,
            such as a `jax.tree_util.Partial`, its arrays can be differentiated.
        q: the nodes, as `Atoms` or `Sampled`.

    Example:
        >>> excess = js.Universal(lambda z, y: jnp.maximum(y - z, 0), js.Atoms([0.0, 1.0]))
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> round(float(js.given_data(x, x + noise, excess).value), 1)
        0.4
    """

    def __init__(self, test: Callable[[Any, Array], Any], q: Discrete) -> None:
        if not callable(test):
            raise TypeError(f"test must be a function test(z, y); got {type(test).__name__}.")
        if not isinstance(q, Discrete):
            raise TypeError(f"q must be js.Atoms or js.Sampled; got {type(q).__name__}. Give a quadrature as Atoms.")
        self.test, self.q = Function(test), q

    def tally(self, first_batch: Sample) -> Tally:
        return MomentTally(self, first_batch)

    def embed(self, sample: Sample) -> Space:
        y, dtype = sample.y, float_type(sample.y)
        nodes = self.q.nodes(dtype)
        nodes = nodes._replace(z=jax.tree.map(jnp.asarray, nodes.z))
        z = jax.tree.map(lambda z: z[0], nodes.z)
        one = scalar_function(self.test, "test(z, y)", z, y[0, 0])
        # Probe each argument alone, so that a smooth one cannot hide a step in another.
        point, fixed = y[0, 0], jax.lax.stop_gradient
        traced = jax.make_jaxpr(one)(z, point)
        arguments = {"its parameters": traced.consts, "the nodes": jax.tree.leaves(z), "the output": [point]}
        for name, argument in arguments.items():
            consts, *inputs = (each if each is argument else fixed(each) for each in arguments.values())
            probe = jax.core.eval_jaxpr(traced.jaxpr, consts, *inputs[0], *inputs[1])
            needs_derivative(probe, argument, _STEP.format(name))

        def test(points: Array, z: Any) -> Array:
            return at_each_point(lambda point: one(z, point), points).astype(dtype)

        return Features(test, rows_last(y), sample.rows, nodes)
