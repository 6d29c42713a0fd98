"""Models that keep a state, and models whose integers overflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js

KEY, UNIT, WEIGHTS = jax.random.key(3), js.Uniform(0, 1), np.array([1.0, 2.0, 0.0], np.float32)


def analyze(model, inputs=(UNIT,) * 3, **options):
    return js.analyze(model, inputs, n=256, key=KEY, **options).total


class Layer:
    """As a Flax module in training, it counts its calls and refuses to do so under a trace."""

    def __init__(self, f):
        self.f, self.calls = f, 0

    def __call__(self, x):
        if isinstance(x, jax.core.Tracer):
            raise RuntimeError("Cannot mutate a variable from a different trace level.")
        self.calls += 1
        return jnp.asarray(self.f(x, np.random.default_rng(self.calls)) @ WEIGHTS)


def dropout(x, rng):
    return x * (rng.random(x.shape) < 0.9)


@pytest.mark.parametrize("options", [{}, {"vectorized": False}])
def test_dropout_is_told(options):
    with pytest.warns(js.SensitivityWarning, match=r"other outputs for the same inputs.*eval.*stochastic=True"):
        assert (analyze(Layer(dropout), **options).status == js.Status.MISMATCHED).all()


@pytest.mark.parametrize("options", [{}, {"batch_size": 128}])
def test_batch_normalisation_is_told(options):
    with pytest.warns(js.SensitivityWarning, match=r"other rows.*evaluation mode"):
        analyze(Layer(lambda x, rng: (x - x.mean(0)) / x.std(0) + [0, 1, 0] * x[:, 2:]), **options)


def test_a_state_that_changes_no_output_is_no_fault():
    np.testing.assert_allclose(analyze(Layer(lambda x, rng: x)).value, [0.2, 0.8, 0], atol=0.02)


def test_a_key_of_the_models_own_is_told_if_it_gives_each_row_other_noise():
    def model(x, by_row=True):
        return (x * jax.random.uniform(KEY, x.shape if by_row else (5, 3))[: None if by_row else 1]) @ WEIGHTS

    with pytest.warns(js.SensitivityWarning, match="other outputs for the same inputs"):
        analyze(model)
    assert not analyze(lambda x: model(x, False)).status.any()
    by_row, shared = jax.jit(lambda: (analyze(model).status, analyze(lambda x: model(x, False)).status))()
    assert (by_row == js.Status.MISMATCHED).all() and not shared.any()


def test_a_key_that_tracing_spoils_is_told():
    keys = [KEY]

    def model(x):
        keys[0], own = jax.random.split(keys[0])
        return x[:, 0] + jax.random.uniform(own)

    with pytest.raises(TypeError, match=r"keeps a state.*stochastic=True"):
        analyze(model)


def beam(modulus):
    return {"load": js.Uniform(1, 2), "E": modulus, "h": js.Choice([20, 25, 30])}


def deflection(p):
    return p["load"] / (p["E"] * p["h"] ** 3)


def test_integers_that_overflow_are_flagged_under_jit():
    @jax.jit
    def statuses(modulus):
        return [analyze(deflection, beam(each)).status[0] for each in (210_000, 70_000, modulus, 2**32 + 1)]

    assert statuses(210_000) == [js.Status.MISMATCHED, js.Status.OK, js.Status.MISMATCHED, js.Status.MISMATCHED]
    assert statuses(70_000)[2] == js.Status.OK


def test_they_are_told_in_a_model_too_costly_to_run_again():
    def relaxed(p):
        start = 0, jnp.zeros_like(p["load"])
        return jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, (s[1] + deflection(p)) / 2), start)[1]

    with pytest.warns(js.SensitivityWarning, match=r"can overflow.*as floats"):
        analyze(relaxed, beam(210_000))


@pytest.mark.quick
def test_a_design_tells_of_large_integers():
    with pytest.warns(js.SensitivityWarning, match=r"\['E'\] are integers.*as floats"):
        assert js.sample(beam(210_000), n=256, key=KEY).x["E"][0] == 210_000
    x = js.sample(beam(210_000.0), n=256, key=KEY).x
    np.testing.assert_allclose(deflection(x), np.asarray(x["load"]) / 210e3 / np.asarray(x["h"], float) ** 3, 1e-5)
