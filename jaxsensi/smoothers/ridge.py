"""Kernel ridge regression of the test functions."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import loops, ridge, sorting, sums
from jaxsensi.kernels.clusters import clusters_in_order
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.hashing import permute
from jaxsensi.kernels.parts import Part, sum_over_parts
from jaxsensi.smoothers.base import SKETCH, Fit, Smoother, drift
from jaxsensi.smoothers.columns import Columns, member_lists
from jaxsensi.smoothers.leftover import CHECKED
from jaxsensi.spaces.space import Average, Space

CODE = 8  # coordinates that stand for a categorical column
MANY_GROUPS = 5
MOST_ROWS = 2**16  # of one fit, which holds about 3 kB for each


class Points(NamedTuple):
    """The inputs as coordinates, with the rows in random order."""

    coordinates: Array  # (p, n)
    order: Array  # (n,) the row at each position
    clusters: Array | None  # (n,) of the row at each position


class Regression(NamedTuple):
    unexplained: Average
    bias: Array
    per_row: Array
    residuals: Array  # as in `Fit`
    points: Array  # (p, n) the group's coordinates
    relevance: Array  # (p, p) the directions that matter among them


class Ridge(Smoother):
    """Gaussian kernel ridge regression, whose metric, width and penalty are learnt from the data.

    It learns smooth functions of many inputs, in time linear in n, and it alone has a derivative in `x`. It uses the
    inputs' values, so take the logarithm of one that spans decades.

    Args:
        centres: the most rows that carry a kernel. The time grows with their square.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(1000, 5))
        >>> js.given_data_total(x, x.sum(axis=1), smoother=js.Ridge(centres=32)).value.round(1)
        Array([0.2, 0.2, 0.2, 0.2, 0.2], dtype=float32)
    """

    static = ("centres",)
    least_rows, learns = 64, True
    needs_values = True

    def __init__(self, centres: int = 256) -> None:
        if isinstance(centres, bool) or not isinstance(centres, int | np.integer) or not 4 <= centres <= 4096:
            raise ValueError(f"centres must be an integer from 4 to 4096; got {centres!r}.")
        self.centres = int(centres)
        self.hint: Array | None = None  # (p, p) the relevance of all coordinates, once `informed_by` has learnt it

    def informed_by(self, shared: Points, own: tuple[np.ndarray, np.ndarray], space: Space) -> Self:
        """Many groups that overlap learn once, from all their coordinates, in which directions the output changes."""
        lists, listed = own
        used, n, dtype = np.isin(np.arange(len(shared.coordinates)), lists), len(shared.order), space.spread.value.dtype
        if len(lists) < MANY_GROUPS or listed.sum() < 2 * used.sum():
            return self
        points, use = (
            jnp.where(used[:, None], shared.coordinates, 0).astype(dtype),
            sums.masked(jnp.ones(n, dtype), space.keep),
        )
        sketch = space.features().in_order(shared.order).sketch(SKETCH)
        return self.replace(hint=ridge.tune(points, sketch, use, shared.clusters, min(self.centres, n // 4)).relevance)

    def coordinates(self, columns: Columns) -> tuple[Array, np.ndarray]:
        """Coordinates `(p, n)` of mean 0, and the column that each belongs to."""
        discrete, keep = np.array(columns.categorical), columns.keep
        numeric, labelled = np.flatnonzero(~discrete), np.flatnonzero(discrete)
        # A random code per level sets all levels about equally far apart, without knowing how many there are.
        levels = columns.subset(labelled).levels().astype(jnp.uint32)
        codes = permute(permute(levels + 1)[:, None] + jnp.arange(CODE, dtype=jnp.uint32)[:, None])
        codes = codes.astype(columns.values.dtype).reshape(-1, levels.shape[1])
        parts = standardised(columns.values[numeric], keep), standardised(codes, keep) / CODE**0.5
        return jnp.concatenate(parts), np.r_[numeric, labelled.repeat(CODE)]

    def prepare(self, columns: Columns, members: np.ndarray) -> tuple[Any, Any]:
        coordinates, owner = self.coordinates(columns)
        order = sorting.shuffled_rows(coordinates.shape[1], columns.keep)
        points = Points(sorting.take(coordinates, order), order, clusters_in_order(columns.clusters, order))
        return points, member_lists(members[:, owner])

    def fit(self, shared: Points, own: tuple[Array, Array], space: Space) -> Fit:
        space = space.features().in_order(shared.order)
        # The backward pass fits again, so that it need not store the kernel of every group.
        regress = jax.checkpoint(lambda: self.regress(shared, own, space.sketch(SKETCH), space), prevent_cse=False)
        unexplained, bias, per_row, residuals, *_ = regress()
        return Fit(unexplained, space, bias, per_row=per_row, residuals=residuals)

    def regress(self, shared: Points, own: tuple[Array, Array], sketch: Array, space: Space) -> Regression:
        """Tune on `sketch` `(k, n)`, and fit the whole space. Both are in the points' order."""
        clusters, keep, dtype = shared.clusters, space.keep, space.spread.value.dtype
        points = jnp.where(own[1][:, None], shared.coordinates[own[0]], 0).astype(dtype)
        n, centres = len(shared.order), min(self.centres, len(shared.order) // 4)
        use, hint = sums.masked(jnp.ones(n, dtype), keep), self.hint
        if hint is not None:
            hint = ridge.seen_from(points, use, shared.coordinates.astype(dtype), hint)
        tuned = ridge.tune(points, sketch, use, clusters, centres, hint)

        def fit(part: Part) -> tuple[Average, Array, Array, Array]:
            own_sketch = part.pick(sketch)
            fitted, fewer = _fit(
                part.pick(points), own_sketch, part.pick(use), jax.tree.map(part.pick, clusters), tuned, centres
            )
            sketched = jax.vmap(fitted.unexplained)(own_sketch).sum(0)[: len(fewer)]
            unexplained = space.average(lambda geometry, t: part.place(fitted.unexplained(part.pick(t[0]))))
            residuals = part.place(jax.vmap(fitted.residuals)(own_sketch))[:, :CHECKED]
            return unexplained, part.place(fewer), part.place(sketched), residuals

        unexplained, fewer, sketched, residuals = sum_over_parts(fit, n, MOST_ROWS)
        bias = drift(fewer, sketched, None if keep is None else keep[: len(fewer)], clusters)
        # Where nothing is explained the fit is flat, and only the noise of its tuning is left.
        per_row = unexplained.value * jnp.sqrt(2 * own[1].sum().astype(dtype))
        return Regression(unexplained, bias, per_row, residuals, points, tuned.relevance)


def _fit(
    points: Array, sketch: Array, use: Array, clusters: Array | None, tuned: ridge.Tuned, centres: int
) -> tuple[ridge.Hat | ridge.FoldFits, Array]:
    """The fit, and the rows' shares of the sketch under a fit to half of the data."""
    if clusters is None:
        return ridge.hat(points, use, tuned, centres), _from_halves(points, sketch, use, tuned, centres)
    half = jnp.where(clusters // ridge.FOLDS % 2 == 0, use, 0)
    smaller = ridge.fold_fits(points, use, half, clusters, tuned, centres // 2)
    return ridge.fold_fits(points, use, use, clusters, tuned, centres), jax.vmap(smaller.unexplained)(sketch).sum(0)


def _from_halves(points: Array, sketch: Array, use: Array, tuned: ridge.Tuned, centres: int) -> Array:
    """The rows' shares from half of the data: odd and even positions each get a fit with half of the centres."""

    def half(part: tuple[Array, Array, Array]) -> Array:
        points, sketch, use = part
        return jax.vmap(ridge.hat(points, use, tuned, centres // 2).unexplained)(sketch).sum(0)

    even = len(use) - len(use) % 2
    halves = (jnp.moveaxis(a[..., :even].reshape(*a.shape[:-1], -1, 2), -1, 0) for a in (points, sketch, use))
    return loops.each(half, tuple(halves)).T.ravel()


def standardised(values: Array, keep: Array | None) -> Array:
    """Give each of `values` `(d, n)` mean 0 and variance 1."""
    values = sums.masked(values - jax.lax.stop_gradient(values[:, :1]), keep)
    values /= safe(jax.lax.stop_gradient(jnp.abs(values).max(1, keepdims=True)))
    values = sums.masked(values - sums.mean(values, keep)[:, None], keep)
    return values / jnp.sqrt(safe(sums.mean(values**2, keep)))[:, None]
