import definitions as plain
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsensi as js


def soft(z, y):
    return jnp.tanh(jnp.sum(z * y))


def case(kind, pooled, rng):
    """An index, its test functions at the pooled outputs, and the weights of their nodes."""
    z, w = rng.normal(size=(7, *pooled.shape[1:])).round(1), rng.dirichlet(np.ones(7))
    k, equal = pooled[0].size, np.full(7, 1 / 7)
    if kind == "sobol":
        return js.Sobol(), plain.flat(pooled), np.ones(k)
    if kind == "own":
        return js.CramerVonMises(), plain.indicators(pooled, pooled), np.full(len(pooled), 1 / len(pooled))
    if kind == "known":
        u = scipy.stats.logistic.cdf(pooled)
        nodes, weights = plain.uniform_cells(u)
        return js.CramerVonMises(js.Known([jax.nn.sigmoid] * k)), plain.indicators(u, nodes), weights
    q, weights = (js.Atoms(z, 3 * w), w) if kind.endswith("atoms") else (js.Sampled(z), equal)
    if kind.startswith("universal"):
        return js.Universal(soft, q), np.tanh(plain.flat(pooled) @ plain.flat(z).T), weights
    return js.CramerVonMises(q), plain.indicators(pooled, z), weights


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(), (2,)])
@pytest.mark.parametrize("kind", ["sobol", "own", "known", "atoms", "sampled", "universal atoms", "universal sampled"])
def test_equals_the_definition_with_ties(x64, kind, shape):
    rng, n = np.random.default_rng(0), 60
    x, w, again = rng.normal(size=(3, n, *shape))
    y, frozen = (x + w).round(1), (x + again).round(1)
    index, t, q = case(kind, np.concatenate([y, frozen]), rng)
    expected = plain.pick_freeze(t[:n], t[n:], np.full(n, 1 / n), q)[3]
    assert js.pick_freeze(y, frozen, index).value == pytest.approx(expected, abs=1e-9)


def test_each_input_and_each_output_is_its_own_problem():
    rng = np.random.default_rng(1)
    y = rng.normal(size=(50, 2, 3))
    frozen = y + rng.normal(size=(4, 50, 2, 3))
    together = js.pick_freeze(y, frozen, js.CramerVonMises(), per_output=True, names=list("abcd"))
    alone = js.pick_freeze(y[:, 1, 2], frozen[3, :, 1, 2], js.CramerVonMises())
    assert together.value.shape == (4, 2, 3)
    assert together.names == ("a", "b", "c", "d")
    np.testing.assert_allclose([together.value[3, 1, 2], together.stderr[3, 1, 2]], [alone.value, alone.stderr], 1e-5)


def test_a_dict_of_frozen_runs_keeps_its_names_under_jit():
    y, w = np.random.default_rng(2).normal(size=(2, 100))
    for estimate in (f(y, {"same": y, "other": w}) for f in (js.pick_freeze, jax.jit(js.pick_freeze))):
        assert estimate.value[estimate.names.index("same")] == 1


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
def test_float32_rounding_is_far_below_the_standard_error_at_ten_million_rows(index):
    x, w, again = np.random.default_rng(3).standard_normal((3, 10**7), np.float32)
    pooled = 10 + np.concatenate([x + w, x + again])
    estimate = js.pick_freeze(*pooled.reshape(2, -1), index)
    if isinstance(index, js.Sobol):
        y, frozen = pooled.astype(float).reshape(2, -1)
        exact = 1 - np.mean((y - frozen) ** 2) / 2 / pooled.var(dtype=float)
    else:
        _, level, counts = np.unique(pooled, return_inverse=True, return_counts=True)
        q = counts / len(pooled)
        cdf = np.cumsum(q)
        u, frozen = (cdf - q)[level].reshape(2, -1)
        exact = 1 - np.mean(np.abs(u - frozen)) / 2 / (q @ (cdf * (1 - cdf)))
    assert abs(estimate.value - exact) < estimate.stderr / 10
    assert estimate.stderr**2 * 10**7 == pytest.approx(0.5625 if isinstance(index, js.Sobol) else 0.359, rel=0.01)


@pytest.mark.parametrize(("k", "m"), [(2, 300), (3, 700), (4, 300)])
def test_look_up_tables_agree_with_comparing_every_node(x64, k, m):
    rng = np.random.default_rng(k)
    y, z = rng.integers(0, 12, (4100, k)).astype(float), rng.integers(-1, 13, (m, k)).astype(float)
    frozen = np.where(rng.random((4100, 1)) < 0.5, y, y[::-1])
    frozen[5] = np.nan
    indices = js.CramerVonMises(js.Sampled(z)), js.Universal(lambda z, y: jnp.all(y <= z), js.Sampled(z))
    tables, direct = (js.pick_freeze(y, frozen, index, nan_policy="omit") for index in indices)
    np.testing.assert_allclose([tables.value, tables.stderr], [direct.value, direct.stderr], 1e-9)


