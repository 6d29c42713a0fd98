"""What a program written against a release may rely on.

Each `fixtures/release_<commit>.json` is the output of this file, run as a script on the package of that commit.
"""

import contextlib
import functools
import inspect
import io
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

import jaxsensi as js
from jaxsensi.cli import main

RECORDS = {
    path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("fixtures/release_*.json"))
}
BEAM = str(Path(__file__).parents[1] / "examples" / "beam.csv")
MODULES = {"js": js, "influence": js.influence, "metrics": js.metrics, "models": js.models}
KEY = jax.random.key(7)
# Of these classes, users have the constructor. Their methods are the estimators' own business.
OPTIONS = (js.Sobol, js.CramerVonMises, js.Universal, js.Balls, js.Atoms, js.Sampled, js.Known)
OPTIONS += (js.Window, js.Neighbours, js.Ridge, js.CrossFit)


def public_objects():
    """Each public name, and each public method or property of a class."""
    for prefix, module in MODULES.items():
        for name in module.__all__:
            value = getattr(module, name)
            yield f"{prefix}.{name}", value
            if inspect.isclass(value) and value not in OPTIONS and not issubclass(value, int | Warning):
                members = inspect.getmembers(value, lambda each: inspect.isroutine(each) or isinstance(each, property))
                yield from ((f"{prefix}.{name}.{key}", each) for key, each in members if not key.startswith("_"))


def parameters(value):
    """The name, kind and default of each parameter."""
    if not callable(value) or inspect.isbuiltin(value) or value in (js.Status, js.SensitivityWarning):
        return []
    found = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def command(*arguments):
    text = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(io.StringIO()), contextlib.suppress(SystemExit):
        main(arguments)
    return text.buffer.getvalue().decode()


def flags(*words):
    return sorted(set(re.findall(r"--[a-z-]+(?: \{.*?\})?", command(*words, "--help"))))


@functools.cache
def command_interface():
    as_json = json.loads(command(BEAM, "--output", "stress", "--format", "json"))
    return {
        "flags": flags(),
        "flags of sample": flags("sample"),
        "csv": command(BEAM, "--output", "stress", "--format", "csv").splitlines()[0].split(","),
        "json": list(as_json),
        "json row": list(as_json["indices"][0]),
    }


@functools.cache
def fields():
    """The attributes of results, and the keys and columns that they convert to."""
    estimate, term = js.given_data(X, Y), js.influence.given_data(X, Y).index
    design = js.sample([js.Uniform(0, 1)] * 3, n=1024, key=KEY)
    return {
        "Estimate": sorted(vars(estimate)),
        "Term": sorted({"value", "rows", "nodes", "n", "status", "names"} & set(vars(term))),
        "Influence": list(js.influence.Influence._fields),
        "Design": sorted(vars(design)),
        "Model": sorted(vars(js.models.ishigami())),
        "to_dict": sorted(estimate.to_dict()),
        "to_frame": list(estimate.to_frame()),
    }


def points(**options):
    """Rows from both ends of a design on the unit cube, as the whole numbers that float32 holds exactly."""
    inputs = {name: js.Uniform(0, 1) for name in "cab"} if options.pop("as_dict", False) else [js.Uniform(0, 1)] * 3
    design = js.sample(inputs, n=1024, key=KEY, **options)
    return (np.c_[design.a, design.b][[0, 1, 2, 511, 1023]] * 2**24).astype(int).tolist()


def runs(inputs, **options):
    """The first and the last runs of a design, through the quantile functions and the copula."""
    x = js.sample(inputs, n=16, key=KEY, **options).x
    columns = np.column_stack([np.reshape(leaf, (len(leaf), -1)) for leaf in jax.tree.leaves(x)]).astype(float)
    return columns[np.r_[:8, -8:0]].round(6).tolist()


def noise():
    """The first random seeds that a noisy simulator gets."""
    seen = []

    def simulator(x, seeds):
        seen.append(np.asarray(seeds)[:6].tolist())
        return x[:, 0]

    js.analyze(simulator, [js.Uniform(0, 1)], n=256, key=KEY, stochastic=True)
    return seen[0]


