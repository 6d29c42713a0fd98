import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import gaussian_cvm
from jax.test_util import check_grads
from jax.tree_util import Partial

import jaxsensi as js

KEY = jax.random.key(0)
SMOOTH = js.CramerVonMises(smoothing=0.05)
X, W, AGAIN = np.random.default_rng(0).normal(size=(3, 64))


@pytest.mark.parametrize(
    ("name", "design"), [("sobol", "pick_freeze"), ("sobol", "given_data"), ("cvm", "pick_freeze")]
)
def test_gaussian_gradients_are_within_three_percent(name, design):
    x, w, again = jax.random.normal(KEY, (3, 10**5))
    index, exact = (js.Sobol(), 1) if name == "sobol" else (SMOOTH, jax.grad(gaussian_cvm)(0.5))

    def value(r):
        y, frozen = (r**0.5 * x + (1 - r) ** 0.5 * noise for noise in (w, again))
        return (js.pick_freeze(y, frozen, index) if design == "pick_freeze" else js.given_data(x, y, index)).value

    assert jax.jit(jax.grad(value))(0.5) == pytest.approx(float(exact), rel=0.03)


@pytest.mark.parametrize("batch_size", [None, 2**14])
def test_the_gradient_in_an_inputs_bound(batch_size):
    def exact(bound):
        """Ishigami's first-order index of x1, with x3 uniform on ±bound."""
        fourth, eighth = bound**4 / 5, bound**8 / 9
        return (1 + 0.1 * fourth) ** 2 / 2 / (49 / 8 + (1 + 0.2 * fourth + 0.01 * eighth) / 2)

    def estimate(bound):
        inputs = [js.Uniform(-np.pi, np.pi)] * 2 + [js.Uniform(-bound, bound)]
        return js.analyze(js.models.ishigami(), inputs, n=2**17, key=KEY, batch_size=batch_size).first.value[0]

    assert jax.grad(estimate)(2.5) == pytest.approx((exact(2.501) - exact(2.499)) / 0.002, rel=0.03)


def outputs(p):
    return p[0] * X + jnp.sin(p[1] * W)


def vectors(p):
    return jnp.stack([outputs(p), AGAIN + p[0] * W], axis=1)


def logistic(slope, z, y):
    return jax.nn.sigmoid(slope * (z - y))


def nodes(p):
    return js.Atoms(p[0] * jnp.array([-1.0, 0.3, 1.0]), jnp.array([1, 2, p[1]]))


PATHS = {
    "pairs": lambda p: js.pick_freeze(outputs(p), X + AGAIN),
    "nodes, weights and test": lambda p: js.pick_freeze(X + W, X, js.Universal(Partial(logistic, p[1]), nodes(p))),
    "closure": lambda p: js.given_data(X, X + W, js.Universal(lambda z, y: jnp.sin(p[0] * y + z), js.Atoms([0.0, 1]))),
    "smooth thresholds": lambda p: js.pick_freeze(X + W, X, js.CramerVonMises(nodes(p), smoothing=p[1] / 4)),
    "smooth cvm": lambda p: js.given_data(X, outputs(p), js.CramerVonMises(smoothing=0.3)),
    "smooth vector": lambda p: js.pick_freeze(vectors(p), vectors(p[::-1]), js.CramerVonMises(smoothing=0.3)),
    "known": lambda p: js.given_data(X, outputs(p), js.CramerVonMises(js.Known(jax.nn.sigmoid))),
    "balls": lambda p: js.given_data(X > 0, vectors(p), js.Balls(js.metrics.great_circle, nodes=50, smoothing=0.2)),
    "ridge in x": lambda p: js.given_data_total(jnp.c_[vectors(p), X], outputs(p) + AGAIN, smoother=js.Ridge(8)),
    "design": lambda p: js.analyze(lambda x: jnp.sin(p[0] * x).prod(1), [js.Normal(1, p[1])] * 2, n=64, key=KEY).total,
}


@pytest.mark.parametrize("name", PATHS)
def test_derivatives_match_finite_differences(x64, name):
    value, p = jax.jit(lambda p: PATHS[name](p).value.sum()), jnp.array([0.9, 1.2])
    assert abs(value(p + 0.01) - value(p)) > 1e-6
    check_grads(value, (p,), order=1, modes=["rev"], eps=1e-6, atol=1e-5, rtol=1e-4)
    if name in ("pairs", "nodes, weights and test", "smooth cvm", "design"):
        check_grads(jax.jit(jax.grad(value)), (p,), order=1, modes=["fwd"], eps=1e-6, atol=1e-4, rtol=1e-3)


def test_steps_are_differentiable_in_their_weights(x64):
    def value(weights):
        return js.given_data(X, X + W, js.CramerVonMises(js.Atoms([-1.0, 0.0, 1.0], weights))).value

    check_grads(value, (jnp.array([0.2, 0.5, 0.3]),), order=1)


