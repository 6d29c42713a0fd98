"""The space of labels, in which D is 1 between two classes and 0 within one."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.kernels import sorting, sums
from jaxsensi.kernels.derivatives import safe
from jaxsensi.spaces.features import Features
from jaxsensi.spaces.geometry import Geometry, Segments
from jaxsensi.spaces.index import Sample
from jaxsensi.spaces.nodes import Nodes
from jaxsensi.spaces.space import Average, Space
from jaxsensi.spaces.tallies import ByNode, Closing, MomentTally


class Mismatch(Geometry):
    """D = 1{t ≠ t'}, for the indicators of all classes at once."""

    def distance(self, a: Array, b: Array) -> Array:
        return (a != b).astype(a.dtype)

    def cell_sums(self, t: Array, cells: Segments) -> tuple[Array, Array]:
        order, fresh = sorting.sort(jnp.stack([cells.start, t]).astype(jnp.uint32))
        weights = None if cells.weights is None else sorting.take(cells.weights, order)
        near = cells.size(t) - sorting.unsort(Segments(*sorting.run_bounds(fresh), weights).size(t), order)
        return near, cells.total(near) / 2


def class_numbers(y: Array) -> Array:
    """Number the distinct outputs of `y` `(runs, n, ...)` as they first appear, so that their names cannot matter."""
    count = y.shape[0] * y.shape[1]
    first = Rows(count).levels(sorting.order_words(y.reshape(count, -1).T).reshape(-1, count))
    numbers = sums.cumsum((first == jnp.arange(count, dtype=jnp.int32)).astype(jnp.int32)) - 1
    return sorting.take(numbers, first).reshape(y.shape[:2])


class Labels(Space):
    """An output's point is the number of its class. A regression keeps the first `most` classes apart."""

    def __init__(self, y: Array, rows: Rows, most: int, dtype: Any) -> None:
        self.numbers, self.most = class_numbers(y), most
        super().__init__(Mismatch(), self.numbers.astype(dtype), rows)
        # Where most rows have a class of their own, the outputs are rather quantities or identifiers.
        rows_alone = 2 * self.numbers[0].max() > jnp.maximum(rows.count, 8)
        self.faults = ((rows_alone, Status.MANY_CLASSES),)

    def _spread(self) -> Average:
        dtype, sample = self.points.dtype, self.numbers[:2]
        weights = self.rows.weighted(jnp.ones(sample.shape, jnp.int32 if self.rows.weight is None else dtype))
        counts = sums.scatter(weights, sample, self.numbers.size)
        shares = (counts.sum() - sorting.take(counts, self.numbers)).astype(dtype) / safe(counts.sum().astype(dtype))
        return Average(self.pooled_mean(shares), shares, self.nodes.weights)

    def moment(self, power: int) -> Average:
        ones = jnp.ones_like(self.points)  # each output is in one class
        return Average(ones[0, 0], ones, self.nodes.weights)

    def features(self) -> Features:
        dtype, last = self.points.dtype, self.most - 1
        nodes = Nodes(jnp.arange(self.most, dtype=dtype), jnp.ones(self.most, dtype))
        space = Features(
            lambda points, z: (jnp.minimum(points, last) == z).astype(dtype), self.points, self.rows, nodes
        )
        space.faults = (*self.faults, (self.points.max() > last, Status.MANY_CLASSES))
        return space


class ClassTally(MomentTally):
    """Counts of the classes in up to `most` slots.

    The first batch's classes get a slot each, and one more slot holds all that come later.
    """

    ordinal = True

    def __init__(self, first_batch: Sample, most: int) -> None:
        y = lax.stop_gradient(first_batch.y[:2])
        y = y.reshape(y.shape[0] * y.shape[1], -1)
        free = jnp.full((most, y.shape[1]), jnp.nan, y.dtype)
        self.classes = free.at[class_numbers(y[None])[0]].set(y, mode="drop")
        super().__init__(None, first_batch)

    def _nodes(self) -> Nodes:
        return Nodes(None, jnp.ones(len(self.classes) + 1, self.example.dtype))

    def _tests(self, y: Array) -> Array:
        y = y.reshape(*y.shape[:2], -1)
        known = (y[None] == self.classes[:, None, None]).all(-1)
        return jnp.concatenate([known, ~known.any(0, keepdims=True)]).astype(self.example.dtype)

    def close(self, means: ByNode) -> Closing:
        others = means.first[:2, -1].mean() + self.centre[-1]
        # Two outputs in the last slot count as equal, which they may not be.
        at_stake = jnp.maximum(others - means.between[0][1:, -1].min(), others**2)
        return super().close(means)._replace(bound=at_stake / 2, error=at_stake / 4)
