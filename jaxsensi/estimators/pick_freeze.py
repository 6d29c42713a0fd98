"""The Pick-Freeze estimator: plug in the empirical law of the pairs. It is formula (4) of docs/formulas.md."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.estimators import samples
from jaxsensi.estimators.few_rows import allow_for_few_rows, allow_for_weights, flag_out_of_range
from jaxsensi.estimators.moments import mean_of, moments, variance_of
from jaxsensi.estimators.options import Options
from jaxsensi.estimators.terms import flag_undefined, index_term, one_count, with_moments
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.term import pick_inputs, with_moments_of
from jaxsensi.kernels import backend, loops, merging
from jaxsensi.kernels.loops import SortAhead
from jaxsensi.kernels.sorting import Sorted
from jaxsensi.spaces.index import Index, Invariance
from jaxsensi.spaces.space import Space

LEAST_ROWS = 4


def estimate_pairs(index: Index, y: Array, weights: Array | None, options: Options) -> Any:
    """The index `(inputs, ...)` of each input, from runs `(1 + inputs, n, ...)`: the first, then its partners.

    `weights` `(inputs, n)` are those of the pairs.
    """
    chex.assert_axis_dimension_gteq(y, 0, 2)
    first, rows = y[0], samples.usable_rows(index, y, Rows(y.shape[1]), options)
    if options.omit and weights is not None:
        rows = rows.only(~jnp.isnan(weights).any(0))

    def one_input(frozen: Array, weight: Array | None, ahead: Sorted | None) -> Any:
        own = rows.replace(weight=weight).normalised()

        def one_output(pair: Array) -> Any:
            space, failed = samples.embed(index, pair, own, ahead)
            return _one_pair(space, failed, options), pick_inputs(_variance(space, failed), 0) if len(y) == 2 else None

        return samples.each_output(one_output, backend.pair(first, frozen), options, 0)

    results, variance = loops.each(one_input, y[1:], weights, _sorts(index, y, rows))
    of_first = rows.replace(weight=None if weights is None else weights[0]).normalised()
    if variance is None:  # several inputs have only the first run in common, so that gives V
        variance = samples.each_output(lambda run: _variance(*samples.embed(index, run, of_first)), y[:1], options, 1)
    mean = mean_of(index, y, of_first, Options())
    return with_moments_of(one_count(results), moments(mean, variance, index.given.factor))


def _variance(space: Space, failed: Array) -> Any:
    return variance_of(space, space.variance(), failed, space.rows.effective(space.spread.value.dtype))


def _one_pair(space: Space, failed: Array, options: Options) -> Any:
    unexplained = jax.tree.map(lambda part: part[0], space.between(np.array([[0, 1]])))  # U, the mean of D(y_i, y'_i)
    variance = space.variance()  # V, the mean of D over all pairs of the pooled sample
    term = index_term(space, unexplained, variance, centre=options.influence or space.nodes.attribution is not None)
    term = flag_undefined(term, variance.value <= 0, failed, LEAST_ROWS)
    term = allow_for_few_rows(term, space.kurtosis(), space.rows.effective(term.value.dtype))
    term = flag_out_of_range(allow_for_weights(term, space.rows))
    return with_moments(space, unexplained, variance, term) if options.influence else term.estimate()


def _sorts(index: Index, y: Array, rows: Rows) -> SortAhead | None:
    """On a CPU, an index that ranks a long scalar output gets its pairs sorted ahead, as they share their first run."""
    ranks = index.invariance is Invariance.ORDER and index.q is None and y[0, 0].size == 1
    if not ranks or len(y) == 2 or y.shape[1] < backend.LARGE or backend.accelerated():
        return None
    return merging.pooled_sorts(jax.lax.stop_gradient(y).reshape(y.shape[:2]), rows.mask)
