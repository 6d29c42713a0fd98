"""The index of the event Y <= z."""

import jax
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi import profile

X = np.random.default_rng(0).uniform(size=(4000, 2)).astype(np.float32)
Y = X.max(axis=1)
Z = np.array([0.3, 0.6, 0.9], np.float32)


def test_recovers_the_exact_profile():
    # P(Y <= z | X1) = z 1{X1 <= z}, so the index is z³(1 - z) / (z²(1 - z²)).
    result = profile(X, Y, Z, names=["a", "b"])
    assert (np.abs(result.value - Z / (1 + Z)) < 3.5 * result.stderr).all() and result.stderr.max() < 0.04
    assert result.to_frame().value["b", Z[1]] == result.value[1, 1]
    ax = result.plot()
    np.testing.assert_array_equal(ax.lines[0].get_xdata(), Z)
    assert len(ax.collections) == 2


def test_compares_before_narrowing():
    wide = profile(X, 1e9 + Y.astype(float), 1e9 + Z.astype(float))
    np.testing.assert_array_equal(wide.value, profile(X, Y, Z).value)


def test_the_event_includes_the_threshold():
    y, z = Y.round(1), np.array([0.3, 0.6, 0.8])
    np.testing.assert_array_equal(profile(X, y, z).value, profile(X, y, z + 0.01).value)


def test_threshold_outside_the_range():
    with pytest.warns(js.SensitivityWarning, match="z = -1, 7: Every output lies on one side") as caught:
        result = profile(X, Y, [-1, 0.5, 7])
    assert len(caught) == 1 and "one side of the threshold" in repr(result)
    np.testing.assert_array_equal(np.isnan(result.value), [[True, False, True]] * 2)


def test_nan_is_missing_and_infinity_is_not():
    y = np.concatenate([[np.inf, np.nan], Y[2:]])
    with pytest.raises(ValueError, match=r"1 row \(row 1,"):
        profile(X, y, Z)
    assert profile(X, y, Z, nan_policy="omit").n == 3999


def test_jit_and_vmap():
    result = jax.jit(jax.vmap(lambda y, z: profile(X, y, z)))(np.stack([Y, 2 * Y]), np.stack([Z, 2 * Z]))
    np.testing.assert_allclose(result.value, np.stack([profile(X, Y, Z).value] * 2), atol=1e-5)
    assert result.to_frame().index[-1] == (1, "x2", 2 * Z[-1])


def test_gradient_is_not_silently_zero():
    with pytest.raises(TypeError, match="smoothing"):
        jax.grad(lambda y: profile(X, y, Z).value.sum())(Y)


@pytest.mark.parametrize(("y", "z", "message"), [(X, Z, "one output"), (Y, [], "shape"), (Y, [np.nan], "nanquantile")])
def test_bad_arguments(y, z, message):
    with pytest.raises(ValueError, match=message):
        profile(X, y, z)
