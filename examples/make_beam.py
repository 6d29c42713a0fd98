"""Write beam.csv: 500 runs of a rectangular cantilever with a load at its tip.

The output is the bending stress at the root, in MPa, from the load and the beam's own weight. Lengths are in metres,
the section in millimetres and the load in newtons. The temperature plays no part.
"""

from pathlib import Path

import numpy as np
import pandas as pd

RUNS = 500
DENSITY = {"steel": 7850.0, "titanium": 4500.0, "aluminium": 2700.0}  # kg/m³

rng = np.random.default_rng(0)
runs = pd.DataFrame(
    {
        "run": np.arange(1, RUNS + 1),
        "load": rng.uniform(200, 600, RUNS).round(1),
        "length": rng.uniform(2.6, 3.4, RUNS).round(3),
        "width": rng.uniform(45, 55, RUNS).round(2),
        "height": rng.uniform(60, 90, RUNS).round(2),
        "temperature": rng.normal(20, 5, RUNS).round(1),
        "material": rng.choice(list(DENSITY), RUNS),
    }
)
weight = 9.81 * runs.material.map(DENSITY) * runs.width * runs.height * 1e-6 * runs.length  # N
moment = (runs.load + weight / 2) * runs.length * 1e3  # N·mm
runs["stress"] = (6 * moment / (runs.width * runs.height**2)).round(2)
runs.to_csv(Path(__file__).with_name("beam.csv"), index=False, lineterminator="\n")
