"""Which rows of a sample count, and which of them are independent of each other."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.base.pytree import PyTree
from jaxsensi.inference.blocks import Blocks
from jaxsensi.kernels import backend, sorting, sums
from jaxsensi.kernels.derivatives import gram, norm, safe
from jaxsensi.kernels.hashing import permute

NEGLIGIBLE = 1e-18  # of the largest weight. In float32, the derivative of a division by less would overflow.


class Rows(PyTree):
    """The n rows of a sample. It owns every count, mean and sum over them, along the last axis of an array.

    Shapes are fixed under `jit`, so a dropped row is masked and not removed. What is None costs nothing.

    Attributes:
        mask: `(n,)`, the rows that count, or None for all.
        clusters: `(n,)`, the number of each row's cluster, or None where the rows are independent.
        blocks: those of a quasi-random design, or None.
        weight: `(n,)`, each row's sampling weight, or None for equal ones. Every `total` and `mean` is weighted. The
            estimators take them `normalised`.
    """

    static = ("n", "blocks")

    def __init__(
        self, n: int, mask: Any = None, clusters: Any = None, blocks: Blocks | None = None, weight: Any = None
    ) -> None:
        self.n, self.mask, self.clusters, self.blocks, self.weight = n, mask, clusters, blocks, weight

    @property
    def count(self) -> Array:
        """How many rows count, as int32."""
        return jnp.int32(self.n) if self.mask is None else self.mask.sum(dtype=jnp.int32)

    def size(self, dtype: Any) -> Array:
        """The divisor of a mean: the total weight, which without weights is `count`. It is never 0."""
        return jnp.maximum(self.count, 1).astype(dtype) if self.weight is None else safe(self.weights(dtype).sum())

    @property
    def counted(self) -> Array:
        """`(n,)`: whether each row counts."""
        return jnp.ones(self.n, bool) if self.mask is None else self.mask

    def weights(self, dtype: Any) -> Array:
        """`(n,)`: the weight of a row that counts, else 0."""
        return self.counted.astype(dtype) if self.weight is None else self.masked(self.weight).astype(dtype)

    def normalised(self) -> "Rows":
        """The same rows, with weights whose mean over those that count is 1."""
        if self.weight is None:
            return self
        weight = jnp.nan_to_num(self.weight)
        weight /= safe(jax.lax.stop_gradient(weight.max()))  # or their sum could overflow
        weight = jnp.where(weight > NEGLIGIBLE, weight, 0)
        mean = safe(self.masked(weight).sum()) / jnp.maximum(self.count, 1).astype(weight.dtype)
        return self.replace(weight=weight / mean)

    def typical_weight(self, dtype: Any) -> Any:
        """The weighted mean of the weights. `size` over it is the effective number of rows: Kish's (Σ w)² / Σ w²."""
        return 1.0 if self.weight is None else safe(self.mean(self.weights(dtype)))

    def effective(self, dtype: Any) -> Array:
        """How many rows of equal weight would tell as much."""
        return self.size(dtype) if self.weight is None else self.size(dtype) / self.typical_weight(dtype)

    def scaled(self, values: Array) -> Array:
        """`values` times the rows' weights, if they have any."""
        return values if self.weight is None else values * self.weights(values.dtype)

    def weighted(self, values: Array) -> Array:
        """`values` times the rows' weights, with zeros in the dropped rows."""
        return self.masked(self.scaled(values))

    def gram(self, values: Array) -> Array:
        """The weighted inner products `(k, k)` of `values` `(k, n)`, which are 0 in the dropped rows."""
        return gram(values) if self.weight is None else backend.inner(self.scaled(values), values)

    def masked(self, values: Array) -> Array:
        """`values` with zeros in the dropped rows."""
        return values if self.mask is None else jnp.where(self.mask, values, 0)

    def total(self, values: Array) -> Array:
        return self.weighted(values).sum(-1)

    def mean(self, values: Array) -> Array:
        return backend.fence(self.total(values)) / self.size(values.dtype)

    def centred(self, values: Array) -> Array:
        """`values` less their mean, and 0 in the dropped rows."""
        return self.masked(values - self.mean(values)[..., None])

    def by_cluster(self, values: Array) -> Array:
        """The plain sum over each cluster, in the slot of its number modulo n. Without clusters, each row is one."""
        values = self.masked(values)
        return values if self.clusters is None else jnp.zeros_like(values).at[..., self.clusters % self.n].add(values)

    def cluster_sizes(self, dtype: Any) -> Array:
        """The total weight of each cluster, in the slots of `by_cluster`."""
        return self.by_cluster(self.weights(jnp.int32 if self.weight is None else dtype)).astype(dtype)

    def by_block(self, values: Array) -> Array:
        """The sum over each block. Without blocks, all rows are one."""
        return (self.blocks or Blocks(1)).sums(self.masked(values))

    def error_of_total(self, values: Array) -> Array:
        """The standard error of the `total` of values whose true mean is 0."""
        return norm((self.by_cluster(self.scaled(values)) ** 2).sum(-1))

    def by_unit(self, influence: Array) -> Array:
        """The sums of a centred influence function over independent units, whose squares add up to n² variances.

        Centring takes away part of each unit's own deviation, in proportion to its size. This puts that back, as in
        formula (10) of docs/formulas.md.
        """
        if self.blocks:
            return self.by_block(influence) * self.blocks.margin * (1 - 1 / self.blocks.number) ** -0.5
        share = self.cluster_sizes(influence.dtype) / self.size(influence.dtype)
        return self.by_cluster(influence) / norm(safe(1 - share))

    def independent_pairs(self, lag: int) -> Array:
        """`(n − lag,)`: whether a row and the one `lag` places later both count, and lie in different clusters."""
        counts = self.counted
        apart = True if self.clusters is None else self.clusters[lag:] != self.clusters[:-lag]
        return counts[lag:] & counts[:-lag] & apart

    def folds(self, number: int) -> Any:
        """Each row's fold `(n,)`, for rows in random order. A cluster lies in one fold."""
        return (sums.counters(self.n) if self.clusters is None else self.clusters) % number

    def only(self, mask: Any) -> "Rows":
        """These rows, less those outside `mask`."""
        return self.replace(mask=mask if self.mask is None else self.mask & mask)

    def pick(self, positions: Any) -> "Rows":
        """The rows at some `positions`, a slice or an array."""
        n = len(range(self.n)[positions]) if isinstance(positions, slice) else len(positions)
        return jax.tree.map(lambda each: each[positions], self).replace(n=n, blocks=None)

    def in_order(self, order: Array) -> "Rows":
        """Row `order[i]` at position i. The rows that count must come first, before and after."""
        moved = {"clusters": self.clusters, "weight": self.weight}
        return self.replace(**jax.tree.map(lambda each: sorting.take(each, order), moved))

    def pooled(self, runs: int) -> "Rows":
        """The rows of so many runs, one run after another."""
        mask, weight = jax.tree.map(lambda each: jnp.tile(each, runs), (self.mask, self.weight))
        return Rows(runs * self.n, mask, weight=weight)

    def sort(self, words: Array, *, shuffle_ties: bool = False) -> sorting.Sorted:
        """As `sorting.sort`, with the dropped rows at the end."""
        return sorting.sort_masked(words, self.mask, shuffle_ties=shuffle_ties)

    def sort_pooled(self, y: Array) -> sorting.Sorted:
        """Sort the first two runs of the numbers `y` `(runs, n)` as one list, with the dropped rows at the end."""
        return sorting.sort_pooled(y, self.mask)

    def shuffled(self) -> Array:
        """The rows that count in a fixed pseudo-random order, wherever they stand, and then the others."""
        if self.mask is None:
            return self.sort(permute(jnp.arange(1, self.n + 1, dtype=jnp.uint32))[None]).order
        return self.sort(permute(jnp.cumsum(self.mask, dtype=jnp.uint32))[None]).order

    def levels(self, words: Array) -> Array:
        """Name each row's value `(n,)` by the first row that has it, so that the spelling of labels cannot matter."""
        order, fresh = self.sort(words)
        return sorting.unsort(sorting.take(order, sorting.run_bounds(fresh)[0]), order)

    def renumbered(self) -> "Rows":
        """The same clusters, numbered from 0 in a pseudo-random order."""
        if self.clusters is None:
            return self
        first_row = self.levels(self.clusters.astype(jnp.uint32)[None])
        order, fresh = self.sort(permute(first_row.astype(jnp.uint32) + 1)[None])
        return self.replace(clusters=sorting.unsort(sums.cumsum(fresh.astype(jnp.int32)) - 1, order))
