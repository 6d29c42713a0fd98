"""The shape of the programs that are traced for an accelerator, and that they compute what a CPU's do."""

import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsensi as js
from jaxsensi.base.tracing import inner_programs
from jaxsensi.intake import devices
from jaxsensi.kernels import backend, loops

CVM, KEY, ISHIGAMI = js.CramerVonMises(), jax.random.key(0), js.models.ishigami()
DESIGN = js.sample([js.Uniform(0, 1)] * 8, n=1024, key=KEY)


@pytest.fixture
def accelerate(monkeypatch):
    """Trace as for a device of 8 GiB. No other test may find these traces, so they take shapes of their own."""
    return lambda: monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def steps_and_largest_array(program):
    steps, largest = 0, 0
    for equation in program.eqns:
        inner = [steps_and_largest_array(each) for each in inner_programs(equation)]
        assert equation.primitive.name != "while"
        if equation.primitive.name == "scan":
            length, unroll = equation.params["length"], equation.params["unroll"]
            steps += length * max(inner[0][0], 0 < unroll < length or length == 1)  # unrolled whole, it is no loop
        else:
            steps += (max if equation.primitive.name == "cond" else sum)([0, *(each[0] for each in inner)])
        largest = max([largest, *(each[1] for each in inner), *(result.aval.size for result in equation.outvars)])
    return steps, largest


JOBS = {  # the function, the shapes of its arguments, and the most steps
    "1000 outputs of a design": (lambda y: js.analyze_design(DESIGN, y, per_output=True), [(10_240, 1000)], 10),
    "1000 outputs of a table": (lambda x, y: js.given_data(x, y, per_output=True), [(10**4, 10), (10**4, 1000)], 10),
    "5000 inputs": (lambda x, y: js.given_data(x, y, CVM), [(1000, 5000), (1000,)], 50),
    "vector CvM": (lambda y, frozen: js.pick_freeze(y, frozen, CVM), [(2**20, 3), (10, 2**20, 3)], 1000),
    "CvM of a long vector": (lambda y, frozen: js.pick_freeze(y, frozen, CVM), [(2**20, 6), (10, 2**20, 6)], 3000),
    "totals": (js.given_data_total, [(10**4, 10), (10**4,)], 100),
    "Shapley effects": (lambda: js.shapley(lambda x: x.sum(1), [js.Uniform(0, 1)] * 6, n=2**16, key=KEY), [], 20),
}


@pytest.mark.parametrize("name", JOBS)
def test_steps_are_few_and_within_the_budget_and_sorts_are_plain(accelerate, name):
    f, shapes, most = JOBS[name]
    accelerate()
    traced = jax.jit(f).trace(*(jax.ShapeDtypeStruct(shape, jnp.float32) for shape in shapes))
    steps, largest = steps_and_largest_array(traced.jaxpr)
    assert steps <= most and largest <= 8 * backend.block_entries()
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert not re.search(r"[<x]f64>", text)
    for comparison in re.findall(r"stablehlo\.sort.*?\n(.*?)stablehlo\.return", text, re.DOTALL):
        assert re.findall(r"stablehlo\.\w+", comparison) == ["stablehlo.compare"] and "<ui32>" in comparison


def test_sizes_follow_the_device_of_the_arrays_and_not_the_default_backend(accelerate):
    gpu = jax.sharding.AbstractMesh((1,), ("gpu",), abstract_device=jax.sharding.AbstractDevice("H100", None, "gpu"))

    runs = (jax.ShapeDtypeStruct(s, jnp.float32, sharding=jax.NamedSharding(gpu, jax.P())) for s in [(77,), (9, 77)])
    assert steps_and_largest_array(jax.jit(js.pick_freeze).trace(*runs).jaxpr)[0] == 0  # a CPU takes 9
    accelerate()
    asks, cpu = devices.on_any_mesh(lambda _: backend.accelerated()), jax.devices("cpu")[0]
    assert asks(np.zeros(1)) and not asks(jax.device_put(np.zeros(1), cpu))
    with jax.default_device(cpu):
        assert not asks(np.zeros(1))


@pytest.mark.parametrize(("alive", "steps"), [(1, 2), (7, 6)])
def test_as_many_items_run_at_once_as_fit_in_half_the_memory(accelerate, alive, steps):
    def f(item):  # at its fullest it holds one more than `alive` arrays, of 128 MiB each
        arrays = [jnp.full(2**25, item) for _ in range(alive)]
        stored = [jax.lax.cumsum(each) for each in arrays]
        unread, fused = jax.lax.cummax(stored[0]), [jnp.where(each > 0, 2 * each, 1) for each in stored]  # noqa: F841
        return functools.reduce(jax.lax.add, fused).sum()

    accelerate()
    traced = jax.make_jaxpr(lambda items: loops.each(f, items))(np.zeros(24, np.float32))
    assert steps_and_largest_array(traced.jaxpr)[0] == steps


def test_the_batched_programs_give_the_same_results(accelerate):
    x = np.random.default_rng(0).normal(size=(4099, 3)).astype(np.float32)

    def estimates(x):
        """A new type of index keeps the two traces apart."""
        index = type("Again", (js.CramerVonMises,), {})(nodes=300)
        return (
            js.given_data(x, x**2 + x[:, ::-1], index, per_output=True),
            js.pick_freeze(x[:, :2], jnp.stack([x[:, 1:], x[:, ::2]]), index),
            js.pick_freeze(x[:, 0].round(1), (x[:, :1] + x[:, 1:]).T.round(1), index),
        )

    expected = estimates(x)
    accelerate()
    for ours, theirs in zip(estimates(x), expected, strict=True):
        np.testing.assert_allclose([ours.value, ours.stderr], [theirs.value, theirs.stderr], atol=1e-5)


def test_a_batch_of_a_jax_model_reads_nothing_back(monkeypatch):
    """A CPU's arrays are on the host already, so no guard of JAX's sees a copy. The reads are counted instead."""
    reads, array = [], type(jnp.zeros(1))

    def counted(read):
        return lambda *args, **options: reads.append(1) or read(*args, **options)

    for name in "__bool__", "__int__", "__float__", "__array__":
        monkeypatch.setattr(array, name, counted(getattr(array, name)))

    def count(batches):
        reads.clear()
        js.analyze(ISHIGAMI, ISHIGAMI.inputs, n=256 * batches, key=KEY, batch_size=256)
        return len(reads)

    assert 0 < count(32) == count(4)


def test_a_failure_in_a_later_batch_is_still_named():
    x, blocks = np.asarray(js.sample(ISHIGAMI.inputs, n=1024, key=KEY).x), []

    def model(rows):
        blocks.append(len(rows))
        return jnp.where((rows == x[4003]).all(1), jnp.nan, ISHIGAMI(rows))

    with pytest.raises(ValueError, match=r"are 4003\."):
        js.analyze(model, ISHIGAMI.inputs, n=1024, key=KEY, batch_size=256)
    assert blocks.count(1280) == 4  # none is run again to find it
    edge = float(js.sample([js.Uniform(0, 1)], n=1024, key=KEY).a[900, 0])
    with pytest.raises(ValueError, match="Input 'x1' has NaN"):
        js.analyze(
            lambda x: x[:, 0] > 0.5,
            [lambda u: jnp.where(u == jnp.float32(edge), jnp.nan, u)],
            n=1024,
            key=KEY,
            batch_size=256,
        )
