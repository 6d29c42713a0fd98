"""Bounds on total indices from gradients."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsensi as js
from jaxsensi.designs.planning import plan_design
from jaxsensi.designs.tabulated import tabulate

KEY, CUBE = jax.random.key(0), [js.Uniform(-1, 1)] * 3


def screen(model, inputs=CUBE, **options):
    return js.screen(model, inputs, runs=1024, key=KEY, **options)


@pytest.mark.quick
def test_the_stein_kernel_of_any_law_is_its_closed_form():
    inputs = [js.Uniform(2, 5), js.Normal(100, 3), scipy.stats.gamma(4, scale=2), lambda u: jnp.log(1 - u) * -0.5]
    table = tabulate(plan_design(inputs, n=16, sampler=None, groups=None, second_order=False)[1], 128)
    kernel, variance = jax.jit(type(table).stein_kernel)(table)
    x = np.asarray(table.values[:, 1:] + table.values[:, :-1]) / 2
    exact = np.array([(x[0] - 2) * (5 - x[0]) / 2, 9 + 0 * x[1], 2 * x[2], 0.5 * x[3]])
    np.testing.assert_allclose(kernel[:, 32:96], exact[:, 32:96], rtol=0.01)
    bend = np.array([exact[0] * (x[0] - 3.5) * (2 / 3 / 0.3375) ** 0.5, (x[1] - 100) / 2**0.5])  # E[τ c²] is 0.3375
    np.testing.assert_allclose(
        jax.jit(type(table).curvature_kernel)(table)[:2, 32:96], bend[:, 32:96], rtol=0.03, atol=0.005
    )
    np.testing.assert_allclose(variance, [0.75, 9, 16, 0.25], rtol=0.003)


def test_the_bounds_of_a_polynomial_are_their_closed_forms():
    lower, upper = bounds = screen(lambda x: x[:, 0] + 3 * x[:, 0] * x[:, 1] + 3 * x[:, 2] ** 2)
    variance = 1 / 3 + 1 + 0.8
    for estimate, exact in (lower, [1 / 3, 0, 0]), (upper, [4 / 3, 1, 0.8]):
        np.testing.assert_allclose(estimate.value, np.array(exact) / variance, atol=0.02)
        assert np.all(np.abs(estimate.value - np.array(exact) / variance) < 5 * estimate.stderr + 1e-3)
    assert list(bounds.to_frame().index.levels[0]) == ["lower", "upper"] and "upper" in str(bounds)
    assert bounds.to_xarray()["value"].sel(order="upper").shape == (3,) and bounds.plot().get_legend()


@pytest.mark.parametrize(
    "step",
    [
        lambda t: t > 0.5,
        jnp.round,
        jax.lax.stop_gradient,
        lambda t: jnp.tanh(1e4 * t),
        lambda t: jnp.floor(50 * t) / 50,
    ],
)
def test_what_a_gradient_misses_is_told(step):
    with pytest.warns(js.SensitivityWarning, match="a jump, a round or a stop_gradient"):
        assert np.all(
            screen(lambda x: x[:, 0] + x[:, 1] ** 2 + 0.4 * step(x[:, 2])).upper.status == js.Status.NOT_SMOOTH
        )


@pytest.mark.parametrize("kink", [jnp.abs, lambda t: jnp.where(t > 0, 5 * t, 0), lambda t: jnp.sin(12 * t)])
def test_kinks_and_waves_are_no_jumps(kink):
    assert not screen(lambda x: x[:, 0] + x[:, 1] ** 2 + kink(x[:, 2])).upper.status.any()


def test_a_pytree_of_many_inputs_in_batches_with_failed_runs(monkeypatch):
    monkeypatch.setattr("jaxsensi.api.screen.MOST_NUMBERS", 2**21)
    inputs = {"w": js.Normal(np.zeros((40, 50)), 0.02), "b": js.Uniform(-1, 1), "gain": 2.0}

    def model(p):
        y = jnp.stack([p["w"].sum() + p["gain"] * p["b"], p["b"]])
        return {"y": jnp.where(p["w"][0, 0] > 0.05, jnp.nan, y)}

    with pytest.warns(js.SensitivityWarning, match="Some runs failed"):
        lower, upper = screen(model, inputs, vectorized=False, per_output=True, nan_policy="omit")["y"]
    for estimate in lower, upper:
        np.testing.assert_allclose(estimate.value, [[0.375, 0], [0.625, 1]], atol=0.06)
    assert upper.names == ("w", "b") and 0 < upper.dropped < 16
    with pytest.raises(ValueError, match="output or its gradient has NaN"):
        screen(model, inputs, vectorized=False, per_output=True)


def test_under_jit_and_grad_in_a_laws_parameter():
    def upper(high):
        return screen(
            lambda x: x[:, 0] + x[:, 1], [js.Uniform(0, high), js.Uniform(0, 1), js.Uniform(0, 1)]
        ).upper.value[0]

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(upper))(1.0), [0.5, 0.5], atol=0.01)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (lambda x: np.asarray(x).sum(1), CUBE, "JAX can trace"),
        (lambda x: x.sum(1), js.Correlated(CUBE, {(0, 1): 0.5}), "only for independent"),
        (lambda x: x.sum(1), [*CUBE[:2], js.Choice([1.0, 2.0])], "x3 are discrete"),
    ],
)
def test_what_has_no_bounds_is_refused(model, inputs, message):
    with pytest.raises((TypeError, ValueError), match=message):
        screen(model, inputs)
