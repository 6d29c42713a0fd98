"""What each input adds once the others are known: formula (19) of docs/formulas.md."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.few_rows import allow_for_weights
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import one_count
from jaxsensi.inference.calculus import delta
from jaxsensi.inference.estimate import Remainder
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status, cleared
from jaxsensi.inference.term import Term
from jaxsensi.kernels.derivatives import norm
from jaxsensi.smoothers.choice import Plan
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.index import Index

POOR = 0.2  # the bias of a fit from which its size cannot be trusted either


def estimate_importance(
    estimate_table: Callable[..., Any],
    index: Index,
    y: Array,
    columns: Columns,
    rows: Rows,
    plan: Plan,
    options: Options,
) -> Any:
    """The importances `(groups, ...)`. `estimate_table` gives the index of each complement, and last of all inputs."""
    by_rows = dataclasses.replace(options, per_output=False, influence=True)
    rows = samples.usable_rows(index, y, rows, options)  # all outputs drop the same rows

    def one_output(y: Array) -> Any:
        return options.returned(
            _differences(estimate_table(index, y, columns, rows, plan, by_rows).index, rows.normalised())
        )

    return one_count(samples.each_output(one_output, y, options, 1))


def _differences(indices: Term, rows: Rows) -> Term:
    """The last index less each other one. A fit's bias lowers its index, so that of the last lowers them all."""
    term = delta(lambda s: s[-1] - s[:-1], cleared(indices, Status.LOWER_BOUND).replace(remainder=None))
    # The two fits read the same rows, so most of their errors cancel. What is left is no more than one fit's own.
    floors = {name: jnp.maximum(each[-1], each[:-1]) for name, each in indices.floors.items()}
    if indices.remainder is None:  # a grid is not fitted
        return term.replace(floors=floors)
    floors["unseen_rows"] *= jax.lax.stop_gradient(norm(term.value))  # they move it as far as the two fits differ
    biases, unlearnt = indices.remainder.above, indices.remainder.above[-1]
    below = jnp.where(indices.status[:-1] == Status.LOWER_BOUND, jnp.maximum(biases[:-1] - unlearnt, 0), 0)
    term = term.replace(floors=floors, remainder=Remainder(below, jnp.full_like(below, unlearnt)))
    term = allow_for_weights(term, rows)  # anew, as the influence of a difference is far smaller
    return term.flag(below > POOR, Status.UPPER_BOUND).flag(unlearnt > POOR, Status.LOWER_BOUND)
