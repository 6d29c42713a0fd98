"""Draw the pictures in docs/: the indices of the borehole model, and those that the tutorial saves."""

import contextlib
import re
from pathlib import Path

import jax

import jaxsensi as js

DOCS = Path(__file__).parents[1] / "docs"
NAMES = {
    "rw": "borehole radius",
    "r": "radius of influence",
    "Tu": "upper transmissivity",
    "Hu": "upper head",
    "Tl": "lower transmissivity",
    "Hl": "lower head",
    "L": "borehole length",
    "Kw": "conductivity",
}

model = js.models.borehole()
design = js.sample(model.inputs, n=1024, key=jax.random.key(0), sampler="random")
first, total, _ = js.analyze_design(design, model(design.x))
names = tuple(NAMES[name] for name in model.names)
ax = js.Indices(first.replace(names=names), total.replace(names=names)).plot()
ax.set_title(f"What drives the flow through a borehole: Sobol' indices from {len(design.x):,} runs", size=11)
ax.figure.savefig(DOCS / "indices.png", dpi=150)

tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8")
with contextlib.chdir(DOCS):
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.DOTALL | re.MULTILINE)), {})
