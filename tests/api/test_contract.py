"""Every index goes through every estimator in every way."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import pairwise

import jaxsensi as js

N = 64
Z = np.linspace(-1, 1, 6)


def excess(z, y):
    return jnp.maximum(y - z.astype(y.dtype), 0)


# Each is built anew for every call, as a user might: that must not compile again.
INDICES = {
    "sobol": (js.Sobol, (2,)),
    "cvm": (js.CramerVonMises, ()),
    "cvm known": (lambda: js.CramerVonMises(js.Known(jax.nn.sigmoid)), ()),
    "cvm atoms": (lambda: js.CramerVonMises(js.Atoms(Z, Z + 2)), ()),
    "cvm smooth": (lambda: js.CramerVonMises(smoothing=0.1), ()),
    "cvm vector": (js.CramerVonMises, (2,)),
    "cvm vector sampled": (lambda: js.CramerVonMises(js.Sampled(Z.reshape(3, 2))), (2,)),
    "universal": (lambda: js.Universal(excess, js.Sampled(Z)), ()),
    "balls": (lambda: js.Balls(js.metrics.euclidean, nodes=40), (2,)),
}


def given_data(x, y, index):
    return js.given_data(x, y[0], index)


def analyze_design(x, y, index):
    design = js.sample([js.Uniform(0, 1)], n=N, key=jax.random.key(0))
    return js.analyze_design(design, y.swapaxes(0, 1).reshape(-1, *y.shape[2:]), index).first


ESTIMATORS = {
    "pick_freeze": lambda x, y, index: js.pick_freeze(y[0], y[1:], index),
    "given_data": given_data,
    "analyze_design": analyze_design,
}


@contextlib.contextmanager
def compilations():
    events = []

    def listen(name, duration, **details):
        events.extend([name] * name.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize(("name", "estimator", "wide"), pairwise(INDICES, ESTIMATORS, [False, True]))
def test_direct_jit_and_vmap_agree_and_compile_once(name, estimator, wide):
    (index, shape), f, rng = INDICES[name], ESTIMATORS[estimator], np.random.default_rng(0)
    with jax.enable_x64(wide):
        x = jnp.asarray(rng.normal(size=(N, 2)))
        y = jnp.asarray(rng.normal(size=(2, 3, N, *shape))) + x[:, 0].reshape(N, *[1] * len(shape))
        compiled = jax.jit(lambda *args: f(*args))
        with compilations() as first:
            results = [f(x, y[0], index()), compiled(x, y[0], index())]
        other = y[1]
        with compilations() as second:
            direct, _ = f(x, other, index()), compiled(x, other, index())
        mapped = jax.vmap(f, (None, 0, None))(x, y, index())
    assert first
    assert not second
    for row, result in (0, results[0]), (0, results[1]), (1, direct):
        assert result.value.dtype == result.stderr.dtype == (np.float64 if wide else np.float32)
        assert result.n == N
        assert not np.any(result.status)
        for field in "value", "stderr":
            expected = np.asarray(getattr(mapped, field))[row]
            assert np.isfinite(expected).all()
            np.testing.assert_allclose(getattr(result, field), expected, atol=1e-10 if wide else 5e-5)


@pytest.mark.parametrize("name", INDICES)
def test_float32_stays_float32_under_strict_promotion_with_x64_on(x64, name):
    index, shape = INDICES[name]
    x, y = jnp.ones((N, 2), jnp.float32), jnp.ones((3, N, *shape), jnp.float32)
    totals = [lambda x, y, index: js.given_data_total(jnp.c_[x, x], y[0], index)]
    with jax.numpy_dtype_promotion("strict"):
        for f in (
            *list(ESTIMATORS.values())[:2],
            *totals,
            lambda x, y, i: js.from_scipy(y[0].T, y[1].T, y[2].T[None], i).first,
        ):
            assert jax.eval_shape(f, x, y, index()).stderr.dtype == jnp.float32


@pytest.mark.parametrize(
    "estimator",
    [
        lambda runs: js.pick_freeze(runs[0], runs[1], js.CramerVonMises()),
        lambda runs: js.given_data(runs[1, :400_000] > 0, runs[0, :400_000], js.CramerVonMises()),
        lambda runs: js.from_scipy(runs[0], runs[1], runs[2:]).first,
        lambda runs: js.from_scipy(runs[0], runs[1], runs[2:], sampler="random").first,
    ],
    ids=["ranks", "cells", "blocks", "products"],
)
def test_float32_sums_of_many_equal_terms_stay_exact_under_vmap(estimator):
    a, b, c, d = np.random.default_rng(0).normal(size=(4, 10**6 + 1))
    runs = np.float32(0.77) * (np.stack([a + b, c + d, c + b]) > 1)
    narrow = jax.vmap(estimator)(np.stack([runs, runs]))
    with jax.enable_x64(True):
        wide = estimator(runs.astype(float))
    np.testing.assert_allclose(narrow.value[0], np.asarray(wide.value), atol=2e-5)
    np.testing.assert_allclose(narrow.stderr[0], np.asarray(wide.stderr), rtol=1e-2)


class TestTransforms(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_gaussian_pairs_have_their_exact_index(self):
        x, w, again = np.random.default_rng(0).standard_normal((3, 20_000), np.float32)
        chex.assert_trees_all_close(self.variant(js.pick_freeze)(x + w, x + again).value, 0.5, atol=0.015)

    def test_new_data_and_new_thresholds_need_no_new_trace(self):
        chex.clear_trace_counter()

        @jax.jit
        @chex.assert_max_traces(1)
        def estimate(y, index):
            return js.pick_freeze(*y, index).value

        y = np.random.default_rng(0).normal(size=(2, 2, N)).cumsum(1)
        assert estimate(y[0], js.CramerVonMises(js.Atoms(Z))) != estimate(y[1], js.CramerVonMises(js.Atoms(Z + 1)))
