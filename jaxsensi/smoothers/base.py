"""What a smoother offers the Given-Data estimator."""

import abc
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import PyTree
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.derivatives import safe
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.space import Average, Space

RESOLVED = 1e-4  # the least share of a sum of weights that float32 finds as a difference
SKETCH = 16  # test functions on which a smoother of several inputs is tuned


class Fit(NamedTuple):
    """What a smoother found for one group of inputs."""

    unexplained: Average  # U = E D(Y, Y'), where Y' shares the group's inputs with Y. Its `shares` are the a_i.
    space: Space  # the one that `unexplained` belongs to: the smoother may have reordered it, or taken its `features`
    bias: Any = 0.0  # evidence that U is too large by this much
    likely_bias: Any = 0.0  # the size that such a bias is likely to have, whether or not there is evidence of it
    floor: Any = 0.0  # a bias that may be left, below which its standard error must not go
    per_row: Any = 0.0  # the same for errors of order 1/n, times the number n of independent rows
    block: Any = None  # the number of rows in a block, if the rows of each are compared with each other
    levels: Any = 0.0  # how many levels the group has, where a row counts in its own level
    residuals: Any = None  # (k, m) of a sketch at the rows that `leftover` checks, if the smoother `learns`


class Smoother(PyTree, abc.ABC):
    """An estimate of the law of Y given some of the inputs. Its attributes declare what it can do."""

    least_rows = 8
    rows_per_input = 0  # with fewer independent rows, it can fit chance patterns of several inputs
    one_input = False  # whether it takes no group of several
    learns = False  # whether it takes several inputs at once, and so can miss a pattern that one of them shows
    needs_values = False  # whether it uses more of the inputs than their order, so that infinity is a fault
    differentiable = False  # whether the result has a derivative in the inputs
    traceable = True  # whether it works under `jit`
    ignores_filler = False  # whether dropped rows at the end of a table leave the result as it is without them
    solves = False  # whether it factors matrices, which a CPU leaves to LAPACK
    plug_in = False  # whether a row is its own neighbour, which gives the index of the empirical law

    def for_fits(self, count: int) -> Self:
        """This smoother, for a call that will `fit` so many times."""
        return self

    def size(self, n: int) -> int | None:
        """For `loops.each`: the size of a fit to n rows, if a CPU gains from making several together."""
        return None

    @abc.abstractmethod
    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        """Do the work that needs no output, for the groups whose columns `members` `(groups, d)` marks.

        It returns what all groups share, and what each has for itself: arrays with a leading axis of groups, or a
        `loops.SortAhead` that makes them.
        """

    def informed_by(self, shared: Any, space: Space) -> Self:
        """This smoother, once it has learnt from an output what all its groups can share."""
        return self

    @abc.abstractmethod
    def fit(self, shared: Any, own: Any, space: Space) -> Fit:
        """Estimate U for one group. The space has one run. No row may be predicted from its own cluster."""


def drift(fewer: Array, shares: Array, rows: Rows, halvings: int = 1) -> tuple[Array, Array]:
    """`Fit.bias` and `likely_bias`, given the `shares` `(n,)` of U from all the data, and `fewer` after `halvings`.

    If each doubling removes a quarter of the bias, as in many dimensions, three times the last gain remains.
    """
    gain = fewer - shares
    # Whether the gain is real is judged on a bounded version of it, since a few rows can carry most of a variance.
    bounded = gain / safe(jnp.abs(fewer) + jnp.abs(shares) + 0.1 * rows.mean(shares))
    real = rows.total(bounded) > 3 * rows.error_of_total(bounded)
    left = jax.lax.stop_gradient(rows.mean(gain)) / ((4 / 3) ** halvings - 1)
    return jnp.where(real, left, 0), left


def one_step(near: Array, neighbours: Array, among: Array, pairs: Array) -> Array:
    """Formula (5): twice a row's mean distance to its neighbours, less their mean distance to each other.

    `near` is the sum of its distances to that many `neighbours`, and `among` the sum over that many `pairs` of them.
    """
    to_neighbours = near / safe(neighbours)
    return jnp.where(pairs > 0, 2 * to_neighbours - among / safe(pairs), to_neighbours)


def one_step_within(near: Array, inner: Array, size: Array) -> Array:
    """`one_step` from the sums that a `Geometry` gives, over `size` rows that include the row itself."""
    return one_step(near, size - 1, inner - near, (size - 1) * (size - 2) / 2)


class Weighted(NamedTuple):
    """Sums over each row's neighbours, with their weights or with the squares of those."""

    distance: Array  # from the row
    total: Array


def weighted_one_step(once: Weighted, squared: Weighted, among: Array, pairs: Array, size: Array) -> Array:
    """`one_step` for neighbours with weights. `size` is their total weight and the row's.

    Both means of the formula must weigh a neighbour alike, or their difference is a bias. In a pair, it counts with its
    own weight times that of the others, so it does so in the first mean too.
    """
    by_pairs = (once.total * once.distance - squared.distance) / safe(once.total**2 - squared.total)
    resolved = pairs > RESOLVED * size**2
    return jnp.where(resolved, 2 * by_pairs - among / jnp.where(resolved, pairs, 1), once.distance / safe(once.total))


def weighted_one_step_within(near: Array, inner: Array, size: Array, weight: Array, squared: Weighted) -> Array:
    """The same from the sums that a `Geometry` gives, which include the row itself."""
    once, squared = Weighted(near, size - weight), squared._replace(total=squared.total - weight**2)
    return weighted_one_step(once, squared, inner - weight * near, (once.total**2 - squared.total) / 2, size)


def bias_of_weights(errors: Array, rows: Rows) -> Array:
    """How much too large U is for uneven weights, from a sketch's `errors` `(k, n)` about its neighbours' mean.

    A weighted mean of few rows leans towards their plain mean. The errors then have a mean, whose square is in U.
    """
    return jax.lax.stop_gradient(rows.mean(errors) ** 2).sum()


def count_as_unexplained(found: Average, alone: Array, space: Space) -> tuple[Average, Array]:
    """Give the rows that have no neighbour their share of V. Returns U, and how much of it those rows make up."""
    spread, rows = space.spread, space.rows
    count, weight = rows.size(found.shares.dtype), alone.astype(found.shares.dtype)
    to_sample = (2 * spread.shares[0] - spread.value) * count / safe(count - rows.typical_weight(count.dtype))
    shares, nodes = jnp.where(alone, to_sample, found.shares), found.nodes + rows.mean(weight) * spread.nodes
    return Average(rows.mean(shares), shares, nodes), rows.mean(weight * to_sample)
