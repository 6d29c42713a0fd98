"""Kill an analysis at random moments, and resume it from its checkpoint: python bench/resume.py"""

import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
from common import Report

import jaxsensi as js

KILLS, ROWS, WORKERS = 20, 256, 3
INPUTS = {"a": js.Normal(0, 1), "b": js.Uniform(0, 1), "grade": js.Choice(["low", "high"])}


def analyse(folder: Path) -> None:
    """Each run adds a byte to the file `begun` as it starts."""

    def model(p: dict) -> float:
        with open(folder / "begun", "ab") as file:
            file.write(b".")
        time.sleep(0.01)
        return p["a"] * p["b"] + (p["grade"] == "high")

    with ThreadPoolExecutor(WORKERS) as pool:
        options = {"vectorized": False, "executor": pool, "checkpoint": folder / "runs"}
        print(json.dumps(js.analyze(model, INPUTS, n=ROWS, key=jax.random.key(0), **options).to_dict()))


def main() -> None:
    report, rng = Report(), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as unbroken, tempfile.TemporaryDirectory() as broken:
        (begun := Path(broken, "begun")).touch()
        for _ in range(KILLS):
            before, process = begun.stat().st_size, subprocess.Popen([sys.executable, __file__, broken])
            while begun.stat().st_size == before and process.poll() is None:
                time.sleep(0.001)
            time.sleep(rng.uniform(0, 0.25))
            process.kill()
            process.wait()
        results = [subprocess.check_output([sys.executable, __file__, folder]) for folder in (unbroken, broken)]
        repeated, same = begun.stat().st_size - 5 * ROWS, results[0] == results[1]
    report.table("kills", "workers", "runs", "runs repeated", "the same result")
    report.row(
        KILLS,
        WORKERS,
        5 * ROWS,
        report.check(str(repeated), repeated <= KILLS * WORKERS),
        report.check(str(same), same),
    )
    report.finish()


if __name__ == "__main__":
    analyse(Path(sys.argv[1])) if sys.argv[1:] else main()
