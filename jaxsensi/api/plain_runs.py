"""What `from_runs` and `runs=` share: from plain runs to their outcome."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.api.call import for_terms
from jaxsensi.api.ending import Outcome, conclude, named
from jaxsensi.base.pytree import is_readable, is_traced
from jaxsensi.base.settings import with_current_flags
from jaxsensi.base.warning import warn
from jaxsensi.checks import missing_values
from jaxsensi.checks.base import Data
from jaxsensi.checks.suites import check_data
from jaxsensi.designs.drawing import Quantiles
from jaxsensi.intake import gaps, outputs
from jaxsensi.intake.labels import output_labels
from jaxsensi.intake.request import Request
from jaxsensi.running import plain_runs
from jaxsensi.running.surrogate import Surrogate

CELLS = 512  # of each input's table of quantiles


def plain_surrogate(given: Any, laws: Quantiles, has_gradients: bool, **options: Any) -> Surrogate:
    surrogate = Surrogate.of(True if given is None else with_current_flags(given), lambda: laws, **options)
    if surrogate is None:
        raise ValueError("Plain runs need a surrogate. Leave out surrogate=False, or use js.given_data.")
    if has_gradients and surrogate.given is not True:
        warn("Only the built-in surrogate learns from gradients, so they have no effect. Leave out one of the two.")
    return surrogate


def analyze_plain_runs(
    given: plain_runs.PlainRuns, surrogate: Surrogate, request: Request, labelled: Any, unknown: Any = None
) -> Outcome:
    """`labelled` is the object that the outputs came in, or just their axes. `unknown` `(n, d)` marks gaps in x."""
    request = request.for_outputs(given.runs, labelled)
    layout, missing = given.layout, request.gaps(given.runs)
    runs = y = gaps.filled(given.runs, missing)

    def search() -> dict[str, Any]:
        columns = () if unknown is None else zip(layout.names, unknown.T, strict=True)
        in_x = {f"column {name!r} of x": rows for name, rows in columns}
        return {"y": outputs.failed_rows(request.index, y)[0], **in_x}

    if request.nan_policy == "raise" and is_readable(y, unknown) and any(map(np.any, search().values())):
        raise missing_values.not_finite(search())  # before the surrogate is learnt
    if unknown is not None and (is_traced(unknown) or unknown.any()):
        xp: Any = jnp if is_traced(y, unknown) else np
        runs = xp.where(unknown.any(1).reshape(1, -1, *[1] * (y.ndim - 2)), np.nan, y)
    given = given._replace(runs=runs, missing=missing, gradients=_known_gradients(given, missing))
    results = plain_runs.estimate(given, surrogate, request, for_terms(request))
    data, labels = Data(runs, request), output_labels(labelled, runs.shape[2:], request.per_output)
    return conclude(named(results, layout), data, labels, runs.shape[1], missing, check_data(data), search)


def _known_gradients(given: plain_runs.PlainRuns, missing: Any) -> np.ndarray | None:
    """A discrete input has none, and a cell of the output that is `missing` counts as constant."""
    if given.gradients is None:
        return None
    gradients = given.gradients if missing is None else np.where(np.ravel(missing), 0, given.gradients)
    gradients = np.where(given.table.discrete[:, None], np.nan, gradients)
    if np.isfinite(gradients).all(2).any():
        return gradients
    warn("No gradient of a continuous input is finite, so the surrogate learns from the outputs alone. Check them.")
    return None
