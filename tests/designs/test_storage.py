import json
import pathlib

import chex
import jax
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.designs.layout import Layout

FIXTURE = pathlib.Path(__file__).parents[1] / "fixtures" / "design_v1.npz"
HEADER = {
    "format": "jaxsensi.design",
    "version": 1,
    "names": ["width", "load", "θ"],
    "groups": [["shape", [0, 2]], ["load", [1]]],
    "second_order": True,
    "sampler": "random",
    "as_dict": True,
}
A = np.arange(48).reshape(16, 3) + 0.1


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.design"


@pytest.mark.quick
def test_version_1_stays_readable():
    design = js.Design.load(FIXTURE)
    assert design.layout == Layout(("width", "load", "θ"), (("shape", (0, 2)), ("load", (1,))), True, "random", True)
    assert design.n == 16
    assert design.x["width"][:7].tolist() == [0.1, -0.1, 0.1, 0.1, -0.1, -0.1, 3.1]
    assert design.x["load"][:7].tolist() == [1.1, 1.1, -1.1, -1.1, 1.1, -1.1, 4.1]


def test_files_hold_what_the_format_says(path):
    js.Design.load(FIXTURE).save(path)
    for file in (FIXTURE, path):
        with np.load(file) as archive:
            assert sorted(archive) == ["a", "b", "header"]
            assert json.loads(archive["header"].item()) == HEADER
            np.testing.assert_array_equal([archive["a"], archive["b"]], [A, -A])


@pytest.mark.quick
@pytest.mark.parametrize("wide", [False, True])
def test_a_design_comes_back_whole_with_x64_off(path, wide):
    with jax.enable_x64(wide):
        design = js.sample([js.Uniform(1, 2)] * 2, n=16, key=jax.random.key(0))
        x = np.asarray(design.x)
        design.save(str(path))
    assert list(path.parent.iterdir()) == [path]
    loaded = js.Design.load(path)
    assert loaded.layout == design.layout
    np.testing.assert_array_equal(loaded.x, x, strict=True)


def test_a_failed_save_leaves_the_old_file(path, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("No space left")

    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        js.Design.load(FIXTURE).save(path)
    assert list(path.parent.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_what_cannot_be_saved(path):
    design = js.Design.load(FIXTURE)
    with pytest.raises(TypeError, match="save it outside"):
        jax.jit(lambda design: design.save(path))(design)
    with pytest.raises(ValueError, match="one design"):
        jax.tree.map(lambda base: base[None], design).save(path)
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        design.save(path / "design.npz")
    with pytest.raises(FileNotFoundError):
        js.Design.load(path)


def test_damage_never_passes_as_other_numbers(path):
    data, design = FIXTURE.read_bytes(), js.Design.load(FIXTURE)
    for i in range(0, len(data), 13):
        path.write_bytes(data[:i])
        with pytest.raises(ValueError, match="is damaged"):
            js.Design.load(path)
        path.write_bytes(data[:i] + bytes([data[i] ^ 4]) + data[i + 1 :])
        try:
            loaded = js.Design.load(path)
        except ValueError as error:
            assert "is damaged" in str(error)
        else:  # Some bytes of an archive, such as its dates, carry nothing.
            assert loaded.layout == design.layout
            np.testing.assert_array_equal([loaded.a, loaded.b], [A, -A])


@pytest.mark.parametrize(
    ("header", "b", "message"),
    [
        ({"version": 99}, A, "version 99.*Upgrade"),
        ({"sampler": "replicated"}, A, "not valid"),
        ({"version": 0}, A, "not valid"),
        ({"format": "other"}, A, "no design header"),
        ({"groups": [["g", [3]]]}, A, "not valid"),
        ({"as_dict": "no"}, A, "not valid"),
        ({}, A[:8], "shape"),
        ({}, A * np.nan, "NaN"),
        ({}, A.astype(object), "allow_pickle"),
    ],
)
def test_newer_and_inconsistent_files(path, header, b, message):
    with path.open("wb") as file:
        np.savez(file, header=json.dumps(HEADER | header), a=A, b=b)
    with pytest.raises(ValueError, match=message):
        js.Design.load(path)


@pytest.mark.parametrize("write", [np.save, np.savez, np.savetxt])
def test_foreign_files(path, write):
    with path.open("wb") as file:
        write(file, A)
    with pytest.raises(ValueError, match=r"not written by Design\.save"):
        js.Design.load(path)


def test_version_2_stays_readable_and_only_replicates_need_it(path):
    design = js.Design.load(FIXTURE.with_name("design_v2.npz"))
    drawn = js.sample({"u": js.Uniform(0, 1), "v": js.Uniform(0, 1)}, n=16, key=jax.random.key(0), sampler="replicated")
    assert design.layout == drawn.layout
    chex.assert_trees_all_equal(design.x, drawn.x)
    drawn.save(path)
    with np.load(path) as archive:
        assert json.loads(archive["header"].item())["version"] == 2


def test_version_3_stays_readable(path):
    design = js.Design.load(FIXTURE.with_name("design_v3.npz"))
    drawn = js.sample(js.Correlated([js.Normal(0, 1)] * 5, {(0, 1): 0.5}), n=16, key=jax.random.key(0), shapley=True)
    assert design.layout == drawn.layout
    chex.assert_trees_all_close(design.x, drawn.x, atol=1e-4)
    with pytest.raises(ValueError, match="one permutation"):
        design.replace(positions=0 * design.positions).save(path)


def test_version_4_holds_a_pytree_with_choices_and_fixed_values(tmp_path):
    inputs = {
        "layer": {"w": js.Normal(np.zeros((2, 1)), 1), "c": np.array([1, 2])},
        "more": [js.Choice(["a", "b"]), 2.5],
    }
    design = js.sample(inputs, n=16, key=jax.random.key(0))
    design.save(tmp_path / "design.npz")
    for path in tmp_path / "design.npz", FIXTURE.with_name("design_v4.npz"):
        loaded = js.Design.load(path)
        assert loaded.layout == design.layout and jax.tree.structure(loaded.x) == jax.tree.structure(design.x)
        for ours, theirs in zip(jax.tree.leaves(loaded.x), jax.tree.leaves(design.x), strict=True):
            assert ours.shape == theirs.shape and ours.dtype.kind == theirs.dtype.kind
            assert np.allclose(ours, theirs, atol=1e-5) if ours.dtype.kind == "f" else np.array_equal(ours, theirs)


def test_version_5_holds_plain_runs(path):
    inputs = js.Correlated({"a": js.Normal(0, 1), "b": js.Choice([2, 5]), "c": 3.0}, {("a", "b"): 0.5})
    design = js.sample(inputs, runs=20, key=jax.random.key(0))
    design.save(path)
    for each in path, FIXTURE.with_name("design_v5.npz"):
        loaded = js.Design.load(each)
        assert loaded.layout == design.layout and loaded.correlation[0, 1] == 0.5 and loaded.x["b"].shape == (20,)
        for name, values in design.x.items():
            np.testing.assert_allclose(loaded.x[name], values, atol=1e-5)
