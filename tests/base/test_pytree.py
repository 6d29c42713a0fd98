import jax
import jax.numpy as jnp
import pytest

import jaxsensi as js
from jaxsensi.base.names import resolve_groups
from jaxsensi.base.pytree import Function

pytestmark = pytest.mark.quick


def test_an_option_is_immutable_and_its_arrays_are_leaves():
    index = js.CramerVonMises(js.Atoms([1.0, 2.0]), nodes=64)
    doubled = jax.tree.map(lambda leaf: 2 * leaf, index)
    assert (doubled.q.z.tolist(), doubled.nodes) == ([2, 4], 64)
    with pytest.raises(AttributeError, match="immutable"):
        index.nodes = 32


def test_the_arrays_of_a_function_can_be_differentiated():
    scale = Function(jax.tree_util.Partial(jnp.multiply, 3.0))
    assert jax.tree.leaves(jax.grad(lambda f: f(5.0))(scale)) == [5]


def test_groups_take_names_and_positions():
    assert resolve_groups({"g": ["c", 0], "h": "b"}, ("a", "b", "c")) == (("g", (2, 0)), ("h", (1,)))
