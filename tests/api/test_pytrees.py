"""Inputs and outputs as people write them, against closed forms and against the same model on a plain array."""

import collections
import math
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxsensi as js

KEY, NORMAL = jax.random.key(0), js.Normal(0, 1)
Pair = collections.namedtuple("Pair", ["a", "b"])


def analyze(model, inputs, **options):
    return js.analyze(model, inputs, **{"n": 1024, "key": KEY, **options})


def close(estimate, expected, atol=0.02):
    np.testing.assert_allclose(estimate.value, expected, atol=atol)


@pytest.mark.parametrize(
    "law", [js.Normal, lambda mean, std: dist.Normal(0, std).expand([2, 2]).to_event(), stats.norm]
)
def test_an_array_is_one_input_named_by_its_path(law):
    inputs = {"layer": {"w": law(np.zeros((2, 2)), np.array([1.0, 2.0])), "b": NORMAL}, "scale": 3.0}
    result = analyze(lambda x: x["layer"]["w"].sum((1, 2)) + x["scale"] * x["layer"]["b"], inputs)
    assert result.total.names == ("layer.w", "layer.b")
    close(result.total, [10 / 19, 9 / 19])


def test_groups_take_paths_and_entries():
    inputs = {"layer": {"w": js.Normal(np.zeros(2), 1), "b": NORMAL}}
    layout = js.sample(inputs, n=16, key=KEY, groups={"all": "layer", "one": "layer.w[1]"}).layout
    assert layout.groups == (("all", (0, 1, 2)), ("one", (1,)))


@pytest.mark.quick
def test_a_fixed_input_costs_no_runs_moves_no_point_and_keeps_its_place():
    plain, fixed = (js.sample({"z": NORMAL, **more, "a": NORMAL}, n=16, key=KEY).x for more in ({}, {"c": 2}))
    assert list(fixed) == ["z", "c", "a"] and fixed["c"].tolist() == [2] * 64
    assert all(np.array_equal(plain[name], fixed[name]) for name in plain)
    listed = js.sample([NORMAL, 2, NORMAL], n=16, key=KEY)
    assert listed.names == ("x1", "x3") and listed.x.shape == (64, 3) and (listed.x[:, 1] == 2).all()


def test_a_module_keeps_its_class_and_its_functions():
    network = eqx.nn.MLP(1, "scalar", 1, 0, final_activation=lambda y: 2 * y, key=KEY)
    noisy = jax.tree.map(lambda leaf: js.Normal(0 * leaf, 1) if eqx.is_array(leaf) else leaf, network)
    result = analyze(lambda p: p["net"](jnp.array([2.0])), {"net": noisy}, vectorized=False)
    assert result.first.names == ("net.layers.0.weight", "net.layers.0.bias")
    close(result.first, [0.8, 0.2])


def test_a_quantile_function_may_hold_a_distribution():
    shifted = jax.tree_util.Partial(lambda law, u: 5 + law.quantile(u), js.Uniform(0, 1))
    assert js.sample({"a": shifted}, n=16, key=KEY).x["a"].min() > 5


@pytest.mark.parametrize(
    ("model", "vectorized"),
    [(lambda x: x[:, 0] + 2 * x[:, 1], True), (lambda p: p.a + 2 * p.b, True), (lambda p: p.a + 2 * p.b, False)],
)
def test_a_namedtuple_is_an_array_or_has_fields(model, vectorized):
    close(analyze(model, Pair(NORMAL, NORMAL), vectorized=vectorized).first, [0.2, 0.8])