POINTS = {
    "default": points,
    "default, dict": lambda: points(as_dict=True),
    "sobol": lambda: points(sampler="sobol", second_order=True),
    "random": lambda: points(sampler="random"),
    "noise": noise,
    "replicated": lambda: points(sampler="replicated"),
    "shapley": lambda: points(shapley=True),
}
LAWS = [js.Normal(1, 2), js.LogNormal(0, 1), js.LogUniform(1, 9), js.Triangular(0, 1, 4), js.Uniform(-1, 1)]
TREE = {"w": js.Normal(np.zeros(2), 1), "fixed": 2.0, "layers": js.Choice([1, 2, 4], [1, 2, 1])}
RUNS = {
    "every law, in random orders": lambda: runs(LAWS, shapley=True),
    "a pytree": lambda: runs(TREE, groups={"both": ["w[0]", "layers"], "last": "w[1]"}),
    "correlated": lambda: runs(js.Correlated(LAWS[:3], {(0, 1): 0.6})),
    "correlated, all subsets": lambda: runs(js.Correlated(LAWS[:3], {(0, 1): 0.6}), shapley=True),
    "correlated, in random orders": lambda: runs(js.Correlated(LAWS, {(0, 4): -0.5}), shapley=True),
}

ISHIGAMI, CVM = js.models.ishigami(), js.CramerVonMises()
X = np.random.default_rng(0).uniform(-np.pi, np.pi, (2000, 3))
Y, FROZEN = ISHIGAMI(X), ISHIGAMI(np.c_[X[:, 0], X[::-1, 1:]])
LABELS, SETS = np.digitize(X, [-1, 1]), np.arange(2000) // 4
GRID = np.indices((2, 3, 4)).reshape(3, -1).T.repeat(3, axis=0)
CORRELATED = js.Correlated(ISHIGAMI.inputs, {(0, 2): 0.5})


def analyze(*index, inputs=ISHIGAMI.inputs, **options):
    return js.analyze(ISHIGAMI, inputs, *index, n=1024, key=KEY, **options)


def history():
    design = js.sample(ISHIGAMI.inputs, n=32, key=KEY)
    return js.convergence(design, np.asarray(design.x).sum(1)).total


def accumulated():
    accumulator = js.Accumulator(CVM)
    return accumulator.result(accumulator.update(accumulator.init(Y, FROZEN), Y, FROZEN))


def difference():
    index = js.influence.given_data(X, Y).index
    return js.influence.compare(index["x2"], index["x1"])


def from_salib():
    y = ISHIGAMI(js.sample(ISHIGAMI.inputs, n=1024, key=KEY).x)
    return js.from_salib({"num_vars": 3}, y, calc_second_order=False).first


RESULTS = {
    "pick_freeze": lambda: js.pick_freeze(Y, FROZEN),
    "pick_freeze, CvM": lambda: js.pick_freeze(Y, FROZEN, CVM),
    "given_data": lambda: js.given_data(X, Y),
    "given_data, CvM": lambda: js.given_data(X, Y, CVM),
    "given_data, universal": lambda: js.given_data(X, Y, js.Universal(lambda z, y: jnp.cos(z * y), js.Atoms([0.3]))),
    "analyze": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY).total,
    "analyze, CvM": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, CVM, n=1024, key=KEY, sampler="random").first,
    "analyze, batches": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY, batch_size=256).first,
    "pick_freeze, sampled": lambda: js.pick_freeze(Y, FROZEN, js.CramerVonMises(js.Sampled(Y[:50]))),
    "pick_freeze, known": lambda: js.pick_freeze(Y, FROZEN, js.CramerVonMises(js.Known(js.Normal(3, 4)))),
    "pick_freeze, balls": lambda: js.pick_freeze(Y, FROZEN, js.Balls(js.metrics.euclidean, nodes=64)),
    "pick_freeze, smoothed": lambda: js.pick_freeze(Y, FROZEN, js.CramerVonMises(smoothing=0.1)),
    "accumulator": accumulated,
    "given_data, labels": lambda: js.given_data(LABELS, Y, categorical=range(3)),
    "given_data, clusters": lambda: js.given_data(X[SETS], Y[SETS] + X[:, 2], clusters=SETS),
    "given_data, grid": lambda: js.given_data(GRID, GRID @ [3, 2, 1] + X[:72, 0]),
    "given_data, omitted": lambda: js.given_data(X, np.where(SETS % 20, Y, np.nan), nan_policy="omit"),
    "given_data, neighbours": lambda: js.given_data(X, Y, groups={"pair": [0, 1]}, smoother=js.Neighbours()),
    "given_data, cross-fit": lambda: js.given_data(X, X.sum(1), smoother=js.CrossFit(LinearRegression())),
    "given_data_total": lambda: js.given_data_total(X, Y),
    "given_data_shapley": lambda: js.given_data_shapley(LABELS, Y, categorical=range(3)),
    "profile": lambda: js.profile(X, Y, [0.0, 5.0]),
    "compare": difference,
    "analyze, second order": lambda: analyze(second_order=True).second,
    "analyze, correlated": lambda: analyze(inputs=CORRELATED).total,
    "analyze, own surrogate": lambda: analyze(surrogate=lambda x: jnp.round(ISHIGAMI(x))).total,
    "shapley": lambda: js.shapley(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY),
    "from_salib": from_salib,
    "convergence": history,
}

