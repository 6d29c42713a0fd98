"""Inputs that have made other tools give a wrong number."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxsensi as js

CVM = js.CramerVonMises()
RNG = np.random.default_rng(0)
X, W, AGAIN = RNG.normal(size=(3, 1024))
Y, FROZEN = X + W, X + AGAIN
INDICES = {
    "sobol": js.Sobol(),
    "cvm": CVM,
    "known": js.CramerVonMises(js.Known(jax.nn.sigmoid)),
    "atoms": js.CramerVonMises(js.Atoms([0.0, 1.0])),
    "universal": js.Universal(lambda z, y: y <= z, js.Sampled([0.0, 1.0])),
    "balls": js.Balls(js.metrics.euclidean, nodes=32),
}


def assert_same(a, b, tolerance=1e-4):
    np.testing.assert_allclose([a.value, a.stderr], [b.value, b.stderr], rtol=tolerance, atol=2e-6)


SHIFTED = {
    "sobol": lambda move, scale: js.Sobol(),
    "cvm": lambda move, scale: CVM,
    "smooth": lambda move, scale: js.CramerVonMises(smoothing=0.1),
    "atoms": lambda move, scale: js.CramerVonMises(js.Atoms(move + scale * np.array([0.5, 4.0]))),
    "known": lambda move, scale: js.CramerVonMises(js.Known(scipy.stats.norm(move, 4 * scale))),
    "balls": lambda move, scale: INDICES["balls"],
}


@pytest.mark.parametrize("name", SHIFTED)
def test_shift_and_scale_of_host_data_change_nothing(name):
    model, x = js.models.ishigami(), np.random.default_rng(1).uniform(-np.pi, np.pi, (1024, 3))
    y, frozen = model(x), model(np.c_[x[:, 0], x[::-1, 1:]])
    results = [
        (
            js.given_data(move + x, move + scale * y, index),
            js.pick_freeze(move + scale * y, move + scale * frozen, index),
        )
        for move, scale in [(0, 1), (1e8, 1), (0, 1e-12), (0, 1e60)]
        for index in [SHIFTED[name](move, scale)]
    ]
    for result in results[1:]:
        for a, b in zip(result, results[0], strict=True):
            assert_same(a, b, 1e-3)
            assert a.value.dtype == np.float32


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_extreme_float32_scales_neither_overflow_nor_vanish(scale):
    assert_same(js.pick_freeze(*(jnp.asarray(scale * y) for y in (Y, FROZEN))), js.pick_freeze(Y, FROZEN))


@pytest.mark.parametrize("name", INDICES)
def test_a_constant_output_gives_nan_and_a_status(name):
    constant = np.full(1024, 192.53)
    for y in constant, constant + np.spacing(constant) * (X > 0), jnp.asarray(constant) + 1.6e-5 * (X > 0):
        with pytest.warns(js.SensitivityWarning, match="constant"):
            estimate = js.pick_freeze(y, y, INDICES[name])
        assert np.isnan([estimate.value, estimate.stderr, estimate.pvalue]).all()
        assert estimate.status == js.Status.CONSTANT


def test_a_constant_output_spoils_only_itself():
    y = pd.DataFrame({"good": Y, "stuck": 192.53})
    with pytest.warns(js.SensitivityWarning, match="For output stuck"):
        estimate = js.given_data(X, y, per_output=True)
    assert estimate.status.tolist() == [js.Status.OK, js.Status.CONSTANT]
    assert estimate.value[0] == pytest.approx(float(js.given_data(X, Y).value), abs=1e-5)


@pytest.mark.parametrize("name", INDICES)
def test_a_failed_run_is_named_dropped_or_propagated(name):
    index, broken, good = INDICES[name], np.where(np.arange(1024) == 700, np.nan, FROZEN), np.arange(1024) != 700
    with pytest.raises(ValueError, match=r"y_frozen has NaN or infinity in 1 row \(row 700"):
        js.pick_freeze(Y, broken, index)
    for estimate in jax.jit(js.pick_freeze)(Y, broken, index), js.pick_freeze(Y, broken, index, nan_policy="propagate"):
        assert np.isnan(estimate.value)
        assert estimate.status == js.Status.NOT_FINITE
    omitted = js.pick_freeze(Y, broken, index, nan_policy="omit")
    assert omitted.n == 1023
    assert_same(omitted, js.pick_freeze(Y[good], FROZEN[good], index))


@pytest.mark.parametrize("gap", [np.nan, None, pd.NA, pd.NaT, np.ma.masked])
def test_every_kind_of_missing_input_is_found(gap):
    if gap is np.ma.masked:
        column = np.ma.masked_array(X, np.arange(1024) == 3)
    else:
        column = pd.Series(X if gap is np.nan else pd.to_datetime(X * 1e17) if gap is pd.NaT else X.round().astype(str))
        column[3] = gap
    with pytest.raises(ValueError, match=r"column 'b' of x has NaN or infinity in 1 row \(row 3"):
        js.given_data({"a": W, "b": column}, Y)


def test_nan_in_one_input_spoils_only_that_input():
    estimate = js.given_data(np.c_[X, np.r_[np.nan, W[1:]]], Y, nan_policy="propagate")
    assert estimate.status.tolist() == [js.Status.OK, js.Status.NOT_FINITE]


def test_infinity_has_a_rank_but_no_moment():
    infinite = np.where(Y.max() == Y, np.inf, Y)
    assert_same(js.given_data(X, infinite, CVM), js.given_data(X, Y, CVM))
    with pytest.raises(ValueError, match="y has NaN or infinity in 1 row"):
        js.given_data(X, infinite)


def test_too_few_rows_left_is_an_error():
    with pytest.raises(ValueError, match="2 rows have no missing value"):
        js.pick_freeze(np.r_[1, 2, np.full(1022, np.nan)], FROZEN, nan_policy="omit")


def test_a_faulty_test_function_or_node_is_not_hidden():
    with pytest.raises(ValueError, match="test function"):
        js.pick_freeze(Y, FROZEN, js.Universal(lambda z, y: jnp.log(y - z), js.Atoms([0.0])))
    traced = jax.jit(lambda z: js.pick_freeze(Y, FROZEN, js.CramerVonMises(js.Atoms(z))))(jnp.array([0.0, np.nan]))
    assert traced.status == js.Status.NOT_FINITE


@pytest.mark.parametrize("index", [js.Sobol(), CVM], ids=["sobol", "cvm"])
def test_ties_and_labels(index):
    rng = np.random.default_rng(2)
    coin, u = rng.integers(0, 2, 2000), rng.random(2000)
    assert abs(js.given_data(coin, np.sort(u), index).value) < 0.02  # ties in x, in a table sorted by y
    assert abs(js.given_data(u, coin, index).value) < 0.02  # ties in y
    named, swapped = (js.given_data(np.array(labels)[coin], coin + u, index) for labels in (["a", "b"], ["b", "a"]))
    assert named.value == swapped.value == pytest.approx(0.75 if isinstance(index, js.Sobol) else 0.5, abs=0.02)


@pytest.mark.parametrize("index", [js.Sobol(), CVM], ids=["sobol", "cvm"])
def test_wide_integers_stay_distinct(index):
    k = np.random.default_rng(3).permutation(1024)
    expected = js.given_data(k.astype(float), k**2.0, index)
    for x, y in (
        (k * 2**32, k**2 * 2**32),
        (k + 2**62, k**2 + 2**62),
        (jnp.asarray(k + 2**30), jnp.asarray(k**2 + 2**30)),
    ):
        assert_same(js.given_data(x, y, index), expected)


def test_runs_that_follow_no_design_get_a_warning():
    with pytest.warns(js.SensitivityWarning, match="too far outside"):
        js.pick_freeze(Y, FROZEN + 5)


def test_the_level_sets_the_width():
    estimate = js.pick_freeze(Y, FROZEN)
    assert np.diff(estimate.interval(0.99)) / np.diff(estimate.interval(0.8)) == pytest.approx(2.01, abs=0.001)
    for level in 0, 1, 95, np.nan:
        with pytest.raises(ValueError, match="level must lie strictly between 0 and 1"):
            estimate.interval(level)


def test_dependent_inputs_share_the_credit():
    a, b = np.random.default_rng(4).normal(size=(2, 20_000))
    np.testing.assert_allclose(js.given_data(np.c_[a, 0.8 * a + 0.6 * b], a).value, [1, 0.64], atol=0.01)


def test_no_side_effects(capsys):
    x, y = np.c_[X, W], Y.copy()
    x.flags.writeable = y.flags.writeable = False
    before = dict(jax.config.values)
    with warnings.catch_warnings(action="error"):
        first, second = (js.given_data(x, y, CVM) for _ in range(2))
    np.testing.assert_array_equal([first.value, first.stderr], [second.value, second.stderr])
    np.testing.assert_array_equal(y, Y)
    assert dict(jax.config.values) == before
    assert capsys.readouterr() == ("", "")


HUGE = np.broadcast_to(np.float32(0), (2**29 + 1,))
REFUSED = {
    "y_frozen must have the shape of y": lambda: js.pick_freeze(Y, FROZEN[1:]),
    "with the inputs first": lambda: js.pick_freeze(Y, np.c_[Y, Y]),
    "needs at least 4": lambda: js.pick_freeze(Y[:3], Y[:3]),
    "needs at least 8": lambda: js.given_data(X[:7], Y[:7]),
    "needs at least 64": lambda: js.given_data_total(np.c_[X, X, X][:20], Y[:20]),
    "the limit is 536,870,912": lambda: js.pick_freeze(HUGE, HUGE),
    "and the limit is": lambda: js.given_data(HUGE, HUGE),
    "x has 1024 rows and y has 1000": lambda: js.given_data(X, Y[:1000]),
    "in their index, in different orders": lambda: js.given_data(pd.Series(X), pd.Series(Y).sort_values()),
    "in their columns": lambda: js.pick_freeze(pd.DataFrame({"u": X, "v": W}), pd.DataFrame({"v": W, "u": X})),
    "it falls": lambda: js.given_data(X, Y, js.CramerVonMises(js.Known(jax.scipy.stats.norm.pdf))),
    "continuous law": lambda: js.Known(scipy.stats.bernoulli(0.5)),
    "must have one length": lambda: js.given_data({"a": X, "b": X[1:]}, Y),
    "names has 1 entries for 2": lambda: js.given_data(np.c_[X, W], Y, names=["a"]),
    "which is no input": lambda: js.given_data({"a": X}, Y, categorical=["b"]),
    "a dict has no positions": lambda: js.given_data({"a": X}, Y, groups={"g": [0]}),
    "mixes numbers with '1,5'": lambda: js.given_data(np.array([*X[1:], "1,5"], object), Y),
    "nan_policy must be": lambda: js.given_data(X, Y, nan_policy="drop"),
    r"Call it: js.Sobol\(\)": lambda: js.given_data(X, Y, js.Sobol),
    "smoother must be": lambda: js.given_data(X, Y, smoother="window"),
    "Window sorts one column": lambda: js.given_data(np.c_[X, W], Y, groups={"g": [0, 1]}, smoother=js.Window()),
    "y is complex": lambda: js.given_data(X, Y * 1j),
    "read as text": lambda: js.given_data(X, Y.astype(str), js.Sobol()),
    "y must hold numbers": lambda: js.given_data(X, np.arange(len(X)).astype("m8[s]")),
    "weights must be finite": lambda: js.Atoms([0, 1], [1, -1]),
    "holds NaN": lambda: js.Sampled([0, np.nan]),
    "q must be js.Known": lambda: js.CramerVonMises([0.0, 1.0]),
    "q must be js.Atoms or js.Sampled": lambda: js.Universal(jnp.add, js.Known(jax.nn.sigmoid)),
    "smoothing must be a positive": lambda: js.CramerVonMises(smoothing=0),
    "nodes must be an integer": lambda: js.CramerVonMises(nodes=1),
    "for an output of 2 columns": lambda: js.given_data(X, np.c_[Y, Y], INDICES["atoms"]),
    "Give one per column": lambda: js.given_data(X, np.c_[Y, Y], INDICES["known"]),
    r"outside \[0, 1\]": lambda: js.given_data(X, Y, js.CramerVonMises(js.Known(np.exp))),
    "direct call only": lambda: jax.jit(lambda y: js.given_data(X, y, SHIFTED["known"](0, 1)))(Y),
    "must give one real number": lambda: js.given_data(X, np.c_[Y, Y], js.Universal(jnp.add, js.Atoms([0.0]))),
    "JAX cannot trace test": lambda: js.given_data(X, Y, js.Universal(lambda z, y: max(y, z), js.Atoms([0.0]))),
    "must hold pairs of points": lambda: js.given_data(X, Y, js.Balls(js.metrics.euclidean, js.Atoms([0.0, 1.0]))),
}


@pytest.mark.quick
@pytest.mark.parametrize("message", REFUSED)
def test_a_wrong_argument_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        REFUSED[message]()
