import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxsensi as js
from jaxsensi.designs.directions import direction_numbers
from jaxsensi.designs.drawing import draw
from jaxsensi.designs.planning import plan_design
from jaxsensi.designs.sequences import sobol_bits, unit_points

KEY = jax.random.key(0)
INPUTS = [js.Uniform(0, 1), js.Normal(0, 1), js.Uniform(5, 6)]
samplers = pytest.mark.parametrize("sampler", ["sobol", "random"])


@pytest.mark.parametrize("start", [0, 255, 2**18 - 100])
def test_unscrambled_points_are_scipys(start):
    engine = stats.qmc.Sobol(12, scramble=False)
    engine.random(1)
    expected = np.vstack([np.zeros(12), engine.random(start + 299)])[start:]
    bits = jax.jit(sobol_bits, static_argnums=(1, 2))(np.uint32(start), 300, 12)
    np.testing.assert_array_equal(np.asarray(bits).T / 2**32, expected)


@pytest.mark.parametrize("start", [0, 768, 2**30 - 256])
def test_aligned_blocks_are_nets(start):
    u = np.asarray(unit_points(KEY, start, 256, 6, "sobol"))
    assert (np.sort((u * 256).astype(int)) == np.arange(256)).all()
    for k in range(9):
        assert len({(int(s * 2**k), int(t * 2 ** (8 - k))) for s, t in u[:2].T}) == 256


def test_the_scramble_integrates_as_well_as_scipys():
    ours = np.asarray(jax.vmap(lambda key: unit_points(key, 0, 64, 3, "sobol"))(jax.random.split(KEY, 1000)), float)
    theirs = np.stack([stats.qmc.Sobol(3, rng=seed).random(64).T for seed in range(1000)])
    for f, integral in [(lambda u: np.prod(abs(4 * u - 2), axis=1), 1), (lambda u: u.sum(axis=1) < 1.5, 0.5)]:
        errors = [f(u).mean(axis=-1) - integral for u in (ours, theirs)]
        assert np.mean(errors[0] ** 2) / np.mean(errors[1] ** 2) == pytest.approx(1, abs=0.3)
    # Under a nested scramble, the points of one dimension are independent within their 64 cells.
    z = (ours.mean(axis=-1).ravel() - 0.5) * np.sqrt(12 * 64**3)
    assert stats.kstest(z, "norm").pvalue > 0.001


def test_random_points_are_independent_and_uniform():
    u = np.asarray(unit_points(KEY, 0, 2**16, 6, "random"), float)
    assert stats.kstest(u.ravel(), "uniform").pvalue > 0.001
    for s, t in [(u[0], u[1]), (u[2, ::2], u[2, 1::2]), (u[3, : 2**15], u[3, 2**15 :])]:
        assert stats.chisquare(np.histogram2d(s, t, 32, [(0, 1)] * 2)[0].ravel()).pvalue > 0.001


@samplers
def test_a_point_depends_only_on_key_number_and_dimension(sampler):
    whole = unit_points(KEY, 0, 256, 6, sampler)
    np.testing.assert_array_equal(unit_points(jax.random.PRNGKey(0), 77, 100, 2, sampler), whole[:2, 77:177])
    assert np.mean(unit_points(jax.random.key(1), 0, 256, 6, sampler) == whole) < 0.01
    with jax.enable_x64(True):
        wide = np.asarray(unit_points(KEY, 0, 256, 6, sampler))
    assert wide.dtype == np.float64
    np.testing.assert_allclose(wide, whole, atol=2**-24, rtol=0)


def test_ten_million_float32_normals_are_finite():
    # So many Sobol' points take every value that there is, the two extremes included.
    u = unit_points(KEY, 0, 10**7, 1, "sobol")
    ends = np.array([np.asarray(u).min(), np.asarray(u).max()])
    assert ends.tolist() == [2**-24, 1 - 2**-24]
    assert np.isfinite(jax.jit(js.Normal(0, 1).quantile)(ends)).all()


@samplers
def test_pieces_drawn_under_transforms_make_the_whole(sampler):
    layout, quantiles = plan_design(INPUTS, n=64, sampler=sampler, groups=None, second_order=False)
    assert quantiles.traceable
    starts, rows = np.arange(0, 64, 16, dtype=np.uint32), jax.sharding.PartitionSpec("rows")
    mesh = jax.sharding.Mesh(jax.devices()[:4], ("rows",))

    def piece(start):
        return draw(layout, quantiles, KEY, start, 16)

    whole = js.sample(INPUTS, n=64, key=KEY, sampler=sampler).x
    with jax.numpy_dtype_promotion("strict"):
        sharded = jax.jit(jax.shard_map(lambda s: piece(s[0]), mesh=mesh, in_specs=rows, out_specs=rows))(starts)
        for pieces in (jax.lax.map(piece, starts), jax.vmap(piece)(starts), sharded):
            np.testing.assert_allclose(pieces.x.reshape(-1, 3), whole, atol=1e-6)


