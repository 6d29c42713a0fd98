import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.estimators import controls
from jaxsensi.estimators.contrasts import Pair

KEY = jax.random.key(0)
ISHIGAMI = js.models.ishigami()
X, W, AGAIN = np.random.default_rng(0).normal(size=(3, 4, 1500))
Z = np.linspace(-2, 2, 6)


def assert_same(streamed, whole, binned=False):
    assert streamed.names == whole.names
    assert streamed.n == whole.n
    np.testing.assert_array_equal(streamed.status, whole.status)
    np.testing.assert_allclose(streamed.value, whole.value, atol=2e-4 if binned else 2e-6)
    np.testing.assert_allclose(streamed.stderr, whole.stderr, rtol=0.05 if binned else 2e-3, atol=1e-5)


def feed(accumulator, *batches):
    state = accumulator.init(*(part[0] for part in batches))
    for batch in zip(*batches, strict=True):
        state = accumulator.update(state, *batch)
    return accumulator.result(state)


def vector(y):
    return np.stack([y, y**2], axis=-1)


CASES = {
    "sobol": (js.Sobol(), vector, False),
    "offset": (js.Sobol(), lambda y: 1e8 + y, False),
    "integers": (js.Sobol(), lambda y: (2**30 + 10 * y).astype(np.int32), False),
    "tiny": (js.Sobol(), lambda y: 1e-50 * y, False),
    "drifting": (js.Sobol(), lambda y: y + np.arange(4)[:, None], False),
    "sampled": (js.CramerVonMises(js.Sampled(Z)), np.asarray, False),
    "vector atoms": (js.CramerVonMises(js.Atoms(vector(Z) + 1)), vector, False),
    "universal": (js.Universal(lambda z, y: jnp.sin(z * y), js.Sampled(Z)), np.asarray, False),
    "balls": (js.Balls(js.metrics.euclidean, js.Atoms(Z.reshape(3, 2))), np.asarray, False),
    "histogram": (js.CramerVonMises(), lambda y: np.exp(5 * y), True),
    "histogram, offset": (js.CramerVonMises(), lambda y: 1e8 + y, True),
    "histogram, an atom": (js.CramerVonMises(), lambda y: np.maximum(y, 0), True),
    "histogram, known": (js.CramerVonMises(js.Known(jax.nn.sigmoid)), np.asarray, True),
}


@pytest.mark.parametrize("name", CASES)
def test_streamed_pairs_equal_those_in_memory(name):
    index, f, binned = CASES[name]
    y, frozen = f(X + W), f(X + AGAIN)
    whole = js.pick_freeze(np.concatenate(y), np.concatenate(frozen), index)
    assert_same(feed(js.Accumulator(index), y, frozen), whole, binned)


@pytest.mark.quick
def test_a_discrete_output_is_counted_exactly():
    y, frozen, index = (X + W).round(), (X + AGAIN).round(), js.CramerVonMises()
    streamed, whole = feed(js.Accumulator(index), y, frozen), js.pick_freeze(y.ravel(), frozen.ravel(), index)
    np.testing.assert_allclose(streamed.value, whole.value, atol=2e-6)


def test_a_first_batch_unlike_the_rest_is_flagged():
    y, frozen = (np.r_[each[:1] - 50, each[1:]] for each in (X + W, X + AGAIN))
    with pytest.warns(js.SensitivityWarning, match="too coarse"):
        assert feed(js.Accumulator(js.CramerVonMises()), y, frozen).status == js.Status.COARSE


def test_inputs_outputs_dropped_rows_and_a_constant_column():
    y = np.stack([X + W, X * W, 192.53 + 3e-14 * (X > 0)], axis=-1)
    frozen = np.stack([y[:, ::-1], y + np.r_[1, 1, 0] * AGAIN[..., None]], axis=1)
    y[0, 0, 0], frozen[2, 1, 9, 1] = np.nan, np.inf
    options = {"per_output": True, "nan_policy": "omit", "names": ["a", "b"]}
    with pytest.warns(js.SensitivityWarning, match="For output 2"):
        streamed = feed(js.Accumulator(**options), y, frozen)
        whole = js.pick_freeze(np.concatenate(y), np.concatenate(frozen, axis=1), **options)
    assert_same(streamed, whole)


