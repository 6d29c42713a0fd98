"""A surrogate's own indices, from a large replicated design that is run a batch at a time.

Its k-th scramble has the surrogate of the k-th fold. A `Term` of it keeps only 16 sums in place of its rows: those of
each scramble over the first half of the design, and then over the second.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.estimators.contrasts import Family, Scheme
from jaxsensi.estimators.design import estimate_design
from jaxsensi.estimators.few_rows import typical_extreme
from jaxsensi.estimators.moments import in_unit
from jaxsensi.estimators.options import Options
from jaxsensi.inference.blocks import REPLICATES, Blocks
from jaxsensi.inference.status import merge
from jaxsensi.inference.term import Term, each_result, is_result, with_floors
from jaxsensi.kernels.derivatives import safe
from jaxsensi.spaces.index import Index

NORMAL_INFLUENCE = 15  # the kurtosis of the square of a normal variable
SCRAMBLES = Blocks(REPLICATES, interleaved=True)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Mirrored(Scheme):
    """The runs of a second-order design, without its pairs. A small first-order index is then far more precise."""

    @property
    def couples(self) -> list[tuple[int, int]]:
        return []

    @property
    def families(self) -> list[Family]:
        return super().families[:1]


def estimate_batch(index: Index, y: Array, scheme: Scheme, options: Options) -> dict[str, Term]:
    """`estimate_design`, with the sums in place of the rows."""

    def summed(term: Term) -> Term:
        rows = jnp.concatenate([SCRAMBLES.sums(half) for half in jnp.split(term.rows, 2, -1)], -1)
        # Even points miss the tail beyond the last of them, so most scrambles err alike, by about one extreme row.
        term = with_floors(term, tail=typical_extreme(term.rows[None], term.n, NORMAL_INFLUENCE))
        return term.replace(rows=rows, by_unit=None, overlap=None)

    return each_result(summed, estimate_design(index, y, scheme, options))


@jax.jit
def pooled(first: Any, second: Any) -> Any:
    """The terms of two stretches of equal length as one. To first order, an index is the mean of theirs.

    One row weighs half as much. The other floors stay those of one batch, as a ratio's bias does not average out.
    """

    def of_two(a: Term, b: Term) -> Term:
        b = b if a.unit is None else in_unit(b, a.unit)
        means = {
            name: jax.tree.map(lambda p, q: (p + q) / 2, getattr(a, name), getattr(b, name))
            for name in ("value", "nodes", "drawn")
        }
        rows = jnp.concatenate([SCRAMBLES.sums(each.rows) for each in (a, b)], -1)
        floors = (
            a.floors | {"tail": jnp.maximum(a.floors["tail"], b.floors["tail"]) / 2} if "tail" in a.floors else a.floors
        )
        return a.replace(**means, rows=rows, floors=floors, n=a.n + b.n, status=merge(a.status, b.status))

    return jax.tree.map(of_two, first, second, is_leaf=is_result)


def own_error(term: Term) -> Array:
    """Independent parts `(..., 8)` of the design's error, at most. Two halves of a scramble share their surrogate."""
    return jnp.subtract(*jnp.split(term.rows, 2, -1)) / safe(term.n.astype(term.rows.dtype))


def usable_or_zero(*terms: Term) -> list[Term]:
    """The terms, with 0 where one of them has no value, as with a constant surrogate."""
    usable = jnp.isfinite(jnp.stack([term.value for term in terms])).all(0)
    zeroed = (term.map_parts(lambda part: jnp.where(usable[..., None], part, 0)) for term in terms)
    return [term.replace(value=jnp.where(usable, term.value, 0)) for term in zeroed]
