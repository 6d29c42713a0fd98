"""Intervals that hold, and the statuses of those that may not."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsensi as js
from jaxsensi.kernels import student

KEY, ISHIGAMI, CVM = jax.random.key(0), js.models.ishigami(), js.CramerVonMises()
NORMALS = [js.Normal(0, 1)] * 2
REPLICATED = {"key": KEY, "sampler": "replicated"}


@pytest.mark.quick
@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_students_t_equals_scipys(level):
    dof, upper = np.array([3, 4.5, 7, 30, 1e4, student.MOST_DOF]), (1 + level) / 2
    t = scipy.stats.t.ppf(upper, dof)
    np.testing.assert_allclose(student.t_quantile(scipy.stats.norm.ppf(upper), jnp.asarray(dof), jnp), t, rtol=3e-3)
    np.testing.assert_allclose(scipy.stats.norm.sf(student.normal_score(t, dof, np)), 1 - upper, rtol=1e-2)


def test_a_quantile_with_shared_degrees_of_freedom_compiles_in_silence(capfd):
    found = jax.jit(lambda dof: student.t_quantile(1.96, jnp.full(3, dof), jnp))(7.0)
    np.testing.assert_allclose(found, scipy.stats.t.ppf(0.975, 7), rtol=1e-3)
    assert not capfd.readouterr().err


def test_replicates_are_interleaved_nets_and_a_smaller_design_is_a_prefix():
    small, large = (js.sample([js.Uniform(0, 1)] * 3, n=n, **REPLICATED) for n in (64, 256))
    np.testing.assert_array_equal(large.x[: len(small.x)], small.x)
    scrambles = np.c_[large.a, large.b].reshape(32, 8, 6)
    assert np.all(np.sort((32 * scrambles).astype(int), axis=0) == np.arange(32)[:, None, None])
    assert len(np.unique(scrambles)) == scrambles.size


def test_replicated_intervals_are_calibrated():
    def total(key):
        return js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=512, key=key, sampler="replicated").total

    low, high = jax.lax.map(total, jax.random.split(KEY, 300)).interval()
    assert 0.92 < np.mean((low < ISHIGAMI.total) & (ISHIGAMI.total < high)) < 0.98


def test_a_replicated_design_in_batches_in_parts_and_on_a_mesh():
    options = {"n": 1024, "second_order": True, "groups": {"a": [0, 2], "b": 1}, **REPLICATED}
    design, whole = js.sample(ISHIGAMI.inputs, **options), js.analyze(ISHIGAMI, ISHIGAMI.inputs, **options)
    accumulator, y = js.Accumulator(design=design), ISHIGAMI(design.x)
    empty = accumulator.init(y[:1806])
    merged = accumulator.merge(accumulator.update(empty, y[1806:], start=301), accumulator.update(empty, y[:1806]))
    mesh = jax.sharding.Mesh(jax.devices(), ("rows",))
    others = [
        js.analyze(ISHIGAMI, ISHIGAMI.inputs, **options, **more) for more in ({"batch_size": 300}, {"mesh": mesh})
    ]
    for other in accumulator.result(merged), *others:
        chex.assert_trees_all_close([each.interval() for each in other], [each.interval() for each in whole], atol=3e-4)


def test_a_replicated_design_has_a_gradient():
    def first(r):
        return js.analyze(js.models.gaussian(r), NORMALS, n=2048, **REPLICATED).first.value[0]

    assert jax.jit(jax.grad(first))(0.5) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("sampler", ["sobol", "replicated", "random"])
def test_only_one_sequence_says_that_it_is_approximate(sampler):
    text = repr(js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=512, key=KEY, sampler=sampler))
    assert text.count("approximate. For calibrated ones, use sampler='replicated'") == (sampler == "sobol")


def every_estimator(f, index, key, n):
    design = js.sample(NORMALS, n=n, key=key, sampler="random")
    y = f(design.x.sum(1) / 2**0.5)
    runs, accumulator = y.reshape(n, 4).T, js.Accumulator(index, design=design)
    streamed = accumulator.result(accumulator.update(accumulator.init(y), y))
    pairs, table = js.pick_freeze(runs[3], runs[1:3], index), js.given_data(design.a, runs[0], index)
    return js.analyze_design(design, y, index).first, streamed.first, pairs, table


@pytest.mark.parametrize("index", [js.Sobol(), CVM], ids=["sobol", "cvm"])
def test_a_rare_event_is_flagged_in_every_estimator(index):
    estimates = jax.jit(lambda key: every_estimator(lambda s: (s > 2.9).astype(float), index, key, 4096))(KEY)
    assert all(np.all(each.status == js.Status.FEW_ROWS) for each in estimates)


def test_an_event_that_two_runs_seldom_share_has_a_wider_interval():
    def event(key):
        return every_estimator(lambda s: (s > 2.326).astype(float), js.Sobol(), key, 4096)

    truth = (scipy.stats.multivariate_normal.cdf([-2.326] * 2, cov=[[1, 0.5], [0.5, 1]]) - 1e-4) / 0.0099
    for estimate in jax.lax.map(event, jax.random.split(KEY, 100)):
        low, high = estimate.interval()
        assert np.mean(estimate.status == 0) > 0.95 and np.mean((low < truth) & (truth < high)) > 0.9


def test_a_heavy_tail_says_what_would_help_and_is_not_called_zero():
    x = np.random.default_rng(0).normal(size=(1000, 2))
    y = np.exp(3 * x[:, 0])
    with pytest.warns(js.SensitivityWarning, match=r"Use (about|at least) [\d,]+ rows.*CramerVonMises.*logarithm"):
        estimate = js.given_data(x, y)
    assert (
        estimate.interval()[0][1] < 0 < estimate.interval()[1][1]
        and "no effect was shown" not in repr(estimate)
        and repr(estimate).count("? ") == 3
    )
    legend = [text.get_text() for text in estimate.plot().get_legend().get_texts()]
    assert legend == ["few rows carry it"]
    assert not js.given_data(x, y, CVM).status.any()


def test_a_value_far_outside_the_unit_interval_has_a_status_under_jit():
    y = np.random.default_rng(1).normal(size=16)
    assert jax.jit(js.pick_freeze)(y, -y).status == js.Status.OUT_OF_RANGE


def test_the_mark_the_interval_and_the_p_value_agree():
    estimate = js.Estimate(np.linspace(-0.04, 0.04, 17), np.full(17, 0.01), 100, 0, dof=7)
    (low, high), rows = estimate.interval(), repr(estimate.replace(names=tuple(map(str, range(17))))).splitlines()[1:18]
    assert (
        [
            "no effect was shown" in repr(estimate.replace(value=each, stderr=estimate.stderr[0]))
            for each in estimate.value
        ]
        == list((low <= 0) & (high >= 0))
        == list(abs(estimate.pvalue - 0.5) <= 0.475)
    )
    assert [row.endswith("<0") for row in rows] == list(high < 0)


def test_small_p_values_are_rare_for_unused_inputs_in_a_short_table():
    x = np.random.default_rng(2).normal(size=(1500, 25, 11)).astype("f")
    pvalues = jax.vmap(lambda x: js.given_data(x[:, 1:], x[:, 0]).pvalue)(x)
    assert np.mean(pvalues < 0.05) < 0.075 and np.mean(pvalues < 0.001) < 0.0015