def test_a_failed_run_is_named_and_the_state_survives():
    accumulator = js.Accumulator()
    state = accumulator.update(accumulator.init(X[0], W[0]), X[0], W[0])
    broken = np.r_[X[1, :7], np.nan, X[1, 8:]]
    with pytest.raises(ValueError, match=r"starts at row 1500 .*row 7"):
        accumulator.update(state, broken, W[1])
    assert accumulator.result(state).n == 1500
    traced = jax.jit(lambda y: accumulator.result(accumulator.update(state, y, W[1])))(broken)
    assert traced.status == js.Status.NOT_FINITE


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
def test_scan_and_merge(index):
    y, frozen, accumulator = jnp.asarray(X + W), jnp.asarray(X + AGAIN), js.Accumulator(index)
    empty = accumulator.init(y[0], frozen[0])
    halves = [
        jax.lax.scan(lambda state, batch: (accumulator.update(state, *batch), None), empty, (y[part], frozen[part]))[0]
        for part in (slice(2, 4), slice(0, 2))
    ]
    assert_same(accumulator.result(accumulator.merge(*halves)), feed(accumulator, y, frozen))
    stranger = accumulator.init(100 * y[1], frozen[1])
    with pytest.raises(ValueError, match="one `init`"):
        accumulator.merge(halves[0], stranger)
    with pytest.raises(ValueError, match="one `init`"):
        accumulator.result(jax.jit(accumulator.merge)(halves[0], stranger))
    assert np.isnan(jax.jit(lambda a, b: accumulator.result(accumulator.merge(a, b)))(halves[0], stranger).value)


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
def test_past_two_to_the_31_rows_in_float32(index):
    y, frozen, accumulator = X[0, :1499] + W[0, :1499], X[0, :1499] + AGAIN[0, :1499], js.Accumulator(index)
    one = accumulator.update(accumulator.init(y, frozen), y, frozen)
    state = jax.lax.fori_loop(0, 21, lambda _, state: accumulator.merge(state, state), one)
    state = jax.lax.fori_loop(0, 1000, lambda _, state: accumulator.merge(state, one), state)
    few, many = accumulator.result(one), accumulator.result(state)
    assert many.n == 1499 * (2**21 + 1000) > 2**31
    np.testing.assert_allclose(many.value, few.value, atol=1e-6)
    np.testing.assert_allclose(many.stderr, few.stderr / (2**21 + 1000) ** 0.5, atol=2e-6)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sobol", {"n": 2**14, "batch_size": 5000}),
        ("sobol", {"n": 3000, "batch_size": 1000, "sampler": "random", "second_order": True}),
        ("sampled", {"n": 2048, "batch_size": 512, "sampler": "random"}),
        ("histogram", {"n": 2**14, "batch_size": 4096}),
    ],
)
def test_analyze_in_batches_equals_analyze_in_memory(name, options):
    index, _, binned = CASES[name]
    streamed = js.analyze(ISHIGAMI, ISHIGAMI.inputs, index, key=KEY, **options)
    whole = js.analyze(ISHIGAMI, ISHIGAMI.inputs, index, key=KEY, **options | {"batch_size": None})
    for a, b in zip(streamed, whole, strict=True):
        if b is not None:
            assert_same(a, b, binned)


def test_parts_of_a_design_merge_in_any_order_and_a_part_alone_is_cautious():
    design = js.sample(ISHIGAMI.inputs, n=8192, key=KEY)
    accumulator, y = js.Accumulator(design=design), ISHIGAMI(design.x).reshape(2, -1)
    empty = accumulator.init(y[0])
    early, late = accumulator.update(empty, y[0]), accumulator.update(empty, y[1], start=4096)
    whole = js.analyze_design(design, y.ravel()).total
    assert_same(accumulator.result(accumulator.merge(late, early)).total, whole)
    assert_same(accumulator.result(accumulator.update(early, y[1])).total, whole)
    with pytest.raises(ValueError, match="added twice"):
        accumulator.result(accumulator.merge(early, early))
    independent = js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=4096, key=KEY, sampler="random").total
    np.testing.assert_allclose(accumulator.result(late).total.stderr, independent.stderr, rtol=0.15)


def test_batches_bound_the_models_blocks_and_show_progress(capsys):
    blocks = []

    def model(x):
        blocks.append(len(np.asarray(x)))
        return x.sum(1)

    js.analyze(model, ISHIGAMI.inputs, n=256, key=KEY, batch_size=100, progress=True)
    assert blocks == [500, 500, 280]
    assert "100%" in capsys.readouterr().err


def test_what_cannot_be_streamed_is_refused():
    with pytest.raises(TypeError, match="fixed nodes"):
        js.Accumulator(js.CramerVonMises()).init(vector(X[0]), vector(W[0]))
    with pytest.raises(ValueError, match="The state would take"):
        js.Accumulator().init(np.ones((4, 20_000)), np.ones((4, 20_000)))
    accumulator = js.Accumulator()
    with pytest.raises(ValueError, match="like the first"):
        accumulator.update(accumulator.init(X[0], W[0]), X[0], W)


def test_a_variance_that_rounds_below_zero_gives_the_least_standard_error():
    summary = controls.Summary(jnp.float32(99), jnp.array([0.0, 1, 0]), jnp.diag(jnp.array([-1e-9, 1, 1])), None, {})
    assert controls.projected_terms(summary, Pair().families[0]).stderr[0] == pytest.approx(
        4 * np.finfo(np.float32).eps
    )


