"""Differences, ranks, selections and fixable sets, against the full influence functions and against SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxsensi as js
from jaxsensi.inference import sketch
from jaxsensi.inference.decisions import Kind
from jaxsensi.inference.estimate import Remainder

KEY, INPUTS, SLOPES = jax.random.key(0), [js.Normal(0, 1)] * 3, np.array([30.0, 20, 0], np.float32)
X, OTHER = np.random.default_rng(0).normal(size=(2, 512, 3))
MEAN, VARIANCE, GAP = 100, 1300, 5 / 13


def model(x):
    return MEAN + x @ SLOPES


def rough(x):
    return model(x) + x[:, 0] ** 2 + 5


Y = model(X)
RESULTS = {
    "replicated": lambda: js.analyze(model, INPUTS, n=256, key=KEY, sampler="replicated").total,
    "random": lambda: js.analyze(model, INPUTS, n=256, key=KEY, sampler="random").total,
    "batches": lambda: js.analyze(model, INPUTS, n=256, key=KEY, sampler="random", batch_size=64).total,
    "pairs": lambda: js.pick_freeze(Y, np.stack([model(np.where(np.arange(3) == j, X, OTHER)) for j in range(3)])),
    "table": lambda: js.given_data(X, Y),
    "plain runs": lambda: js.from_runs(X[:256], Y[:256], INPUTS, surrogate=rough).total,
    "surrogate": lambda: js.analyze(model, INPUTS, n=256, key=KEY, surrogate=rough).total,
    "screen": lambda: js.screen(model, INPUTS, runs=512, key=KEY).upper,
}


@functools.cache
def result(name):
    return RESULTS[name]()


def by_hand(value, stderr, status=0, kind=Kind.TOTAL, **more):
    value = np.array(value, float)
    estimate = js.Estimate(value, np.full_like(value, stderr), 100, np.full(value.shape, status))
    return estimate.replace(
        names=tuple("abcdef"[: len(value)]), output_shape=value.shape[1:], kind=np.int32(kind), **more
    )


def near(estimate, truth):
    low, high = estimate.interval(0.999)
    return np.all((low <= truth) & (truth <= high) & (high - low < 0.7 * np.abs(truth) + 1e-20))


@pytest.mark.parametrize("name", RESULTS)
def test_every_estimator_decides_and_gives_the_moments(name):
    estimate = result(name)
    assert near(estimate.mean, MEAN) and near(estimate.variance, VARIANCE)
    low, high = estimate.compare("x1", "x2").interval(0.999)
    assert 0 < low < GAP < high
    assert [np.asarray(each).tolist() for each in estimate.ranks()] == [[1, 2, 3]] * 2
    assert estimate.select() == ["x1", "x2"]
    assert estimate.sketch.buckets.shape == (3, sketch.BUCKETS)


def test_a_stream_has_the_sketch_and_the_moments_of_one_batch():
    for of in lambda each: each.compare("x1", "x3"), lambda each: each.mean, lambda each: each.variance:
        whole, streamed = of(result("random")), of(result("batches"))
        np.testing.assert_allclose([whole.value, whole.stderr], [streamed.value, streamed.stderr], rtol=1e-3)


def test_the_mean_of_a_table_is_the_textbooks():
    mean, variance = result("table").mean, result("table").variance
    np.testing.assert_allclose([mean.value, mean.stderr], [Y.mean(), scipy.stats.sem(Y)], rtol=2e-3)
    of_squares = scipy.stats.sem((Y - Y.mean()) ** 2)
    np.testing.assert_allclose([variance.value, variance.stderr], [Y.var(ddof=1), of_squares], rtol=2e-3)


def test_the_blocks_of_a_design_give_the_exact_difference():
    design = js.sample(INPUTS, n=256, key=KEY, sampler="replicated")
    terms = js.influence.analyze_design(design, model(design.x))
    exact = js.influence.compare(terms.index.total["x1"], terms.total["x2"])
    np.testing.assert_allclose(result("replicated").compare("x1", "x2").interval(), exact.interval(), rtol=1e-4)
    assert terms.fixable() == ["x3"] and near(terms.mean, MEAN)


@pytest.mark.parametrize("clusters", [None, np.arange(512) // 2], ids=["rows", "clusters"])
def test_rows_meet_in_one_bucket_whatever_each_input_drops_and_however_it_sorts_them(clusters):
    x = np.c_[X[:, 0], -X[:, 0] - 0.02 * X[:, 2]]  # nearly one input, in opposite orders
    x[:6, 0] = x[-4:, 1] = np.nan
    y = np.where(np.arange(512) == 9, np.nan, Y)
    first = js.given_data(x, y, nan_policy="pairwise", clusters=clusters)
    assert first.compare("x1", "x2").stderr < 0.5 * np.hypot(*first.stderr)
    np.testing.assert_allclose(first.mean.value, np.nanmean(y), rtol=1e-6)
    np.testing.assert_allclose(first.variance.value, np.nanvar(y, ddof=1), rtol=1e-3)


@pytest.mark.quick
def test_a_sketch_is_unbiased_for_a_covariance_even_in_a_sorted_table():
    a, noise = np.random.default_rng(1).normal(size=(2, 200, 1000)).astype(np.float32)
    a, order = np.sort(a), np.random.default_rng(2).permutation(1000).astype(np.int32)
    products = (sketch.fold(a + noise) * sketch.fold(noise)).sum(-1) / 1000
    assert abs(products.mean() - 1) < 0.1 and 0.5 < (sketch.fold(a) ** 2).sum(-1).mean() / 1000 < 1.6
    np.testing.assert_allclose(sketch.fold_in_order(a[0, order], order), sketch.fold(a[0]), atol=1e-4)
    np.testing.assert_allclose(sketch.fold(a[0, :7]) + sketch.fold(a[0, 7:], 7), sketch.fold(a[0]), atol=1e-4)


@pytest.mark.quick
def test_floors_and_remainders_carry_into_a_difference():
    same = sketch.Sketch(np.ones((2, 32)), np.array([0.003, 0.004]))
    remainder = Remainder(np.array([0.01, 0.02]), np.array([0.03, 0.05]))
    difference = by_hand([0.5, 0.4], 0.01, sketch=same, remainder=remainder).compare("a", "b")
    np.testing.assert_allclose([difference.stderr, *difference.remainder], [0.005, 0.06, 0.05])
    assert by_hand([0.5, 0.4], 0.01).compare("a", "b").stderr == pytest.approx(0.02)  # with no sketch, the worst case


@pytest.mark.quick
def test_the_rules_agree_with_scipy():
    estimate = by_hand([0.3, 0.024, 0.021, 0.0195, 0.012, -0.01], 0.01)
    selected = (
        scipy.stats.false_discovery_control(estimate.pvalue**0.8) <= 0.05**0.8
    )  # with the allowance for far tails
    assert estimate.select() == [*np.array(estimate.names)[selected]] == ["a", "b", "c", "d"]
    assert estimate.interval(0.9, simultaneous=True)[1] - estimate.value == pytest.approx(
        np.full(6, 0.01 * scipy.stats.norm.isf(0.05 / 6**1.25)), rel=1e-4
    )
    assert [each.tolist() for each in estimate.ranks()] == [[1, 2, 2, 2, 2, 2], [1, 6, 6, 6, 6, 6]]


@pytest.mark.quick
def test_a_tables_upper_limit_has_the_error_that_an_index_of_that_size_would_have():
    low, high = by_hand([0.0], 0.01, kind=Kind.OF_A_TABLE).interval(simultaneous=True)
    np.testing.assert_allclose([-low / 0.01, high / np.sqrt(0.01**2 + 4 * high / 100)], 1.96, rtol=1e-3)


@pytest.mark.quick
def test_fixable_inputs_share_the_tolerance_in_every_cell():
    assert by_hand([0.9, 0.004, 0.005, 0.003], 1e-5).fixable(0.01) == ["b", "d"]  # each alone is below it
    assert by_hand([0.9, 0.0, -0.5], 0.01).fixable(0.01) == ["c"]  # b may be 0.02, and c lends it nothing
    curves = by_hand([[0.9, 0.9], [0.008, 0], [0, 0.008], [0.001, 0.02]], 1e-5)
    assert curves.fixable(0.01) == ["b", "c"] and curves.cell(0).fixable(0.01) == ["b", "c", "d"]


@pytest.mark.quick
@pytest.mark.parametrize("status", [each for each in js.Status if each not in (js.Status.OK, js.Status.MISSING)])
def test_a_status_gives_no_confident_decision(status):
    estimate = by_hand([0.7, 0.3, 0.0, 0.0], 1e-4).replace(status=np.array([status, 0, status, 0]))
    difference = estimate.compare("a", "b")
    assert difference.status == status and difference.pvalue == pytest.approx(0.5)
    assert difference.interval() == (-np.inf, np.inf)
    assert np.isinf(estimate.interval(simultaneous=True)).tolist() == [[True, False, True, False]] * 2
    assert [each.tolist() for each in estimate.ranks()] == [[1, 1, 1, 2], [4, 3, 4, 4]]
    with pytest.warns(js.SensitivityWarning, match="a, c that have a status"):
        assert (estimate.select(), estimate.fixable()) == (["b"], ["d"])


def test_no_sum_of_totals_is_used_where_it_is_no_bound():
    assert result("replicated").fixable() == result("screen").fixable() == ["x3"]
    correlated = js.Correlated(INPUTS, {(0, 1): 0.999})
    with pytest.raises(ValueError, match="depend on each other"):
        js.analyze(model, correlated, n=256, key=KEY).fixable()
    with pytest.raises(ValueError, match="Only total indices"):
        result("table").fixable()


@pytest.mark.quick
def test_a_table_is_dependent_although_no_pair_of_its_inputs_shows_it():
    from jaxsensi.checks.independence import kind_of_totals
    from jaxsensi.intake.table import Table

    x = np.random.default_rng(0).exponential(size=(2000, 30))
    assert kind_of_totals(Table(x, None, None), None, None) == Kind.TOTAL
    assert kind_of_totals(Table(x / x.sum(1, keepdims=True), None, None), None, None) == Kind.DEPENDENT_TOTAL
    assert kind_of_totals(Table(x[:100], None, None), None, None) == Kind.DEPENDENT_TOTAL  # too few to tell
    tied_by_weights = (x[:, 0] > 1) == (x[:, 1] > 1)
    assert kind_of_totals(Table(x[:, :3], None, None), None, 1.0 * tied_by_weights) == Kind.DEPENDENT_TOTAL


def test_the_gradients_of_the_moments():
    def moments(scale):
        found = js.analyze(lambda x: scale * model(x), INPUTS, n=256, key=KEY, sampler="replicated")
        return jnp.stack([found.mean.value, found.variance.value, found.total.compare("x1", "x2").value])

    (mean, variance, _), slopes = jax.jit(lambda scale: jax.jvp(moments, (scale,), (1.0,)))(2.0)
    np.testing.assert_allclose(slopes, [mean / 2, variance, 0], rtol=1e-4, atol=1e-5)


def test_the_moments_keep_the_outputs_units():
    y = pd.DataFrame({"huge": 1e15 * Y, "constant": 7.0, "tiny": 1e-15 * Y, "land": np.nan})
    with pytest.warns(js.SensitivityWarning, match="constant"):
        first = js.given_data(X, y, per_output=True)
    np.testing.assert_allclose(first.mean.value, y.mean(), rtol=1e-5)
    np.testing.assert_allclose(first.variance.value, y.var(), rtol=1e-5)
    assert first.mean.to_frame().status.to_dict() == {
        "huge": "ok",
        "constant": "few_rows",
        "tiny": "ok",
        "land": "missing",
    }
    assert near(first.cell("huge").variance, 1e30 * VARIANCE) and near(first["x1"].cell(2).mean, 1e-15 * MEAN)


def test_an_index_of_ranks_has_the_mean_of_the_outputs_or_says_why_not():
    first = js.given_data(X, Y, js.CramerVonMises())
    assert first.mean.value == pytest.approx(Y.mean()) and near(first.variance, 1 / 6)
    with pytest.warns(js.SensitivityWarning, match="The mean cannot be trusted. A few rows"):
        assert js.given_data(X, X[:, 0] / X[:, 1], js.CramerVonMises()).mean.status == js.Status.FEW_ROWS
    with pytest.raises(ValueError, match="no mean"):
        _ = js.given_data(X, np.where(Y > 100, "high", "low")).mean
    with pytest.raises(ValueError, match="built by hand"):
        _ = by_hand([0.5], 0.1).variance


@pytest.mark.quick
def test_cells_by_position_or_label():
    from jaxsensi.base.axes import Axis

    axes = Axis.of("hours", np.array([6, 12, 18])), Axis.of("variable", np.array(["heat", "flow"]))
    curves = by_hand(np.arange(12).reshape(2, 3, 2), 0.01, output_axes=axes)
    for cell in curves.cell(1, 1), curves.cell(12.0, "flow"), curves.cell(variable="flow", hours=12):
        assert cell.value.tolist() == [3, 9] and cell.output_shape == () and cell.names == ("a", "b")
    later = curves.cell(slice(1, None), "heat")
    assert later.value.tolist() == [[2, 4], [8, 10]] and later.to_frame().hours.tolist() == [12, 18] * 2
    for places, error in ((12,), IndexError), ((0, "cold"), KeyError), ((0, 0, 0), ValueError):
        with pytest.raises(error):
            curves.cell(*places)


@pytest.mark.quick
def test_tables_and_frames_show_the_decisions():
    total = by_hand([0.6, 0.2, 0.21, 0.001], np.array([0.01, 0.01, 0.01, 0.001]))
    indices = js.Indices(total.replace(kind=np.int32(Kind.INDEX)), total)
    assert [row.split("]")[-1].split() for row in indices.to_text(ranks=True, fixable=0.01).splitlines()[1:5]] == [
        ["1"],
        ["2-3"],
        ["2-3"],
        ["4", "fixable"],
    ]
    frame = js.to_frame({"stress": indices, "mass": {"dry": total}}, ranks=True, fixable=0.01)
    assert frame.index.names == ["result", "order", "input"] and frame.index[0] == ("stress", "first", "a")
    assert frame.fixable.tolist() == [False, False, False, True] * 3
    assert frame.loc[[("mass.dry", "", "b")], ["best_rank", "worst_rank"]].values.tolist() == [[2, 3]]


def test_every_influence_function_is_used_alike():
    terms = js.influence.given_data(X, Y)
    assert terms.index.index is terms.index and terms["x1"].rows.shape == (512,)
    np.testing.assert_array_equal(js.influence.covariance(terms), js.influence.covariance(terms.index))
    exact, sketched = js.influence.compare(terms["x1"], terms["x2"]), result("table").compare("x1", "x2")
    np.testing.assert_allclose(terms.compare("x1", "x2").stderr, sketched.stderr, rtol=1e-3)
    np.testing.assert_allclose(sketched.stderr, exact.stderr, rtol=0.2)


def test_the_command_shows_ranks_and_fixable_inputs(tmp_path, capsys):
    from jaxsensi.cli import main

    path = tmp_path / "runs.csv"
    runs = np.asarray(js.sample(INPUTS, n=256, key=KEY).x, float)  # a design, which needs no fit
    pd.DataFrame(runs, columns=list("abc")).assign(y=model(runs)).to_csv(path, index=False)
    assert not main([str(path), "--output", "y", "--ranks", "--fixable", "0.01", "--format", "csv"])
    rows = [line.split(",")[-3:] for line in capsys.readouterr().out.splitlines()]
    assert rows[0] == ["best_rank", "worst_rank", "fixable"]
    assert rows[4:] == [["1", "1", "False"], ["2", "2", "False"], ["3", "3", "True"]]


def test_the_mean_and_variance_of_an_event_and_of_a_skewed_output_cover_on_even_points():
    def both(key):
        def model(x):
            return jnp.stack([x[:, 0] > 0.3, jnp.exp(0.7 * x[:, 0])], 1)

        result = js.analyze(model, [js.Normal(0, 1)] * 2, n=1024, key=key, sampler="replicated", per_output=True)
        return [jnp.stack(each.interval()) for each in (result.mean, result.variance)], result.variance.status

    intervals, status = jax.jit(lambda keys: jax.lax.map(both, keys))(jax.random.split(jax.random.key(0), 100))
    p, square = 0.3820886, np.exp(0.49)
    for found, truth in zip(intervals, ([p, square**0.5], [p * (1 - p), square * (square - 1)]), strict=True):
        covered = (found[:, 0] < np.array(truth)) & (np.array(truth) < found[:, 1])
        assert np.all(np.mean(covered | (status != 0), 0) >= 0.9)
