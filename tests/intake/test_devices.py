"""Four simulated devices, two real processes, and programs lowered for accelerators."""

import json
import os
import re
import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from definitions import as_users_see
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxsensi as js
from jaxsensi.kernels import backend

KEY = jax.random.key(0)
ISHIGAMI = js.models.ishigami()
MESH = Mesh(jax.devices()[:4], ("devices",))
N = 4 * 1111
X, W, AGAIN = np.random.default_rng(0).normal(size=(3, N)).astype(np.float32)
Z = np.linspace(-2, 2, 6)
FIXED = {
    "sobol": js.Sobol(),
    "atoms": js.CramerVonMises(js.Atoms(Z)),
    "universal": js.Universal(lambda z, y: jnp.sin(z * y), js.Sampled(Z)),
}


def shard(array, *spec, mesh=MESH):
    return jax.device_put(array, NamedSharding(mesh, P(*spec)))


def assert_same(a, b):
    chex.assert_trees_all_close(jax.tree.leaves(a), jax.tree.leaves(b), rtol=1e-7, atol=5e-6)


def assert_rows_stay(f, *args, n=N):
    """No array with an axis of all the rows exists on any one device."""
    shapes = re.findall(r"= \(?\w+\[([\d,]+)\]", jax.jit(f).lower(*args).compile().as_text())
    sizes = {int(size) for shape in shapes for size in shape.split(",")}
    assert n // 4 in sizes
    assert n not in sizes


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize("name", FIXED)
def test_pick_freeze_does_not_gather_rows(name, nan_policy):
    def f(y, frozen):
        return js.pick_freeze(y, frozen, FIXED[name], nan_policy=nan_policy)

    host = X + W, np.stack([X + AGAIN, W])
    sharded = shard(host[0], "devices"), shard(host[1], None, "devices")
    assert_same(f(*sharded), f(*host))
    assert_rows_stay(f, *sharded)


def test_long_rows_are_not_gathered_either():
    y, accumulator = shard(np.tile(X, 17), "devices"), js.Accumulator(FIXED["atoms"])
    assert len(y) > backend.LARGE
    assert_rows_stay(lambda y: [js.pick_freeze(y, y**3, index) for index in FIXED.values()], y, n=len(y))
    assert_rows_stay(accumulator.update, accumulator.init(X, W), y, y, n=len(y))


@pytest.mark.parametrize("index", [js.Sobol(), FIXED["atoms"], js.CramerVonMises()], ids=["sobol", "atoms", "cvm"])
def test_the_accumulator_does_not_gather_rows(index):
    accumulator, host = js.Accumulator(index), (X + W, X + AGAIN)
    empty, sharded = accumulator.init(host[0][:500], host[1][:500]), [shard(y, "devices") for y in host]
    assert_same(*(accumulator.result(accumulator.update(empty, *batch)) for batch in (sharded, host)))
    assert_rows_stay(accumulator.update, empty, *sharded)


@pytest.mark.parametrize("traced", [False, True])
def test_a_mesh_with_explicit_axes(traced):
    mesh, f = jax.make_mesh((4,), ("devices",)), jax.jit(js.pick_freeze) if traced else js.pick_freeze
    assert_same(f(*(shard(y, "devices", mesh=mesh) for y in (X + W, X))), js.pick_freeze(X + W, X))


def test_an_accumulator_on_a_mesh_with_explicit_axes():
    mesh, accumulator = jax.make_mesh((4,), ("devices",)), js.Accumulator()
    batch = [shard(y, "devices", mesh=mesh) for y in (X + W, X)]
    empty = accumulator.init(*batch)
    for update in accumulator.update, jax.jit(accumulator.update):
        streamed = accumulator.result(accumulator.merge(empty, update(empty, *batch)))
        assert_same(as_users_see(streamed), as_users_see(js.pick_freeze(X + W, X)))


@pytest.mark.parametrize("batch_size", [None, 256])
def test_analyze_splits_the_models_runs(batch_size):
    blocks = []

    def model(x, keys):
        blocks.append(len(x))
        return ISHIGAMI(x) + jax.vmap(jax.random.normal)(keys)

    options = {"n": 1024, "key": KEY, "batch_size": batch_size, "stochastic": True}
    split = js.analyze(model, ISHIGAMI.inputs, mesh=jax.make_mesh((2, 2), ("a", "b")), **options)
    assert max(blocks) == 5 * (batch_size or 1024) // 4
    assert_same(split, js.analyze(model, ISHIGAMI.inputs, **options))


