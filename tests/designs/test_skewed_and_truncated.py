import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxsensi as js

KEY = jax.random.key(0)
U = np.float32([0, 1e-4, 0.01, 0.3, 0.5, 0.8, 0.99, 1 - 1e-4, 1]).astype(float)[:, None]
Z = np.array([-6.5, -2, 0, 0.5, 6.5])[:, None]
A, B = np.array([0.25, 1, 2, 50]), np.array([50, 0.5, 3, 50])
SKEWED = {
    "gamma": (lambda a, b: js.Gamma(a, b), lambda a, b: stats.gamma(a, scale=b)),
    "beta": (lambda a, b: js.Beta(a, b, 0, 2), lambda a, b: stats.beta(a, b, 0, 2)),
    "weibull": (lambda a, b: js.Weibull(a, b), lambda a, b: stats.weibull_min(a, scale=b)),
    "gumbel": (lambda a, b: js.Gumbel(a / 8, b), lambda a, b: stats.gumbel_r(a / 8, b)),
    "exponential": (lambda a, b: js.Exponential(a * b), lambda a, b: stats.expon(scale=a * b)),
}
PLAIN = {
    "uniform": (js.Uniform(-1, 0), stats.uniform(-1, 1)),
    "normal": (js.Normal(1, 2), stats.norm(1, 2)),
    "lognormal": (js.LogNormal(0, 0.5), stats.lognorm(0.5)),
    "loguniform": (js.LogUniform(1, 9), stats.loguniform(1, 9)),
    "triangular": (js.Triangular(0, 1, 4), stats.triang(0.25, 0, 4)),
}
LAWS = {name: (ours(A, B), theirs(A, B)) for name, (ours, theirs) in SKEWED.items()} | PLAIN


def assert_close(found, truth, allowed):
    with np.errstate(invalid="ignore"):
        assert np.all((found == truth) | (np.abs(np.asarray(found, float) - truth) <= allowed)), (found, truth)


@pytest.mark.parametrize("name", LAWS)
def test_every_method_matches_scipy(name):
    law, reference = LAWS[name]
    far = np.where(Z < 0, reference.ppf(special.ndtr(Z)), reference.isf(special.ndtr(-Z)))
    x = np.float32(np.r_[reference.ppf(U[2:-2]), far[-1:], far[:1] * np.inf]).astype(float)
    quantile, at_score, cdf, score, density = jax.jit(
        lambda law: (law.quantile(U), law.at_score(Z), law.cdf(x), law.score_of(x), law.log_density(x))
    )(law)
    assert_close(quantile, reference.ppf(U), 1e-5 * reference.std())
    assert_close(at_score, far, 2e-5 * np.abs(far) + 1e-37)
    assert_close(cdf, reference.cdf(x), 2e-6)
    with np.errstate(all="ignore"):
        scores = np.where(reference.cdf(x) < 0.5, special.ndtri(reference.cdf(x)), -special.ndtri(reference.sf(x)))
        np.testing.assert_allclose(score[:-1], scores[:-1], atol=3e-5)
        np.testing.assert_allclose(density[:-1], reference.logpdf(x[:-1]), atol=3e-5, rtol=1e-5)
    assert np.array_equal(density[-1], np.full(x.shape[1], -np.inf)) and np.isinf(score[-1]).all()


@pytest.mark.parametrize("name", SKEWED)
def test_float64_values_and_gradients_match_scipy(name, x64):
    (ours, theirs), u = SKEWED[name], U[1:-1]

    def total(a, b):
        x = ours(a, b).quantile(u)
        return x.sum(), x

    slopes, x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(A, B)
    assert_close(x, theirs(A, B).ppf(u), 1e-10 * theirs(A, B).std())
    for slope, (da, db) in zip(slopes, [(1e-5 * A, 0), (0, 1e-5 * B)], strict=True):
        difference = (theirs(A + da, B + db).ppf(u) - theirs(A - da, B - db).ppf(u)).sum(0) / (2 * (da + db))
        np.testing.assert_allclose(slope, difference, rtol=1e-6, atol=1e-9)


