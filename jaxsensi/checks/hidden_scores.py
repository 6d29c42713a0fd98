"""Whether a discrete input is correlated with another.

A copula draws it from a normal score, and a design keeps that score. It tells more of the others than the value does.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import is_readable
from jaxsensi.base.warning import some
from jaxsensi.checks.base import Finding
from jaxsensi.inference.status import Status

ROWS = 256  # that are looked at


def check(points: Any, correlation: Any, names: tuple[str, ...]) -> Finding | None:
    """`points` `(n, d)` are draws of the inputs. One of which over half are repeats counts as discrete."""
    if correlation is None or points is None:
        return None
    readable = is_readable(points, correlation)
    xp: Any = np if readable else jnp
    points, correlation = map(
        xp.asarray, (points, correlation) if readable else jax.lax.stop_gradient((points, correlation))
    )
    repeats = (xp.diff(xp.sort(points[:ROWS], 0), axis=0) == 0).mean(0)
    linked = (repeats > 0.5) & ((correlation != 0).sum(0) > 1)
    if not readable:
        return Finding(Status.BIASED, where=linked.any())
    which = some([repr(names[j]) for j in np.flatnonzero(linked)])
    note = f"{which} is discrete and correlated, so these are the indices of the normal score that it is drawn from."
    remedy = "They overstate what its value tells of other inputs. For its own, use js.given_data on a large sample."
    return Finding(Status.BIASED, f"{note} {remedy}", note) if which else None
