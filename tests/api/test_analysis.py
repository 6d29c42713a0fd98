import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from definitions import as_users_see, gaussian_cvm
from SALib.analyze import sobol as salib_analyze
from SALib.sample import sobol as salib_sample

import jaxsensi as js

KEY = jax.random.key(0)
ISHIGAMI = js.models.ishigami()
NORMALS = [js.Normal(0, 1)] * 2


def assert_covers(estimate, truth, within=0.03):
    low, high = estimate.interval(0.999)
    assert np.all((low <= np.asarray(truth)) & (np.asarray(truth) <= high)), (estimate.value, truth)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


def assert_same(a, b, tolerance=1e-5):
    chex.assert_trees_all_close(jax.tree.leaves(a), jax.tree.leaves(b), rtol=1e-7, atol=tolerance)


@pytest.mark.parametrize("sampler", ["sobol", "random"])
def test_ishigami_to_second_order(sampler):
    indices = js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=2**14, key=KEY, sampler=sampler, second_order=True)
    for estimate, truth in zip(indices, (ISHIGAMI.first, ISHIGAMI.total, ISHIGAMI.second), strict=True):
        assert_covers(estimate, truth)
    assert indices.second.names == ("x1:x2", "x1:x3", "x2:x3")


def test_ishigami_cvm_on_a_long_design():
    first, total, _ = js.analyze(ISHIGAMI, ISHIGAMI.inputs, js.CramerVonMises(), n=2**14, key=KEY)
    assert_covers(first, ISHIGAMI.cvm_first)
    assert_covers(total, ISHIGAMI.cvm_total)
    assert max(first.stderr.max(), total.stderr.max()) < 0.003


def test_a_small_total_cvm_is_not_swamped_by_the_rows_own_nodes():
    def total(key):
        options = {"n": 256, "key": key, "sampler": "random"}
        return js.analyze(lambda x: x @ jnp.array([1, 0.002]), NORMALS, js.CramerVonMises(), **options).total.value[1]

    exact = 1.5 - 3 / np.pi * np.arcsin(1 - 0.002**2 / 2)
    assert jax.lax.map(total, jax.random.split(KEY, 50)).mean() == pytest.approx(exact, rel=0.1)


def test_second_order_cvm_of_a_gaussian_sum():
    indices = js.analyze(
        lambda x: x.sum(1), [js.Normal(0, 1)] * 3, js.CramerVonMises(), n=4096, key=KEY, second_order=True
    )
    assert_covers(indices.second, [gaussian_cvm(2 / 3) - 2 * gaussian_cvm(1 / 3)] * 3)


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
def test_the_projection_beats_the_pair_and_its_error_is_honest(index):
    def both(key):
        design = js.sample(NORMALS, n=512, key=key, sampler="random")
        y = design.x @ jnp.array([3.0, 1.0])
        runs = y.reshape(512, 4).T
        return js.analyze_design(design, y, index).first, js.pick_freeze(runs[3], runs[1:3], index)

    projected, pair = jax.lax.map(both, jax.random.split(KEY, 300))
    assert np.all(projected.value.var(0) < np.array([1.05, 0.5]) * pair.value.var(0))
    np.testing.assert_allclose(projected.stderr.mean(0), projected.value.std(0), rtol=0.15)


def test_groups_and_dict_inputs_keep_their_names_under_jit():
    inputs = {"z": js.Normal(0, 3), "a": js.Normal(0, 1), "m": js.Normal(0, 2)}

    def analyse(inputs, **options):
        return js.analyze(lambda x: x["z"] + x["a"] * x["m"], inputs, n=4096, key=KEY, **options).first

    for first in analyse(inputs), jax.jit(analyse)(inputs):
        assert first.value[first.names.index("z")] == pytest.approx(9 / 13, abs=0.01)
    assert_covers(analyse(inputs, groups={"product": ["a", "m"], "z": "z"}), [4 / 13, 9 / 13])


