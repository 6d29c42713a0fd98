"""Many outputs take short cuts through the intake and the estimator of a design. None changes a result."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.intake import runs

DESIGN = js.sample([js.Uniform(0, 1)] * 2, n=512, key=jax.random.key(0))
X = np.asarray(DESIGN.x)
SLOPES = np.linspace(0.5, 4, 40, dtype=np.float32)
Y = X[:, :1] * SLOPES + X[:, 1:] ** 2


def test_each_of_many_outputs_has_the_indices_that_it_has_alone():
    a, *c, b = Y.reshape(DESIGN.n, 4, -1).transpose(1, 2, 0)
    alone, exact = js.analyze_design(DESIGN, Y[:, 17]), 1 / (1 + 12 * 4 / 45 / SLOPES**2)
    for together in (
        js.analyze_design(DESIGN, jnp.asarray(Y), per_output=True),
        js.from_scipy(*map(jnp.asarray, (a, b, np.stack(c))), per_output=True),
        js.from_scipy(*(1e6 + each.astype(float) for each in (a, b, np.stack(c))), per_output=True),
    ):
        np.testing.assert_allclose(together.first.value[0], exact, atol=0.005)
        for ours, theirs in (together.first, alone.first), (together.total, alone.total):
            np.testing.assert_allclose(np.asarray(ours.value)[:, 17], theirs.value, atol=1e-5)
            np.testing.assert_allclose(np.asarray(ours.stderr)[:, 17], theirs.stderr, rtol=1e-2)


@pytest.mark.parametrize("shape", [(40,), (5, 8)])
def test_columns_are_moved_in_memory_only(shape):
    y = Y[:-12].reshape(-1, *shape)
    moved = runs.by_run_and_column(y, 4)
    assert moved.strides[1] == y.itemsize
    np.testing.assert_array_equal(moved, y.reshape(-1, 4, *shape).swapaxes(0, 1)[[0, 3, 1, 2]])


def test_outputs_that_span_all_of_float32_keep_their_index():
    y = 2 * X[:, 0] - 1
    np.testing.assert_allclose(js.analyze_design(DESIGN, np.float32(3e38) * y).total.value, [1, 0], atol=0.005)