def test_very_large_shapes_keep_their_digits():
    a, b, u = np.array([1e4, 2]), np.array([1e4, 1e6]), U[1:-1]
    assert_close(js.Beta(a, b).quantile(u), stats.beta(a, b).ppf(u), 5e-5 * stats.beta(a, b).std())


def test_second_derivatives():
    curvature = jax.jit(jax.grad(jax.grad(lambda k: js.Weibull(k, 1.0).quantile(0.9))))(2.0)
    assert curvature == pytest.approx(np.diff(stats.weibull_min([1.99, 2, 2.01]).ppf(0.9), 2)[0] / 1e-4, rel=1e-3)


def by_quadrature(log_density, low, high, u):
    """The quantiles of a density between two finite bounds."""
    peak = log_density(np.linspace(low, high, 9)[1:-1]).max()

    def mass(x):
        return integrate.quad(lambda t: np.exp(log_density(t) - peak), low, x, epsabs=0, epsrel=1e-10)[0]

    whole = mass(high)
    return np.array([optimize.brentq(lambda x, p=p: mass(x) - p * whole, low, high, xtol=1e-40) for p in u])


@pytest.mark.parametrize(
    ("law", "log_density", "windows"),
    [
        (js.Normal(0, 1), lambda x: -(x**2) / 2, [(-1, 2), (40, 41), (-21, -20), (0, 2**-20), (-0.0625, 0.0625)]),
        (js.Gamma(3, 1), lambda x: 2 * np.log(x) - x, [(1, 4), (300, 330), (0, 2**-60), (2, 2.125)]),
        (js.Triangular(-1, 0, 3), lambda x: np.log(np.minimum(1 + x, 1 - x / 3)), [(-1, 1), (-(2**-6), 2**-5)]),
        (js.Gumbel(0, 1), lambda x: -x - np.exp(-x), [(-5.125, -5), (200, 220)]),
    ],
    ids=["normal", "gamma", "triangular", "gumbel"],
)
def test_wide_narrow_and_far_windows(law, log_density, windows):
    u = U[1:-1]
    found = js.Truncated(law, *np.transpose(windows)).quantile(u)
    truth = np.transpose([by_quadrature(log_density, *window, u[:, 0]) for window in windows])
    assert_close(found, truth, 3e-6 * np.ptp(truth, axis=0) + 3e-7 * np.abs(truth))


def test_a_half_normal_law_keeps_its_digits_at_the_cut():
    law, x = js.Truncated(js.Normal(0, 1), low=0), 2**0.5 * special.erfinv(special.ndtr(Z))
    value, score, density = jax.jit(lambda law: (law.at_score(Z), law.score_of(x), law.log_density(x)))(law)
    np.testing.assert_allclose(value, x, rtol=2e-5)
    np.testing.assert_allclose(score, Z, atol=2e-5)
    np.testing.assert_allclose(density, stats.halfnorm.logpdf(x), atol=2e-5)


