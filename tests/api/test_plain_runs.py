"""`from_runs` and `runs=`. Most tests share 64 runs of 3 inputs, and so their compiled programs."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import jaxsensi as js

KEY, CUBE = jax.random.key(0), [js.Uniform(-1, 1)] * 3
X = 2 * qmc.LatinHypercube(3, rng=0).random(64) - 1
FIRST, TOTAL = np.array([3, 12, 0]) / 24, np.array([12, 12, 9]) / 24


def bilinear(x):
    return x[:, 0] + 2 * x[:, 1] + 3 * x[:, 0] * x[:, 2]


def rough(x):
    """A stand-in for `bilinear` that misses about a twentieth of its variance."""
    return 0.6 * x[:, 0] + 2.2 * x[:, 1] + 2.2 * x[:, 0] * x[:, 2] + 0.1


@pytest.fixture(autouse=True)
def _small_large_designs(monkeypatch):
    monkeypatch.setattr("jaxsensi.running.large_design.MOST_NUMBERS", 2**17)


def assert_near(estimate, truth, within, level=0.9999):
    low, high = map(np.asarray, estimate.interval(level))
    assert np.all((low - 1e-6 <= truth) & (truth <= high + 1e-6)), (estimate.value, low, high)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


@pytest.mark.parametrize("points", [X, 2 * qmc.Sobol(3, rng=0).random(64) - 1, X[np.argsort(X[:, 0])]])
def test_three_digits_from_64_runs(points):
    first, total, _ = js.from_runs(points, bilinear(points), CUBE)
    assert_near(first, FIRST, 0.002)
    assert_near(total, TOTAL, 0.002)
    assert total.surrogate.r2 > 0.9999 and "at runs that it has not seen" in str(total["x1"])


@pytest.mark.parametrize("surrogate", [rough, lambda x: x[:, 1] + 1, lambda x: 0 * x[:, 0], lambda x: -bilinear(x)])
@pytest.mark.filterwarnings("ignore::jaxsensi.SensitivityWarning")
def test_a_poor_surrogate_widens_the_interval_and_never_misleads(surrogate):
    covered = []
    for seed in range(12):
        x = np.random.default_rng(seed).uniform(-1, 1, X.shape)
        first, total, _ = js.from_runs(x, bilinear(x), CUBE, surrogate=surrogate)
        for estimate, truth in (first, FIRST), (total, TOTAL):
            low, high = estimate.interval()
            covered.append((low <= truth + 1e-6) & (truth <= high))
    missed = np.mean((bilinear(x) - surrogate(x)) ** 2) / bilinear(x).var()
    assert (
        np.mean(covered) >= 0.9 and np.all(missed < sum(total.remainder)) and np.all(sum(total.remainder) < 2 * missed)
    )
    assert np.all((total.status != js.Status.OK) == (surrogate is not rough))


@pytest.mark.parametrize(
    ("model", "own", "other"),
    [(lambda t: t**3, 15, 9), (np.exp, np.e**2 - np.e, 9), (lambda t: 5.0 * (t > 0.8), 25 * 0.21186 * 0.78814, 0)],
)
@pytest.mark.filterwarnings("ignore::jaxsensi.SensitivityWarning")
def test_tails_and_jumps_that_the_runs_do_not_pin_down_widen_the_interval(model, own, other, monkeypatch):
    monkeypatch.setattr("jaxsensi.learners.surrogate.CLOSE", np.inf)  # the other learners take long to compile
    for seed in 2, 7:
        x = np.random.default_rng(seed).normal(size=X.shape)
        first = js.from_runs(x, model(x[:, 0]) + other**0.5 * x[:, 1], [js.Normal(0, 1)] * 3).first
        low, high = first.interval(0.99)
        assert low[0] <= own / (own + other) <= high[0] and (own != 15 or high[0] - low[0] < 0.08)


@pytest.mark.quick
def test_a_correlated_discrete_input_is_told():
    inputs = {"a": js.Choice([0.0, 1.0]), "b": js.Normal(0, 1), "c": js.Normal(0, 1)}
    for pair, status in (("a", "b"), js.Status.BIASED), (("b", "c"), js.Status.OK):
        with warnings.catch_warnings(record=True, action="always") as told:
            first = js.analyze(lambda x: x["b"] + x["c"], js.Correlated(inputs, {pair: 0.8}), n=64, key=KEY).first
        assert np.all(first.status == status) and any("'a' is discrete" in str(each.message) for each in told) == bool(
            status
        )


def test_noise_is_told_and_counts_as_no_input():
    y = bilinear(X) + np.random.default_rng(0).normal(size=64) * (8 / 3) ** 0.5  # half of the variance
    with pytest.warns(js.SensitivityWarning, match="noise, a missing input, or too few runs"):
        first, total, _ = js.from_runs(X, y, CUBE, surrogate=bilinear)
    assert_near(first, FIRST / 2, 0.1)
    assert_near(total, TOTAL / 2, 0.1)
    assert np.all(total.status == js.Status.POOR_FIT) and "unless it is noise" in str(total)


def test_the_influence_function_is_the_derivative_in_the_rows_weights():
    """With 2 values for each input, the mean over redraws is exact, and the definition is a short sum."""
    x = np.random.default_rng(1).choice([-1.0, 1.0], (64, 3))
    y, g = bilinear(x), rough(x)
    term = js.influence.from_runs(x, y, [js.Choice([-1.0, 1.0])] * 3, surrogate=rough).first
    slopes, variance = np.array([0.6, 2.2, 0]), 0.6**2 + 2 * 2.2**2

    def one_step(w):
        of_numerators = 2 * (w * (y - g)) @ (x * slopes)
        of_variance = w @ ((y - g) ** 2 + 2 * (y - g) * (g - 0.1))
        own = slopes**2 / variance
        return own + (of_numerators - own * of_variance) / (w @ y**2 - (w @ y) ** 2)

    exact = js.influence.autodiff(one_step, 64)
    np.testing.assert_allclose(term.value - term.remainder.below, exact.value, atol=0.01)
    assert np.all(np.std(term.rows - exact.rows, axis=1) <= 0.35 * np.std(exact.rows, axis=1).max())
    difference = js.influence.compare(term["x2"], term["x1"])
    np.testing.assert_allclose(difference.remainder.below, term.remainder.below[1] + term.remainder.above[0], rtol=1e-5)


@pytest.mark.quick
def test_the_corrections_agree_with_autodiff_to_rounding(x64):
    from jaxsensi.estimators.options import Options
    from jaxsensi.estimators.plain_runs import corrections

    runs, z = np.random.default_rng(0).normal(size=(7, 17)), np.array([0.5, 2.0])
    runs[4] = runs[3]  # the second set keeps all inputs
    index = js.Universal(lambda z, y: jnp.cos(z * y), js.Atoms(z))
    found = jax.jit(corrections)(
        index, runs[np.r_[0, 3, 1:7]], {"first": np.array([[0.0, 0, 1]])}, Options(influence=True)
    )
    y, *redrawn = np.cos(runs[..., None] * z)

    def correction(w):
        to_y, to_g = (
            ((each - np.array(redrawn)) ** 2).mean(-1).reshape(3, 2, -1).mean(1) / 2 for each in (y, redrawn[2])
        )
        unexplained = 2 * (to_y - to_g) @ w
        return (unexplained[:1] - unexplained[2:]) / (w @ y**2 - (w @ y) ** 2).mean()

    assert js.influence.check(found.numerators["first"], correction) < 1e-12


def test_cvm_with_correlated_inputs_and_shapley_effects():
    inputs = js.Correlated([js.Normal(0, 1), js.Normal(0, 1), js.Normal(0, 2)], {(1, 2): 0.5})
    options = {"runs": 64, "key": KEY, "surrogate": lambda x: np.exp(x @ np.array([1, 1.05, 1])), "backend": "numpy"}
    first, total, _ = js.analyze(lambda x: np.exp(x.sum(1)), inputs, js.CramerVonMises(), **options)

    def cvm(r):
        return 3 / np.pi * np.arcsin((1 + np.array(r)) / 2) - 0.5

    assert_near(first, cvm([1 / 8, 1 / 2, 25 / 32]), 0.02)
    assert_near(total, 1 - cvm([7 / 8, 29 / 32, 5 / 8]), 0.02)
    effects = js.shapley(lambda x: x.sum(1), inputs, **options | {"surrogate": lambda x: x @ np.array([1.2, 0.9, 1])})
    assert_near(effects, np.array([8, 19, 37]) / 64, 0.03)
    assert abs(effects.value.sum() - 1) < 1e-4


@pytest.mark.quick
def test_the_weights_of_many_groups_shapley_effects_are_exact_for_pairs():
    from jaxsensi.estimators.kept_sets import kept_sets

    members, weights = kept_sets(np.eye(9, dtype=bool), second_order=False, shapley=True)
    pairs = np.triu(np.random.default_rng(0).random((9, 9)))
    closed = np.einsum("si,ij,sj->s", members, pairs, members)
    np.testing.assert_allclose(weights["shapley"] @ closed, (pairs + pairs.T).sum(1) / 2, rtol=1e-5)


def test_a_frame_with_labels_gaps_groups_pairs_and_several_outputs():
    inputs = {"a": js.Uniform(-1, 1), "grade": js.Choice(["low", "high"]), "b": js.Uniform(-1, 1), "g": 9.81}
    x = pd.DataFrame({"b": X[:, 2], "grade": np.where(X[:, 1] > 0, "high", "low"), "a": X[:, 0], "g": 9.81})
    y = np.c_[x.a + 3 * x.a * x.b + np.sign(X[:, 1]), x.b] + 1e9
    y[5], x.loc[7, "grade"] = np.nan, None
    options = {"groups": {"ab": ["a", "b"], "grade": ["grade"]}, "second_order": True, "per_output": True}
    first, _, second = js.from_runs(x, y, inputs, nan_policy="omit", **options)
    assert_near(first, [[4 / 7, 1], [3 / 7, 0]], 0.005)
    assert_near(second, [[0, 0]], 0.005)
    assert first.names == ("ab", "grade") and first.n == 62
    with pytest.raises(ValueError, match=r"y has NaN.*row 5.*'grade' of x.*row 7"):
        js.from_runs(x, y, inputs, **options)
    with pytest.raises(ValueError, match="Row 0 of x has grade = 'top'"):
        js.from_runs(x.assign(grade="top"), y, inputs)
    with pytest.raises(ValueError, match=r"g = 1\.6"):
        js.from_runs(x.assign(g=1.6), y, inputs)
    with pytest.raises(ValueError, match="no column for the inputs a"):
        js.from_runs(x.drop(columns="a"), y, inputs)


@pytest.mark.parametrize(
    ("points", "status", "message"),
    [
        (X * [1, 1.2, 1], "MISMATCHED", "'x2' lie outside"),
        (X * [1, 1, 0.6], "MISMATCHED", "'x3' do not follow"),
        (np.c_[np.abs(X[:, 0]) ** 0.3 * 2 - 1, X[:, 1:]], "MISMATCHED", "'x1' do not follow"),
        (np.c_[X[:, :2], np.sign(X[:, 0]) * np.abs(X[:, 2])], "MISMATCHED", "between 'x1' and 'x3'"),
        (2 * qmc.LatinHypercube(3, rng=0).random(32).repeat(2, 0) - 1, "DEPENDENT", "not separate draws"),
    ],
)
def test_rows_that_do_not_follow_the_inputs_are_told(points, status, message):
    with pytest.warns(js.SensitivityWarning, match=message):
        assert np.all(
            js.from_runs(points, bilinear(points), CUBE, surrogate=bilinear).first.status == js.Status[status]
        )


def test_under_jit_and_grad_with_a_surrogate_in_jax():
    def share(gain, x):
        def model(x):
            return gain * x[:, 0] + x[:, 1]

        total = js.from_runs(x, model(x), CUBE, surrogate=lambda x: model(x) + 0.05 * x[:, 0]).total
        return total.value[0], total.status

    compiled = jax.jit(jax.value_and_grad(share, has_aux=True))
    (value, status), slope = compiled(1.0, X)
    assert abs(value - 0.5) < 0.01 and abs(slope - 0.5) < 0.02 and not status.any()
    assert np.all(compiled(1.0, X * 0.5)[0][1] == js.Status.MISMATCHED)
    with pytest.raises(TypeError, match="direct call only"):
        jax.jit(lambda y: js.from_runs(X, y, CUBE))(bilinear(X))


def test_gradients_teach_what_the_values_alone_cannot():
    inputs = [js.Uniform(-1, 1)] * 19 + [js.Choice([-1.0, 1.0])]
    weights = np.linspace(0.2, 1, 19)

    def model(x):
        return x[:, :19] ** 2 @ weights + 0.5 * x[:, 19]

    parts = np.r_[weights**2 * 4 / 45, 0.25]
    first, total, _ = js.analyze(model, inputs, runs=24, key=KEY, gradients=True)
    assert_near(first, parts / parts.sum(), 0.01)
    assert_near(total, parts / parts.sum(), 0.01)
    assert total.surrogate.r2 > 0.9999


def test_gradients_as_an_array_or_a_pytree_and_wrong_ones(monkeypatch):
    from jaxsensi.learners import surrogate
    from jaxsensi.learners.expansion import Expansion

    monkeypatch.setattr(surrogate, "CLOSE", np.inf)  # the other learners take long to compile
    slopes, seen, fit = np.array(jax.grad(lambda x: bilinear(x).sum())(X)), [], Expansion.fit
    monkeypatch.setattr(Expansion, "fit", lambda *arguments: seen.append(arguments[4:]) or fit(*arguments))
    slopes[3, 1] = np.nan
    for gradients in slopes, {"x3": slopes[:, 2], "x1": slopes[:, 0], "x2": slopes[:, 1]}:
        assert_near(js.from_runs(X, bilinear(X), CUBE, gradients=gradients).total, TOTAL, 0.002)
    assert np.array_equal(seen[0], seen[-1], equal_nan=True) and np.shape(seen[0]) == (1, 64, 3, 1)
    with pytest.warns(js.SensitivityWarning, match="gradients did not help"):
        assert_near(js.from_runs(X, bilinear(X), CUBE, gradients=slopes[:, ::-1]).total, TOTAL, 0.002)
    with pytest.raises(ValueError, match=r"gradients must have shape \(64, 3\)"):
        js.from_runs(X, bilinear(X), CUBE, gradients=slopes.T)


def test_a_larger_study_reuses_a_smaller_ones_runs(tmp_path, capsys):
    seen = []

    def model(p):
        seen.append(p)
        return bilinear(np.array([p]))[0]

    options = {"key": KEY, "vectorized": False, "checkpoint": tmp_path / "runs", "backend": "numpy"}
    stopped = js.analyze(model, CUBE, runs=1000, width=0.02, progress=True, **options)
    assert len(seen) == stopped.total.n == 32 and "surrogate" in capsys.readouterr().err
    with ThreadPoolExecutor(2) as executor:
        assert_near(js.analyze(model, CUBE, runs=64, executor=executor, **options).total, TOTAL, 0.002)
    design = js.sample(CUBE, runs=64, key=KEY)
    assert sorted(map(tuple, seen)) == sorted(map(tuple, np.asarray(design.x, float)))
    assert_near(js.analyze_design(design, bilinear(design.x), inputs=CUBE).total, TOTAL, 0.002)
    with pytest.raises(ValueError, match="another design"):
        js.analyze(model, CUBE, n=64, **options)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either n"),
        ({"n": 64, "runs": 64}, "either n"),
        ({"runs": 8}, "runs must be from 16"),
        ({"n": 64, "gradients": True}, "runs= in place of n="),
        ({"runs": 64, "gradients": True, "backend": "numpy"}, "adjoint solver"),
        ({"runs": 64, "surrogate": False}, "need a surrogate"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        js.analyze(bilinear, CUBE, key=KEY, **options)


def test_an_entry_between_small_choices_is_refused_beside_a_large_one():
    levels = [0.0, 1e-8, 1e-6, 1.0]
    inputs = {"a": js.Choice(levels), "b": js.Uniform(0, 1)}
    x = {"a": np.tile(np.float32(levels), 16), "b": np.random.default_rng(0).random(64)}
    x["a"][63] = 5e-6  # the rows before it differ from their levels by rounding alone
    with pytest.raises(ValueError, match="Row 63 of x has a = "):
        js.from_runs(x, x["b"], inputs)


def test_the_interval_allows_for_the_tail_that_the_large_design_misses():
    inputs, variance = [js.LogNormal(0, 0.8), js.Normal(0, 2)], (np.exp(0.64) - 1) * np.exp(0.64)
    for seed in range(3):
        x = js.sample(inputs, runs=64, key=jax.random.key(seed)).x
        low, high = js.from_runs(x, x.sum(1), inputs, surrogate=lambda x: x.sum(1)).total.interval()
        assert low[0] < variance / (variance + 4) < high[0] < low[0] + 0.03
