"""The rows of bench/speed.py for many outputs, many inputs, 64-bit data and whole scripts."""

import compileall
import importlib.util
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import Report, best, seconds

import jaxsensi as js

ROOT = Path(__file__).parents[1]
CVM = js.CramerVonMises()
Call = Callable[[], Any]


def outputs_of(x: np.ndarray, count: int) -> np.ndarray:
    weights = np.random.default_rng(1).normal(size=(x.shape[1], count)).astype(x.dtype)
    return x @ weights + np.sin(6 * x[:, :1]) * x[:, 1:2]


def design_outputs(count: int = 2000) -> tuple[Any, ...]:
    design = js.sample([js.Uniform(0, 1)] * 8, n=1024, key=jax.random.key(0))
    return design, jnp.asarray(outputs_of(np.asarray(design.x), count))


def scipy_outputs(design: js.Design, y: Any) -> Call:
    runs = np.ascontiguousarray(np.asarray(y).reshape(design.n, 10, -1).transpose(1, 2, 0), float)
    return lambda: scipy.stats.sobol_indices(func={"f_A": runs[0], "f_B": runs[-1], "f_AB": runs[1:-1]}, n=design.n)


def scipy_layout(count: int = 3000) -> tuple[Any, ...]:
    design = js.sample([js.Uniform(0, 1)] * 8, n=512, key=jax.random.key(0))
    runs = outputs_of(np.asarray(design.x), count).reshape(design.n, 10, -1).transpose(1, 2, 0)
    return tuple(map(jnp.asarray, (runs[0], runs[-1], runs[1:-1])))


def in_numpy(data: Callable[..., tuple[Any, ...]]) -> Callable[..., tuple[Any, ...]]:
    return lambda *count: tuple(np.array(each, float, order="C") for each in data(*count))


def scipy_itself(*runs: Any) -> Call:
    func = {name: np.array(each, float, order="C") for name, each in zip(("f_A", "f_B", "f_AB"), runs, strict=True)}
    return lambda: scipy.stats.sobol_indices(func=func, n=runs[0].shape[1])


def table_outputs(count: int = 200) -> tuple[Any, ...]:
    x = np.random.default_rng(0).random((10**4, 10), np.float32)
    return jnp.asarray(x), jnp.asarray(outputs_of(x, count))


def jaxgsa_outputs(x: Any, y: Any) -> Call:
    import jaxgsa

    problem = jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(x.shape[1])})
    return lambda: jaxgsa.rank.analyze(problem, x, y, verbose=False).S1


def table_inputs(count: int = 5000) -> tuple[Any, ...]:
    x = np.random.default_rng(0).random((1000, count), np.float32)
    return jnp.asarray(x), jnp.asarray(outputs_of(x[:, :10], 1)[:, 0])


def chatterjee_along_an_axis(x: Any, y: Any) -> Call:
    x, y = np.ascontiguousarray(np.asarray(x).T), np.asarray(y)
    return lambda: scipy.stats.chatterjeexi(x, y, axis=-1)


def wide_table() -> tuple[Any, ...]:
    x = np.random.default_rng(0).random((10**6, 10))
    return x, outputs_of(x, 1)[:, 0]


def chatterjee_in_a_loop(x: Any, y: Any) -> Call:
    return lambda: [scipy.stats.chatterjeexi(column, y) for column in x.T]


class Shape(NamedTuple):
    title: str
    data: Callable[..., tuple[Any, ...]]
    ours: Callable[..., Any]
    peer: str
    module: str
    theirs: Callable[..., Call]
    target: float
    tenth: int | None = None  # of its inputs or outputs


