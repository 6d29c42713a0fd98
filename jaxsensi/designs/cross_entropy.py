"""Finding a proposal for the rare side of a threshold, by the cross-entropy method on a mixture of shifted scores.

The first round is wide, and reaches every region of failure that matters. Each round then sorts its best points into
clusters, and the next is drawn around their weighted means. All is in independent normal scores, and on the host.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from jaxsensi.estimators.weighted import WIDE

ROUND = 512  # runs, or 32 an input if that is more. The first round has three times as many.
ELITE = 0.1  # the share of a round that is kept, unless more have the event
LEAST_ROUNDS, MOST_ROUNDS = 4, 16  # after the first
REGIONS = 8  # the most that are held
COMPONENTS = 24  # of the proposal
SWEEPS = 16  # of expectation-maximisation
UNEVEN = 20  # the most points of a settled round for each one that counts
TINY = 1e-200  # keeps every weight positive
SMALLEST = 1e-3  # the share of the probability below which a region is left to the scouts


class Found(NamedTuple):
    means: np.ndarray  # (k, d)
    shares: np.ndarray  # (k,)
    reached: bool  # whether the event became common


class Points(NamedTuple):
    z: np.ndarray  # (m, d)
    log_weights: np.ndarray  # (m,)


def find(run: Callable[[np.ndarray], np.ndarray], threshold: float, d: int, key: jax.Array) -> Found:
    """`run` gives the outputs `(m,)` at the scores `(m, d)`, and is always called with the same m."""
    random, size = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32))), max(ROUND, 32 * d)
    scales = np.repeat([1, WIDE], [size // 2, 3 * size - size // 2])[:, None]
    z = random.normal(size=(3 * size, d)) * scales
    y = np.concatenate([run(part) for part in np.split(z, 3)])
    plain = y[: size // 2]
    below = np.sum(plain <= threshold) < np.sum(plain > threshold)  # whether that is the rare side

    def elite(y: np.ndarray, least: float) -> tuple[np.ndarray, bool]:
        """Which runs to keep, and whether all of them have the event."""
        event, margin = (y <= threshold, -y) if below else (y > threshold, y)
        cut = np.sort(np.where(np.isnan(margin), -np.inf, margin))[-int(least) - 1]
        kept = event | (margin > cut)
        return kept, bool(event.any() and np.array_equal(kept, event))

    kept = elite(y, ELITE * size / 2)[0] & (scales[:, 0] > 1)
    means, shares = _fit(Points(z[kept], np.zeros(kept.sum())), WIDE)
    reached, earlier = False, None
    for number in range(1, MOST_ROUNDS + 1):
        # A region that looks small so far is followed all the same.
        counts = np.diff(np.round(np.cumsum([0, *(shares + 1 / len(shares)) / 2]) * size)).astype(int)
        z = np.repeat(means, counts, axis=0) + random.normal(size=(size, d))
        kept, reached = elite(run(z), ELITE * size)
        ratios = z[kept] @ means.T - (means**2).sum(1) / 2 + np.log(counts / size)
        points = Points(z[kept], -scipy.special.logsumexp(ratios, 1) if kept.any() else np.zeros(0))
        settled = reached and kept.sum() * (scipy.special.softmax(points.log_weights) ** 2).sum() <= UNEVEN
        pooled = points if earlier is None else Points(*map(np.concatenate, zip(points, earlier, strict=True)))
        means, shares = _fit(pooled, 1.0) if kept.any() else (means, shares)
        if number >= LEAST_ROUNDS and ((earlier is not None and settled) or not kept.any()):
            break
        earlier = points if settled else None
    large = shares > SMALLEST
    return Found(*_for_pairs(means[large], shares[large] + 0.1 / large.sum()), reached)


def _for_pairs(means: np.ndarray, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add components for the pairs of runs that both have the event, which lie elsewhere than single ones.

    Behind a flat limit, if the inputs that two runs share make up the part r of the squared shift, such pairs have
    those shifted 2 / (1 + r) times as far, and the others 1 / (1 + r) times. A pair shares one input, or all but one.
    """
    parts = means**2 / np.maximum((means**2).sum(1, keepdims=True), 1e-9)
    tilts = parts * (1 - parts)
    chosen = np.unravel_index(
        np.argsort(-shares[:, None] * tilts, axis=None)[: (COMPONENTS - len(means)) // 2], tilts.shape
    )
    region, one = np.tile(chosen[0], 2), np.eye(means.shape[1])[chosen[1]]
    shared = np.concatenate([one, 1 - one])
    tilted = means[region] * (1 + shared) / (1 + (parts[region] * shared).sum(1, keepdims=True))
    means, region = np.concatenate([means, tilted]), np.concatenate([np.arange(len(means)), region])
    within = np.concatenate([np.ones(len(shares)), np.tile(2 * tilts[chosen], 2) + 1e-9])
    shares = shares[region] / shares.sum() * within / np.bincount(region, within)[region]
    order = np.sort(np.resize(np.arange(len(means)), COMPONENTS))  # repeats give every mixture one shape
    return means[order], shares[order] / np.bincount(order)[order]


def _fit(points: Points, scale: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean `(k, d)` and the share `(k,)` of each cluster of `points`, which were drawn with this `scale`."""
    z, log_weights = points
    if not len(z):
        return np.zeros((1, z.shape[1])), np.ones(1)
    clusters = _clusters(points, scale)
    parts = np.zeros((len(clusters), len(z)))  # each point's weight in each cluster
    for part, members in zip(parts, clusters, strict=True):
        part[members] = _tempered(log_weights[members]) * np.exp(log_weights[members] - log_weights.max()).sum() + TINY
    for _ in range(SWEEPS):  # expectation-maximisation draws the pieces of one region together
        means = parts @ z / parts.sum(1, keepdims=True)
        likely = (means @ z.T - (means**2).sum(1, keepdims=True) / 2) / scale**2 + np.log(parts.sum(1, keepdims=True))
        parts = parts.sum(0) * scipy.special.softmax(likely, 0) + TINY
    weights = parts / parts.sum(1, keepdims=True)
    means, errors = weights @ z, scale * np.linalg.norm(weights, axis=1, keepdims=True)
    # Noise in many inputs would add up in the weights. Shifts that are not clear shrink together, as James and Stein's.
    unclear = np.abs(means) < errors * np.sqrt(2 * np.log(z.shape[1]))
    noise, size = ((unclear * each**2).sum(1, keepdims=True) for each in (errors, means))
    return means * np.where(unclear, np.maximum(1 - noise / (size + TINY), 0), 1), parts.sum(1) / parts.sum()


def _clusters(points: Points, scale: float) -> list[np.ndarray]:
    """The members of each. Two are one if their means lie within twice the `scale`, beyond what chance explains."""
    from scipy.cluster import hierarchy  # slow to import

    z, d = points.z / scale, points.z.shape[1]
    labels = hierarchy.fcluster(hierarchy.ward(z), REGIONS, "maxclust") if len(z) > 1 else np.zeros(1)
    clusters: list[Any] = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    while len(clusters) > 1:
        weights = [_tempered(points.log_weights[each]) for each in clusters]
        means = np.array([own @ z[each] for own, each in zip(weights, clusters, strict=True)])
        noise = np.array([own @ own for own in weights]) * (d + 3 * np.sqrt(2 * d))
        gaps = ((means[:, None] - means) ** 2).sum(-1) - noise[:, None] - noise
        np.fill_diagonal(gaps, np.inf)
        i, j = sorted(np.unravel_index(gaps.argmin(), gaps.shape))
        if gaps[i, j] > 4:
            break
        clusters[i] = np.concatenate([clusters[i], clusters.pop(j)])
    return clusters


def _tempered(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to 1, raised to the largest power up to 1 at which a fifth of the points still count."""
    for power in 0.8 ** np.arange(32):
        weights = scipy.special.softmax(power * log_weights)
        if len(weights) * (weights**2).sum() <= 5:
            break
    return weights
