"""Each space against the distance that its own test functions define, with its rows in any order."""

import chex
import jax
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.inference.rows import Rows
from jaxsensi.spaces.index import Sample

Z = np.array([0.5, -1.0, 0.5, 1.5])
SPACES = {
    "columns": (js.Sobol(), (2,)),
    "ranks": (js.CramerVonMises(), ()),
    "thresholds": (js.CramerVonMises(js.Sampled(Z)), ()),
    "known line": (js.CramerVonMises(js.Known(jax.nn.sigmoid)), ()),
    "corners": (js.CramerVonMises(nodes=20), (2,)),
    "boxes": (js.CramerVonMises(js.Known([jax.nn.sigmoid] * 2), nodes=1024), (2,)),
    "balls": (js.Balls(js.metrics.euclidean, nodes=20), (2,)),
}


@pytest.mark.quick
@pytest.mark.parametrize("name", SPACES)
def test_a_space_in_another_order_has_the_distances_of_its_test_functions(name):
    (index, shape), rng = SPACES[name], np.random.default_rng(0)
    y, order = rng.normal(size=(1, 40, *shape)).round(1).astype("f"), rng.permutation(40).astype("i")

    @jax.jit
    def measure(y):
        plain = index.embed(Sample(y, Rows(40)))
        space, features = plain.in_order(order), plain.features()
        to_first = space.average(lambda geometry, t: geometry.distance(t[..., 0, :], t[..., 0, :1])).shares
        tests = jax.vmap(features.at)(features.nodes.z)[:, 0, order]
        return to_first, space.spread.shares[0], space.sketch(2**10), tests, features.nodes.weights

    to_first, spread, sketch, tests, weights = measure(y)
    distances = np.tensordot(weights, (tests[:, None] - tests[..., None]) ** 2, 1) / 2
    sketched = ((sketch - sketch[:, :1]) ** 2).sum(0) / 2
    quadrature = 0.01 if name in ("known line", "boxes") else 1e-5
    expected = [distances[0], distances.mean(0), distances[0]]
    chex.assert_trees_all_close([to_first, spread, sketched], expected, atol=quadrature)
