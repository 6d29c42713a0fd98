"""Running a surrogate on a large design, which grows until its own error does not matter."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced
from jaxsensi.designs.design import compared_runs
from jaxsensi.designs.drawing import Quantiles, draw
from jaxsensi.designs.layout import Layout
from jaxsensi.estimators.large_design import SCRAMBLES, Mirrored, estimate_batch, pooled
from jaxsensi.intake.runs import by_run

BATCH = 2**13  # rows, or 16 times the model's. All batches have one size, so that one program serves them.
MOST_NUMBERS = 2**22  # that the outputs of all batches may hold. The points of one may hold four times as many.
MOST_WIDE_BATCHES = 4  # of those whose size is set by their points
MANY_GROUPS = 16

Predict = Callable[[Any, np.ndarray], Any]  # from points `(m, d)` and the fold of each to a surrogate's outputs


class LargeDesign(NamedTuple):
    layout: Layout
    laws: Quantiles
    key: Array
    predict: Predict
    seen: Any  # (runs, n, ...) the predictions that the model's runs have tested
    call: Callable[..., Any]  # `call(estimator, runs, *arguments)` gives the estimator's `Term`s

    @property
    def is_mirrored(self) -> bool:
        """Whether to add the mirrored runs, which pay where most inputs have small indices."""
        layout = self.layout
        can = not (layout.second_order or layout.dependent or layout.shapley) and layout.members.sum(0).max() == 1
        return can and len(layout.groups) >= MANY_GROUPS

    @property
    def drawn(self) -> Layout:
        second_order = self.layout.second_order or bool(self.is_mirrored)
        return dataclasses.replace(self.layout, sampler="replicated", second_order=second_order)

    def refined(self, finish: Callable[[Any], tuple[Any, Array]], *, traced: bool) -> Any:
        """The result of `finish(terms)`, which also gives the factor by which the design's error is too large.

        For each kind of index, `terms` has the surrogate's own, and those with its outputs cut to the range `seen`.
        """
        n, columns, runs = self.seen.shape[1], math.prod(self.seen.shape[2:]), self.drawn.runs
        room = max(4 * MOST_NUMBERS // (runs * max(4 * columns, len(self.layout.names))), 256)
        most = _power_of_two(max(min(MOST_NUMBERS // (runs * columns), MOST_WIDE_BATCHES * room), 4 * n, 256))
        if traced:  # the error cannot be looked at
            return finish(self._batch(0, _power_of_two(min(max(4 * BATCH, 64 * n), max(room, 4 * n)))))[0]
        size = rows = _power_of_two(min(max(BATCH, 16 * n), room))
        terms, excess = self._batch(0, size), 0.0
        while True:
            results, measured = finish(terms)
            # The error falls about as 1 / rows. Where it seems to fall faster, both halves of a scramble erred alike.
            excess = max(float(measured), excess / 2)
            if not excess > 1 or rows >= most:
                return results
            terms, rows = pooled(terms, self._stretch(rows, rows, size)), 2 * rows

    def _stretch(self, start: int, rows: int, size: int) -> Any:
        if rows == size:
            return self._batch(start, size)
        return pooled(*(self._stretch(start + offset, rows // 2, size) for offset in (0, rows // 2)))

    def _batch(self, start: int, size: int) -> Any:
        layout = self.drawn
        scheme = Mirrored(len(layout.groups), True, size, layout.sampler) if self.is_mirrored else layout.scheme(size)
        design = draw(layout, self.laws, self.key, start, size)
        y = self.predict(design._runs(), SCRAMBLES.of_rows(size).repeat(layout.runs))
        runs = compared_runs(design, by_run(y, layout.runs))
        # An index takes its nodes from fixed rows, and a sequence is nearly the same there in every batch.
        shift = SCRAMBLES.number * (start // size * 389) % size
        runs = (np if isinstance(runs, np.ndarray) else jnp).roll(runs, shift, 1) if shift else runs
        whole, cut = (self.call(estimate_batch, each, scheme) for each in (runs, _within(self.seen, runs)))
        return {kind: (whole[kind], cut[kind]) for kind in whole}


def _power_of_two(most: int) -> int:
    return 1 << most.bit_length() - 1


def _within(seen: Any, runs: Any) -> Any:
    """The `runs` `(runs, n, ...)`, with each column cut to the range that it has in the runs that were `seen`."""
    xp: Any = np if isinstance(runs, np.ndarray) and not is_traced(seen) else jnp
    small: Any = jnp if is_traced(seen) else np
    low, high = (extreme(small.asarray(seen), (0, 1)).astype(runs.dtype) for extreme in (small.nanmin, small.nanmax))
    return xp.clip(runs, low, high)
