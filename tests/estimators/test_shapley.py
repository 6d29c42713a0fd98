"""Dependent inputs and Shapley effects, against closed forms."""

import itertools

import chex
import definitions as plain
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxsensi as js

KEY, ISHIGAMI, CVM = jax.random.key(0), js.models.ishigami(), js.CramerVonMises()
NORMAL = js.Normal(0, 1)
LINEAR = js.Correlated([NORMAL, NORMAL, js.Normal(0, 2)], {(1, 2): 0.5})
LINEAR_EFFECTS = np.array([8, 19, 37]) / 64
PRODUCT_EFFECTS = np.array([0.86, 1.82, 0.32]) / 3


def total(x):
    return x.sum(1)


def product(x):
    return x[:, 0] * x[:, 1]


def by_orders(index_of, d):
    """The definition: the mean rise of the index over all orders of the inputs."""
    orders = list(itertools.permutations(range(d)))

    def rise(order, j):
        before = list(order[: order.index(j)])
        return index_of([*before, j]) - (index_of(before) if before else 0)

    return [sum(rise(order, j) for order in orders) / len(orders) for j in range(d)]


def explained(correlation, slopes, subset):
    cross = (correlation @ slopes)[subset]
    return min(cross @ np.linalg.solve(correlation[np.ix_(subset, subset)], cross) / (slopes @ correlation @ slopes), 1)


CHAIN = 0.5 ** np.abs(np.arange(5) - np.arange(5)[:, None])
SLOPES = np.linspace(2, 0, 5)


def assert_covers(estimate, truth, within=0.03):
    low, high = estimate.interval(0.9995)
    assert np.all((low <= truth) & (truth <= high)), (estimate.value, estimate.stderr, truth)
    np.testing.assert_allclose(estimate.value, truth, atol=within)


@pytest.mark.parametrize("batch_size", [None, 1024])
def test_first_order_and_total_indices_of_dependent_inputs(batch_size):
    first, totals, _ = js.analyze(total, LINEAR, n=4096, key=KEY, batch_size=batch_size)
    assert_covers(first, np.array([4, 16, 25]) / 32, 0.005)
    assert_covers(totals, np.array([4, 3, 12]) / 32, 0.005)


def test_a_noisy_model_of_dependent_inputs():
    def noisy(x, keys):
        return x[:, 0] + jax.vmap(jax.random.normal)(keys)

    first, totals, _ = js.analyze(noisy, js.Correlated([NORMAL] * 2, {(0, 1): 0.8}), n=8192, key=KEY, stochastic=True)
    assert_covers(first, np.array([0.5, 0.32]))
    assert_covers(totals, np.array([0.18, 0]))


def test_any_marginals_keep_their_laws_and_get_the_rank_correlation():
    laws = {"z": scipy.stats.expon(), "a": js.Uniform(0, 1), "m": NORMAL}
    matrix = pd.DataFrame(np.eye(3) + 0.618 * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]]), list("amz"), list("amz"))
    design = js.sample(js.Correlated(laws, matrix), n=2048, key=KEY)
    for run in range(design.layout.runs):
        z, a = (np.asarray(design.x[name][run :: design.layout.runs]) for name in "za")
        assert scipy.stats.kstest(z, "expon").statistic < 0.025
        assert scipy.stats.spearmanr(z, a).statistic == pytest.approx(0.6, abs=0.025)


@pytest.mark.parametrize(
    ("model", "inputs", "truth"),
    [
        (ISHIGAMI, ISHIGAMI.inputs, (ISHIGAMI.first + ISHIGAMI.total) / 2),
        (total, LINEAR, LINEAR_EFFECTS),
        (product, js.Correlated([NORMAL] * 3, {(0, 2): 0.8}), PRODUCT_EFFECTS),
        (product, js.Correlated([NORMAL] * 5, {(0, 2): 0.8}), np.r_[PRODUCT_EFFECTS, 0, 0]),
        (lambda x: product(x) + 2 * x[:, 4], [NORMAL] * 5, np.array([0.1, 0.1, 0, 0, 0.8])),
    ],
    ids=["ishigami", "linear", "product", "product in random orders", "independent in random orders"],
)
def test_effects_are_exact_and_sum_to_one(model, inputs, truth):
    effects = js.shapley(model, inputs, n=2**14, key=KEY)
    assert_covers(effects, truth)
    assert effects.value.sum() == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("options", [{}, {"batch_size": 2048}, {"sampler": "random"}], ids=str)
