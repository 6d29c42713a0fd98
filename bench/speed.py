"""Time the estimators beside their peers, on the same data: python bench/speed.py [job ...]

With no job named, it prints every table of speed, on whatever device JAX picks.

Ours is a direct call on device arrays, with its checks and its intervals. A peer that is not installed is left out.
"""

import importlib.util
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from common import Report, best, seconds
from shapes import PROCESSES, SHAPES, buffers, race_shapes

import jaxsensi as js

D = 10
NEW_JAX = jax.__version_info__ >= (0, 12)
WEIGHTS = np.linspace(2, 0.2, D, dtype=np.float32)
CVM = js.CramerVonMises()


def model(x: np.ndarray) -> np.ndarray:
    return x @ WEIGHTS + 3 * np.sin(6 * x[..., 0]) * x[..., 1]


def table(n: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.random.default_rng(0).random((n, D), np.float32)
    return x, model(x)


def pairs(n: int, f: Callable[..., np.ndarray] = model) -> tuple[np.ndarray, np.ndarray]:
    a, b = np.random.default_rng(0).random((2, n, D), np.float32)
    return f(a), np.stack([f(np.where(np.arange(D) == j, a, b)) for j in range(D)])


def vector_pairs(n: int) -> tuple[np.ndarray, np.ndarray]:
    return pairs(n, lambda x: np.stack([model(x), model(x[:, ::-1]), model(np.roll(x, 3, axis=1))], axis=1))


def design(n: int) -> tuple[js.Design, np.ndarray]:
    rows = js.sample([js.Uniform(0, 1)] * D, n=n, key=jax.random.key(0))
    return rows, model(np.asarray(rows.x))


def chatterjee(x: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    return lambda: [scipy.stats.chatterjeexi(column, y) for column in x.T]


def rankdata(y: np.ndarray, frozen: np.ndarray) -> Callable[[], Any]:
    return lambda: [scipy.stats.rankdata(np.concatenate([y, each])) for each in frozen]


def blocked_numpy(y: np.ndarray, frozen: np.ndarray) -> Callable[[], Any]:
    """The value alone, from boolean blocks of 16 nodes, which was the fastest size."""

    def index(pair: np.ndarray) -> float:
        columns, within, total = np.ascontiguousarray(pair.reshape(-1, 3).T), 0.0, 0.0
        for z in np.split(pair[0, :4096], 256):
            t = (columns[0] <= z[:, :1]) & (columns[1] <= z[:, 1:2]) & (columns[2] <= z[:, 2:])
            p = np.array([np.count_nonzero(row) for row in t]) / t.shape[1]
            within += np.count_nonzero(t[:, : len(y)] ^ t[:, len(y) :]) / t.shape[1]
            total += p @ (1 - p)
        return 1 - within / total

    return lambda: [index(np.stack([y, each])) for each in frozen]


def scipy_sobol(rows: js.Design, y: np.ndarray) -> Callable[[], Any]:
    runs = np.ascontiguousarray(y.reshape(rows.n, 1, -1).T, float)
    return lambda: scipy.stats.sobol_indices(func={"f_A": runs[0], "f_B": runs[-1], "f_AB": runs[1:-1]}, n=rows.n)


def openturns(rows: js.Design, y: np.ndarray) -> Callable[[], Any]:
    import openturns as ot

    def blocks(values: Any) -> Any:
        values = np.asarray(values, float).reshape(rows.n, D + 2, -1).swapaxes(0, 1)
        return ot.Sample(np.concatenate([values[0], values[-1], *values[1:-1]]))

    x, outputs = blocks(rows.x), blocks(y)

    def analyse() -> Any:
        algorithm = ot.SaltelliSensitivityAlgorithm(x, outputs, rows.n)
        algorithm.setUseAsymptoticDistribution(True)
        return algorithm.getFirstOrderIndicesInterval(), algorithm.getTotalOrderIndicesInterval()

    return analyse


def jaxgsa_problem() -> tuple[Any, Any]:
    import jaxgsa

    return jaxgsa, jaxgsa.Problem.from_dict({f"x{j}": (0.0, 1.0) for j in range(D)})


def jaxgsa_rank(x: np.ndarray, y: np.ndarray) -> Callable[[], Any]:
    (jaxgsa, problem), arrays = jaxgsa_problem(), (jnp.asarray(x), jnp.asarray(y))
    return lambda: jaxgsa.rank.analyze(problem, *arrays, verbose=False).S1


def jaxgsa_sobol(rows: js.Design, _: np.ndarray) -> Callable[[], Any]:
    jaxgsa, problem = jaxgsa_problem()  # it reads its own design only, so the model is run on that
    samples = jaxgsa.sobol.sample(problem, base_n=rows.n, calc_second_order=False, seed=0, verbose=False)
    y = jnp.asarray(model(np.asarray(samples.samples, np.float32)))
    return lambda: jaxgsa.sobol.analyze(samples, y, n_bootstrap=100, key=0, verbose=False).S1_conf


class Job(NamedTuple):
    title: str
    n: int
    data: Callable[[int], tuple[Any, ...]]
    ours: Callable[..., Any]
    peers: list[tuple[str, str, Callable[..., Callable[[], Any]], float]]  # label, module, set-up, target


JOBS = {
    "given-cvm": Job(
        "Given-Data CvM",
        10**6,
        table,
        lambda x, y: js.given_data(x, y, CVM),
        [("SciPy `chatterjeexi`", "scipy", chatterjee, 16 if NEW_JAX else 4)],
    ),
    "given-sobol": Job("Given-Data Sobol'", 10**6, table, js.given_data, [("`jaxgsa.rank`", "jaxgsa", jaxgsa_rank, 8)]),
    "design": Job(
        "design Sobol'",
        2**17,
        design,
        js.analyze_design,
        [
            ("SciPy `sobol_indices`", "scipy", scipy_sobol, 1),
            ("OpenTURNS, intervals", "openturns", openturns, 12),
            ("jaxgsa, 100 resamples", "jaxgsa", jaxgsa_sobol, 25),
        ],
    ),
    "pairs-cvm": Job(
        "Pick-Freeze CvM",
        10**6,
        pairs,
        lambda y, frozen: js.pick_freeze(y, frozen, CVM),
        [("SciPy `rankdata`", "scipy", rankdata, 4 if NEW_JAX else 2)],
    ),
    "vector-cvm": Job(
        "Pick-Freeze CvM in R³",
        10**5,
        vector_pairs,
        lambda y, frozen: js.pick_freeze(y, frozen, CVM),
        [("blocked NumPy", "numpy", blocked_numpy, 5)],
    ),
}


def on_device(data: tuple[Any, ...], dtype: Any = jnp.float32) -> tuple[Any, ...]:
    return jax.block_until_ready(jax.tree.map(lambda array: jnp.asarray(array, dtype), data))


def race(report: Report, job: Job) -> tuple[str, ...]:
    """Print a job's rows of the first table, and return its row of the second."""
    data = job.data(job.n)
    arrays = on_device(data)
    first = seconds(lambda: job.ours(*arrays))
    peers = [peer for peer in job.peers if importlib.util.find_spec(peer[1])]
    ours, *times = best([lambda: job.ours(*arrays), *(setup(*data) for _, _, setup, _ in peers)], 3)
    start = job.title, f"{job.n:,}", milliseconds(ours)
    for (label, _, _, target), theirs in zip(peers, times, strict=True):
        ratio = report.check(f"{theirs / ours:.1f}× ({target}×)", theirs >= target * ours)
        report.row(*start, label, milliseconds(theirs), ratio)
    if not peers:
        report.row(*start, "not installed", "", "")

    # One call on n rows, against calls on as many rows in ten arrays: one small array would stay in the cache.
    parts = 10 if job.n % 10 == 0 else 8  # a Sobol' design wants a power of two
    small = [on_device(job.data(job.n // parts)) for _ in range(parts)]
    job.ours(*small[0])
    whole, pieces = best([lambda: job.ours(*arrays), lambda: [jax.block_until_ready(job.ours(*p)) for p in small]], 5)
    memory = buffers(job.ours, arrays)
    growth, room = 10 * whole / pieces, 10 / parts * memory / buffers(job.ours, small[0])
    with jax.enable_x64(True):
        wide = on_device(data, jnp.float64)
        double = best([lambda: job.ours(*wide)], 2)[0]
    return (
        job.title,
        report.check(f"{first - ours:.1f} s", first - ours <= 3),
        report.check(f"{growth:.1f}×", growth <= 13 or job is JOBS["pairs-cvm"]),  # a bare sort grows faster
        report.check(f"{room:.1f}×", round(room, 2) <= 10),
        f"{memory / 2**20:.0f} MiB",
        milliseconds(double),
    )


def milliseconds(time: float) -> str:
    return f"{1e3 * time:,.{1 if time < 0.01 else 0}f} ms"


def main() -> None:
    report = Report(*(name for name in ("openturns", "jaxgsa") if importlib.util.find_spec(name)))
    names = sys.argv[1:] or [*JOBS, *SHAPES, *PROCESSES]
    if long := [JOBS[name] for name in names if name in JOBS]:
        report.table("job, 10 inputs", "n", "ours", "peer", "its time", "ratio (target)")
        details = [race(report, job) for job in long]
        report.table("job", "compiling", "time at 10× rows", "memory at 10× rows", "buffers", "float64")
        for row in details:
            report.row(*row)
    if others := [name for name in names if name not in JOBS]:
        race_shapes(report, others)
    report.finish()


if __name__ == "__main__":
    main()