def by_output(f: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *data: f(*data, per_output=True)


def cvm(x: Any, y: Any) -> Any:
    return js.given_data(x, y, CVM)


SHAPES = {
    "design-outputs": Shape(
        "design Sobol': 2000 outputs, 8 inputs, n = 1024",
        design_outputs,
        by_output(js.analyze_design),
        "SciPy `sobol_indices`",
        "scipy",
        scipy_outputs,
        0.7,
        200,
    ),
    "scipy-outputs": Shape(
        "`from_scipy`: 3000 outputs, 8 inputs, n = 512",
        scipy_layout,
        by_output(js.from_scipy),
        "SciPy `sobol_indices`",
        "scipy",
        scipy_itself,
        0.7,
        300,
    ),
    "scipy-float64": Shape(
        "the same, from NumPy float64",
        in_numpy(scipy_layout),
        by_output(js.from_scipy),
        "SciPy `sobol_indices`",
        "scipy",
        scipy_itself,
        0.25,
    ),
    "table-outputs": Shape(
        "Given-Data Sobol': 200 outputs, 10 inputs, n = 10⁴",
        table_outputs,
        by_output(js.given_data),
        "`jaxgsa.rank`",
        "jaxgsa",
        jaxgsa_outputs,
        0.7,
        20,
    ),
    "table-inputs": Shape(
        "Given-Data CvM: 5000 inputs, n = 1000",
        table_inputs,
        cvm,
        "`chatterjeexi` along an axis",
        "scipy",
        chatterjee_along_an_axis,
        3,
        500,
    ),
    "float64": Shape(
        "Given-Data CvM: 10 inputs, n = 10⁶, NumPy float64",
        wide_table,
        cvm,
        "a loop of `chatterjeexi`",
        "scipy",
        chatterjee_in_a_loop,
        10,
    ),
}

MODEL = "import numpy as np\ndef model(x): return np.sin(x).sum(1) + x[:, 0] * x[:, 1]\n"
OUR_SCRIPT = f"""{MODEL}
import jax, jaxsensi as js
print(js.analyze(model, [js.Uniform(0, 1)] * 8, n=1024, key=jax.random.key(0)))
"""
SALIB_SCRIPT = f"""{MODEL}
from SALib.analyze.sobol import analyze
from SALib.sample.sobol import sample
problem = dict(num_vars=8, names=list("abcdefgh"), bounds=[[0, 1]] * 8)
analyze(problem, model(sample(problem, 1024, calc_second_order=False)), calc_second_order=False, print_to_console=True)
"""
PANDAS_SCRIPT = """
import sys, pandas, jaxsensi as js
table = pandas.read_csv(sys.argv[1])
print(js.given_data(table.drop(columns="y"), table["y"]))
"""


def python(*arguments: Any, **variables: str) -> bytes:
    """The output of a new process, which imports the package from this clone."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    return subprocess.check_output([sys.executable, *map(str, arguments)], env=environment, cwd=ROOT)


def row(
    report: Report, title: str, ours: float, peer: str, theirs: float | None, target: float, growth: str = ""
) -> None:
    ratio = "" if theirs is None else report.check(f"{theirs / ours:.2f}× ({target}×)", theirs >= target * ours)
    report.row(title, f"{ours:.3g} s", peer, "not installed" if theirs is None else f"{theirs:.3g} s", ratio, growth)


def in_memory(report: Report, shape: Shape) -> None:
    data, growth = shape.data(), ""
    shape.ours(*data)
    peers = [shape.theirs(*data)] if importlib.util.find_spec(shape.module) else []
    ours, *theirs = best([lambda: shape.ours(*data), *peers], 3)
    if shape.tenth:
        small = shape.data(shape.tenth)
        shape.ours(*small)
        time = ours / seconds(lambda: [jax.block_until_ready(shape.ours(*small)) for _ in range(10)], 2) * 10
        memory = buffers(shape.ours, data) / buffers(shape.ours, small)
        growth = report.check(f"{time:.1f}× and {memory:.1f}×", max(time, memory) <= 12)
    row(report, shape.title, ours, shape.peer, theirs[0] if theirs else None, shape.target, growth)


def buffers(f: Callable[..., Any], arrays: tuple[Any, ...]) -> int:
    memory = jax.jit(f).lower(*arrays).compile().memory_analysis()
    return memory.temp_size_in_bytes + memory.argument_size_in_bytes


def script(report: Report) -> None:
    compileall.compile_dir(ROOT / "jaxsensi", quiet=1)  # as an installed package is
    scripts = [OUR_SCRIPT, *[SALIB_SCRIPT] * bool(importlib.util.find_spec("SALib"))]
    ours, *theirs = best([lambda each=each: python("-c", each) for each in scripts], 3)
    row(
        report,
        "a script: import, `analyze` 8 inputs at n = 1024, print",
        ours,
        "SALib",
        theirs[0] if theirs else None,
        0.5,
    )


def command(report: Report) -> None:
    import pyarrow.csv

    x, y = wide_table()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "runs.csv")
        pyarrow.csv.write_csv(pyarrow.table({f"x{j}": x[:, j] for j in range(9)} | {"y": y}), path)
        calls = [
            lambda: python("-m", "jaxsensi", path, "--output", "y", JAX_ENABLE_COMPILATION_CACHE="false"),
            lambda: python("-c", PANDAS_SCRIPT, path),
        ]
        ours, theirs = best(calls, 1)
    row(
        report, "the command, with no cache: 10⁶ rows of 10 columns", ours, "`read_csv`, then `given_data`", theirs, 0.5
    )


PROCESSES = {"script": script, "command": command}


def race_shapes(report: Report, names: list[str]) -> None:
    report.table("job", "ours", "peer", "its time", "ratio (target)", "time and memory at 10× the inputs or outputs")
    for name in names:
        in_memory(report, SHAPES[name]) if name in SHAPES else PROCESSES[name](report)
