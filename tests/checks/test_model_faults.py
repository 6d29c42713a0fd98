"""Models, laws and functions that would give a wrong number without a word."""

import math
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as numpyro
import pytest
import scipy.stats

import jaxsensi as js

KEY = jax.random.key(3)
UNIT = js.Uniform(0, 1)
NAMED = dict.fromkeys("uvw", UNIT)
X, W, AGAIN = np.random.default_rng(0).normal(size=(3, 256))


def analyze(model, inputs=NAMED, **options):
    return js.analyze(model, inputs, **{"n": 256, "key": KEY} | options)


MIXING = {
    "sum": lambda p: p["u"] + jnp.sum(jnp.stack([p["v"], p["w"]])),
    "norm": lambda p: p["u"] * jnp.linalg.norm(jnp.stack([p["v"], p["w"]])),
    "dot": lambda p: p["u"] + p["v"] @ p["w"],
    "first": lambda p: p["u"] + p["v"][0],
    "sorted": lambda p: p["u"] + jnp.sort(p["v"]),
    "numpy": lambda p: p["u"] + np.sum(np.array([p["v"], p["w"]])),
}


@pytest.mark.parametrize("name", MIXING)
def test_rows_that_affect_each_other_are_told(name):
    with pytest.warns(js.SensitivityWarning, match="depends on other rows.*vmap"):
        assert (analyze(MIXING[name]).total.status == js.Status.MISMATCHED).all()


@pytest.mark.parametrize("name", ["sum", "numpy"])
def test_they_are_told_in_batches(name):
    with pytest.warns(js.SensitivityWarning, match="depends on other rows"):
        assert (analyze(MIXING[name], batch_size=128).first.status == js.Status.MISMATCHED).all()


def test_they_are_flagged_under_jit():
    first = jax.jit(lambda key: analyze(MIXING["sum"], key=key))(KEY).first
    assert (first.status == js.Status.MISMATCHED).all() and "were not made" in repr(first)


def stabilised(x):
    return jnp.log(jnp.exp(x - x.max()).sum(1)) + x.max()


def noisy(x, rng=np.random.default_rng(1)):  # noqa: B008
    return np.asarray(x).sum(1) + (rng.random(len(x)) < 0.5)


def looped(x):
    return jnp.stack([row.sum() for row in x])


@pytest.mark.parametrize("model", [stabilised, noisy, looped, lambda x: jax.lax.map(jnp.sum, x, batch_size=3)])
def test_right_models_raise_no_alarm(model):
    assert not analyze(model, [UNIT] * 2, n=64).total.status.any()


@pytest.mark.parametrize("seconds", [0, 0.05])
def test_neither_a_status_nor_the_runs_depend_on_the_clock(seconds):
    blocks = []

    def slow(x):
        blocks.append(len(np.asarray(x)))
        time.sleep(seconds)
        return x[:, 0]

    def through_a_callback(x):
        return jax.pure_callback(slow, jax.ShapeDtypeStruct(x.shape[:1], x.dtype), x)

    analyze(slow, [UNIT] * 2, backend="numpy")
    analyze(through_a_callback, [UNIT] * 2)
    assert blocks == [1024, 1024]
    assert not analyze(slow, [UNIT] * 2).total.status.any()
    assert blocks[2:] == [1024, 4, 4]
    with pytest.warns(js.SensitivityWarning, match="depends on other rows"):
        assert (analyze(lambda x: slow(x) + x[:, 1].sum(), [UNIT] * 2).total.status == js.Status.MISMATCHED).all()


def test_a_costly_model_that_sums_its_rows_is_told_from_its_trace():
    def model(x):
        return jax.pure_callback(np.asarray, jax.ShapeDtypeStruct(x.shape[:1], x.dtype), x[:, 0]) + x[:, 1].sum()

    with pytest.warns(js.SensitivityWarning, match="may depend on other rows"):
        analyze(model, [UNIT] * 2)


def unpacks(x):
    u, v = x
    return u + v


