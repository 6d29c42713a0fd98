"""What a program written against the release, commit 270b3d5, may rely on.

`fixtures/release.json` is the output of this file, run as a script at that commit. Later releases may add to it.
"""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.cli import main

FIXTURE = Path(__file__).parent / "fixtures" / "release.json"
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


def command_interface():
    as_json = json.loads(command(BEAM, "--output", "stress", "--format", "json"))
    return {
        "flags": sorted(set(re.findall(r"--[a-z-]+(?: \{.*?\})?", command("--help")))),
        "csv": command(BEAM, "--output", "stress", "--format", "csv").splitlines()[0].split(","),
        "json": list(as_json),
        "json row": list(as_json["indices"][0]),
    }


def fields():
    """The attributes of results, and the keys and columns that they convert to."""
    x = np.random.default_rng(0).normal(size=(200, 2))
    estimate, term = js.given_data(x, x.sum(1)), js.influence.given_data(x, x.sum(1)).index
    design = js.sample([js.Uniform(0, 1)], n=16, key=KEY)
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
}

ISHIGAMI, CVM = js.models.ishigami(), js.CramerVonMises()
X = np.random.default_rng(0).uniform(-np.pi, np.pi, (2000, 3))
Y, FROZEN = ISHIGAMI(X), ISHIGAMI(np.c_[X[:, 0], X[::-1, 1:]])
RESULTS = {
    "pick_freeze": lambda: js.pick_freeze(Y, FROZEN),
    "pick_freeze, CvM": lambda: js.pick_freeze(Y, FROZEN, CVM),
    "given_data": lambda: js.given_data(X, Y),
    "given_data, CvM": lambda: js.given_data(X, Y, CVM),
    "given_data, universal": lambda: js.given_data(X, Y, js.Universal(lambda z, y: jnp.cos(z * y), js.Atoms([0.3]))),
    "analyze": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY).total,
    "analyze, CvM": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, CVM, n=1024, key=KEY, sampler="random").first,
    "analyze, batches": lambda: js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY, batch_size=256).first,
}


def numbers(estimate):
    return np.array([estimate.value, estimate.stderr])


@pytest.fixture(scope="module")
def release():
    return json.loads(FIXTURE.read_text())


@pytest.mark.quick
def test_every_name_takes_its_arguments_as_before(release):
    today = {name: parameters(value) for name, value in public_objects()}
    for name, before in release["names"].items():
        if name in ("js.sample", "js.analyze"):  # there None stands for "sobol", which the test of the points holds
            before = [[each[0], each[1], "None" if each[0] == "sampler" else each[2]] for each in before]
        positional = [each for each in before if each[1] != "KEYWORD_ONLY"]
        assert today[name][: len(positional)] == positional, name
        assert [each for each in before if each not in today[name]] == [], name
        assert all(default is not None for *_, default in (each for each in today[name] if each not in before)), name


@pytest.mark.quick
def test_status_codes(release):
    assert {name: js.Status[name] for name in release["status"]} == release["status"]


def test_the_commands_flags_and_columns(release):
    today = command_interface()
    assert set(today["flags"]) >= set(release["command"]["flags"])
    for form in "csv", "json", "json row":
        assert today[form] == release["command"][form]


def test_the_fields_of_results(release):
    for kind, today in fields().items():
        assert set(today) >= set(release["fields"][kind]), kind


@pytest.mark.quick
@pytest.mark.parametrize("name", POINTS)
def test_the_points_drawn_for_a_key(release, name):
    assert POINTS[name]() == release["points"][name]


@pytest.mark.parametrize("name", RESULTS)
def test_results(release, name):
    chex.assert_trees_all_close(numbers(RESULTS[name]()), np.array(release["results"][name]), rtol=1e-3, atol=2e-6)


if __name__ == "__main__":
    record = {
        "names": {name: parameters(value) for name, value in public_objects()},
        "status": {status.name: int(status) for status in js.Status},
        "command": command_interface(),
        "fields": fields(),
        "points": {name: draw() for name, draw in POINTS.items()},
        "results": {name: numbers(estimate()).tolist() for name, estimate in RESULTS.items()},
    }
    sections = (",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in part.items()) for part in record.values())
    print("{\n" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in zip(record, sections, strict=True)) + "\n}")
