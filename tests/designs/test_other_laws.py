"""What counts as a law, and what does not."""

import dataclasses
import statistics
import types

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import stats

import jaxsensi as js
from jaxsensi.designs.planning import plan_design

KEY, UNIT = jax.random.key(0), js.Uniform(0, 1)
DRAWS = np.random.default_rng(0).normal(5, 1, 50)  # whose density rises all the way from 0 to 1


def sample(law):
    return js.sample({"depth": law, "other": UNIT}, n=64, key=KEY)


class OpenTurnsLaw:
    def __init__(self, dimension):
        self.getDimension = lambda: dimension

    def computeScalarQuantile(self, p):
        return 3 * float(p) ** 2


class DistraxLaw:
    def log_prob(self, x):
        return -x


class CalledForQuantiles:
    def __call__(self, u):
        return u**2

    def cdf(self, x):
        return x**0.5


@dataclasses.dataclass(frozen=True)
class _Independent:
    """As TensorFlow Probability's, whose own quantile function is not implemented."""

    distribution: object
    batch_shape, event_shape = (), (2,)

    def quantile(self, u):
        raise NotImplementedError


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Box:
    """As `nnx.Param`, it answers for its value."""

    value: object

    def __getattr__(self, name):
        return getattr(self.value, name)


def steps(scale):
    return dist.TransformedDistribution(dist.DiscreteUniform(1, 4), dist.transforms.AffineTransform(1.0, scale))


@pytest.mark.parametrize(
    ("law", "quantile"),
    [
        (statistics.NormalDist(2, 3), stats.norm(2, 3).ppf),
        (statistics.NormalDist(2, 3).inv_cdf, stats.norm(2, 3).ppf),
        (OpenTurnsLaw(1), lambda u: 3 * u**2),
        (CalledForQuantiles(), np.square),
        (steps(0.5), lambda u: 1 + 0.5 * np.ceil(4 * u)),
        (steps(-0.5), lambda u: -1.5 + 0.5 * np.ceil(4 * u)),
        (stats.expon().isf, lambda u: -np.log(u)),
    ],
)
def test_a_law_is_drawn_by_its_quantiles(law, quantile):
    np.testing.assert_allclose(sample(law).a[:, 0], quantile(np.asarray(sample(UNIT).a[:, 0], float)), atol=1e-5)


def test_a_wrapper_of_independent_entries_is_an_array():
    np.testing.assert_allclose(sample(_Independent(stats.norm([0, 5]))).x["depth"].mean(0), [0, 5], atol=0.05)


@pytest.mark.quick
@pytest.mark.parametrize(
    "make",
    [
        lambda: stats.gaussian_kde(DRAWS),
        lambda: jax.scipy.stats.gaussian_kde(DRAWS),
        lambda: stats.multivariate_normal([0, 0]),
        lambda: dist.MultivariateNormal(np.zeros(2), scale_tril=np.eye(2)),
        lambda: OpenTurnsLaw(2),
    ],
)
def test_a_density_or_a_joint_law_is_refused(make):
    with pytest.raises(TypeError, match=r"'depth'.*no quantile function.*js.Correlated"):
        sample(make())
    with pytest.raises(TypeError, match=r"js.Correlated"):
        js.sample(make(), n=64, key=KEY)


@pytest.mark.parametrize("function", [stats.norm(5).pdf, stats.norm().cdf, jax.scipy.stats.norm.pdf, stats.norm().rvs])
def test_another_function_of_a_law_is_refused(function):
    with pytest.raises(TypeError, match=r"'depth'.*no quantile function"):
        sample(function)


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (lambda u: stats.norm.pdf(u, 0.5), "rises and falls"),
        (lambda u: jnp.exp(-((u - 0.5) ** 2)), "rises and falls"),
        (DistraxLaw(), "looks like a distribution.*fixed"),
        (Box(DistraxLaw()), "looks like a distribution.*fixed"),
        (types.SimpleNamespace(laws={"a": UNIT}), "holds distributions"),
        (np.array([UNIT, UNIT]), "holds distributions"),
    ],
)
def test_what_may_be_a_mistake_is_told(law, message):
    with pytest.warns(js.SensitivityWarning, match=f"'depth.*{message}"):
        sample(law)


def test_a_function_that_falls_is_told_where_it_reverses_a_correlation():
    inputs = js.Correlated([stats.norm().isf, UNIT], {(0, 1): 0.5})
    with pytest.warns(js.SensitivityWarning, match="reverses its correlations"):
        plan_design(inputs, n=64, sampler=None, groups=None, second_order=False)


@pytest.mark.parametrize("law", [UNIT, stats.uniform()])
def test_a_law_in_a_box_stays_in_it(law):
    box = sample(Box(law)).x["depth"]
    assert type(box) is Box
    np.testing.assert_allclose(box.value, sample(UNIT).x["depth"], atol=1e-6)


def test_a_dataset_is_fixed():
    weather = xr.Dataset({"rain": ("day", [1.0, 2.0])}, {"day": [7, 8]})
    assert sample(weather).x["depth"].identical(weather)


SUN = np.array([0.0, 2.0])


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (js.Uniform(1, 1 + SUN), stats.uniform(1, 2)),
        (js.Normal(1, SUN), stats.norm(1, 2)),
        (js.LogNormal(0, SUN), stats.lognorm(2)),
        (js.LogUniform(1, 1 + SUN), stats.loguniform(1, 3)),
        (js.Triangular(1, 1 + SUN / 2, 1 + SUN), stats.triang(0.5, 1, 2)),
    ],
)
def test_an_entry_without_spread_is_fixed(law, reference):
    u, x = np.array([[0.0], [0.3], [1.0]]), np.array([[0.5], [1.0], [2.0]])
    quantile, cdf, slopes = jax.jit(
        lambda: (law.quantile(u), law.cdf(x), jax.grad(lambda f: f.quantile(0.3).sum())(law))
    )()
    np.testing.assert_allclose(quantile, np.c_[np.ones(3), reference.ppf(u)], rtol=1e-5)
    np.testing.assert_allclose(cdf, np.c_[x >= 1, reference.cdf(x)], atol=1e-6)
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


def test_fixed_entries_have_no_effect():
    inputs = {"sun": js.Uniform(0.5 * SUN, SUN), "wind": js.Uniform(0, 2)}
    groups = {"night": "sun[0]", "day": "sun[1]", "wind": "wind"}
    total = js.analyze(lambda p: p["sun"].sum(1) + p["wind"], inputs, n=256, key=KEY, groups=groups).total
    np.testing.assert_allclose(total.value, [0, 0.2, 0.8], atol=0.01)
