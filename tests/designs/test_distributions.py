import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
from scipy import stats

import jaxsensi as js

KEY = jax.random.key(0)
U = np.array([0.001, 0.1, 0.3, 0.5, 0.9, 0.999])
LAWS = [
    (js.Uniform(-1, 3), stats.uniform(-1, 4)),
    (js.Normal(2, 3), stats.norm(2, 3)),
    (js.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
    (js.LogUniform(1e-3, 10), stats.loguniform(1e-3, 10)),
    (js.Triangular(1, 2, 5), stats.triang(0.25, 1, 4)),
    (js.Triangular(1, 1, 5), stats.triang(0, 1, 4)),
    (js.Triangular(1, 5, 5), stats.triang(1, 1, 4)),
]
INVALID = [
    (js.Uniform, (1.0, 1.0)),
    (js.Uniform, (0.0, np.inf)),
    (js.Normal, (0.0, -1.0)),
    (js.Normal, (np.nan, 1.0)),
    (js.LogNormal, (0.0, 0.0)),
    (js.LogUniform, (0.0, 1.0)),
    (js.Triangular, (0.0, 2.0, 1.0)),
]


def drawn(law, key=KEY):
    return js.sample({"depth": law}, n=64, key=key).a[:, 0]


@pytest.mark.parametrize(("law", "reference"), LAWS)
def test_laws_match_scipy(law, reference):
    x = np.append(reference.ppf(U), [-np.inf, -100, 0, 1e4, np.inf, np.nan])
    quantile, cdf = jax.jit(lambda: (law.quantile(np.append(U, [-0.1, 1.1])), law.cdf(x)))()
    np.testing.assert_allclose(quantile, [*reference.ppf(U), np.nan, np.nan], rtol=2e-5)
    np.testing.assert_allclose(cdf, reference.cdf(x), atol=1e-6)


@pytest.mark.parametrize("law", [law for law, _ in LAWS])
def test_gradients_of_quantile_and_cdf_cancel(law):
    gradient = jax.jit(jax.grad(lambda law: law.cdf(law.quantile(U[1:-1])).sum()))(law)
    np.testing.assert_allclose(jax.tree.leaves(gradient), 0, atol=1e-3)


@pytest.mark.parametrize(("kind", "parameters"), INVALID)
def test_invalid_parameters_raise_or_give_nan(kind, parameters):
    with pytest.raises(ValueError, match=kind.__name__):
        kind(*parameters)
    assert np.isnan(jax.jit(lambda p: (kind(*p).quantile(0.3), kind(*p).cdf(0.3)))(parameters)).all()


def test_invalid_parameters_give_a_nan_gradient():
    assert np.isnan(jax.jit(jax.grad(lambda std: js.Normal(0, std).quantile(0.3)))(-1.0))


@pytest.mark.parametrize("value", [[], "0", None, 1j])
def test_parameters_are_real(value):
    with pytest.raises(TypeError, match="Normal's mean must be one real number"):
        js.Normal(value, 1)


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (stats.gamma(2), stats.gamma(2)),
        (stats.gamma(2).ppf, stats.gamma(2)),
        (stats.Normal(mu=1, sigma=2), stats.norm(1, 2)),
        (stats.poisson(3), stats.poisson(3)),
        (stats.make_distribution(stats.gamma)(a=2), stats.gamma(2)),
        (stats.beta(0.1, 0.1), stats.beta(0.1, 0.1)),
        (numpyro.Laplace(1.0, 2.0), stats.laplace(1, 2)),
        (lambda u: -jnp.log1p(-u), stats.expon()),
        (lambda u: u > 0.5, stats.bernoulli(0.5)),
    ],
)
def test_laws_of_other_libraries(law, reference):
    u = np.asarray(drawn(js.Uniform(0, 1)), np.float64)
    np.testing.assert_allclose(drawn(law), reference.ppf(u), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(
    "make", [lambda m: js.Normal(m, 1), lambda m: numpyro.Laplace(m, 1.0), lambda m: lambda u: m + u]
)
def test_a_draw_is_differentiable_in_the_parameters(make):
    assert jax.jit(jax.grad(lambda m: drawn(make(m)).mean()))(2.0) == pytest.approx(1)


def test_host_laws_are_refused_under_a_transform():
    with pytest.raises(TypeError, match=r"\['depth'\] run only on the host.*js.sample"):
        jax.jit(lambda: drawn(stats.norm()))()
    with pytest.raises(TypeError, match="only on the host"):
        jax.vmap(lambda key: drawn(stats.Normal(), key))(KEY[None])


@pytest.mark.parametrize(
    ("law", "error", "message"),
    [
        ((0, 1), TypeError, "must be a distribution"),
        (js.Uniform, TypeError, "must be a distribution"),
        (math.log, TypeError, "array of probabilities"),
        (numpyro.Poisson(2.0), TypeError, "NotImplementedError"),
        (stats.norm(0, -1), ValueError, "NaN or infinity"),
        (lambda u: jnp.where(u > 0.9, jnp.inf, u), ValueError, "NaN or infinity"),
        (lambda u: u[:, None], ValueError, "same shape"),
        (lambda u: np.mean(np.asarray(u)), ValueError, "same shape"),
        (lambda u: np.where(u < 0.5, "a", "b"), ValueError, "real numbers"),
    ],
)
def test_bad_laws_are_named(law, error, message):
    with pytest.raises(error, match=f"'depth'.*{message}"):
        drawn(law)


@pytest.mark.parametrize(
    "law",
    [
        js.Uniform(1e8, 1e8 + 1),
        js.Normal(1e8, 1),
        js.LogNormal(100, 1),
        js.Uniform(0, 1e-40),
        stats.uniform(1e8, 1),
        stats.randint(10**8, 10**8 + 2),
        numpyro.Uniform(1e8, 1e8 + 1),
        lambda u: 1e8 + u,
    ],
)
def test_inputs_beyond_float32_are_refused(law):
    for call in (lambda: drawn(law), jax.jit(lambda: drawn(law))):
        with pytest.raises(ValueError, match=r"'depth' cannot be resolved in float32.*jax_enable_x64"):
            call()


def test_a_direct_quantile_beyond_float32_is_refused():
    with pytest.raises(ValueError, match="cannot be resolved in float32"):
        js.Uniform(1e8, 1e8 + 1).quantile(0.5)


@pytest.mark.parametrize("law", [js.Uniform(1e8, 1e8 + 1), stats.uniform(1e8, 1)])
def test_float64_resolves_them(law, x64):
    assert sorted(((np.asarray(drawn(law)) - 1e8) * 64).astype(int)) == list(range(64))
