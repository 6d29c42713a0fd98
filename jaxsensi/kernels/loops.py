"""The one loop over inputs, outputs and groups. It alone decides how many of them run at once."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from jaxsensi.base import tracing
from jaxsensi.base.pytree import is_traced
from jaxsensi.kernels import backend, sharding
from jaxsensi.kernels.memory import peak_bytes


class SortAhead(NamedTuple):
    """Items for `each` that come out of a sort.

    A CPU gives a sort one core, so `each` sorts a few items together, works through them, and then sorts the next few.
    That keeps the cores busy, and the sorted rows of all items are never in memory together.
    """

    sort: Callable[[Any], Any]  # from a batch of `sources` to that batch of items
    sources: Any  # arrays with a leading axis of items
    length: int  # of each list that is sorted


def sorted_now(items: Any) -> Any:
    """The items themselves, for a caller that will go through them more than once."""
    return items.sort(items.sources) if isinstance(items, SortAhead) else items


def each(
    f: Callable[..., Any], *arguments: Any, size: int | None = None, mesh: Mesh | None = None, share: int = 2
) -> Any:
    """Stack `f(a[i], b[i], ...)` over the leading axis of the arguments, which are pytrees of arrays or `SortAhead`.

    Args:
        size: about how many entries one call works on, if a CPU gains from running small calls together. An accelerator
            always runs as many together as fit in its memory, divided by `share`.
        mesh: give each of these devices a share of the items.
    """
    if not is_traced(jnp.zeros(())):  # outside a compiled program, `f` may call NumPy
        items = tuple(map(sorted_now, arguments))
        results = [f(*jax.tree.map(lambda leaf, i=i: leaf[i], items)) for i in range(_count(items))]
        return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
    if mesh is not None:
        return sharding.split(lambda own: each(f, *own, size=size), tuple(map(sorted_now, arguments)), mesh)
    sources = [argument.sources if isinstance(argument, SortAhead) else argument for argument in arguments]

    def sort(batch: list[Any]) -> list[Any]:
        return [a.sort(part) if isinstance(a, SortAhead) else part for a, part in zip(arguments, batch, strict=True)]

    if backend.accelerated() and _count(sources) > 1:

        @jax.jit  # so that it is traced once
        def one(item: list[Any]) -> Any:
            return f(*jax.tree.map(lambda leaf: leaf[0], sort(jax.tree.map(lambda leaf: leaf[None], item))))

        like = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], jax.typeof(leaf).dtype), sources)
        return _map(one, sources, backend.device_memory() // share // peak_bytes(tracing.trace(one, like)))
    if lengths := [argument.length for argument in arguments if isinstance(argument, SortAhead)]:
        at_once = _sorts_at_once(max(lengths), _count(sources))
        return _in_batches(lambda batch: each(f, *sort(batch), size=size), sources, at_once)
    return _map(lambda item: f(*item), sources, 1 if size is None else backend.block_entries() // size)


def _map(f: Callable[[Any], Any], items: Any, at_once: int) -> Any:
    return _in_batches(jax.vmap(f), items, at_once) if at_once > 1 else lax.map(f, items)


def _count(items: Any) -> int:
    return len(jax.tree.leaves(items)[0])


def _sorts_at_once(n: int, count: int) -> int:
    """How many of `count` lists of length `n` a CPU should sort in one call. A long one takes a core."""
    if n < backend.LARGE:
        return count
    cores = os.cpu_count() if jax.process_count() == 1 else None  # all processes must compile one program
    return max(min(cores or 2, 2**25 // n), 2)


def _in_batches(f: Callable[[Any], Any], items: Any, most: int) -> Any:
    """Apply `f` to batches of at most `most` items. The last batch is filled up, so that `f` compiles once."""
    count = _count(items)
    batches = -(-count // max(most, 1))
    if batches == 1:
        return f(items)
    # A few more batches are better if they need no filling.
    batches = next((each for each in range(batches, 2 * batches) if count % each == 0), batches)
    size = -(-count // batches)

    def fill(leaf: Array) -> Array:
        return jnp.concatenate([leaf, leaf[: batches * size - count]]).reshape(batches, size, *leaf.shape[1:])

    filled = jax.tree.map(fill, items)
    return jax.tree.map(lambda leaf: leaf.reshape(batches * size, *leaf.shape[2:])[:count], lax.map(f, filled))
