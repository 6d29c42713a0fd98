"""The waits for a table's totals, beside an earlier commit of this clone: python bench/first_calls.py [job ...]

Each side runs in a new process, with no cache of compiled programs. "total-cvm" takes the earlier commit over five
minutes, so it runs only if it is named. "total-cvm:100000" gives a job another number of rows.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from common import Report

ROOT, EARLIER = Path(__file__).parents[1], "bf73885"
SCRIPT = """
import time, numpy as np, jax, jaxsensi as js
def run(n):
    x = np.random.default_rng(0).normal(size=(n, {inputs}))
    y = x @ np.linspace(2, 0.2, {inputs}) + np.sin(2 * x[:, 0]) * x[:, 1]
    start = time.perf_counter()
    jax.block_until_ready({call})
    print(time.perf_counter() - start)
for n in {sizes}:
    run(n)
"""
CVM_TOTALS = "[f(x, y, js.CramerVonMises()) for f in (js.given_data, js.given_data_total)]"
JOBS = {  # the title, the call, the rows, the inputs and the target
    "totals": ("totals", "js.given_data_total(x, y)", 442, 10, 2),
    "shapley": ("Shapley effects", "js.given_data_shapley(x, y)", 2000, 6, 2),
    "total-cvm": ("first-order and total CvM", CVM_TOTALS, 10**6, 9, 5),
}


def times(clone: Path | str, script: str) -> list[float]:
    environment = os.environ | {"PYTHONPATH": str(clone), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    output = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], env=environment, cwd=clone)
    return list(map(float, output.split()))


def main() -> None:
    report = Report()
    report.table("job", "table", "first call", f"at {EARLIER}", "ratio (target)", "then 10 rows fewer", f"at {EARLIER}")
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", EARLIER, "jaxsensi"], cwd=ROOT)
        subprocess.run(["tar", "x", "-C", earlier], input=archive, check=True)
        for job in sys.argv[1:] or ["totals", "shapley"]:
            name, _, rows = job.partition(":")
            title, call, n, inputs, target = JOBS[name]
            n = int(rows or n)
            script = SCRIPT.format(call=call, inputs=inputs, sizes=[n] if name == "total-cvm" else [n, n - 10])
            ours, theirs = times(ROOT, script), times(earlier, script)
            ratio = report.check(f"{theirs[0] / ours[0]:.1f}× ({target}×)", theirs[0] >= target * ours[0])
            again = [f"{each[1]:.1f} s" if each[1:] else "" for each in (ours, theirs)]
            report.row(title, f"{n:,} by {inputs}", f"{ours[0]:.1f} s", f"{theirs[0]:.1f} s", ratio, *again)
    report.finish()


if __name__ == "__main__":
    main()