def test_a_numpy_model_gets_writable_float64_and_keeps_its_precision():
    def model(x):
        x[:, 1] *= 2
        return 1e9 + np.sum(x, axis=1)

    inputs = [scipy.stats.norm(), scipy.stats.norm()]
    for batch_size in None, 256:
        assert_covers(js.analyze(model, inputs, n=1024, key=KEY, batch_size=batch_size).first, [0.2, 0.8])
    with pytest.raises(TypeError, match=r"not written with jax\.numpy"):
        jax.jit(lambda key: js.analyze(lambda x: np.sin(x[:, 0]), NORMALS, n=64, key=key))(KEY)


def jax_simulator(x, keys):
    return x[:, 0] + jax.vmap(jax.random.normal)(keys)


def numpy_simulator(x, seeds):
    return np.array([row[0] + np.random.default_rng(seed).normal() for row, seed in zip(x, seeds, strict=True)])


@pytest.mark.parametrize("simulator", [jax_simulator, numpy_simulator])
@pytest.mark.parametrize("second_order", [False, True])
def test_a_noisy_simulator_shares_its_noise(simulator, second_order):
    first, total, _ = js.analyze(simulator, NORMALS, n=2048, key=KEY, stochastic=True, second_order=second_order)
    assert_covers(first, [0.5, 0], 0.05)
    assert_covers(total, [0.5, 0], 0.05)
    assert abs(total.value[1]) < 1e-7


def test_analyze_maps_over_keys_and_outputs():
    def analyse(key):
        return js.analyze(lambda x: x[:, :, None] * jnp.ones(3), NORMALS, n=256, key=key, per_output=True).total

    totals = jax.vmap(analyse)(jax.random.split(KEY, 4))
    np.testing.assert_allclose(totals.value, np.broadcast_to(np.eye(2)[..., None], (4, 2, 2, 3)), atol=0.01)


@pytest.fixture(scope="module")
def runs():
    design = js.sample(ISHIGAMI.inputs, n=1024, key=KEY, sampler="random")
    return design, np.array(ISHIGAMI(design.x))


@pytest.mark.parametrize("index", [js.Sobol(), js.CramerVonMises()], ids=["sobol", "cvm"])
def test_a_failed_run_takes_its_whole_row(runs, index):
    design, y = runs
    broken = np.where(np.arange(len(y)) == 5 * 40 + 2, np.nan, y)
    with pytest.raises(ValueError, match=r"in 1 row \(row 40"):
        js.analyze_design(design, broken, index)
    a, *c, b = np.delete(y.reshape(-1, 5), 40, 0).T
    omitted = js.analyze_design(design, broken, index, nan_policy="omit")
    assert omitted.first.n == 1023
    assert_same(*map(as_users_see, (omitted, js.from_scipy(a, b, np.array(c), index, sampler="random"))))


def test_outputs_of_another_design_are_refused():
    design = js.sample(ISHIGAMI.inputs, n=1600, key=KEY, sampler="random")
    with pytest.raises(ValueError, match=r"5000 outputs.*8000 rows.*given_data"):
        js.analyze_design(design, np.ones(5000))


@pytest.mark.quick
def test_more_runs_later_and_a_saved_design(tmp_path):
    small, large = (js.sample(ISHIGAMI.inputs, n=n, key=KEY) for n in (512, 1024))
    large.save(tmp_path / "design.npz")
    y = jnp.concatenate([ISHIGAMI(small.x), ISHIGAMI(large.x[len(small.x) :])])
    extended = js.analyze_design(js.Design.load(tmp_path / "design.npz"), y)
    assert_same(extended, js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY))


@pytest.mark.parametrize(("sampler", "n"), [("sobol", 2**14), ("random", 1000)])
def test_influence_functions_give_the_same_errors(sampler, n):
    design = js.sample(ISHIGAMI.inputs, n=n, key=KEY, sampler=sampler)
    terms, estimates = (f(design, ISHIGAMI(design.x)) for f in (js.influence.analyze_design, js.analyze_design))
    assert terms.first.rows.shape == (3, n)
    np.testing.assert_allclose(terms.total.interval(), estimates.total.interval(), atol=1e-5)
    low, high = js.influence.compare(terms.total["x1"], terms.first["x1"]).interval(0.999)
    assert low < ISHIGAMI.total[2] < high


def test_a_design_of_any_length_has_blocks():
    with pytest.warns(js.SensitivityWarning, match="2048 or n=4096"):
        assert_covers(js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=3001, key=KEY).total, ISHIGAMI.total)