@pytest.mark.parametrize("d", [3, 8])
def test_given_data_splits_by_input(d):
    x = np.random.default_rng(1).normal(size=(N, d)).astype(np.float32)
    y, index = x.sum(1), js.CramerVonMises()
    expected = js.given_data(x, y, index)
    assert_same(js.given_data(x, y, index, mesh=MESH), expected)
    if d == 8:
        assert_same(js.given_data(shard(x, None, "devices"), y, index), expected)
        compiled = jax.jit(lambda x: js.given_data(x, y, index, mesh=MESH)).lower(shard(x, None, "devices")).compile()
        assert set(re.findall(r"u64\[(\d+),\d+\]\S* sort\(", compiled.as_text())) == {"2"}


def test_two_processes_agree_with_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    script, environment = (
        Path(__file__).with_name("two_processes.py"),
        os.environ | {"XLA_FLAGS": os.environ["XLA_FLAGS"].replace("count=4", "count=1")},
    )
    workers = [
        subprocess.Popen([sys.executable, script, str(port), str(rank)], stdout=subprocess.PIPE, env=environment)
        for rank in range(2)
    ]
    try:
        outputs = [
            json.loads(worker.communicate(timeout=240)[0].split(b"RESULT")[1].splitlines()[0]) for worker in workers
        ]
    finally:
        for worker in workers:
            worker.kill()
    y = jax.random.normal(KEY, (2, 1024))
    total = js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=1024, key=KEY).total
    expected = [js.pick_freeze(y[0], y.sum(0)), total, total, js.given_data(y.T, y.sum(0))]
    for output in outputs:
        for got, estimate in zip(output, expected, strict=True):
            np.testing.assert_allclose(got, [estimate.value, estimate.stderr], atol=5e-6)


def stream(index):
    def f(x, y):
        accumulator = js.Accumulator(index)
        return accumulator.result(accumulator.update(accumulator.init(y, x[:, 0]), y, x[:, 0]))

    return f


CVM = js.CramerVonMises()
PROGRAMS = {
    "pick_freeze": lambda x, y: (js.pick_freeze(y, x.T), js.pick_freeze(y, x.T, CVM), js.pick_freeze(x, x[::-1], CVM)),
    "balls": lambda x, y: js.pick_freeze(x, x[::-1], js.Balls(js.metrics.wasserstein)),
    "given_data": lambda x, y: js.given_data(x, y, CVM, categorical=[0], nan_policy="omit"),
    "given_data_total": lambda x, y: js.given_data_total(x, y, CVM),
    "neighbours": lambda x, y: js.given_data_total(x, y, smoother=js.Neighbours()),
    "gradient": jax.grad(lambda x, y: js.given_data_total(x, y, smoother=js.Ridge()).value.sum()),
    "analyze": lambda x, y: js.analyze(
        lambda u: y[0] * ISHIGAMI(u), ISHIGAMI.inputs, CVM, n=64, key=KEY, second_order=True
    ),
    "accumulator": lambda x, y: (stream(js.Sobol())(x, y), stream(CVM)(x, y)),
    "others": lambda x, y: (
        js.ecdf(x, x[:500]),
        js.profile(x, y, y[:3]),
        js.influence.covariance(*js.influence.pick_freeze(y, y)),
    ),
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_lowers_for_accelerators_without_callbacks_and_in_full_precision(merges, name):
    shapes = jax.ShapeDtypeStruct((70_000, 3), jnp.float32), jax.ShapeDtypeStruct((70_000,), jnp.float32)
    f = jax.jit(lambda x, y: jax.tree.leaves(PROGRAMS[name](x, y)))
    for platform in "cuda", "tpu":
        text = jax.export.export(f, platforms=[platform])(*shapes).mlir_module()
        assert not re.search(r"custom_call @\w*callback|xf64>", text)
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("precision = [HIGHEST, HIGHEST]" in line for line in products)


def test_the_accelerators_branches_give_the_same_results(merges, monkeypatch):
    x = np.random.default_rng(2).normal(size=(backend.LARGE + 5, 2)).round(2)

    def estimates():
        jax.clear_caches()
        return js.given_data(x, x.sum(1), CVM), js.pick_freeze(x.sum(1), x.T, CVM)

    tuned = estimates()
    monkeypatch.setattr(backend, "on_cpu", lambda tuned, portable, *args: portable(*args))
    assert_same(estimates(), tuned)
    jax.clear_caches()
