"""Compile the estimators for an H100, on a machine that needs no GPU: python bench/gpu.py [job ...]

    pip install -e . "jax[cuda13]==0.12.1"    # 4 GB, so give it an environment of its own

A job is a name from `JOBS`, "estimators" to compile each public one, or "largest" for the most rows that fit in
memory. "largest:NAME" does that for one job, and "kernels:NAME" lists where its launches and bytes go.

Nothing is run, so these are counts and not times. A sort is one launch, a branch is its costliest side and one wait for
the host, and a loop of unknown length is one step and one wait.
"""

import functools
import math
import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")  # with no device, XLA warns at each sort that it cannot tune

import jax
import jax.numpy as jnp
import numpy as np
from common import Report
from jax.experimental import topologies

import jaxsensi as js
from jaxsensi.intake.arrays import MAX_ROWS
from jaxsensi.kernels import backend

MEMORY = 80 * 10**9
H100 = {  # the SXM model
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 50 * 2**20,
    "memory_bandwidth": 3_352_320_000_000,
    "device_memory_size": 84_929_347_584,
    "cuda_compute_capability": "{ major: 9 }",
}
CVM, KEY = js.CramerVonMises(), jax.random.key(0)
Shapes = list[tuple[int, ...]]


@functools.cache
def on_the_h100() -> jax.NamedSharding:
    hardware = " ".join(f"{name}: {value}" for name, value in H100.items())
    description = (
        f'gpu_device_info {{ {hardware} }} platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
        "runtime_version { major: 13 } dnn_version_info { major: 9 minor: 7 }"
    )
    devices = topologies.get_topology_desc(platform="cuda", topology="1x1x1", target_config=description).devices
    return jax.NamedSharding(jax.sharding.Mesh(devices, ["gpu"]), jax.P())


def compile_for_h100(f: Callable[..., Any], shapes: Shapes) -> Any:
    arguments = [jax.ShapeDtypeStruct(shape, jnp.float32, sharding=on_the_h100()) for shape in shapes]
    return jax.jit(f).lower(*arguments).compile()


class Cost(NamedTuple):
    """What one instruction costs, over all the steps of the loops around it."""

    instruction: str
    launches: int = 0
    waits: int = 0
    written: int = 0  # bytes


def bytes_of(types: str) -> int:
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", types)
    return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", shape))) for bits, shape in arrays)


