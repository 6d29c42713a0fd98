import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.spatial
import scipy.stats

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, loops, merging, nearest, screening, solving, sorting, sums
from jaxsensi.kernels.compensated import RunningSums
from jaxsensi.smoothers.window import Window
from jaxsensi.spaces import geometry
from jaxsensi.spaces.space import Space


@pytest.fixture(params=["cpu", "accelerator"])
def branch(request, monkeypatch):
    if request.param == "accelerator":
        monkeypatch.setattr(backend, "on_cpu", lambda tuned, portable, *args: portable(*args))


@pytest.mark.parametrize("dtype", ["float16", "float32", "float64", "int8", "int32", "int64", "uint64"])
def test_sort_is_stable_and_finds_ties(branch, dtype):
    rng = np.random.default_rng(0)
    if "float" in dtype:
        values = np.r_[0.0, -0.0, np.inf, -np.inf, 1 + 1e-12 * np.arange(5), rng.normal(size=40)]
    else:
        values = rng.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, 49, dtype, endpoint=True)
    x = rng.choice(values, 300).astype(dtype)
    order, fresh = sorting.sort(jnp.asarray(sorting.order_words(x)))
    start, stop = sorting.run_bounds(fresh)
    np.testing.assert_array_equal(order, np.argsort(x, kind="stable"))
    np.testing.assert_array_equal(start, np.searchsorted(np.sort(x), np.sort(x), "left"))
    np.testing.assert_array_equal(stop, np.searchsorted(np.sort(x), np.sort(x), "right"))


@pytest.mark.parametrize("n", [1, 31, 32, 33, 640, 70_000])
@pytest.mark.parametrize("levels", [1, 5, 10**6])
def test_run_bounds_across_words(branch, n, levels):
    x = np.sort(np.random.default_rng(n).integers(0, levels, n))
    start, stop = jax.jit(sorting.run_bounds)(np.r_[True, np.diff(x) > 0])
    np.testing.assert_array_equal(start, np.searchsorted(x, x, "left"))
    np.testing.assert_array_equal(stop, np.searchsorted(x, x, "right"))


@pytest.mark.quick
@pytest.mark.parametrize("longest", [1, 64, 2048])
def test_block_totals(longest):
    x, f = np.random.default_rng(0).integers(-9, 9, 4096).astype("f"), jax.jit(sums.block_totals, static_argnums=2)
    for length in 2 ** np.arange(longest.bit_length()):
        np.testing.assert_array_equal(f(x, length, longest), x.reshape(-1, length).sum(1).repeat(length))


@pytest.mark.parametrize("kind", [geometry.Absolute(), geometry.Squared()], ids=type)
def test_weighted_block_sums_equal_their_definition(kind, monkeypatch):
    monkeypatch.setattr(kind, "longest_block", 8)  # so that a tile takes several steps
    t, weights = np.random.default_rng(0).integers(0, 9, (2, 128)).astype("f")

    @jax.jit
    def block_sums(length):
        blocks = geometry.EqualBlocks(length, weights.reshape(4, 32))
        return jnp.stack(kind.block_sums(t.reshape(4, 32), blocks, blocks.total(np.float32(1)))).reshape(2, -1)

    for length in 4, 32:
        together = np.arange(128)[:, None] // length == np.arange(128) // length
        near = (together * np.asarray(kind.distance(t[:, None], t))) @ weights
        np.testing.assert_allclose(block_sums(length), [near, together @ (weights * near) / 2], rtol=1e-5)


def test_the_derivative_of_a_long_list_of_blocks_keeps_its_digits():
    t = np.random.default_rng(0).permutation(10**6).astype("f")

    def pairs(t):
        blocks = geometry.EqualBlocks(jnp.int32(4), jnp.ones_like(t))
        return geometry.Absolute().block_sums(t, blocks, jnp.full_like(t, 4))[1].sum() / 4

    exact = np.sign(t.reshape(-1, 4, 1) - t.reshape(-1, 1, 4)).sum(2).ravel() / 2
    np.testing.assert_allclose(jax.jit(jax.grad(pairs))(t.reshape(-1, 4)).ravel(), exact, atol=1e-4)


