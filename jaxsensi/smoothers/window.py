"""A sliding window along one sorted input."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import backend, sums
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import safe
from jaxsensi.kernels.loops import SortAhead
from jaxsensi.smoothers.base import Fit, Smoother, one_step_within
from jaxsensi.smoothers.clustered_window import fit_across_clusters
from jaxsensi.smoothers.columns import Columns
from jaxsensi.spaces.geometry import Geometry, window_size
from jaxsensi.spaces.space import Space

MANY_FITS = 256  # inputs times outputs, from which the half-width is chosen on 8 test functions and not up to 64


class Window(Smoother):
    """A row's neighbours are the h rows on each side of it, in the order of one input. The default for one column.

    Args:
        half_width: h, a power of two. By default it is chosen for each input from the data, up to √n. With clusters,
            consecutive rows of one cluster count as one.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=4000)
        >>> round(float(js.given_data(x, np.sin(100 * x), smoother=js.Window()).value), 2)
        1.0
    """

    static = ("half_width", "many")
    one_input = True

    def __init__(self, half_width: int | None = None) -> None:
        if half_width is not None and (half_width not in 2 ** np.arange(11) or isinstance(half_width, bool)):
            raise ValueError(f"half_width must be a power of two from 1 to 1024, or None; got {half_width!r}.")
        self.half_width = None if half_width is None else int(half_width)
        self.many = False  # whether it makes `MANY_FITS`

    def for_fits(self, count: int) -> Self:
        return self.replace(many=count >= MANY_FITS)

    def size(self, n: int) -> int | None:
        return max(8 * n, backend.LARGE) if self.many else None

    def prepare(self, columns: Columns, rows: Rows, members: np.ndarray) -> tuple[Any, Any]:
        def orders(inputs: Array) -> Array:
            # Tables often come sorted by the output, so ties in row order would look like dependence.
            return rows.sort(columns.words[:, inputs], shuffle_ties=True).order

        if columns.orders is not None:
            return None, columns.orders[members.argmax(1)]
        return None, SortAhead(orders, members.argmax(1), columns.words.shape[2])

    def fit(self, shared: None, own: Array, space: Space) -> Fit:
        space, n = space.in_order(own), len(own)
        if self.half_width is not None and 2 * self.half_width >= n:
            raise ValueError(f"half_width={self.half_width} needs more than {2 * self.half_width} rows; got {n}.")
        fit = self._slide(space) if space.rows.clusters is None else fit_across_clusters(space, self.half_width)
        # Where the output is nearly a function of the input, the resolution of n rows can exceed the sampling error.
        return fit._replace(per_row=1.5 * space.spread.value)

    def _slide(self, space: Space) -> Fit:
        rows, n, count = space.rows, space.rows.n, space.rows.count
        if self.half_width is None:
            widest = min(1 << (math.isqrt(n).bit_length() - 1), space.geometry.widest)
            h, bias = choose_half_width(
                lambda: space.sketch(min(max(2**20 // n, 4), 8 if self.many else 64)), count, widest, self.many
            )
        else:
            h, bias, widest = jnp.int32(self.half_width), jnp.zeros_like(space.spread.value), self.half_width

        def in_window(geometry: Geometry, t: Array) -> Array:
            near, inner = geometry.window_sums(t[..., 0, :], h, widest, rows)
            size = window_size(n, h, count).astype(t.dtype)
            shares = one_step_within(near, inner, size)
            # The one-step form overshoots by a share of the squared slope that matters at small h. This cancels it.
            overshoot = 3 / ((h + 2) * (2 * h - 1) + 3).astype(t.dtype)
            return shares + overshoot * rows.mean(near / safe(size - 1) - shares)

        def next_row(geometry: Geometry, t: Array) -> Array:
            steps = sums.pad(geometry.distance(t[..., 0, :-1], t[..., 0, 1:]), 0, 1)
            return steps if rows.mask is None else jnp.where(jnp.arange(1, n + 1, dtype=jnp.int32) < count, steps, 0)

        return Fit(space.average(in_window, next_row), space, floor=bias)


def choose_half_width(sketch: Callable[[], Array], count: Array, widest: int, unroll: bool) -> tuple[Array, Array]:
    """The half-width for test functions `sketch()` `(k, n)` in the input's order, and its likely bias in E D(Y, Y').

    The sketch is a function, so that each use computes it anew and it is never stored.

    Take sums over g consecutive rows. Where E[T | X] is linear over three such blocks, their second difference is
    noise, whose energy per row is the same for every g. The first g where it is clearly more shows curvature that a
    window would smooth away, and the half-width is an eighth of that g.
    """
    t = jax.lax.stop_gradient(sketch())
    n, rows = t.shape[1], safe(count.astype(t.dtype))
    steps = jnp.diff(t[:, :4096], axis=1)
    gram = einsum("in,jn->ij", steps, steps)
    concentration = ((gram / safe((steps**2).sum())) ** 2).sum()  # 1 for one function, and less if noise averages out

    def energy(first: Array, middle: Array, last: Array, positions: Array) -> Array:
        inside = jnp.arange(first.shape[1], dtype=jnp.int32) < positions
        return (jnp.where(inside, middle - (first + last) / 2, 0) ** 2).sum() / 1.5

    # A long table starts from blocks of 8 rows, and measures the noise on three rows of each.
    base = 8 if n >= 2**13 else 1
    blocks, reach = count // base, 4 * widest // base
    triples = (count - 3) // base + 1
    first, middle, last = (t[:, j : n - 2 + j : base] for j in range(3))
    baseline = energy(first, middle, last, triples) / safe(triples.astype(t.dtype))
    # The last few rows fill no block.
    tail = jax.lax.dynamic_slice_in_dim(t, count - 2 * base, 2 * base, axis=1) if base > 1 else t[:, :0]
    leftover = ((tail[:, :base] - tail[:, base:]).sum(1) ** 2).sum()

    def level(totals: Array, lag: Any) -> tuple[Array, Array]:
        """From the `totals` over `lag` consecutive blocks to those over twice as many, and to their energy."""
        if isinstance(lag, int):
            totals = backend.barrier(totals)
            first, middle, last = totals[:, :-lag], totals[:, lag:], totals[:, 2 * lag :]
        else:
            first, middle, last = totals, *(sums.shift(totals, by, 2 * reach) for by in (lag, 2 * lag))
        steps, length, weight = first - middle, last.shape[1], jnp.asarray(lag, t.dtype)
        final = jax.lax.dynamic_index_in_dim(steps, jnp.maximum(blocks - 2 * lag, 0), 1, False)
        ends = (steps[:, 0] ** 2 + final**2).sum() + leftover
        total = energy(first[:, :length], middle[:, :length], last, blocks - 3 * lag + 1) + weight * ends / 2
        return first + middle, total / (weight * safe((count - base * lag).astype(t.dtype)))

    levels = sums.counters(min(reach, n // base // 3).bit_length())
    lags, totals = 1 << levels, jnp.asarray(sum(t[:, j : n - n % base : base] for j in range(base)))
    if unroll:  # which runs twice as fast, and takes longer to compile
        found = []
        for lag in lags.tolist():
            totals, at_level = level(totals, lag)
            found.append(at_level)
        energies = jnp.stack(found)
    else:
        energies = jax.lax.scan(level, totals, lags)[1]
    size, excess = base * lags, energies - baseline  # the baseline is 0 if its rows miss the few steps that there are
    # The last term keeps a chance pattern in a short table from narrowing the window, which would then fit it.
    allowed = 0.15 + 2.5 * jnp.sqrt(2.5 * concentration * size.astype(t.dtype) / rows) + 12 / jnp.sqrt(rows)
    quarter = np.maximum(size // 4, 1)
    curved = (excess > allowed * baseline) | (quarter > count // quarter) | (3 * size > count)
    passed = jnp.where(curved, levels, len(levels)).min()
    h = jnp.maximum(base << passed >> 3, 1)

    def narrowest() -> Array:
        # No narrower window shows what this one smooths away, but the growth of D from lag 1 to lag 2 does.
        t = jax.lax.stop_gradient(sketch())

        def at_lag(lag: int) -> Array:
            squares = jnp.where(jnp.arange(lag, n, dtype=jnp.int32) < count, t[:, lag:] - t[:, :-lag], 0) ** 2
            return squares.sum() / safe((count - lag).astype(t.dtype))

        return jnp.abs(at_lag(2) - at_lag(1)) / 4

    bias = jnp.where(passed > 0, jnp.maximum(excess[passed - 1], 0), 0) * 3 / (32 * h).astype(t.dtype)
    return h, jnp.maximum(bias, jax.lax.cond(h == 1, narrowest, lambda: 0 * bias))
