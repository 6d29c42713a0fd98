"""What the runs of a design cannot show: a value that was not drawn, an event that none had, round-off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from sklearn.linear_model import LinearRegression

import jaxsensi as js
from jaxsensi.checks import suites
from jaxsensi.checks.base import Finding

KEY, UNIT = jax.random.key(3), js.Uniform(0, 1)
DESIGN = js.sample([UNIT] * 3, n=64, key=KEY)
X = np.asarray(DESIGN.x, float)


def rare_jump(p):
    return p["a"] + p["b"] + 10 * p["c"]


@pytest.mark.parametrize("law", [js.Choice([0, 1], [0.9995, 0.0005]), scipy.stats.bernoulli(0.0005)], ids=type)
def test_a_value_that_no_row_drew_is_told(law):
    inputs = {"a": UNIT, "b": UNIT, "c": law}
    design = js.sample(inputs, n=64, key=KEY)
    calls = lambda: js.analyze(rare_jump, inputs, n=64, key=KEY), lambda: js.analyze_design(design, rare_jump(design.x))
    for call in calls:
        with pytest.warns(js.SensitivityWarning, match=r"No row drew (c = 1|a second value of c).*50 / p"):
            assert (call().first.status == js.Status.FEW_ROWS).all()


def test_it_is_flagged_under_jit_unless_its_weight_is_0():
    @jax.jit
    def status(weight):
        inputs = {"a": UNIT, "b": UNIT, "c": js.Choice([0, 1], jnp.array([1, weight]))}
        return js.analyze(rare_jump, inputs, n=64, key=KEY).first.status

    assert (status(0.0005) == js.Status.FEW_ROWS).all() and not status(0.0).any()


def test_width_goes_on_until_the_rare_value_shows():
    inputs = {"a": UNIT, "b": UNIT, "c": js.Choice([0, 1], [0.995, 0.005])}
    total = js.analyze(rare_jump, inputs, n=2**15, key=KEY, width=0.9, batch_size=64).total["c"]
    assert abs(total.value - 0.4975 / (0.4975 + 1 / 6)) < min(3 * total.stderr, 0.1)


@pytest.mark.parametrize(("level", "step"), [(1.0, 2e-16), (np.float32(100), np.float32(1e-5))], ids=["64", "32"])
def test_round_off_is_told(level, step):
    y = level + step * np.round(7 * np.sin(1e4 * X.sum(1))).astype(type(level))
    for outputs in y, y.astype(float):
        with pytest.warns(js.SensitivityWarning, match="last digits"):
            assert (js.analyze_design(DESIGN, outputs).total.status != js.Status.OK).all()
    with pytest.warns(js.SensitivityWarning, match="last digits"):
        assert js.pick_freeze(y[:128], y[128:256]).status == js.Status.ROUND_OFF
    assert not js.analyze_design(DESIGN, level + 1e4 * step * X.sum(1).astype(type(level))).total.status.any()


def test_a_surrogate_of_an_event_that_no_run_had_says_so():
    with pytest.warns(js.SensitivityWarning, match="No run had the event") as caught:
        text = repr(js.analyze(lambda x: x.sum(1) > 2.99, [UNIT] * 3, n=64, key=KEY, surrogate=lambda x: x.sum(1)))
    assert "narrower" not in text and "float32" not in text + str(caught[0].message)


def test_a_poor_surrogate_covers_no_less_than_none():
    def model(x):
        return x.sum(1) + 2.0 * ((x[:, 0] > 0.85) & (x[:, 1] > 0.85))

    def covers(key, surrogate):
        total = js.analyze(model, [UNIT] * 3, n=64, key=key, sampler="replicated", surrogate=surrogate).total
        return jnp.where(
            total.status[0] == 0, abs(total.value[0] - truth) < (total.interval()[1] - total.value)[0], jnp.nan
        )

    p = 0.15
    shared, own = 4 * p**2 * (1 - p) / 2, 4 * p**2 * (1 - p)  # twice the jump's covariance with x1, and its own part
    truth = (1 / 12 + shared + own) / (1 / 4 + 2 * shared + 4 * p**2 * (1 - p**2))
    both = jax.lax.map(
        lambda key: [covers(key, each) for each in (None, lambda x: x.sum(1))], jax.random.split(KEY, 100)
    )
    assert np.nanmean(both[1]) > np.nanmean(both[0]) - 0.03


def test_an_argument_that_would_be_ignored_is_told():
    y = X.sum(1)
    for call in (
        lambda: js.analyze_design(DESIGN, y, inputs=[js.Normal(0, 1)] * 3),
        lambda: js.from_salib({"num_vars": 3}, y, calc_second_order=False, x=X),
    ):
        with pytest.warns(js.SensitivityWarning, match="read only by a surrogate"):
            call()
    with pytest.warns(js.SensitivityWarning, match="folds=3 has no effect"), pytest.raises(TypeError, match="inputs="):
        js.analyze_design(DESIGN, y, surrogate=js.CrossFit(LinearRegression(), 3))


def test_advice_fits_the_data():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    with pytest.warns(js.SensitivityWarning, match="few rows carry") as caught:
        text = repr(js.given_data(x, x[:, 0] > 2.5))
    assert "logarithm" not in text + str(caught[0].message)
    with pytest.warns(js.SensitivityWarning, match="Fill the gaps") as caught:
        text = repr(js.given_data(x, np.where(x[:, 1] > 0.5, np.nan, x[:, 0]), nan_policy="omit"))
    assert "failed runs" not in text + str(caught[0].message)


def test_a_check_that_does_not_apply_hides_no_other_and_prints_no_note(monkeypatch):
    def never(found):
        return Finding(
            js.Status.COARSE, "never", "Never.", where=(found[0] == -1).any() if found[0] is not None else False
        )

    monkeypatch.setattr(suites, "OF_MODELS", [lambda first: never([first.y]), *suites.OF_MODELS])
    monkeypatch.setattr(suites, "OF_DATA", [never])
    with pytest.warns(js.SensitivityWarning, match="depends on other rows"):
        js.analyze(lambda x: x.sum(1) - x.mean(), [UNIT] * 3, n=64, key=KEY)
    assert "Never" not in repr(jax.jit(js.pick_freeze)(X[:, 0], X[:, 1]))
