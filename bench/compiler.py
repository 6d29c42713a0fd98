"""Check that XLA's CPU library fusions, which miscompile some sums in jaxlib 0.10.2, change no result.

They only start at some tens of thousands of entries, which few tests reach: python bench/compiler.py
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from common import Report, streamed

import jaxsensi as js

Z = np.linspace(-2, 2, 40)
INDICES = {
    "Sobol'": js.Sobol(),
    "CvM": js.CramerVonMises(),
    "CvM, smoothed": js.CramerVonMises(smoothing=0.1),
    "universal": js.Universal(lambda z, y: jnp.sin(z * y), js.Sampled(Z)),
}


ESTIMATORS = {
    "pick_freeze": lambda x, y, index: js.pick_freeze(y, x.T, index),
    "given_data": lambda x, y, index: js.given_data({"a": x[:, 0], "b": x[:, 1] > 0}, y, index),
    "ridge": lambda x, y, index: js.given_data(x, y, index, groups={"g": [0, 1]}, smoother=js.Ridge(32)),
    "design": lambda x, y, index: js.from_scipy(y, y[::-1], x.T + y, index, sampler="random").total,
    "quasi-random design": lambda x, y, index: js.from_scipy(y[1:], y[:0:-1], (x.T + y)[:, 1:], index).total,
    "accumulator": lambda x, y, index: streamed(y, x.T, index),
}


def main() -> None:
    report, x = Report(), jax.random.normal(jax.random.key(0), (2, 20_001, 3))
    report.table("largest relative gap", *INDICES)
    for title, estimator in ESTIMATORS.items():
        cells = []
        for name, index in INDICES.items():
            if title == "accumulator" and name == "CvM, smoothed":
                cells.append("")
                continue

            def results(x: Any, estimator: Any = estimator, index: Any = index, smooth: bool = name != "CvM") -> Any:
                def both(y: Any) -> tuple[Any, Any]:
                    estimate = estimator(x, y, index)
                    return estimate.value.sum(), (estimate.value, estimate.stderr)

                return jax.grad(both, has_aux=True)(x.sum(1)) if smooth else both(x.sum(1))

            options = {}, {"xla_cpu_experimental_ynn_fusion_type": ""}
            fused, plain = (jax.tree.leaves(jax.jit(jax.vmap(results), compiler_options=o)(x)) for o in options)
            gap = max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(fused, plain, strict=True))
            cells.append(report.check(f"{gap:.0e}", gap < 2e-3))
        report.row(title, *cells)
    report.finish()


if __name__ == "__main__":
    main()
