"""`proposal="auto"`: run a model in search of the rare side of a threshold."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsensi.base.programs import BoundedJit
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.warning import some
from jaxsensi.checks.base import Finding
from jaxsensi.designs import cross_entropy
from jaxsensi.designs.drawing import Quantiles, dimensions_of, through_quantiles
from jaxsensi.designs.laws import check_finite, own_law
from jaxsensi.designs.proposals import Shifts, at_scores, correlated
from jaxsensi.indices.cvm import CramerVonMises
from jaxsensi.indices.measures import Atoms
from jaxsensi.inference.status import Status
from jaxsensi.intake.precision import USE_X64
from jaxsensi.intake.request import Request
from jaxsensi.running.runner import Runner

STEPS = 20  # of a float below 1, within which a probability is too coarse


def propose(run: Runner, request: Request) -> list[Finding]:
    """Give the runner a proposal. It returns what to say about that."""
    index, names = request.index, run.layout.names
    if is_traced(run.laws, run.key, index, jnp.zeros(())):
        raise TypeError("proposal='auto' looks at its runs, so it works in a direct call only. Give laws instead.")
    if not isinstance(index, CramerVonMises) or not isinstance(index.q, Atoms) or np.size(index.q.z) != 1:
        raise ValueError(
            "proposal='auto' looks for the rare side of one threshold h. Pass the index "
            "js.CramerVonMises(js.Atoms([h])), and let the model return a margin. For another index, give laws."
        )
    order = dimensions_of(run.layout)

    def outputs(white: np.ndarray) -> np.ndarray:
        x = run.laws.call(_points, white.T[order].astype(jnp.result_type(float)))
        for name, column in zip(names, np.asarray(x).T, strict=True):
            check_finite(column, f"Input {name!r}")
        y = run.search(x).side_by_side()
        if y.shape[1] != 1:
            raise ValueError(f"proposal='auto' needs a model of one output; got {y.shape[1]}. Return the margin alone.")
        for at in np.flatnonzero(np.isnan(y))[:1] if request.nan_policy == "raise" else ():
            raise ValueError(
                f"The model gave NaN in the search for a proposal, at {dict(zip(names, x[at].tolist(), strict=True))}. "
                "The search goes far into the tails. Return infinity for a run that counts as beyond the threshold, "
                "bound that input with js.Truncated, or pass nan_policy='omit'."
            )
        return y[:, 0]

    found = cross_entropy.find(outputs, float(np.ravel(index.q.z)[0]), len(names), jax.random.fold_in(run.key, 4))
    proposal = Shifts(found.means[:, order], found.shares)
    run.propose(proposal)
    note = f"The search for the proposal took {run.searched:,} runs, besides those of the design."
    never = (
        f"The search for a proposal made {run.searched:,} runs, and the event did not become common. Check the "
        "threshold, and let the model return a margin that changes gradually on the way to it."
    )
    return [
        Finding(note=note),
        *_coarse(run.laws, proposal),
        *[Finding(Status.POOR_PROPOSAL, never)] * (not found.reached),
    ]


@BoundedJit
def _points(laws: Quantiles, white: Array) -> Array:
    return through_quantiles(at_scores(laws), correlated(laws, jnp.asarray(white)))


def _coarse(laws: Quantiles, proposal: Shifts) -> list[Finding]:
    """Another library's quantile function takes a probability, which cannot come arbitrarily close to 1."""
    if laws.built_in:
        return []
    highest = np.asarray(correlated(laws, jnp.asarray(proposal.means.T))).max(1)
    by_law = np.split(highest, np.cumsum(list(map(math.prod, laws.shapes)))[:-1])
    names = some(
        [
            repr(name)
            for name, function, z in zip(laws.names, laws.functions, by_law, strict=True)
            if own_law(function) is None
            and scipy.special.ndtr(-z.max())
            < STEPS * np.finfo(float if name in laws.host_only else jnp.result_type(float)).epsneg
        ]
    )
    warning = (
        f"The event needs {names} so far in the upper tail that its quantile function cannot resolve it. Use a law of "
        f"jaxsensi, or {USE_X64}."
    )
    return [Finding(Status.ROUND_OFF, warning)] if names else []