def test_cvm_effects_of_a_gaussian_sum(options):
    truth = np.array(by_orders(lambda s: plain.gaussian_cvm(explained(CHAIN, SLOPES, s)), 5))
    effects = js.shapley(lambda x: x @ SLOPES, js.Correlated([NORMAL] * 5, CHAIN), CVM, n=8192, key=KEY, **options)
    assert_covers(effects, truth)
    assert effects.value.sum() == pytest.approx(1, abs=1e-4)


def test_groups_outputs_dropped_rows_and_width():
    def model(x):
        y = np.c_[x["a"] + x["b"] + x["c"], x["a"]]
        return np.where(np.arange(len(y))[:, None] == 9, np.nan, y)

    inputs = js.Correlated({"a": NORMAL, "b": NORMAL, "c": js.Normal(0, 2)}, {("c", "b"): 0.5})
    options = {"groups": {"a": "a", "pair": ["b", "c"]}, "per_output": True, "nan_policy": "omit", "backend": "numpy"}
    effects = js.shapley(model, inputs, n=2**14, key=KEY, width=0.08, **options)
    assert effects.names == ("a", "pair") and effects.n < 2048
    assert_covers(effects, np.array([[1 / 8, 1], [7 / 8, 0]]))


def test_the_gradient_in_a_correlation():
    def unused(r):  # its effect is r² / 2
        return js.shapley(lambda x: x[:, 0], js.Correlated([NORMAL] * 2, {(0, 1): r}), n=4096, key=KEY).value[1]

    assert jax.jit(jax.grad(unused))(0.6) == pytest.approx(0.6, rel=0.02)
    assert np.isnan(jax.jit(unused)(1.2))


@pytest.mark.parametrize("shapley", [False, True])
def test_an_external_simulator_saves_its_design(tmp_path, shapley):
    inputs = js.Correlated([NORMAL] * 5, CHAIN)
    small, design = (js.sample(inputs, n=n, key=KEY, shapley=shapley) for n in (16, 256))
    np.testing.assert_allclose(design.x[: len(small.x)], small.x, atol=1e-5)
    design.save(tmp_path / "design.npz")
    loaded = js.Design.load(tmp_path / "design.npz")
    direct = (js.shapley if shapley else js.analyze)(total, inputs, n=256, key=KEY)
    chex.assert_trees_all_close(js.analyze_design(loaded, total(loaded.x)), direct, atol=1e-5)
    with pytest.warns(js.SensitivityWarning, match="out of order"):
        js.analyze_design(loaded, np.random.default_rng(0).permutation(total(loaded.x)))


