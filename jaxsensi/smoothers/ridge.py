"""Kernel ridge regression of the test functions."""

from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.hashing import permute
from jaxsensi.learners.linear import FOLDS, FoldFits, Hat, Linear, fold_fits, fold_products, hat
from jaxsensi.learners.ridge import KernelRidge, Tuned, seen_from
from jaxsensi.smoothers import leftover
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother, drift
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.smoothers.long_tables import FirstFit, with_new_rows
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.space import Average, Space

CODE = 8  # coordinates that stand for a categorical column
MANY_GROUPS = 5
BIAS_TO_NOISE = 4  # the most that a tuned fit is taken to have. bench/importance.py checks it.


class Points(NamedTuple):
    """The inputs as coordinates, with the rows in random order."""

    coordinates: Array  # (p, n)
    order: Array  # (n,) the row at each position
    overlap: Any  # (p,) the coordinates in use, if many groups overlap in them, and else None


class Regression(NamedTuple):
    unexplained: Average
    biases: tuple[Array, Array]  # `bias` and `likely_bias`, as in `Fit`
    floor: Array
    per_row: Array
    residuals: Array  # as in `Fit`
    points: Array  # (p, n) the group's coordinates
    relevance: Array  # (p, p) the directions that matter among them


class Ridge(Smoother):
    """Gaussian kernel ridge regression, whose metric, width and penalty are learnt from the data.

    It learns smooth functions of many inputs, in time linear in n, and it alone has a derivative in `x`. It uses the
    inputs' values, so take the logarithm of one that spans decades. It fits at most 65,536 rows, and predicts the rest.

    Args:
        centres: the most rows that carry a kernel. The time grows with their square.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(1000, 5))
        >>> js.given_data_total(x, x.sum(axis=1), smoother=js.Ridge(centres=32)).value.round(1)
        Array([0.2, 0.2, 0.2, 0.2, 0.2], dtype=float32)
    """

    static = ("centres",)
    least_rows, rows_per_input = 64, 8
    learns = needs_values = differentiable = ignores_filler = solves = True

    def __init__(self, centres: int = 256) -> None:
        if isinstance(centres, bool) or not isinstance(centres, int | np.integer) or not 4 <= centres <= 4096:
            raise ValueError(f"centres must be an integer from 4 to 4096; got {centres!r}.")
        self.centres = int(centres)
        self.hint: Array | None = None  # (p, p) the relevance of all coordinates, once `informed_by` has learnt it

    def informed_by(self, shared: Points, space: Space) -> Self:
        """Many groups that overlap learn once, from all their coordinates, in which directions the output changes."""
        if shared.overlap is None:
            return self
        space = space.features().in_order(shared.order)
        points = jnp.where(shared.overlap[:, None], shared.coordinates, 0).astype(space.spread.value.dtype)
        return self.replace(hint=self._learner(space.rows).tune(points, space.sketch(SKETCH), space.rows).relevance)

    def _learner(self, rows: Rows) -> KernelRidge:
        learner = KernelRidge(min(self.centres, rows.n // 4))
        return learner if rows.mask is None else learner.replace(used=jnp.minimum(rows.count // 4, self.centres))

    def coordinates(self, columns: Columns, rows: Rows) -> tuple[Array, np.ndarray]:
        """Coordinates `(p, n)` of mean 0, and the column that each belongs to."""
        discrete = np.array(columns.categorical)
        numeric, labelled = np.flatnonzero(~discrete), np.flatnonzero(discrete)
        # A random code per level sets all levels about equally far apart, without knowing how many there are.
        levels = columns.subset(labelled).levels(rows).astype(jnp.uint32)
        codes = permute(permute(levels + 1)[:, None] + jnp.arange(CODE, dtype=jnp.uint32)[:, None])
        codes = codes.astype(columns.values.dtype).reshape(-1, levels.shape[1])
        parts = standardised(columns.values[numeric], rows), standardised(codes, rows) / CODE**0.5
        return jnp.concatenate(parts), np.r_[numeric, labelled.repeat(CODE)]

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        (coordinates, owner), order = self.coordinates(columns, rows), rows.shuffled()
        members = members[:, owner]
        overlap = len(members) >= MANY_GROUPS and members.sum() >= 2 * members.any(0).sum()
        points = Points(sorting.take(coordinates, order), order, members.any(0) if overlap else None)
        return points, member_lists(members)

    def fit(self, shared: Points, own: tuple[Array, Array], space: Space) -> Fit:
        space = space.features().in_order(shared.order)
        # The backward pass fits again, so that it need not store the kernel of every group.
        regress = jax.checkpoint(lambda: self.regress(shared, own, space.sketch(SKETCH), space), prevent_cse=False)
        unexplained, (bias, likely_bias), floor, per_row, residuals, *_ = regress()
        return Fit(unexplained, space, bias, likely_bias, floor, per_row, residuals=residuals)

    def regress(self, shared: Points, own: tuple[Array, Array], sketch: Array, space: Features) -> Regression:
        """Tune on `sketch` `(k, n)`, and fit the whole space. Both are in the points' order."""
        rows, dtype, learner = space.rows, space.spread.value.dtype, self._learner(space.rows)
        points = jnp.where(own[1][:, None], shared.coordinates[own[0]], 0).astype(dtype)
        hint = None if self.hint is None else seen_from(points, rows, shared.coordinates.astype(dtype), self.hint)
        tuned = learner.tune(points, sketch, rows, hint)

        seen = rows.pick(slice(leftover.CHECKED))
        first, sketch = points[:, : seen.n], sketch[:, : seen.n]
        features, whiten = learner.features(first, seen, tuned.metric)
        fitted = _cross_fit(learner.linear(tuned.penalty), features, seen, seen)
        of_seen = space.over(seen, None if seen.n == rows.n else sums.counters(seen.n))
        unexplained = of_seen.average(lambda geometry, t: fitted.unexplained(t[0]))
        sketched, residuals = jax.vmap(fitted.unexplained)(sketch).sum(0), jax.vmap(fitted.residuals)(sketch)

        fewer = _from_half(learner.halved(), tuned, first, sketch, seen)
        bias, likely_bias = drift(fewer, sketched[: len(fewer)], _in_pairs(seen).pick(slice(len(fewer))))
        # Tuning trades a fit's bias against its noise, which is what was taken out of the residuals.
        noise = jax.lax.stop_gradient(jnp.abs(seen.mean(sketched - (residuals**2).sum(0))))
        biases, floor = (bias, jnp.maximum(likely_bias, BIAS_TO_NOISE * noise)), jnp.zeros((), dtype)

        if seen.n < rows.n:
            excess = jax.vmap(fitted.own_variance)(sketch).sum() / safe(seen.mean(sketched))
            terms = partial(learner.terms, first[:, : learner.centres], metric=tuned.metric)
            unexplained, floor = with_new_rows(unexplained, FirstFit(fitted, terms, whiten, excess), points, space)
        # Where nothing is explained the fit is flat, and only the noise of its tuning is left.
        per_row = unexplained.value * jnp.sqrt(2 * own[1].sum().astype(dtype))
        return Regression(unexplained, biases, floor, per_row, residuals, points, tuned.relevance)


def _cross_fit(linear: Linear, features: Array, rows: Rows, train: Rows) -> Hat | FoldFits:
    if rows.clusters is None:
        return hat(linear, features, rows)
    return fold_fits(linear, features, fold_products(features, train), train, rows)


def _from_half(learner: KernelRidge, tuned: Tuned, points: Array, sketch: Array, rows: Rows) -> Array:
    """The rows' shares of the sketch, under a cross-fit that has half of the data."""

    def shares(points: Array, sketch: Array, rows: Rows, train: Rows) -> Array:
        features = learner.features(points, rows, tuned.metric)[0]
        return jax.vmap(_cross_fit(learner.linear(tuned.penalty), features, rows, train).unexplained)(sketch).sum(0)

    if rows.clusters is not None:
        return shares(points, sketch, rows, rows.only(rows.folds(2 * FOLDS) < FOLDS))
    # A hat matrix judges only the rows that it has fitted, so odd and even positions each get their own.
    n, halves = rows.n // 2, (points, sketch, _in_pairs(rows).replace(n=rows.n // 2))
    halves = jax.tree.map(lambda a: jnp.moveaxis(a[..., : 2 * n].reshape(*a.shape[:-1], n, 2), -1, 0), halves)
    return loops.each(lambda points, sketch, rows: shares(points, sketch, rows, rows), *halves).T.ravel()


def _in_pairs(rows: Rows) -> Rows:
    """Less the odd one out, which neither half of independent rows holds."""
    if rows.mask is None or rows.clusters is not None:
        return rows
    return rows.only(jnp.arange(rows.n, dtype=jnp.int32) < rows.count // 2 * 2)


def standardised(values: Array, rows: Rows) -> Array:
    """Give each of `values` `(d, n)` mean 0 and variance 1."""
    values = rows.masked(values - jax.lax.stop_gradient(values[:, :1]))
    values = rows.centred(values / safe(jax.lax.stop_gradient(jnp.abs(values).max(1, keepdims=True))))
    return values / jnp.sqrt(safe(rows.mean(values**2)))[:, None]