def costs(text: str) -> list[Cost]:
    """Walk through a compiled program, given as text."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.MULTILINE | re.DOTALL))

    def walk(computation: str, steps: int) -> Iterator[Cost]:
        for name, types, operation, rest in re.findall(r"%(\S+) = (.*?) ([a-z-]+)\((.*)", bodies[computation]):
            label = f"{name} {re.sub(r'{.*?}', '', types)}"
            if operation in ("fusion", "custom-call", "sort", "copy"):
                in_place = re.search("dynamic[-_]update", name)
                yield Cost(label, steps, 0, 0 if in_place else steps * bytes_of(types))
            elif operation == "call":
                yield from walk(re.findall(r"to_apply=%([^\s,]+)", rest)[0], steps)
            elif operation == "while":
                length = re.findall(r'"known_trip_count":\{"n":"(\d+)"', rest)
                yield from [] if length else [Cost(name, waits=steps)]
                yield from walk(re.findall(r"body=%([^\s,]+)", rest)[0], steps * int(length[0] if length else 1))
            elif operation == "conditional":
                sides = [each for each in re.findall(r"%([\w.-]+)", rest) if each in bodies]
                yield Cost(name, waits=steps)
                yield from max((list(walk(side, steps)) for side in sides), key=lambda side: total(side).written)

    return list(walk(re.findall(r"^ENTRY %(\S+)", text, re.MULTILINE)[0], 1))


def total(parts: list[Cost]) -> Cost:
    return Cost("all", *(sum(part[field] for part in parts) for field in (1, 2, 3)))


class Job(NamedTuple):
    title: str
    f: Callable[..., Any]
    shapes: Callable[[int], Shapes]
    n: int
    launches: float = math.inf  # the targets
    written: float = math.inf  # over the bytes of the arguments


def pairs(n: int, *output: int) -> Shapes:
    return [(n, *output), (10, n, *output)]


def table(n: int) -> Shapes:
    return [(n, 10), (n,)]


def loss(y: Any, x: Any) -> Any:
    return js.given_data(x, y, js.CramerVonMises(smoothing=0.1)).value


def with_cvm(estimator: Callable[..., Any]) -> Callable[..., Any]:
    return functools.partial(estimator, index=CVM)


JOBS = {
    "pairs-sobol": Job("Pick-Freeze Sobol'", js.pick_freeze, pairs, 10**7, 80, 2.5),
    "pairs-cvm": Job("Pick-Freeze CvM", with_cvm(js.pick_freeze), pairs, 10**7, 300, 20),
    "table-sobol": Job("Given-Data Sobol'", js.given_data, table, 10**7, 150, 14),
    "table-cvm": Job("Given-Data CvM", with_cvm(js.given_data), table, 10**7, 600, 25),
    "vector-cvm": Job("Pick-Freeze CvM in R³", with_cvm(js.pick_freeze), lambda n: pairs(n, 3), 2**20),
    "totals": Job("Given-Data totals", js.given_data_total, table, 10**5, 2500, 15 * 2**30 / 4.4e6),
    "gradient": Job("the gradient of smoothed CvM, one input", jax.grad(loss), lambda n: [(n,), (n,)], 256, 110),
}


def count(report: Report, job: Job) -> None:
    program = compile_for_h100(job.f, job.shapes(job.n))
    _, launches, waits, written = total(costs(program.as_text()))
    ratio = written / program.memory_analysis().argument_size_in_bytes

    def cell(text: str, value: float, target: float) -> str:
        return report.check(f"{text} ({target:,.4g})", value <= target) if target < math.inf else text

    cells = cell(f"{launches:,}", launches, job.launches), cell(str(waits), waits, 0)
    report.row(job.title, f"{job.n:,}", *cells, cell(f"{ratio:,.1f}", ratio, job.written))


def list_kernels(report: Report, job: Job) -> None:
    program = compile_for_h100(job.f, job.shapes(job.n))
    scratch = program.memory_analysis().temp_size_in_bytes
    report.table(f"{job.title}, with {scratch / 1e6:,.0f} MB of scratch", "launches", "waits", "MB written")
    parts = costs(program.as_text())
    for instruction, launches, waits, written in [*parts, total(parts)]:
        report.row(instruction, launches, waits, f"{written / 1e6:,.0f}")


def largest(report: Report, job: Job) -> None:
    """Scale n by the memory that is left, until it settles to two digits. Only a size that was compiled is given."""
    fits, n = {}, job.n
    with mock.patch.object(backend, "device_memory", lambda: MEMORY):
        jax.clear_caches()
        for _ in range(6):
            memory = compile_for_h100(job.f, job.shapes(n)).memory_analysis()
            used = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
            if used <= MEMORY:
                fits[n] = used
            if used <= MEMORY and (used > 0.9 * MEMORY or n == MAX_ROWS):
                break
            n = min(int(float(f"{0.95 * n * MEMORY / used:.2g}")), MAX_ROWS)
    jax.clear_caches()
    n = max(fits)
    report.row(job.title, f"{n:,}" + " (the library's limit)" * (n == MAX_ROWS), f"{fits[n] / 1e9:.0f} GB")


def public_estimators() -> dict[str, tuple[Callable[..., Any], Shapes]]:
    n, inputs, runs = 1024, [js.Uniform(0, 1)] * 3, [(5 * 1024,)]
    design, rows = js.sample(inputs, n=n, key=KEY), [(n, 3), (n,)]
    design = jax.tree.map(np.asarray, design)  # arrays that lie on the CPU cannot join a program for another device

    def of_a_model(estimator: Callable[..., Any]) -> Callable[..., Any]:
        return lambda slopes: estimator(lambda x: jnp.sin(x @ slopes), inputs, n=n, key=jax.random.key(0))

    def accumulate(y: Any, frozen: Any) -> Any:
        accumulator = js.Accumulator(CVM)
        return accumulator.result(accumulator.update(accumulator.init(y, frozen), y, frozen))

    return {
        "pick_freeze": (js.pick_freeze, pairs(n)),
        "pick_freeze, Balls": (functools.partial(js.pick_freeze, index=js.Balls(js.metrics.euclidean)), pairs(n, 2)),
        "Accumulator": (accumulate, pairs(n)),
        "analyze": (of_a_model(js.analyze), [(3,)]),
        "shapley": (of_a_model(js.shapley), [(3,)]),
        "screen": (lambda slopes: js.screen(lambda x: jnp.sin(x @ slopes), inputs, key=jax.random.key(0)), [(3,)]),
        "from_runs": (lambda x, y: js.from_runs(x, y, inputs, surrogate=lambda x: jnp.sin(x.sum(1))), rows),
        "analyze_design": (functools.partial(js.analyze_design, design), runs),
        "convergence": (functools.partial(js.convergence, design), runs),
        "from_salib": (with_cvm(functools.partial(js.from_salib, {"num_vars": 3}, calc_second_order=False)), runs),
        "from_scipy": (js.from_scipy, [(n,), (n,), (3, n)]),
        "given_data": (js.given_data, rows),
        "given_data_total": (js.given_data_total, rows),
        "given_data_shapley": (js.given_data_shapley, rows),
        "profile": (js.profile, [*rows, (5,)]),
        "ecdf": (js.ecdf, [(n, 2), (n, 2)]),
    }


def compile_all(report: Report) -> None:
    report.table("estimator, n = 1024", "launches", "waits")
    for name, (f, shapes) in public_estimators().items():
        try:
            with jax.sharding.use_abstract_mesh(on_the_h100().mesh.abstract_mesh):  # a model hides its arrays
                report.row(name, *total(costs(compile_for_h100(f, shapes).as_text()))[1:3])
        except Exception as error:
            report.row(name, report.check(f"{type(error).__name__}: {str(error).splitlines()[0]}", False), "")


def main() -> None:
    report, names = Report("jax-cuda13-plugin"), sys.argv[1:] or [*JOBS, "estimators", "largest"]
    if "largest" in names:
        names += [f"largest:{name}" for name in ("pairs-sobol", "pairs-cvm", "table-sobol", "table-cvm")]
    chosen: dict[str, list[Job]] = {"": [], "largest": [], "kernels": []}
    for kind, _, name in (each.rpartition(":") for each in names if each not in ("estimators", "largest")):
        if kind not in chosen or name not in JOBS:
            sys.exit(f"{__doc__}\nJOBS has {', '.join(JOBS)}.")
        chosen[kind].append(JOBS[name])
    if chosen[""]:
        report.table("job, 10 inputs", "n", "launches (target)", "waits (target)", "written ÷ arguments (target)")
    for job in chosen[""]:
        count(report, job)
    for job in chosen["kernels"]:
        list_kernels(report, job)
    if "estimators" in names:
        compile_all(report)
    if chosen["largest"]:
        report.table("job, 10 inputs", "largest n in 80 GB", "memory")
    for job in chosen["largest"]:
        largest(report, job)
    report.finish()


if __name__ == "__main__":
    main()
