import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsensi as js


def test_ecdf_of_scalars_equals_scipy_without_narrowing():
    sample = 1e9 + np.random.default_rng(0).integers(0, 50, 200) / 8
    z = np.r_[sample[:9], -np.inf, np.inf, 1e9 + 3.01].reshape(3, 4)
    np.testing.assert_allclose(js.ecdf(sample, z), scipy.stats.ecdf(sample).cdf.evaluate(z), atol=1e-6)
    assert js.ecdf(sample, 2e9).shape == ()


@pytest.mark.parametrize(("n", "k"), [(100, 2), (4100, 3), (300, 9)])
def test_ecdf_of_vectors_equals_the_definition(n, k):
    sample, z = (np.random.default_rng(size).integers(0, 9, (size, k)).astype("f") for size in (n, 400))
    np.testing.assert_allclose(js.ecdf(sample, z + 2), (sample[:, None] <= z + 2).all(-1).mean(0), atol=1e-6)


def test_ecdf_gives_nan_no_rank():
    with pytest.raises(ValueError, match="row 1"):
        js.ecdf([0.0, np.nan], [1.0])
    assert np.isnan(jax.jit(js.ecdf)(jnp.array([0.0, np.nan]), 1.0))
    np.testing.assert_array_equal(js.ecdf([0.0, 1.0], [np.nan, 0.5]), [np.nan, 0.5])