def test_gradients_of_nested_cuts_with_open_and_idle_bounds():
    def total(scale, low, high):
        law = js.Truncated(js.Truncated(js.Exponential(scale), low, np.inf), -1.0, high)
        return law.quantile(U[2:-2]).sum()

    def exact(scale, low, high):
        return stats.truncexpon((high - max(low, 0)) / scale, max(low, 0), scale).ppf(U[2:-2]).sum()

    slopes = jax.jit(jax.grad(total, (0, 1, 2)))
    for point in np.array([[2, 1, 5], [2, -3, np.inf], [1, 150, 153], [50, 1, 1.5]]):
        differences = [(exact(*point + step) - exact(*point - step)) / 2e-5 for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(slopes(*point), differences, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(
    "law",
    [
        js.Weibull(2, np.array([0.0, 1]), 1),
        js.Gumbel(1, np.array([0.0, 1])),
        js.Truncated(js.Exponential(1), 1, np.array([1.0, 3])),
        js.Truncated(js.Gumbel(1, np.array([0.0, 1])), 0),
    ],
)
def test_an_entry_without_spread_is_fixed(law):
    x, slopes = jax.jit(lambda law: (law.quantile(U), jax.grad(lambda f: f.at_score(0.5).sum())(law)))(law)
    assert (x[:, 0] == 1).all() and (np.diff(x[:, 1]) > 0).all()
    assert all(np.isfinite(slope).all() for slope in jax.tree.leaves(slopes))


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: js.Gamma(0, 1), ValueError, "Gamma needs shape > 0 and scale > 0"),
        (lambda: js.Gamma([1, 0], 1), ValueError, "Gamma needs shape > 0"),
        (lambda: js.Weibull(2, -1), ValueError, "Weibull needs shape > 0 and scale > 0"),
        (lambda: js.Beta(1, 2, low=3), ValueError, "Beta needs a > 0, b > 0 and low < high"),
        (lambda: js.Gumbel(0, 0), ValueError, "Gumbel needs scale > 0"),
        (lambda: js.Exponential(np.inf), ValueError, "Exponential's scale must be finite"),
        (lambda: js.Truncated(js.Normal(0, 1), 2, 1), ValueError, "Truncated needs low < high"),
        (lambda: js.Truncated(js.Gamma(2, 1), high=[0, 1]), ValueError, "some of its law between them"),
        (lambda: js.Truncated(js.Truncated(js.Normal(0, 1), 2), high=1), ValueError, "some of its law between them"),
        (lambda: js.Truncated(js.Normal(0, [0, 1]), 1), ValueError, "some of its law between them"),
        (lambda: js.Truncated(js.Normal(0, 1), [0, np.inf], np.inf), ValueError, "some of its law between them"),
        (lambda: js.Truncated(js.Normal(0, 1), np.nan), ValueError, "Truncated's low must be a number"),
        (lambda: js.Truncated(js.Normal([0, 1], 1), [0, 1, 2]), ValueError, "broadcast to one shape"),
        (lambda: js.Truncated(stats.norm(), 0), TypeError, "continuous law of jaxsensi"),
        (lambda: js.Truncated(js.Choice([1, 2]), 0), TypeError, "continuous law of jaxsensi"),
        (lambda: js.Truncated(js.Normal(-1e4, 1), 0).quantile(0.5), ValueError, "too far in a tail"),
        (lambda: js.Truncated(js.Normal(0, 1), 1, 1 + 1e-6).quantile(0.5), ValueError, "cannot be resolved in float32"),
        (lambda: js.Beta(50, 0.01).quantile(0.5), ValueError, "cannot be resolved in float32"),
    ],
)
def test_bad_parameters_are_refused(make, error, message):
    with pytest.raises(error, match=message):
        make()


def test_bad_traced_parameters_give_nan():
    median = jax.jit(lambda scale, low: js.Truncated(js.Exponential(scale), low, 1e7).quantile(0.5))
    assert median(1.0, 1.0) == pytest.approx(1 + np.log(2))
    assert np.isnan(
        [median(*each) for each in [(-1.0, 1.0), (np.inf, 1.0), (1.0, 2e7), (1.0, np.nan), (1.0, 1e6)]]
    ).all()


INPUTS = {
    "a": js.Gamma(4, 1),
    "b": js.Gamma(2, 2),
    "c": js.Truncated(js.Exponential(3), 1),
    "d": js.Weibull(2, 8),
}
REFERENCES = [stats.gamma(4), stats.gamma(2, scale=2), stats.expon(1, 3), stats.weibull_min(2, scale=8)]
SHARES = np.array([each.var() for each in REFERENCES]) / sum(each.var() for each in REFERENCES)


def test_a_correlated_design_has_their_marginals_and_can_be_saved(tmp_path):
    js.sample(js.Correlated(INPUTS, {("a", "c"): 0.7}), n=1024, key=KEY).save(tmp_path / "design.npz")
    u = np.array([law.cdf(x) for law, x in zip(REFERENCES, js.Design.load(tmp_path / "design.npz").a.T, strict=True)])
    assert all(stats.kstest(each, "uniform").statistic < 0.02 for each in u)
    assert np.corrcoef(special.ndtri(u))[0, 2] == pytest.approx(0.7, abs=0.02)


def test_screening_a_sum_of_them():
    bounds = js.screen(lambda x: jnp.stack(list(x.values())).sum(0), INPUTS, runs=256, key=KEY)
    np.testing.assert_allclose(bounds.upper.value, SHARES, atol=0.03)