# The releases had a sliding window where there are now blocks, so these may move within their joint error.
IN_BLOCKS = {"given_data", "given_data, CvM", "given_data, universal", "given_data, omitted", "profile", "compare"}


def numbers(estimate):
    return np.array([estimate.value, estimate.stderr])


@pytest.fixture(params=RECORDS)
def release(request):
    return RECORDS[request.param]


def recorded(section, name):
    """What each release that had it gave."""
    found = [record[section][name] for record in RECORDS.values() if name in record.get(section, {})]
    assert found, f"No release has {name!r}."
    return found


@pytest.mark.quick
def test_every_name_takes_its_arguments_as_before(release):
    today = {name: parameters(value) for name, value in public_objects()}
    for name, before in release["names"].items():
        if name in ("js.sample", "js.analyze"):  # there None stands for "sobol", which the test of the points holds
            before = [[each[0], each[1], "None" if each[0] == "sampler" else each[2]] for each in before]
        if name in ("js.sample", "js.analyze", "js.shapley"):  # `runs` may stand in for `n`, which was required
            before = [[each[0], each[1], "None" if each[0] == "n" else each[2]] for each in before]
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert today[name][: len(positional)] == positional, name
        assert [each for each in before if each not in today[name]] == [], name
        assert all(default is not None for *_, default in (each for each in today[name] if each not in before)), name


@pytest.mark.quick
def test_status_codes(release):
    assert {name: js.Status[name] for name in release["status"]} == release["status"]


def with_each_choice(flags):
    parts = (flag.partition(" ") for flag in flags)
    return {(name, choice) for name, _, choices in parts for choice in choices.strip("{}").split(",")}


def test_the_commands_flags_and_columns(release):
    today = command_interface()
    for form in "flags", "flags of sample":
        assert with_each_choice(today[form]) >= with_each_choice(release["command"].get(form, ()))
    for form in "csv", "json", "json row":
        assert today[form] == release["command"][form]


def test_the_fields_of_results(release):
    for kind, today in fields().items():
        assert set(today) >= set(release["fields"][kind]), kind


@pytest.mark.quick
@pytest.mark.parametrize("name", POINTS)
def test_the_points_drawn_for_a_key(name):
    today = POINTS[name]()
    assert all(today == before for before in recorded("points", name))


@pytest.mark.parametrize("name", RUNS)
def test_the_runs_drawn_for_a_key(name):
    today = RUNS[name]()
    for before in recorded("runs", name):
        np.testing.assert_allclose(today, before, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("name", RESULTS)
def test_results(name):
    today = numbers(RESULTS[name]())
    for before in recorded("results", name):
        (value, stderr), (old_value, old_stderr) = today[:2], map(np.asarray, before[:2])
        if name == "given_data_total":
            # They share a program with a fit to all inputs, whose width scales the penalty on their slopes.
            assert np.all(abs(np.array([value - old_value, stderr - old_stderr])) < 0.03 * old_stderr)
            continue
        if name in IN_BLOCKS:
            assert np.all(abs(value - old_value) < np.hypot(stderr, old_stderr))
            assert np.all((old_stderr / 2 < stderr) & (stderr < 2 * old_stderr))
            continue
        np.testing.assert_allclose(value, old_value, rtol=1e-3, atol=2e-6)
        if "surrogate" in name:  # its interval also allows for the few rows that carry what the surrogate misses
            assert np.all((old_stderr <= stderr) & (stderr < 1.15 * old_stderr))
        else:
            np.testing.assert_allclose(stderr, old_stderr, rtol=1e-3, atol=2e-6)


if __name__ == "__main__":
    record = {
        "names": {name: parameters(value) for name, value in public_objects()},
        "status": {status.name: int(status) for status in js.Status},
        "command": command_interface(),
        "fields": fields(),
        "points": {name: draw() for name, draw in POINTS.items()},
        "runs": {name: draw() for name, draw in RUNS.items()},
        "results": {name: numbers(estimate()).tolist() for name, estimate in RESULTS.items()},
    }
    sections = (",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in record.values())
    print("{\n" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(record, sections, strict=True)) + "\n}")
