"""Whether the function that was given to `Known` is a continuous c.d.f."""

import math

import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.checks.base import Data, Finding
from jaxsensi.intake import functions, precision
from jaxsensi.spaces.index import Continuous

PROBES = 256  # outputs on which it is tried
JUMPS = (
    "The cdf of Known jumps at some of the outputs, and the index is right only for a continuous law. Give a discrete "
    "one as js.Atoms(values, probabilities)."
)


def check(data: Data) -> Finding | None:
    """Refuse a function that falls, or leaves [0, 1], at the outputs."""
    runs, index, per_output = data.runs, data.request.index, data.request.per_output
    if not isinstance(index.q, Continuous) or not is_readable(index, runs, runs[:1, :1]):
        return None
    q, k = functions.as_of_now(index, runs, per_output).q, 1 if per_output else math.prod(runs.shape[2:])
    y = np.asarray(runs[0, :: -(-runs.shape[1] // PROBES)], float).reshape(-1, k)[:PROBES]
    y = np.sort(y[~np.isnan(y).any(1)], axis=0)
    probes = np.resize(y, (PROBES, k))
    both = np.stack([probes, probes - np.nan_to_num(np.abs(probes)) * 2.0**-50 - 1e-300])
    u, just_below = precision.in_float64(lambda: q.probabilities(both.reshape(-1, k), np)).reshape(both.shape)[
        :, : len(y)
    ]
    if ((u < 0) | (u > 1)).any() or (np.diff(u, axis=0) < -1e-6).any():
        raise ValueError("The cdf of Known must rise from 0 to 1, but it falls or is outside [0, 1] on these outputs.")
    return Finding(warning=JUMPS) if (u - just_below > 0.01).any() else None