SILENT = {
    "cvm": ("smoothing", lambda p: js.given_data(X, outputs(p), js.CramerVonMises())),
    "thresholds": ("smoothing", lambda p: js.pick_freeze(X + W, X, js.CramerVonMises(nodes(p)))),
    "vector": ("smoothing", lambda p: js.pick_freeze(vectors(p), vectors(p), js.CramerVonMises())),
    "balls": ("smoothing", lambda p: js.given_data(X, outputs(p), js.Balls(js.metrics.euclidean))),
    "step": ("smooth ones", lambda p: js.given_data(X, outputs(p), js.Universal(jnp.greater, js.Atoms([0.0])))),
    "step in z": ("the nodes", lambda p: js.given_data(X, W, js.Universal(lambda z, y: y * (y > z), nodes(p)))),
    "closed step": ("smooth ones", lambda p: js.given_data(X, W, js.Universal(lambda z, y: y > p[0], js.Atoms([0.0])))),
    "window": (r"js\.Ridge", lambda p: js.given_data(outputs(p), X)),
    "default": (r"js\.Ridge", lambda p: js.given_data(vectors(p), X, groups={"both": [0, 1]})),
    "model": (
        "smoothing",
        lambda p: js.analyze(lambda x: x @ p, [js.Normal(0, 1)] * 2, js.CramerVonMises(), n=16, key=KEY).first,
    ),
    "profile": ("stop_gradient", lambda p: js.profile(X, outputs(p), [0.0])),
}


@pytest.mark.parametrize("name", SILENT)
def test_no_derivative_is_silently_zero(name):
    (remedy, f), p = SILENT[name], jnp.array([0.9, 1.2])
    for transform in jax.grad, lambda f: jax.jacfwd(jax.jit(f)):
        with pytest.raises(TypeError, match=remedy):
            jax.eval_shape(transform(lambda p: f(p).value.sum()), p)
    jax.eval_shape(jax.grad(lambda p: f(jax.lax.stop_gradient(p)).value.sum()), p)


@pytest.mark.parametrize(
    "index", [js.Sobol(), SMOOTH, js.Balls(js.metrics.euclidean, smoothing=0.1, nodes=30)], ids=type
)
@pytest.mark.parametrize("estimator", ["pick_freeze", "given_data", "design"])
def test_no_nan_leaks_from_ties_masked_rows_a_zero_index_or_a_constant_output(estimator, index):
    options = {"per_output": True, "nan_policy": "omit"}

    def loss(y):
        if estimator == "pick_freeze":
            estimate = js.pick_freeze(y, jnp.stack([y, y[::-1]]), index, **options)
        elif estimator == "given_data":
            estimate = js.given_data(np.c_[X.round(), X > 0], y, index, categorical=[1], **options)
        else:
            estimate = js.from_scipy(y.T, y[::-1].T, jnp.stack([y.T, y[::-1].T / 2]), index, **options).total
        return (estimate.value + estimate.stderr)[:, 0].sum()

    gradient = jax.jit(jax.grad(loss))(jnp.c_[(X + W).round(), np.full(64, 3.0)].at[7, 0].set(jnp.nan))
    assert np.isfinite(gradient).all()
    assert np.any(gradient[:, 0])
    assert not np.any(gradient[7])
    assert not np.any(gradient[:, 1])


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("index", [js.Sobol(), SMOOTH, js.Universal(jnp.multiply, js.Atoms([1.0]))], ids=type)
def test_half_precision_is_accumulated_in_float32(dtype, index):
    x, w = jax.random.normal(KEY, (2, 5000))
    y = (300 * (x + w)).astype(dtype)  # its square overflows float16
    half, single = (js.given_data(x, each, index) for each in (y, y.astype(jnp.float32)))
    assert half.value.dtype == jnp.float32
    np.testing.assert_allclose([half.value, half.stderr], [single.value, single.stderr], 1e-4)


def test_descent_inside_scan_on_small_batches_removes_a_dependence():
    def step(slope, key):
        x, w = jax.random.normal(key, (2, 64))
        return slope - 0.3 * jax.grad(lambda slope: js.given_data(x, slope * x + w, SMOOTH).value)(slope), None

    assert abs(jax.lax.scan(step, 1.0, jax.random.split(KEY, 60))[0]) < 0.2


@pytest.mark.parametrize("estimator", [js.pick_freeze, lambda y, x, index: js.given_data(x[:, 0], y, index)])
def test_the_backward_pass_recomputes_its_blocks(estimator):
    y = jax.ShapeDtypeStruct((20_000, 2), jnp.float32)
    gradient = jax.jit(jax.grad(lambda y, x: estimator(y, x, SMOOTH).value))
    assert gradient.lower(y, y).compile().memory_analysis().temp_size_in_bytes < 20_000 * 4096 * 4 / 3
