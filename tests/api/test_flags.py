"""JAX's checking flags break no clean call, and still apply to the user's model."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js

X = np.random.default_rng(0).normal(size=(128, 2))
Y, KEY, MODEL = X.sum(1), jax.random.key(0), js.models.ishigami()
CVM = js.CramerVonMises()


def calls():
    term = js.influence.given_data(X, Y, CVM, clusters=np.arange(128) // 2).index
    design = js.sample([js.Triangular(0, 1, 3), js.LogNormal(0, 0.1), js.Normal(0, 1)], n=64, key=KEY)
    estimates = [
        js.pick_freeze(Y, X.T),
        js.given_data_total(X, Y),
        js.profile(X, Y, [0.0]),
        js.analyze(MODEL, MODEL.inputs, CVM, n=1024, key=KEY, batch_size=512).total,
        js.analyze_design(design, js.models.g_function([0, 1, 2])(design.x / 10)).first,
        js.influence.compare(term["x1"], term["x2"]),
    ]
    slope = jax.grad(lambda a: js.given_data(X[:, 0], a * jnp.asarray(X[:, 0]) + X[:, 1]).value)(1.0)
    others = [
        js.ecdf(X, X[:3]),
        js.influence.covariance(term),
        js.Normal(0, 1).cdf(Y),
        js.metrics.sphere_midpoint(*X[:2]),
    ]
    return [(each.interval(), each.pvalue, len(repr(each))) for each in estimates], slope, others


@pytest.mark.parametrize(
    "flag",
    [
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.debug_nans(True),
        jax.disable_jit,
    ],
    ids=["rank", "dtype", "nans", "no jit"],
)
def test_a_flag_changes_no_result(flag):
    expected = calls()
    with flag():
        got = calls()
    chex.assert_trees_all_close(got, expected, atol=1e-5)


def test_the_model_is_still_checked():
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        js.analyze(lambda x: (jnp.asarray(x) * jnp.ones(3)).sum(1), MODEL.inputs, n=64, key=KEY)