@pytest.mark.parametrize(
    "model", [unpacks, lambda x: math.exp(x[:, 0]), lambda x: 1.0 if x[0] > 0.5 else 0.0, lambda x: x.sum()]
)
def test_code_for_one_row_is_told(model):
    with pytest.raises((TypeError, ValueError), match=r"many rows at once.*vmap"):
        analyze(model, [UNIT] * 2)


def test_a_model_that_float32_spoils_is_told():
    inputs = {"p": js.Uniform(0, 1e-8), "q": js.Uniform(0, 1e-6)}
    with pytest.warns(js.SensitivityWarning, match="float32.*jax_enable_x64"):
        spoilt = analyze(lambda x: 1 - (1 - x["p"]) ** 500 * (1 - x["q"]) ** 10, inputs)
    assert (spoilt.first.status == js.Status.MISMATCHED).all()
    stable = analyze(lambda x: -jnp.expm1(500 * jnp.log1p(-x["p"]) + 10 * jnp.log1p(-x["q"])), inputs)
    np.testing.assert_allclose(stable.first.value, [0.2, 0.8], atol=0.02)


def test_an_output_that_float32_makes_constant_mentions_x64():
    with pytest.warns(js.SensitivityWarning, match="constant.*jax_enable_x64"):
        assert (analyze(lambda p: 3e7 + p["u"]).first.status == js.Status.CONSTANT).all()


def test_the_numpy_backend_never_traces_and_runs_once():
    seen = []

    def model(x):
        seen.append(x)
        return 1e8 + x[:, 0] + 3 * x[:, 1]

    np.testing.assert_allclose(analyze(model, [UNIT] * 2, backend="numpy").first.value, [0.1, 0.9], atol=0.02)
    assert [(type(x), x.dtype, x.shape) for x in seen] == [(np.ndarray, np.float64, (1024, 2))]
    with pytest.raises(TypeError, match="direct call only"):
        jax.jit(lambda: analyze(model, [UNIT] * 2, backend="numpy"))()
    with pytest.raises(ValueError, match="backend must be"):
        analyze(model, backend="gpu")


def test_a_model_that_catches_its_exceptions_gets_numpy():
    def model(x):
        try:
            x[:, 1] *= 3
            return x.sum(1)
        except Exception:
            return np.full(len(x), np.nan)

    np.testing.assert_allclose(analyze(model, [UNIT] * 2).first.value, [0.1, 0.9], atol=0.02)


@pytest.mark.parametrize("impl", ["rbg", "unsafe_rbg"])
def test_noise_is_shared_for_every_type_of_key(impl):
    def model(p, keys):
        return p["u"] + jax.vmap(jax.random.uniform)(keys)

    total = analyze(model, key=jax.random.key(0, impl=impl), stochastic=True).total.value
    np.testing.assert_allclose(total, [0.5, 0, 0], atol=1e-6, rtol=0.2)


def test_failures_that_depend_on_the_inputs_are_told():
    def model(p):
        return jnp.where(p["u"] + p["v"] > 1.3, jnp.nan, p["u"] - p["v"])

    for batch_size in None, 128:
        with pytest.warns(js.SensitivityWarning, match=r"\d+ of 256 rows.*no longer the model's"):
            first = analyze(model, nan_policy="omit", batch_size=batch_size).first
        assert (first.status == js.Status.MANY_DROPPED).all()
        assert "? Over a tenth" in str(first)
    y = np.where(X > 0.5, np.nan, X + W)
    assert jax.jit(lambda y: js.pick_freeze(y, X + AGAIN, nan_policy="omit"))(y).status == js.Status.MANY_DROPPED


def streamed(index):
    accumulator = js.Accumulator(index)
    return accumulator.result(accumulator.update(accumulator.init(X + W, X + AGAIN), X + W, X + AGAIN))