@pytest.mark.parametrize("index", [js.CramerVonMises(), CASES["histogram, known"][0]], ids=["own", "known"])
def test_the_standard_error_of_a_two_valued_output_is_exact(index):
    for cut in np.linspace(-3, 3, 13):  # from a rare low value to a rare high one
        y, frozen = np.float32(cut < X + W), np.float32(cut < X + AGAIN)
        assert_same(feed(js.Accumulator(index), y, frozen), js.pick_freeze(y.ravel(), frozen.ravel(), index))


INCREASING = {
    "past float32's range": lambda y: np.exp(40 * y),
    "all of float32's range, and infinity": lambda y: np.asarray(jnp.exp(20 * jnp.maximum(y, -4))),
    "subnormal": lambda y: np.float32(1e-40 * y),
    "two clusters": lambda y: 1e-9 * y + (y > 0),
    "infinite atoms": lambda y: np.where(np.abs(y) > 1, np.inf * y, y).astype(np.float32),
    "int64": lambda y: 2**62 + (3 * y).astype(np.int64),
    "int32 in two clusters": lambda y: (3 * y + np.sign(y) * 2**30).astype(np.int32),
}


@pytest.mark.parametrize("name", INCREASING)
def test_a_histogram_keeps_the_order_of_any_outputs(name):
    y, frozen, index = INCREASING[name](X + W), INCREASING[name](X + AGAIN), js.CramerVonMises()
    ranks = np.unique([y, frozen], return_inverse=True)[1].reshape(2, -1).astype(np.float32)
    assert_same(feed(js.Accumulator(index), y, frozen), js.pick_freeze(*ranks, index), binned=True)


def test_outputs_that_are_ranked_on_the_host_refuse_a_transform():
    accumulator, y = js.Accumulator(js.CramerVonMises()), INCREASING["two clusters"](X[0])
    with pytest.raises(ValueError, match="ranked on the host"):
        jax.jit(accumulator.update)(accumulator.init(y, y), y, y)


def test_long_integers_are_centred_exactly():
    y, frozen = (3 * (X + W)).astype(np.int32), (3 * (X + AGAIN)).astype(np.int32)
    whole = js.pick_freeze(y.ravel(), frozen.ravel())
    assert_same(feed(js.Accumulator(), y + np.int64(2**62), frozen + np.int64(2**62)), whole)
    assert_same(jax.jit(lambda *batches: feed(js.Accumulator(), *batches))(y + 2**30, frozen + 2**30), whole)


@pytest.mark.parametrize(
    "rest", [lambda y: y + 1e4, lambda y: y * 1e12, lambda y: y * 1e25], ids=["far", "large", "huge"]
)
def test_a_placeholder_as_the_first_batch_is_flagged(rest):
    accumulator, zeros = js.Accumulator(), np.zeros(1500, np.float32)
    state = accumulator.update(accumulator.init(zeros, zeros), *np.float32([rest(X[0] + W[0]), rest(X[0] + AGAIN[0])]))
    with pytest.warns(js.SensitivityWarning, match="more typical batch"):
        assert accumulator.result(state).status == js.Status.COARSE


def test_an_empty_or_foreign_state_is_refused_and_an_empty_batch_is_not():
    accumulator = js.Accumulator()
    state = accumulator.update(accumulator.init(X[0], W[:2]), X[0, :0], W[:2, :0])
    with pytest.raises(ValueError, match="state is empty"):
        accumulator.result(state)
    with pytest.raises(ValueError, match="one of Sobol"):
        js.Accumulator(js.CramerVonMises()).result(state)


def test_a_streamed_design_on_a_rare_lowest_value_keeps_its_standard_error():
    options = {"n": 4096, "key": KEY, "sampler": "random"}
    arguments = lambda x: x.max(1) > 0.1, [js.Uniform(0, 1)] * 2, js.CramerVonMises()
    streamed, whole = (js.analyze(*arguments, batch_size=size, **options).total for size in (1024, None))
    np.testing.assert_allclose(streamed.stderr, whole.stderr, rtol=0.05)
    np.testing.assert_allclose(streamed.value, whole.value, atol=0.5 * whole.stderr.min())


def test_an_atom_of_a_float64_first_batch_is_found_again_in_float32():
    y, frozen, index = np.maximum(X + W, 0.1), np.maximum(X + AGAIN, 0.1), js.CramerVonMises()
    accumulator = js.Accumulator(index)
    state = accumulator.update(accumulator.init(y[0], frozen[0]), jnp.asarray(y.ravel()), jnp.asarray(frozen.ravel()))
    assert_same(accumulator.result(state), js.pick_freeze(y.ravel(), frozen.ravel(), index), binned=True)
