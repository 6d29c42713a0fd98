import definitions as plain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxsensi as js
from jaxsensi import metrics


@pytest.mark.quick
def test_every_pair_of_the_sample_gives_the_definition_and_its_influence_function(x64):
    y = np.random.default_rng(0).integers(0, 4, (20, 2)).astype(float)
    d = cdist(y, y)
    t = (d[:, :, None] <= d[None]).reshape(20, -1).astype(float)  # [y, (z1, z2)]

    def index(w):
        return plain.pick_freeze(t[:10], t[10:], w, jnp.kron(jnp.tile(w, 2), jnp.tile(w, 2)) / 4)[3]

    assert js.influence.check(js.influence.pick_freeze(y[:10], y[10:], js.Balls(metrics.euclidean)).index, index) < 1e-9


@pytest.mark.parametrize("as_tuple", [False, True])
def test_the_ball_on_a_diameter_is_the_set_of_obtuse_angles(x64, as_tuple):
    rng = np.random.default_rng(1)
    y, z = rng.normal(size=(60, 3)), rng.normal(size=(9, 2, 3))
    t = (np.einsum("nmk,nmk->nm", y[:, None] - z[:, 0], y[:, None] - z[:, 1]) <= 0).astype(float)
    q = js.Sampled((z[:, 0], z[:, 1]) if as_tuple else z)
    term = js.influence.pick_freeze(y[:30], y[30:], js.Balls(metrics.euclidean, q, midpoint=lambda a, b: (a + b) / 2))
    assert js.influence.check(term.index, lambda w, v: plain.pick_freeze(t[:30], t[30:], w, v)[3]) < 1e-9


@pytest.mark.parametrize("nodes", [40, 600])
def test_the_standard_error_is_right_for_few_and_for_overlapping_pairs(nodes):
    def estimate(key):
        x, w, again = jax.random.normal(key, (3, 300, 2))
        scale = jnp.array([0.0, 1.0])
        return js.pick_freeze(x + w * scale, x + again * scale, js.Balls(metrics.euclidean, nodes=nodes))

    estimates = jax.lax.map(estimate, jax.random.split(jax.random.key(0), 400))
    assert np.sqrt(np.mean(estimates.stderr**2)) / estimates.value.std() == pytest.approx(1, abs=0.12)


def test_sphere_metrics():
    a, b = np.random.default_rng(2).normal(size=(2, 3))
    angle = np.arccos(a @ b / np.linalg.norm(a) / np.linalg.norm(b))
    middle = metrics.sphere_midpoint(a, b)
    assert metrics.great_circle(a, b) == pytest.approx(angle, 1e-5)
    np.testing.assert_allclose([metrics.great_circle(middle, end) for end in (a, b)], angle / 2, 1e-5)
    assert metrics.great_circle(jnp.array([1, 0.0]), jnp.array([1, 1e-5])) == pytest.approx(1e-5, 1e-3)
    assert metrics.great_circle(metrics.sphere_midpoint(a, -a), a) == pytest.approx(np.pi / 2, 1e-5)


@pytest.mark.parametrize("sizes", [(5, 5), (4, 6), (1, 7)])
def test_wasserstein_is_the_distance_of_the_quantile_functions(sizes):
    a, b = (np.random.default_rng(size + i).normal(size=size) for i, size in enumerate(sizes))
    gaps = np.sort(a).repeat(len(b)) - np.sort(b).repeat(len(a))
    assert metrics.wasserstein(a, b) == pytest.approx(np.sqrt(np.mean(gaps**2)), 1e-5)


def test_a_simulators_samples_may_come_in_any_order():
    rng = np.random.default_rng(3)
    x = rng.random((400, 2))
    y = (0.2 + 3 * x[:, :1]) * rng.normal(size=(400, 20))
    estimate = js.given_data(x, y, js.Balls(metrics.wasserstein, nodes=200))
    ordered = js.given_data(x, np.sort(y), js.Balls(metrics.euclidean, nodes=200))
    np.testing.assert_allclose(estimate.value, ordered.value, atol=1e-4)
    assert estimate.pvalue[0] < 1e-6 < 0.01 < estimate.pvalue[1]
