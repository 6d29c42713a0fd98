"""Ishigami on 2²⁷ rows in float32, a batch at a time: python bench/streaming.py"""

import resource
import time

import jax
import numpy as np
from common import Report

import jaxsensi as js

if __name__ == "__main__":
    report, model, start = Report(), js.models.ishigami(), time.perf_counter()
    first, total, _ = js.analyze(model, model.inputs, n=2**27, key=jax.random.key(0), batch_size=2**16)
    elapsed, peak = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    errors = np.abs(np.r_[first.value, total.value] - np.r_[model.first, model.total])
    stderr = np.r_[first.stderr, total.stderr]
    report.table(
        "model runs", "time", "peak memory", "largest error", "least standard error", "largest error ÷ its own"
    )
    report.row(
        f"{5 * 2**27:,}",
        f"{elapsed:.0f} s",
        report.check(f"{peak:.2f} GiB", peak < 1),
        report.check(f"{errors.max():.1e}", errors.max() < 1e-5),
        f"{stderr.min():.1e}",
        report.check(f"{np.max(errors / stderr):.1f}", errors < 4 * stderr),
    )
    report.finish()