@pytest.mark.parametrize("backend", ["auto", "numpy"])
@pytest.mark.parametrize("unpack", [lambda p: (p.a, p.b), lambda p: p], ids=["by name", "in order"])
def test_no_run_is_made_twice_to_learn_that_a_model_takes_fields(backend, unpack):
    runs = []

    def model(p):
        runs.append(np.size(np.asarray(p)) // 2)
        a, b = unpack(p)
        return a + 2 * b

    close(analyze(model, Pair(NORMAL, NORMAL), backend=backend).first[["a", "b"]], [0.2, 0.8])
    assert [count for count in runs if count > 4] == [4096]


def test_choices_reach_the_model_with_their_types():
    seen = []

    def model(p):
        seen.append(p)
        return {"low": 0, "high": 2}[p["grade"]] + p["count"] % 2 + p["on"]

    inputs = {
        "grade": js.Choice(["low", "high"], [3, 1]),
        "count": js.Choice([2**40, 2**40 + 1]),
        "on": js.Choice([False, True]),
    }
    close(analyze(model, inputs | {"steps": 4}, vectorized=False).first, [0.6, 0.2, 0.2])
    assert len(seen) == 5 * 1024 and {tuple(map(type, p.values())) for p in seen} == {(str, int, bool, int)}
    with pytest.raises(TypeError, match=r"'grade'.*direct call"):
        jax.jit(lambda: analyze(model, inputs, vectorized=False))()


def test_choices_and_fixed_inputs_under_jit_and_grad():
    def first(c):
        inputs = {"a": NORMAL, "k": js.Choice([0, 1]), "c": c}
        model = lambda p: p["a"] + p["c"] * jnp.array([-1, 1])[p["k"]]  # noqa: E731
        return analyze(model, inputs, vectorized=False).first["a"].value

    np.testing.assert_allclose(jax.jit(jax.value_and_grad(first))(2.0), [1 / 5, -4 / 25], atol=0.02)
    with pytest.raises(TypeError, match="derivative in its weights"):
        jax.grad(lambda p: js.sample([js.Choice([0.0, 1.0], [p, 1])], n=16, key=KEY).x.sum())(0.5)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: js.sample({"a": types.SimpleNamespace(b=NORMAL)}, n=16, key=KEY), "is no pytree"),
        (lambda: js.sample({"a": stats.multivariate_normal([0, 0])}, n=16, key=KEY), "no quantile function"),
        (lambda: js.Choice("ab"), "a list of values"),
        (lambda: js.Choice([1, "a"]), "all integers"),
        (lambda: js.Choice([1, 2], [1]), "one weight for each"),
        (lambda: js.Choice([1, 2], [1, -1]), "negative"),
        (lambda: js.Normal(np.zeros(2), np.ones(3)), "broadcast"),
        (lambda: js.Normal(0, [1, -1]), "std > 0"),
        (lambda: js.sample({"a": js.Uniform([0, 1e8], [1, 1e8 + 1])}, n=16, key=KEY), "cannot be resolved"),
        (lambda: js.sample({"a": 1.0}, n=16, key=KEY), "at least one input must vary"),
        (lambda: js.sample({"a.b": NORMAL, "a": {"b": NORMAL}}, n=16, key=KEY), "more than once"),
        (lambda: js.sample({"a": js.Correlated([NORMAL] * 2, np.eye(2))}, n=16, key=KEY), "around the whole"),
    ],
)
def test_bad_inputs(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


def two_outputs(x):
    return {"sum": x[..., 0] + 2 * x[..., 1], "more": Pair(x[..., 0], None)}


@pytest.mark.parametrize("options", [{}, {"vectorized": False}, {"batch_size": 512}, {"surrogate": two_outputs}])
def test_a_pytree_of_outputs_gives_that_structure_of_results(options):
    result = analyze(two_outputs, [NORMAL] * 2, **options)
    assert list(result) == ["sum", "more"] and result["more"].b is None
    close(result["sum"].total, [0.2, 0.8])
    close(result["more"].a.total, [1, 0])


def test_outputs_share_their_runs_and_a_fault_names_its_output():
    calls = []

    def model(x):
        calls.append(len(x))
        return [{"a": row[0], "flat": 1.0} for row in x]

    with pytest.warns(js.SensitivityWarning, match="Output 'flat'.*constant"):
        result = analyze(model, [NORMAL] * 2, backend="numpy")
    assert calls == [4096] and result["a"].total["x1"].status == 0


def test_saved_outputs_may_be_a_pytree():
    design = js.sample([NORMAL] * 2, n=1024, key=KEY)
    close(js.analyze_design(design, two_outputs(design.x))["sum"].total, [0.2, 0.8])


def test_shapley_effects_of_a_correlated_pytree():
    inputs = js.Correlated({"p": {"a": NORMAL, "c": 1.0}, "b": NORMAL}, {("p.a", "b"): 0.8})
    effects = js.shapley(lambda x: {"y": x["p"]["a"] * x["p"]["c"]}, inputs, n=1024, key=KEY, vectorized=False)
    close(effects["y"][["p.a", "b"]], [0.68, 0.32])


def test_a_model_of_one_run_keeps_the_noise_that_it_draws_from_numpy():
    rng = np.random.default_rng(0)
    close(analyze(lambda x: x[0] + rng.normal(), [NORMAL] * 2, vectorized=False).first, [0.5, 0], 0.08)


def test_noise_from_numpy_is_refused_where_the_model_reads_a_tracer():
    rng = np.random.default_rng(0)

    def index(slope):
        return analyze(lambda x: slope * x[0] + rng.normal(), [NORMAL] * 2, vectorized=False).first.value[0]

    for transformed in jax.jit(index), jax.grad(index):
        with pytest.raises(TypeError, match="noise without a JAX key"):
            transformed(1.0)


def test_saving_warns_of_a_fixed_object_that_a_file_cannot_hold(tmp_path):
    design = js.sample({"a": NORMAL, "seed": KEY, "table": pd.DataFrame({"t": [1]}), "c": 2}, n=16, key=KEY)
    with pytest.warns(js.SensitivityWarning, match=r"\['seed', 'table'\] will be None"):
        design.save(tmp_path / "design.npz")


def test_given_data_from_a_pytree():
    draws = np.random.default_rng(0).normal(size=(2000, 3))
    x = {"site": Pair(draws[:, :2].reshape(-1, 2, 1), draws[:, 2])}
    result = js.given_data(x, {"y": draws.sum(1)})["y"]
    assert result.names == ("site.a", "site.b")
    close(result, [2 / 3, 1 / 3], 0.05)


@pytest.mark.quick
def test_an_estimate_is_indexed_by_name():
    value = np.arange(12.0).reshape(2, 3, 2)  # a batch, inputs and outputs
    estimate = js.Estimate(value, value + 1, 10, 0).replace(names=("a", "b", "c"), output_shape=(2,))
    assert np.array_equal(estimate["b"].stderr, value[:, 1] + 1) and estimate["b"].names is None
    assert np.array_equal(estimate[["c", "a"]].value, value[:, [2, 0]])
    with pytest.raises(KeyError, match=r"'d'.*\['a', 'b', 'c'\]"):
        estimate["d"]


def catches_errors(p):
    try:
        return math.exp(p["a"]) + p["u"]
    except Exception:
        return 1.0 * p["u"]


def changes_its_argument(p):
    p["state"][0] += float(p["a"])
    return p["state"][0] + p["u"]


@pytest.mark.parametrize(
    "model",
    [
        catches_errors,
        changes_its_argument,
        lambda p: p["u"] + p["v"] + p["a"],
        lambda p: p["a"] * (p["v"] * 2000) ** 3 / 8e9,
    ],
)
def test_plain_python_means_what_it_says(model):
    inputs = {"a": js.Uniform(0, 1), "u": js.Choice([True, False]), "v": js.Choice([True, False]), "state": np.zeros(1)}
    design = js.sample(inputs, n=1024, key=KEY)
    columns = {name: np.asarray(column).tolist() for name, column in design.x.items()}
    y = [model(dict(zip(columns, run, strict=True))) for run in zip(*columns.values(), strict=True)]
    close(analyze(model, inputs, vectorized=False).total, js.analyze_design(design, y).total.value, 1e-4)


@pytest.mark.parametrize("size", [2000, np.int64(2000), np.array(2000)], ids=["Python", "NumPy", "array"])
def test_an_integer_that_overflows_in_a_block_is_flagged(size):
    with pytest.warns(js.SensitivityWarning, match="large integers"):
        analyze(lambda p: p["a"] + p["b"] * p["size"] ** 3 / 8e9, {"a": NORMAL, "b": NORMAL, "size": size})


def test_a_series_varies_with_a_warning_and_a_frame_is_fixed():
    with pytest.warns(js.SensitivityWarning, match="'rain' varies"):
        design = js.sample({"rain": pd.Series([0.0, 1]), "table": pd.DataFrame({"t": [1]})}, n=16, key=KEY)
    assert design.names == ("rain",) and list(design.x["table"]) == ["t"]