@pytest.mark.parametrize("groups", [None, ["outer", "middle", "outer"]])
@pytest.mark.parametrize("second", [False, True])
def test_from_salib_agrees_with_salib(groups, second):
    problem = {"num_vars": 3, "names": ["c", "b", "a"], "bounds": [[-np.pi, np.pi]] * 3, "groups": groups}
    y = ISHIGAMI(salib_sample.sample(problem, 4096, calc_second_order=second, seed=0))
    theirs, ours = (
        salib_analyze.analyze(problem, y, calc_second_order=second, num_resamples=2),
        js.from_salib(problem, y),
    )
    assert ours.first.names == (("outer", "middle") if groups else ("c", "b", "a"))
    np.testing.assert_allclose([ours.first.value, ours.total.value], [theirs["S1"], theirs["ST"]], atol=0.015)
    assert (ours.second is not None) == second
    if second:
        np.testing.assert_allclose(ours.second.value, theirs["S2"][np.isfinite(theirs["S2"])], atol=0.02)


def test_from_salib_never_guesses_between_two_layouts():
    with pytest.raises(ValueError, match="fit both"):
        js.from_salib({"num_vars": 2, "names": ["a", "b"]}, np.ones(1200))
    with pytest.raises(ValueError, match="fit both"):
        js.from_salib({"num_vars": 3, "names": ["a", "b", "c"]}, np.ones(5 * 8 * 100))


def test_from_scipy_agrees_with_scipy_and_gives_cvm_too():
    def outputs(x):
        return np.stack([ISHIGAMI(x.T), x[0] + 2 * x[2]])

    theirs = scipy.stats.sobol_indices(func=outputs, n=4096, dists=[scipy.stats.uniform(-np.pi, 2 * np.pi)] * 3, rng=0)
    ours = js.from_scipy(theirs._f_A, theirs._f_B, theirs._f_AB, per_output=True)
    np.testing.assert_allclose(
        [ours.first.value.T, ours.total.value.T], [theirs.first_order, theirs.total_order], atol=0.015
    )
    cvm = js.from_scipy(theirs._f_A[:1], theirs._f_B[:1], theirs._f_AB[:, :1], js.CramerVonMises())
    assert_covers(cvm.total, ISHIGAMI.cvm_total)


def test_faults_are_refused_before_the_model_runs():
    def costly(x):
        assert isinstance(x, jax.core.Tracer)
        return x[:, :2]

    with pytest.raises(ValueError, match=r"GiB.*batch_size"):
        js.analyze(costly, [js.Normal(0, 1)] * 50, n=2**30, key=KEY)
    with pytest.raises(ValueError, match="nan_policy"):
        js.analyze(costly, NORMALS, n=64, key=KEY, nan_policy="skip")
    with pytest.raises(ValueError, match="one output per row"):
        js.analyze(lambda x: x.sum(0), NORMALS, n=64, key=KEY)


@pytest.mark.parametrize("second_order", [False, True])
def test_the_short_cut_to_block_sums_equals_the_sums_of_rows(second_order):
    model = js.models.ishigami()
    design = js.sample(model.inputs, n=2**14, key=jax.random.key(0), second_order=second_order)
    y = 100 + model(design.x)
    short, by_row = (js.analyze_design(design, y, nan_policy=policy) for policy in ("raise", "omit"))
    assert_same(short, by_row, 2e-6)


@pytest.mark.parametrize(
    ("index", "options"),
    [(js.Sobol(), {}), (js.Sobol(), {"second_order": True}), (js.CramerVonMises(), {})],
    ids=["sobol", "second order", "cvm"],
)
def test_an_event_too_rare_to_occur_in_both_independent_runs(index, options):
    def total(key):  # both inputs must be under 0.1, so each has a total index of 0.9 / 0.99
        inputs = [js.Uniform(0, 1)] * 2
        return js.analyze(lambda x: x.max(1) > 0.1, inputs, index, n=4096, key=key, sampler="random", **options).total

    values = jax.lax.map(total, jax.random.split(KEY, 50)).value
    np.testing.assert_allclose(values.mean(0), 0.9 / 0.99, atol=0.025)