REFUSED = {
    "not positive definite.*'x1', 'x2', 'x3'": lambda: js.Correlated(
        [NORMAL] * 3, {(0, 1): 0.9, (1, 2): 0.9, (0, 2): -0.9}
    ),
    "not symmetric": lambda: js.Correlated([NORMAL] * 2, [[1, 0.5], [0, 1]]),
    "as if it were a covariance": lambda: js.Correlated([NORMAL] * 2, [[4, 0.5], [0.5, 1]]),
    "between -1 and 1": lambda: js.Correlated([NORMAL] * 2, {(0, 1): 1}),
    r"a matrix \(2, 2\)": lambda: js.Correlated([NORMAL] * 2, 0.5),
    "which is no input": lambda: js.Correlated({"a": NORMAL, "b": NORMAL}, {("a", "c"): 0.5}),
    "at most once": lambda: js.Correlated([NORMAL] * 2, {(0, 1): 0.5, (1, 0): 0.4}),
    "needs independent inputs": lambda: js.sample(LINEAR, n=16, key=KEY, second_order=True),
    "exactly one group": lambda: js.shapley(total, LINEAR, n=16, key=KEY, groups={"a": 0, "b": 1}),
    "its own order": lambda: js.Accumulator(design=js.sample([NORMAL] * 5, n=16, key=KEY, shapley=True)),
    "at most 40": lambda: js.given_data_shapley(np.ones((500, 41)), np.ones(500)),
    "no input may be in two": lambda: js.given_data_shapley(np.eye(99, 2), np.ones(99), groups={"a": 0, "b": [0, 1]}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_work_names_its_cause(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_a_designs_influence_function_equals_autodiff(x64):
    n, inputs = 32, js.Correlated([NORMAL] * 2, {(0, 1): 0.5})
    design = js.sample(inputs, n=n, key=KEY, shapley=True, sampler="random")
    a, one, two, b = np.asarray(total(design.x)).reshape(n, 4).T
    centre = (a + b).mean() / 2  # its own influence on a control is of second order
    d1, d2, both = ((a - run) ** 2 / 2 for run in (one, two, b))
    shares = np.c_[(d1 + both - d2) / 2, (d2 + both - d1) / 2, both]
    squares = (np.stack([one, two, a, b]) - centre) ** 2
    controls = np.c_[(a - centre) * (b - centre), [1, 1, -1, -1] @ squares]
    slopes = np.linalg.lstsq(controls - controls.mean(0), shares)[0]

    def effects(w):
        means = w @ (shares - controls @ slopes)
        return means[:2] / means[2]

    term = js.influence.shapley(total, inputs, n=n, key=KEY, sampler="random")
    unscaled = term.map_parts(lambda part: part * (n - 3) / (n - 1))  # the rows allow for two fitted slopes
    assert js.influence.check(unscaled, effects) < 1e-3


def test_a_tables_influence_function_equals_autodiff(x64):
    rng = np.random.default_rng(0)
    x, y = rng.integers(0, 2, (40, 3)), rng.integers(0, 5, 40).astype(float)

    def effects(w):
        t = plain.indicators(y, y)
        return jnp.array(by_orders(lambda s: plain.given_data(x[:, s] @ 2 ** np.array(s), t, w, w)[3], 3))

    assert js.influence.check(js.influence.given_data_shapley(x, y, CVM, plug_in=True), effects) < 1e-9


def test_effects_from_a_table_with_labels_and_clusters():
    rng = np.random.default_rng(1)
    x = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 500).repeat(2, axis=0)
    kind = rng.integers(0, 2, 1000)
    table = {"a": x[:, 0], "b": x[:, 1], "kind": np.array(["p", "q"])[kind]}
    effects = js.given_data_shapley(table, x[:, 0] + 2 * kind, clusters=np.arange(1000) // 2)
    assert_covers(effects, np.array([0.34, 0.16, 0.5]), 0.05)


def test_sampled_subsets_are_in_the_interval():
    x = np.array(list(itertools.product([-1.0, 1], repeat=8)))
    additive = js.given_data_shapley(x, x @ np.arange(8) + 4 * product(x))
    np.testing.assert_allclose(additive.value, (np.arange(8) ** 2 + 8 * (np.arange(8) < 2)) / 156, atol=1e-5)
    triple = js.given_data_shapley(x, x[:, :3].prod(1))
    assert_covers(triple, (np.arange(8) < 3) / 3, 0.15)
    assert triple.stderr.min() > 100 * additive.stderr.max()


def test_a_function_that_cannot_be_learnt_is_a_bias_of_unknown_sign():
    x = np.random.default_rng(2).integers(0, 12, (200, 3))
    with pytest.warns(js.SensitivityWarning, match="unknown sign"):
        assert np.all(js.given_data_shapley(x, x.sum(1), categorical=[0, 1, 2]).status == js.Status.BIASED)