def test_the_standard_error_includes_what_a_cap_on_nodes_costs():
    def estimate(key, nodes):
        x, w, again = jax.random.normal(key, (3, 1000, 2))
        return js.pick_freeze(x + w * jnp.array([0, 3]), x + again * jnp.array([0, 3]), js.CramerVonMises(nodes=nodes))

    keys = jax.random.split(jax.random.key(0), 200)
    few, many = jax.lax.map(lambda key: estimate(key, 24), keys), estimate(keys[0], None)
    assert few.stderr.mean() > 2 * many.stderr
    assert jnp.sqrt(jnp.mean(few.stderr**2)) == pytest.approx(float(few.value.std()), rel=0.2)


@pytest.mark.parametrize("index", [js.CramerVonMises(), js.Balls(js.metrics.euclidean)], ids=["cvm", "balls"])
def test_no_array_of_rows_by_nodes_is_held(index):
    y = jax.ShapeDtypeStruct((50_000, 5), jnp.float32)
    memory = jax.jit(js.pick_freeze).lower(y, y, index).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 50_000 * 4096 / 4


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_long_pairs_that_are_sorted_together_agree_with_scipys_ranks(merges, nan_policy):
    runs = np.random.default_rng(0).normal(size=(4, 70_001)).astype(np.float32)
    runs[1:] = (runs[0] + runs[1:] * np.float32([[0.1], [1], [5]])).round(2)
    runs[2, ::1000] = np.nan
    y, frozen = jnp.asarray(runs[0]), jnp.asarray(runs[1:])
    got = js.pick_freeze(y, frozen, js.CramerVonMises(), nan_policy=nan_policy)
    kept = runs[:, ~np.isnan(runs[2])] if nan_policy == "omit" else runs
    for j in 1, 2, 3:
        pooled = np.r_[kept[0], kept[j]]
        low, high = (scipy.stats.rankdata(pooled, method) / len(pooled) for method in ("min", "max"))
        expected = 1 - np.abs(np.diff(low.reshape(2, -1), axis=0)).mean() / 2 / np.mean(high * (1 - high))
        np.testing.assert_allclose(got.value[j - 1], expected, atol=2e-6)
    alone = js.pick_freeze(kept[0], kept[3], js.CramerVonMises())
    np.testing.assert_allclose(got.stderr[2], alone.stderr, rtol=1e-4)


@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_long_pairs_report_faults_as_a_single_pair_does(merges, nan_policy):
    y, noise = np.random.default_rng(0).normal(size=(2, 66_000)).astype(np.float32)
    flat = np.where(y > 0, np.nextafter(np.float32(1), 2), 1)
    frozen = np.stack([flat[::-1], np.where(noise > 3, -np.nan, y), np.where(noise > 3, np.inf, y + noise)])
    f = jax.jit(lambda y, frozen: js.pick_freeze(y, frozen, js.CramerVonMises(), nan_policy=nan_policy))
    for first in y, flat, np.full_like(y, np.nan):
        together, kept = f(first, frozen), np.where(np.isnan(frozen[1]) & (nan_policy == "omit"), np.nan, first)
        for j, alone in enumerate(f(kept, each) for each in frozen):
            assert together.status[j] == alone.status
            np.testing.assert_allclose([together.value[j], together.stderr[j]], [alone.value, alone.stderr], atol=1e-6)
    assert f(flat, frozen).status[0] == js.Status.CONSTANT


def test_subnormal_outputs_keep_their_order():
    steps = np.random.default_rng(0).integers(0, 50, (2, 200), np.int32).cumsum(0, np.int32)
    steps[0, 0] = np.float32(1).view(np.int32)
    tiny, whole = (js.pick_freeze(*runs, js.CramerVonMises()) for runs in (steps.view(np.float32), steps))
    np.testing.assert_allclose([tiny.value, tiny.stderr], [whole.value, whole.stderr], atol=1e-6)


def test_one_index_serves_programs_in_both_precisions():
    y, index = np.random.default_rng(0).normal(size=(2, 99)).cumsum(0), js.CramerVonMises(js.Atoms([0.0, 1.0]))
    f = jax.jit(lambda y: js.pick_freeze(*y, index).value)
    with jax.enable_x64(True):
        wide = float(f(y))
    assert f(y) == pytest.approx(wide, abs=1e-6)


def test_float64_follows_float32_in_one_process():
    y, index = np.random.default_rng(0).normal(size=(2, 4096, 2)).cumsum(0), js.CramerVonMises(nodes=300)
    narrow = js.pick_freeze(*y, index)
    with jax.enable_x64(True):
        assert js.pick_freeze(*y, index).value == pytest.approx(float(narrow.value), abs=1e-5)


def test_subnormal_outputs_keep_their_order_in_a_long_sample():
    x, w, again = np.random.default_rng(0).integers(0, 100, (3, 2**16))
    y, frozen = np.float32(x + w), np.float32([x + again, w + again])
    tiny = np.float32(2.0**-140)
    expected = js.pick_freeze(y, frozen, js.CramerVonMises()).value
    np.testing.assert_allclose(js.pick_freeze(y * tiny, frozen * tiny, js.CramerVonMises()).value, expected, atol=1e-6)
