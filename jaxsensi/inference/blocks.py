"""The blocks of a quasi-random design. Its rows are not independent, so a standard error compares blocks of them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.kernels import backend

REPLICATES = 8  # independent scrambles in a replicated design


class Blocks(NamedTuple):
    """Consecutive stretches of one sequence, or `interleaved` replicates: row i is then in block i mod `number`."""

    number: int
    interleaved: bool = False

    @property
    def margin(self) -> float:
        """A factor on the standard error. Stretches of one sequence hide the error that they share, most so if few."""
        return 1.2 if self.number <= 8 and not self.interleaved else 1.0

    def sums(self, values: Array) -> Array:
        """Sum `values` `(..., n)` over each block."""
        n = values.shape[-1]
        if n % self.number == 0:
            return self.split(values).sum(-1)
        return backend.inner(values, self.members(jnp.arange(n), n).astype(values.dtype))

    def split(self, values: Array) -> Array:
        """From `(..., n)` to `(..., blocks, rows of a block)`, where the blocks divide n."""
        if self.interleaved:
            return values.reshape(*values.shape[:-1], -1, self.number).swapaxes(-1, -2)
        return values.reshape(*values.shape[:-1], self.number, -1)

    def members(self, row: Array, n: int) -> Array:
        """Whether each of `row` `(r,)` is in each block of n rows: `(blocks, r)`. The last stretch has no end."""
        if self.interleaved:
            return row[None] % self.number == jnp.arange(self.number, dtype=row.dtype)[:, None]
        edges = jnp.array([*self._edges(n)[:-1], 2**31 - 1], row.dtype)[:, None]
        return (edges[:-1] <= row) & (row < edges[1:])

    def of_rows(self, n: int) -> np.ndarray:
        """The block of each of n rows."""
        return np.arange(n) % self.number if self.interleaved else np.repeat(np.arange(self.number), self.sizes(n))

    def sizes(self, n: int) -> np.ndarray:
        """How many of n rows each block has."""
        return (n - 1 - np.arange(self.number)) // self.number + 1 if self.interleaved else np.diff(self._edges(n))

    def _edges(self, n: int) -> list[int]:
        return [-(-block * n // self.number) for block in range(self.number + 1)]


def blocks_of(sampler: str, n: int) -> Blocks | None:
    """The blocks that give the standard error of n rows, or None for independent rows.

    Comparing stretches of one sequence misses an error that they all share. That is likelier in a short sequence, which
    finer blocks make up for.
    """
    if sampler == "random":
        return None
    if sampler == "replicated":
        return Blocks(REPLICATES, interleaved=True)
    return Blocks(min(max(2**16 >> (n.bit_length() - 1), 8), 64, 1 << (n.bit_length() - 2)))