def test_long_sums_into_a_bin_keep_their_digits():
    bins, tenth = np.arange(10**6 + 1, dtype=np.int32) % 2, np.full(10**6 + 1, 0.1, "f")
    np.testing.assert_allclose(sums.scatter(tenth, bins, 3), [5e4, 5e4, 0], 1e-4)
    np.testing.assert_allclose(jax.vjp(lambda table: sums.look_up(table, bins), jnp.ones(2))[1](tenth)[0], 5e4, 1e-4)


def pooled_sorts(y):
    return loops.each(lambda pooled: pooled, merging.pooled_sorts(y, None))


@pytest.mark.parametrize(("n", "dtype", "wide"), [(1, "float32", False), (501, "float32", True), (500, "int32", False)])
def test_merged_pairs_are_in_the_order_of_a_stable_sort(branch, merges, n, dtype, wide):
    y = np.random.default_rng(n).integers(-50, 50, (2, 6, n)).astype(dtype)
    y[:, 1], y[:, 2], y[:, 3] = y[:, 0], y[:, 2] + 100, y[:, 3] - 100  # the same run, and one list running out first
    with jax.enable_x64(wide):
        order, fresh = jax.jit(jax.vmap(pooled_sorts))(y)
    pooled = np.concatenate([y[:, :1].repeat(5, 1), y[:, 1:]], axis=-1)
    np.testing.assert_array_equal(order, np.argsort(pooled, kind="stable"))
    np.testing.assert_array_equal(fresh, np.diff(np.sort(pooled), prepend=-999) > 0)


@pytest.mark.skipif(jax.__version_info__ >= (0, 13), reason="the merge is not used")
@pytest.mark.parametrize("f", [pooled_sorts, lambda y: jax.vmap(pooled_sorts)(jnp.stack([y, -y]))], ids=["one", "vmap"])
def test_the_merge_is_compiled_as_one_function_that_copies_no_list(merges, f):
    text = jax.jit(lambda y: f(y)).lower(jax.ShapeDtypeStruct((4, 70_000), jnp.float32)).compile().as_text()
    assert re.search(r"call\(.*xla_cpu_small_call", text)
    assert not re.search(r"u64\[140000\]\S* (copy|scatter)\(", text)


def test_shuffled_ties_forget_the_row_order(branch):
    order = sorting.sort(jnp.zeros((1, 5000), jnp.uint32), shuffle_ties=True).order
    assert sorted(order.tolist()) == list(range(5000))
    assert np.abs(np.diff(order)).mean() == pytest.approx(5000 / 3, rel=0.05)


def test_a_column_is_flattened_only_if_no_run_varies():
    y = np.ones((3, 4, 2), np.float32)
    y[2, 0] = 2, np.nextafter(np.float32(1), np.float32(2))
    np.testing.assert_array_equal(np.ptp(screening.screen(jnp.asarray(y), True)[0], axis=(0, 1)), [1, 0])


def test_cumsum(branch):
    x = np.random.default_rng(0).integers(-9, 9, (2, 20_001)).astype(np.float32)
    np.testing.assert_array_equal(sums.cumsum(jnp.asarray(x)), x.cumsum(1))


@pytest.mark.quick
@pytest.mark.parametrize("m", [1, 2, 7, 8, 100])
def test_locate(m):
    edges, values = np.sort(np.random.default_rng(m).integers(0, 20, m)), np.arange(-1, 22)
    np.testing.assert_array_equal(sorting.locate(jnp.asarray(edges), jnp.asarray(values)), edges.searchsorted(values))


def test_centring_survives_the_compiler():
    rng = np.random.default_rng(0)
    values, weights = rng.random((3, 16384), np.float32) * np.float32([[1], [2], [3]]), np.full(16384, 2**-14, "f")
    np.testing.assert_allclose(jax.jit(sums.less_mean)(values, weights).mean(1), 0, atol=1e-5)


def test_running_sums_count_exactly_in_float32():
    step = RunningSums.of(jnp.float32(1_000_003))
    total = jax.lax.fori_loop(0, 9999, lambda _, total: total.plus(step), step)
    assert float(total.high) + float(total.low) == 10_000_030_000