READERS = {
    "test": lambda c: js.Universal(lambda z, y: jnp.cos(c[0] * y + z), js.Atoms([0.0, 1.0])),
    "test of an array": lambda c: js.Universal(lambda z, y: jnp.cos(c * y + z).sum(), js.Atoms([0.0, 1.0])),
    "cdf": lambda c: js.CramerVonMises(js.Known(lambda y: jax.nn.sigmoid(y - c[0]))),
    "metric": lambda c: js.Balls(lambda a, b: jnp.abs(jnp.sin(c[0] * (a - b))), js.Atoms(np.c_[X[:4], W[:4]])),
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("estimate", [lambda index: js.pick_freeze(X + W, X + AGAIN, index), streamed])
def test_a_function_that_changed_gives_the_new_result(name, estimate):
    c = np.array([0.3])
    index = READERS[name](c)
    before = estimate(index).value
    c[0] = 2.5
    assert estimate(index).value == estimate(READERS[name](np.array([2.5]))).value != before


def test_a_quantile_function_that_changed_gives_the_new_points():
    def quantile(u):
        return width * u

    for width in 1.0, 50.0:
        assert js.sample([quantile], n=64, key=KEY).a.mean() == pytest.approx(width / 2, rel=0.01)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_a_tabulated_quantile(wrap):
    p, table = np.array([0, 0.5, 1]), np.array([0.0, 1, 5])
    quantile = wrap(lambda u: jnp.interp(u, p, table))
    for n in 64, 128:
        assert js.sample([quantile], n=n, key=KEY).a.mean() == pytest.approx(1.75, abs=0.01)
    assert jax.jit(lambda u: quantile(u))(0.75) == 3


@pytest.mark.filterwarnings("ignore:A few rows carry")
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("used_before", [False, True])
def test_float64_leaves_no_trace_in_a_users_arrays(wrap, used_before):
    knots = 1e8 + np.array([-0.5, 0.5])
    test = wrap(lambda z, y: jnp.maximum(y - knots - z, 0).sum())
    own = jax.jit(lambda y: test(0.0, y))
    if used_before:
        own(1.0)
    plain = js.Universal(lambda z, y: jnp.maximum(y - jnp.array([-0.5, 0.5]), 0).sum(), js.Atoms([0.0]))
    index, expected = js.Universal(test, js.Atoms([0.0])), float(js.pick_freeze(X + W, X + AGAIN, plain).value)
    for origin, scale in (1e8, 1), (0, 1e8), (1e8, 1):
        value = js.pick_freeze(origin + scale * (X + W), origin + scale * (X + AGAIN), index).value
        assert value == pytest.approx(expected, abs=1e-4) if origin else np.isfinite(value)
    assert own(jnp.zeros(())) == jax.jit(lambda y: test(0.0, y))(1.0) == 0


def test_a_cdf_may_read_numpy_tables():
    knots, p = np.array([-9.0, 0, 9]), np.array([0, 0.5, 1])
    tabled = js.CramerVonMises(js.Known(lambda y: jnp.interp(y, knots, p)))
    expected = js.pick_freeze(X + W, X + AGAIN, js.CramerVonMises(js.Known(js.Uniform(-9, 9)))).value
    for dtype in np.float32, np.float64, np.float32:
        pair = (X + W).astype(dtype), (X + AGAIN).astype(dtype)
        assert js.pick_freeze(*pair, tabled).value == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.parametrize("law", [numpyro.DiscreteUniform(3, 6), numpyro.DiscreteUniform(3, 6).icdf])
def test_a_discrete_input_takes_its_values_only(law):
    values, counts = np.unique(js.sample([law], n=64, key=KEY).a, return_counts=True)
    assert (values.tolist(), counts.tolist()) == ([3, 4, 5, 6], [16] * 4)


def test_known_tells_of_every_discrete_law():
    newer = [scipy.stats.Binomial(n=4, p=0.3)] if hasattr(scipy.stats, "Binomial") else []
    for law in *newer, numpyro.Poisson(2.0), numpyro.Poisson(2.0).cdf, scipy.stats.poisson(2).cdf:
        with pytest.raises(TypeError, match="continuous law"):
            js.Known(law)
    with pytest.warns(js.SensitivityWarning, match="jumps"):
        js.pick_freeze(X.round(), W.round(), js.CramerVonMises(js.Known(lambda y: scipy.stats.poisson.cdf(y, 2))))
