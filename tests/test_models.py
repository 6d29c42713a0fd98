import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsensi as js

MODELS = [js.models.ishigami(), js.models.g_function(), js.models.borehole(), js.models.gaussian(0.2)]


def legendre(count, low, high):
    t, w = np.polynomial.legendre.leggauss(count)
    return low + (high - low) * (t + 1) / 2, w / 2


def borehole_rules():
    laws = js.models.borehole().inputs
    rules = [legendre(m, law.low, law.high) for m, law in zip((9, 1, 4, 2, 5, 2, 6, 4), laws, strict=True)]
    log_r, w = legendre(12, np.log(100), np.log(50000))
    rules[1] = np.exp(log_r), w * np.exp(log_r)
    return rules


KINKED = np.concatenate([legendre(2, 0, 0.5), legendre(2, 0.5, 1)], axis=1)


@pytest.mark.parametrize(
    ("model", "rules"),
    [
        (js.models.ishigami(), [legendre(24, -np.pi, np.pi)] * 3),
        (js.models.ishigami(2, 0.5), [legendre(24, -np.pi, np.pi)] * 3),
        (js.models.g_function(), [KINKED] * 8),
        (js.models.borehole(), borehole_rules()),
        (js.models.gaussian(0.2), [np.polynomial.hermite_e.hermegauss(3)] * 2),
    ],
)
def test_sobol_indices_match_quadrature(model, rules):
    d = len(rules)
    x = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1)
    y = model(x.reshape(-1, d)).reshape(x.shape[:-1])

    def mean(values, axes):
        for j in axes:
            values = np.average(values, j, rules[j][1], keepdims=True)
        return values

    def variance(kept):
        return mean(mean(y, set(range(d)) - set(kept)) ** 2, kept).item()

    y = y - mean(y, range(d))
    y = y / np.sqrt(variance(range(d)))
    first = [variance([j]) for j in range(d)]
    second = [variance([i, j]) - first[i] - first[j] for i, j in itertools.combinations(range(d), 2)]
    np.testing.assert_allclose(model.first, first, atol=1e-7, rtol=0)
    np.testing.assert_allclose(model.second, second, atol=1e-7, rtol=0)
    np.testing.assert_allclose(model.total, [1 - variance(set(range(d)) - {j}) for j in range(d)], atol=1e-7, rtol=0)


@pytest.mark.parametrize(
    ("model", "law"), [(js.models.ishigami(), stats.uniform(-np.pi, 2 * np.pi)), (MODELS[3], stats.norm())]
)
def test_cvm_indices_match_quasi_random_integration(model, law):
    d = len(model.names)
    a, b = np.hsplit(law.ppf(stats.qmc.Sobol(2 * d, rng=0).random(2**16)), 2)

    def index(shared):
        f = stats.rankdata([model(a), model(np.where(shared, a, b))]).reshape(2, -1) / (2 * len(a))
        return 1 - 3 * np.mean(abs(f[0] - f[1]))

    np.testing.assert_allclose(model.cvm_first, [index(row) for row in np.eye(d, dtype=bool)], atol=2e-3)
    np.testing.assert_allclose(model.cvm_total, [1 - index(~row) for row in np.eye(d, dtype=bool)], atol=2e-3)


@pytest.mark.parametrize("model", MODELS)
def test_numpy_gives_numpy_and_jax_gives_jax(model):
    x = np.random.default_rng(0).uniform(0.1, 1, (5, len(model.names))).astype(np.float32)
    on_host, compiled = model(x), jax.jit(lambda model, x: model(x))(model, x)
    assert (type(on_host), on_host.dtype, compiled.dtype) == (np.ndarray, np.float64, jnp.float32)
    np.testing.assert_allclose(compiled, on_host, rtol=1e-4)


def test_parameters_can_be_traced():
    assert jax.jit(jax.grad(lambda r: js.models.gaussian(r).first[1]))(0.3) == -1
    assert jax.jit(lambda a: js.models.g_function(a).first[0])(jnp.array([0, 1])) == pytest.approx(0.75)
    assert jax.jit(lambda a: js.models.ishigami(a).first[1])(7.0) == pytest.approx(0.442411, abs=1e-6)
    assert js.models.ishigami(a=5).cvm_first is None


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\(rows, 3\).*\(3, 5\)"):
        js.models.ishigami()(np.ones((3, 5)))
    with pytest.raises(ValueError, match="0 or more"):
        js.models.g_function([1, -1])
    with pytest.raises(ValueError, match="from 0 to 1"):
        js.models.gaussian(1.5)
