"""The accuracy and the cost of gradients on the Gaussian model: python bench/gradients.py"""

from functools import partial
from typing import Any

import jax
import numpy as np
from common import Report, best

import jaxsensi as js

N, R = 10**5, 0.5
CVM_SLOPE = 1.5 / np.pi / np.sqrt(1 - (1 + R) ** 2 / 4)
INDICES = {
    "Sobol'": (js.Sobol(), 1.0),
    **{f"CvM, smoothing={h}": (js.CramerVonMises(smoothing=h), CVM_SLOPE) for h in (0.02, 0.05, 0.1)},
}


def value(r: Any, noise: Any, index: Any, design: str) -> Any:
    if design == "`analyze`":
        inputs = [js.Normal(0, r**0.5), js.Normal(0, (1 - r) ** 0.5)]
        return js.analyze(lambda x: x.sum(1), inputs, index, n=N, key=jax.random.key(0), sampler="random").first.value[
            0
        ]
    y, frozen = r**0.5 * noise[0] + (1 - r) ** 0.5 * noise[1:]
    return (js.pick_freeze(y, frozen, index) if design == "Pick-Freeze" else js.given_data(noise[0], y, index)).value


def main() -> None:
    report, noise = Report(), jax.random.normal(jax.random.key(0), (3, N))
    report.table("index", "design", "error of the gradient", "value", "value and gradient", "ratio")
    for name, (index, slope) in INDICES.items():
        for design in "Pick-Freeze", "Given-Data", "`analyze`":
            alone, both = (jax.jit(f, static_argnums=3) for f in (value, jax.value_and_grad(value)))
            arguments = R, noise, index, design
            error = both(*arguments)[1] / slope - 1
            alone(*arguments)
            one, two = best([partial(f, *arguments) for f in (alone, both)], 4)
            accuracy, ratio = (
                report.check(f"{error:+.1%}", abs(error) < 0.03),
                report.check(f"{two / one:.1f}×", two <= 4 * one),
            )
            report.row(name, design, accuracy, f"{1e3 * one:.1f} ms", f"{1e3 * two:.1f} ms", ratio)
    report.finish()


if __name__ == "__main__":
    main()