def test_nearest_is_exact_in_one_leaf_and_close_beyond():
    for n, share in (700, 0.999), (9000, 0.93):
        points = np.random.default_rng(0).random((2, n), np.float32)
        found = np.asarray(jax.jit(nearest.nearest, static_argnums=3)(points, np.arange(2), n - 50, 4))[:, : n - 50]
        exact = scipy.spatial.KDTree(points.T[: n - 50]).query(points.T[: n - 50], 5)[1][:, 1:]
        assert found.max() < n - 50
        assert np.mean(exact == found.T) > share


@pytest.mark.parametrize("levels", [10**6, 3])
def test_the_first_few_rows_find_their_neighbours_among_all(levels):
    points = np.random.default_rng(0).integers(0, levels, (2, 9000)).astype(np.float32) / levels
    found = np.asarray(jax.jit(nearest.nearest, static_argnums=(3, 4))(points, np.arange(2), 9000, 1, 700))[0]
    exact = scipy.spatial.KDTree(points.T).query(points.T[:700], 2)[0][:, 1]
    assert np.mean(np.linalg.norm(points[:, found] - points[:, :700], axis=0) <= 1.001 * exact) > 0.97


@pytest.mark.parametrize("size", [None, 1, backend.block_entries() // 3], ids=["alone", "all at once", "in threes"])
@pytest.mark.parametrize("length", [5, backend.LARGE], ids=["short", "long"])
@pytest.mark.parametrize("compiled", [False, True])
def test_the_loop_gives_one_result_however_many_items_run_at_once(compiled, length, size):
    rows, offsets = np.random.default_rng(0).integers(0, 99, (7, 5), np.int32), np.arange(7, dtype=np.int32)

    def least_plus_offset(rows, offsets):
        ahead = loops.SortAhead(jnp.sort, rows, length)
        return loops.each(lambda ascending, offset: ascending[0] + offset, ahead, offsets, size=size)

    f = jax.jit(least_plus_offset) if compiled else least_plus_offset
    np.testing.assert_array_equal(f(rows, offsets), rows.min(1) + offsets)


def test_blocks_never_measure_a_distance_to_zero():
    class Ratio(geometry.Geometry):
        def distance(self, a, b):
            return jnp.log(a / b) ** 2 / 2

    class Line(Space):
        features = None

    @partial(jax.jit, static_argnums=0)
    def shares(kind, t):
        return Window(4).fit(None, jnp.arange(100), Line(kind(), t[None], Rows(100))).unexplained.shares

    t = np.random.default_rng(0).uniform(1, 2, 100).astype("f")
    chex.assert_trees_all_close(shares(Ratio, t), shares(geometry.Squared, np.log(t)), atol=1e-4)


@pytest.mark.parametrize("accelerated", [False, True])
def test_thirty_two_neighbours_are_distinct_and_as_near_as_any_among_tied_rows(monkeypatch, accelerated):
    monkeypatch.setattr(backend, "accelerated", lambda: accelerated)
    points = np.random.default_rng(0).integers(0, 6, (3, 603)).astype(np.float32)
    found = np.asarray(jax.jit(lambda points: nearest.nearest(points, jnp.arange(3), 603, 32))(points)).T
    distances = scipy.spatial.distance.cdist(points.T, points.T) + np.diag(np.full(603, np.inf))
    np.testing.assert_array_equal(np.take_along_axis(distances, found, 1), np.sort(distances)[:, :32])
    assert (np.diff(np.sort(found)) > 0).all()


@pytest.mark.parametrize("k", [1, 6, 17])
def test_a_positive_system_is_solved_and_any_other_gives_nan(k):
    rows, right = np.random.default_rng(0).normal(size=(2, k, 40))
    solve = jax.jit(solving.solve_positive)
    np.testing.assert_allclose(solve(rows @ rows.T, right), np.linalg.solve(rows @ rows.T, right), atol=1e-6)
    assert np.isnan(solve(-rows @ rows.T, right)).all()
