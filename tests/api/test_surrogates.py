"""Surrogates as control variates, and the rule that stops a study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from SALib.sample import sobol as salib
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import jaxsensi as js

KEY, ISHIGAMI, CVM = jax.random.key(0), js.models.ishigami(), js.CramerVonMises()
CUBE = [js.Uniform(-1, 1)] * 3
FIRST, TOTAL = np.array([3, 12, 0]) / 24, np.array([12, 12, 9]) / 24


def bilinear(x):
    return x[:, 0] + 2 * x[:, 1] + 3 * x[:, 0] * x[:, 2]


@pytest.fixture(autouse=True)
def _small_large_designs(monkeypatch):
    monkeypatch.setattr("jaxsensi.running.large_design.MOST_NUMBERS", 2**17)


def assert_near(estimate, truth, within):
    low, high = estimate.interval(0.9999)
    assert np.all((low <= truth) & (truth <= high)), (estimate.value, estimate.stderr)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


def test_the_built_in_surrogate_gives_three_digits_from_few_runs_and_no_more_runs():
    seen = []

    def model(x):
        seen.append(len(x))
        return ISHIGAMI(x)

    indices = js.analyze(model, ISHIGAMI.inputs, n=64, key=KEY, surrogate=True, second_order=True, backend="numpy")
    assert seen == [64 * 8]
    for estimate, truth in zip(indices, (ISHIGAMI.first, ISHIGAMI.total, ISHIGAMI.second), strict=True):
        assert_near(estimate, truth, 0.005)
    assert indices.total.surrogate.r2 > 0.999 and indices.total.surrogate.gain.min() > 10
    assert (
        "The surrogate predicts over 99.99%" in repr(indices) and indices.to_dict()["first"]["surrogate"]["r2"] > 0.999
    )


def test_a_surrogate_serves_cvm():
    first, total, _ = js.analyze(ISHIGAMI, ISHIGAMI.inputs, CVM, n=64, key=KEY, surrogate=True)
    np.testing.assert_allclose([first.value, total.value], [ISHIGAMI.cvm_first, ISHIGAMI.cvm_total], atol=0.005)


def test_groups_several_outputs_batches_and_a_failed_run():
    def model(x):
        y = np.c_[bilinear(x), 1e9 + x[:, 2]]
        return np.where(np.arange(len(x))[:, None] == 70, np.nan, y)

    options = {"groups": {"a": [0, 2], "b": 1}, "per_output": True, "nan_policy": "omit", "batch_size": 32}
    first = js.analyze(model, CUBE, n=64, key=KEY, surrogate=True, backend="numpy", **options).first
    assert first.n == 62 and first.surrogate.r2.shape == (2,)
    assert_near(first, np.array([[0.5, 1], [0.5, 0]]), 0.002)


def test_a_cheap_model_needs_no_fit_and_has_a_gradient():
    def first(r):
        model = js.models.gaussian(r)
        cheap = lambda x: 3 * model(x) + 0.01 * x[:, 0] ** 2  # noqa: E731
        return js.analyze(model, model.inputs, n=64, key=KEY, surrogate=cheap).first.value[0]

    value, slope = jax.jit(jax.value_and_grad(first))(0.3)
    assert (value, slope) == (pytest.approx(0.3, abs=0.003), pytest.approx(1, abs=0.02))


@pytest.mark.parametrize("cheap", [lambda x: jnp.sin(9 * x[:, 1]), lambda x: x[:, 0] + x[:, 1]], ids=["wrong", "rough"])
def test_a_poor_surrogate_does_no_harm_and_keeps_its_interval(cheap):
    def both(key):
        options = {"n": 128, "key": key, "sampler": "replicated"}
        return js.analyze(bilinear, CUBE, **options).total, js.analyze(bilinear, CUBE, surrogate=cheap, **options).total

    plain, helped = jax.lax.map(both, jax.random.split(KEY, 100))
    assert np.mean((helped.value - TOTAL) ** 2) < 1.2 * np.mean((plain.value - TOTAL) ** 2)
    assert np.mean((helped.interval()[0] < TOTAL) & (helped.interval()[1] > TOTAL)) > 0.9


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_a_saved_design_gains_from_any_regressor(sampler, tmp_path):
    js.sample(CUBE, n=64, key=KEY, sampler=sampler).save(tmp_path / "design.npz")
    design = js.Design.load(tmp_path / "design.npz")
    regressor = js.CrossFit(make_pipeline(PolynomialFeatures(2), LinearRegression()))
    assert_near(js.analyze_design(design, bilinear(design.x), surrogate=regressor, inputs=CUBE).first, FIRST, 0.002)


def test_runs_made_for_salib_gain():
    problem = {
        "num_vars": 3,
        "names": list("abc"),
        "bounds": [[0, 3**-0.5], [-1, 1], [-1, 1]],
        "dists": ["norm", "unif", "unif"],
    }
    x = salib.sample(problem, 64, calc_second_order=False, seed=0)
    assert_near(js.from_salib(problem, bilinear(x), surrogate=True, x=x).total, TOTAL, 0.004)
    with pytest.raises(ValueError, match="not a design in SALib's order"):
        js.from_salib(problem, bilinear(x), surrogate=True, x=x[::-1])


DESIGN = js.sample(CUBE, n=64, key=KEY)
REFUSED = {
    "Pass them as inputs=": {"surrogate": True},
    "do not follow the law": {"surrogate": True, "inputs": [js.Uniform(-1, 0.8)] * 3},
    "'x3', from": {"surrogate": True, "inputs": [*CUBE[:2], js.Uniform(-1, 1.4)]},
    "but the design has": {"surrogate": True, "inputs": CUBE[:2]},
    "Wrap a regressor in js.CrossFit": {"surrogate": LinearRegression(), "inputs": CUBE},
    "must have the model's shape": {"surrogate": lambda x: x, "inputs": CUBE},
    "The surrogate gave NaN": {"surrogate": lambda x: jnp.sqrt(x[:, 0]), "inputs": CUBE},
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_surrogate_or_law_names_its_cause(message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.analyze_design(DESIGN, bilinear(DESIGN.x), **REFUSED[message])


@pytest.mark.parametrize("options", [{"surrogate": True}, {"width": 0.1}], ids=str)
def test_what_needs_values_refuses_a_transform(options):
    with pytest.raises(TypeError, match="direct call only"):
        jax.jit(lambda key: js.analyze(bilinear, CUBE, n=64, key=key, **options))(KEY)


@pytest.mark.parametrize("options", [{}, {"batch_size": 100}, {"surrogate": True}], ids=str)
def test_width_stops_at_the_first_narrow_step_and_reuses_every_run(options, capsys):
    points = []

    def model(x):
        points.append(x)
        return bilinear(x)

    indices = js.analyze(model, CUBE, n=2**20, key=KEY, width=0.15, backend="numpy", progress=True, **options)
    design = js.sample(CUBE, n=int(indices.first.n), key=KEY, sampler="replicated")
    np.testing.assert_array_equal(np.concatenate(points), design.x)
    assert "run" in capsys.readouterr().err and (design.n == 64) == ("surrogate" in options)
    assert max(np.diff(each.interval(), axis=0).max() for each in (indices.first, indices.total)) <= 0.15
    if not options:
        history = js.convergence(design, bilinear(design.x))
        widest = np.max([np.diff(each.interval(), axis=0)[0] for each in (history.first, history.total)], axis=(0, 1))
        assert np.all(widest[:-1] > 0.15)
        np.testing.assert_allclose(history.total.value[:, -1], indices.total.value, atol=1e-5)


def test_width_says_how_many_rows_would_do_and_counts_no_doubtful_interval():
    with pytest.warns(js.SensitivityWarning, match=r"n=128 was reached.*about n=[\d,]+ would do"):
        assert "Not every interval" in repr(js.analyze(bilinear, CUBE, n=128, key=KEY, width=0.01))
    with pytest.warns(js.SensitivityWarning, match="cannot be trusted"):
        assert js.analyze(lambda x: x[:, 0] > 0.97, CUBE, n=128, key=KEY, width=100).first.n == 128


def test_convergence_prints_and_plots_each_prefix():
    design = js.sample(CUBE, n=256, key=KEY)
    y = bilinear(design.x)
    history, early = js.convergence(design, y), js.analyze_design(DESIGN, y[: len(DESIGN.x)])
    row = history.to_frame().loc["total", "x2", 64]
    assert [row.value, row.low] == pytest.approx(np.r_[early.total.value[1], early.total.interval()[0][1]], abs=1e-5)
    assert repr(history).split()[:2] == ["input", "rows"] and history.plot().get_xlabel() == "rows"


@pytest.mark.parametrize("seed", [1, 3])
def test_a_model_that_levels_off_beyond_the_runs_is_covered(seed):
    def capped(x):
        return np.minimum(np.exp(np.asarray(x)[:, 0]), 15) + 2 * x[:, 1]

    variance = np.minimum(np.exp(scipy.stats.norm.ppf((np.arange(10**6) + 0.5) / 10**6)), 15).var()
    first = js.analyze(capped, [js.Normal(0, 1)] * 3, n=64, key=jax.random.key(seed), surrogate=True).first
    low, high = first.interval(0.99)
    assert low[0] < variance / (variance + 4) < high[0]


def test_a_surrogate_that_is_wild_only_beyond_the_runs_does_no_harm():
    def wild(x):
        return x[:, 0] + 2 * x[:, 1] + 300 * jnp.maximum(jnp.abs(x[:, 2]) - 3.4, 0)

    first = js.analyze(lambda x: x[:, 0] + 2 * x[:, 1], [js.Normal(0, 1)] * 3, n=256, key=KEY, surrogate=wild).first
    assert_near(first, np.array([0.2, 0.8, 0]), 0.015)


def test_another_correlation_than_the_designs_is_refused():
    design = js.sample(js.Correlated(CUBE, {(0, 1): 0.8}), n=64, key=KEY)
    with pytest.raises(ValueError, match="another correlation"):
        js.analyze_design(design, bilinear(design.x), surrogate=True, inputs=js.Correlated(CUBE, {(0, 1): 0.75}))


def test_the_large_design_does_not_stop_on_an_error_that_both_of_its_halves_share(monkeypatch):
    """With this key, 16,384 rows are off by 0.004, though their halves agree."""
    monkeypatch.setattr("jaxsensi.running.large_design.MOST_NUMBERS", 2**21)
    model = js.models.borehole()
    indices = js.analyze(model, model.inputs, n=64, key=jax.random.key(18), surrogate=model)
    np.testing.assert_allclose(indices.first.value, model.first, atol=5e-4)
    np.testing.assert_allclose(indices.total.value, model.total, atol=5e-4)
