"""A window along one sorted input, for rows that come in clusters.

Consecutive rows of one cluster form a stretch. A row's neighbours are drawn at random from a range of positions on each
side of its stretch, and those of its own cluster do not count. So a wide window costs no more than a narrow one.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels import loops, sorting, sums
from jaxsensi.kernels.derivatives import gram, norm, safe
from jaxsensi.kernels.hashing import mix
from jaxsensi.smoothers.base import SKETCH, Fit
from jaxsensi.smoothers.neighbourhood import Neighbourhood
from jaxsensi.spaces.geometry import Segments
from jaxsensi.spaces.space import Space

EACH_SIDE = 16  # neighbours


def fit_across_clusters(space: Space, half_width: int | None) -> Fit:
    """U for a space whose rows are sorted by the input. A `half_width` counts stretches."""
    rows, n, clusters = space.rows, space.rows.n, space.rows.clusters
    count, stretches = rows.count, Segments(*sorting.run_bounds(jnp.diff(clusters, prepend=-1) != 0))
    typical = jnp.ceil(rows.replace(weight=None).mean(stretches.size(space.spread.value))).astype(jnp.int32)

    def within(reach: Array) -> Neighbourhood:
        return _neighbours(rows, stretches, jnp.maximum(reach, typical), typical)

    if half_width is None:
        reaches = count // 8 >> 2 * sums.counters(max((n // 8).bit_length() // 2 + 1, 2))
        reaches = reaches.at[0].max(jnp.minimum(4 * typical, count // 3))  # few clusters need a larger share of them
        choice, floor = _widest_unbiased(within, reaches, space.sketch(min(max(2**18 // n, 4), SKETCH)), rows)
        near = within(reaches[choice])
    else:
        near, floor = within(half_width * typical), jnp.zeros_like(space.spread.value)
    fit = near.fit(lambda geometry, t: near.shares(geometry, t[..., 0, :], 2 * EACH_SIDE), space, 2 * EACH_SIDE)
    # Quasi-random inputs spread a window's outputs too evenly, which adds up to one stretch's share to U.
    too_even = fit.unexplained.value * jnp.minimum(4 * typical.astype(floor.dtype) / rows.size(floor.dtype), 0.1)
    return fit._replace(floor=jnp.maximum(jnp.maximum(floor, too_even), fit.floor))


def _neighbours(rows: Rows, stretches: Segments, reach: Array, least: Array) -> Neighbourhood:
    n, count, clusters, start, stop = rows.n, rows.count, rows.clusters, stretches.start, stretches.stop
    # Near an end the window shrinks on both sides, as a lopsided one would mistake a slope for noise.
    reach = jnp.clip(jnp.minimum(start, count - stop), least, reach)
    draws = mix(
        jnp.arange(n, dtype=jnp.uint32)[None] * (2 * EACH_SIDE) + np.arange(2 * EACH_SIDE, dtype=np.uint32)[:, None]
    )
    band, ahead = np.arange(2 * EACH_SIDE, dtype=np.float32)[:, None] // 2, np.arange(2 * EACH_SIDE)[:, None] % 2 == 0
    share = (band + (draws >> 16).astype(jnp.float32) * 2.0**-16) / EACH_SIDE  # of the way through a side's range
    offset = (share * reach.astype(jnp.float32)[None]).astype(jnp.int32)
    drawn = jnp.where(ahead, stop[None] + offset, start[None] - 1 - offset)
    inside = (drawn >= 0) & (drawn < count)
    if rows.weight is not None:
        # Rows are drawn by their weights. Weighing a few after the draw would lean towards their plain mean.
        before = sums.pad(sums.cumsum(jax.lax.stop_gradient(rows.weights(jnp.float32))), 1, 0)
        near = jnp.where(ahead, stop[None], start[None])
        far = jnp.clip(jnp.where(ahead, near + reach[None], near - reach[None]), 0, count)
        share *= reach.astype(jnp.float32)[None] / safe(jnp.abs(far - near).astype(jnp.float32))
        drawn = sorting.locate(before[1:], before[near] + share * (before[far] - before[near]))
        drawn = jnp.where(ahead, jnp.maximum(drawn, near), jnp.minimum(drawn, near - 1))
    drawn = jnp.clip(drawn, 0, n - 1)
    counts = inside & (clusters[drawn] != clusters[None])
    if rows.weight is None:
        return Neighbourhood(drawn, counts, clusters)
    weights = rows.weight[drawn]
    # Each then counts as 1, but with the derivative of its weight.
    return Neighbourhood(drawn, jnp.where(counts, weights / safe(jax.lax.stop_gradient(weights)), 0), clusters)


def _widest_unbiased(
    within: Callable[[Array], Neighbourhood], reaches: Array, sketch: Array, rows: Rows
) -> tuple[Array, Array]:
    """The first of `reaches`, which shrink, that no narrower window clearly beats. Also the bias that may be left."""
    sketch = jax.lax.stop_gradient(sketch)

    def trial(reach: Array) -> Array:
        near = within(reach)
        return loops.each(lambda t: near.trial_shares(t, (2 * EACH_SIDE,))[0], sketch).sum(0)

    trials = loops.each(trial, reaches)
    products, means = (
        gram(rows.by_cluster(rows.scaled(rows.centred(trials))) / rows.size(trials.dtype)),
        rows.mean(trials),
    )
    rise = means[:, None] - means[None]  # of each window over each other one
    noise = norm(jnp.diag(products)[:, None] + jnp.diag(products)[None] - 2 * products)
    beaten = jnp.triu(rise > 3 * noise + 1e-6 * means[0], 1).any(1)
    choice = jnp.argmin(beaten)
    return choice, jnp.maximum(rise[choice, jnp.minimum(choice + 1, len(means) - 1)], 0)
