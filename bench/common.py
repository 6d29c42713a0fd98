"""Helpers that the benchmarks share. Each script prints Markdown tables, and exits with 1 if a target is missed."""

import importlib.metadata
import platform
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxsensi as js


class Report:
    """Prints table rows as they come, and remembers whether each target was met."""

    def __init__(self, *peers: str) -> None:
        versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in ("jax", "scipy", *peers))
        print(f"Python {platform.python_version()}, {versions}, on {jax.devices()[0].device_kind}")
        self.missed = 0

    def table(self, *header: str) -> None:
        print()
        self.row(*header)
        self.row(*["---"] * len(header))

    def row(self, *cells: Any) -> None:
        print("| " + " | ".join(map(str, cells)) + " |", flush=True)

    def check(self, text: str, met: Any) -> str:
        self.missed += not np.all(met)
        return text if np.all(met) else f"**{text} MISSED**"

    def finish(self) -> None:
        print(f"\n{self.missed} targets missed")
        sys.exit(int(self.missed > 0))


def seconds(f: Callable[[], Any], repeats: int = 1) -> float:
    """The least time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        jax.block_until_ready(f())
        times.append(time.perf_counter() - start)
    return min(times)


def best(calls: list[Callable[[], Any]], rounds: int) -> list[float]:
    """The least warm time of each call. They take turns, so that a slow spell of the machine hits them all."""
    repeats = [min(1 + int(0.5 / seconds(call)), 100) for call in calls]
    return np.min([[seconds(*each) for each in zip(calls, repeats, strict=True)] for _ in range(rounds)], axis=0)


def peak_memory() -> float:
    """The most MiB that this process has held, on Linux. `getrusage` would count its parent's too."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10


def repeat(f: Callable[[jax.Array], Any], repeats: int, seed: int = 0, at_once: int | None = None) -> Any:
    """`f` of each of `repeats` keys, compiled once and stacked."""
    return jax.jit(lambda keys: jax.lax.map(f, keys, batch_size=at_once))(
        jax.random.split(jax.random.key(seed), repeats)
    )


def coverage(estimate: Any, truth: Any) -> np.ndarray:
    """The percentage of repeats, along the first axis, whose 95% interval holds the truth."""
    low, high = estimate.interval()
    return 100 * np.mean((np.asarray(low) <= truth) & (truth <= np.asarray(high)), axis=0)


def span(values: Iterable[float], digits: int = 1) -> str:
    low, high = (f"{f(np.asarray(values)):.{digits}f}" for f in (np.min, np.max))
    return low if low == high else f"{low} to {high}"


def draw_inputs(model: Any, key: jax.Array, n: int) -> jax.Array:
    """I.i.d. rows `(n, d)` of a test model's inputs."""
    u = jax.random.uniform(key, (len(model.inputs), n))
    return jnp.stack([law.quantile(column) for law, column in zip(model.inputs, u, strict=True)], axis=1)


def streamed(y: Any, y_frozen: Any, index: Any) -> Any:
    """Pick-Freeze through the accumulator, begun on the first rows and given all of them as one batch."""
    accumulator = js.Accumulator(index)
    return accumulator.result(accumulator.update(accumulator.init(y[:999], y_frozen[:, :999]), y, y_frozen))


def gaussian_cvm(r: Any) -> Any:
    """The CvM index of a Gaussian output whose Sobol' index is r."""
    return 3 / np.pi * np.arcsin((1 + r) / 2) - 0.5