@samplers
def test_a_smaller_design_is_a_prefix(sampler):
    small, large = (np.asarray(js.sample(INPUTS, n=n, key=KEY, sampler=sampler).x) for n in (64, 1024))
    np.testing.assert_array_equal(small, large[: 64 * 5])


def test_each_column_has_its_own_law_and_dimension():
    design = js.sample(INPUTS, n=64, key=KEY)
    u = np.asarray(unit_points(KEY, 0, 64, 6, "sobol"), float)
    for base, (p, q, r) in [(design.a, u[:3]), (design.b, u[3:])]:
        np.testing.assert_allclose(base.T, [p, stats.norm.ppf(q), 5 + r], atol=1e-5)


@pytest.mark.parametrize("second_order", [False, True])
@pytest.mark.parametrize("labels", [None, ["g", "h", "g"]])
def test_runs_are_in_salibs_order(second_order, labels):
    from SALib.sample import sobol

    problem = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[0, 1]] * 3, "groups": labels}
    design = js.sample(INPUTS, n=64, key=KEY, groups=labels and {"g": [0, "x3"], "h": 1}, second_order=second_order)
    theirs = sobol.sample(problem, 64, calc_second_order=second_order, seed=1).reshape(64, -1, 3)
    np.testing.assert_array_equal(design.replace(a=theirs[:, 0], b=theirs[:, -1]).x, theirs.reshape(-1, 3))


def test_groups_may_overlap_or_leave_inputs_out():
    layout = js.sample(INPUTS, n=64, key=KEY, groups={"g": [0, 1], "h": [1]}).layout
    assert layout.from_b.astype(int).tolist() == [[0, 0, 0], [1, 1, 0], [0, 1, 0], [1, 1, 1]]


def test_the_order_of_a_dict_does_not_change_the_draw():
    inputs = {"c": INPUTS[2], "a": INPUTS[0], "b": INPUTS[1]}
    direct = js.sample(inputs, n=64, key=KEY)
    traced = jax.jit(lambda inputs: js.sample(inputs, n=64, key=KEY))(inputs)
    assert direct.names == tuple(direct.x) == ("c", "a", "b")
    listed = js.sample(INPUTS, n=64, key=KEY)
    np.testing.assert_allclose(np.column_stack([traced.x[name] for name in "abc"]), listed.x, atol=1e-6)
    np.testing.assert_allclose([direct.a, direct.b], np.array([listed.a, listed.b])[..., [2, 0, 1]], atol=1e-6)


def test_host_and_jax_laws_mix():
    inputs = [INPUTS[0], stats.norm(), INPUTS[2]]
    assert not plan_design(inputs, n=64, sampler="sobol", groups=None, second_order=False)[1].traceable
    np.testing.assert_allclose(js.sample(inputs, n=64, key=KEY).x, js.sample(INPUTS, n=64, key=KEY).x, atol=1e-5)


def test_only_sobol_warns_of_an_unbalanced_n():
    with pytest.warns(js.SensitivityWarning, match="n=64 or n=128") as caught:
        assert js.sample(INPUTS, n=100, key=KEY).n == 100
    assert caught[0].filename == __file__
    plan_design(INPUTS, n=100, sampler="random", groups=None, second_order=False)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"n": 8}, ValueError, "n must be from 16"),
        ({"n": 2**31}, ValueError, r"to 2\*\*30"),
        ({"n": 64.0}, TypeError, "n must be an integer"),
        ({"key": 0}, TypeError, r"jax.random.key\(seed\)"),
        ({"key": jnp.stack([KEY, KEY])}, TypeError, "one JAX random key"),
        ({"sampler": "lhs"}, ValueError, "'sobol' or 'random'"),
        ({"inputs": []}, ValueError, "inputs is empty"),
        ({"inputs": INPUTS[0]}, TypeError, "a list or a dict"),
        ({"inputs": {1: INPUTS[0]}}, TypeError, "must be strings"),
        ({"inputs": INPUTS * 4000}, ValueError, "sampler='random'"),
        ({"inputs": INPUTS * 100, "n": 2**30}, ValueError, r"364,800.0 GiB.*batch_size"),
        ({"inputs": {"a": INPUTS[0]}, "groups": {"g": [0]}}, ValueError, "no positions"),
        ({"second_order": "no"}, TypeError, "True or False"),
        ({"second_order": True, "groups": {"g": [0, 1]}}, ValueError, "at least two"),
        ({"second_order": True, "groups": {"g": [0, 1], "h": [1]}}, ValueError, r"disjoint.*'x2'"),
    ],
)
def test_bad_arguments(change, error, message):
    with pytest.raises(error, match=message):
        js.sample(**{"inputs": INPUTS, "n": 64, "key": KEY, **change})


def test_the_sequence_ends():
    with pytest.raises(ValueError, match=r"2\*\*30 points"):
        unit_points(KEY, 2**30 - 1, 2, 1, "sobol")


def test_all_direction_numbers_are_scipys():
    assert np.array_equal(direction_numbers(21201).T, stats.qmc.Sobol(21201, scramble=False, bits=32)._sv)
