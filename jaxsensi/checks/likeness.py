"""How alike the runs of a design are, in NumPy or in JAX. `run_order` judges by this."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsensi.kernels.sorting import ascending

_BINS = 16


class Ranks:
    """One column of outputs `(runs, n)`, as bins of their ranks. A row with NaN has a last bin, which is like none."""

    def __init__(self, y: Any) -> None:
        xp: Any = np if isinstance(y, np.ndarray) else jnp
        whole, self.xp, self.n = ~xp.isnan(y).any(0), xp, y.shape[1]
        some = ascending(y.ravel()[:: 1 + y.size // 2048])
        edges = some[(~xp.isnan(some)).sum() * np.arange(1, _BINS) // _BINS][:, None, None]
        # A value that several edges share gets a bin to itself.
        above = (y > edges) | ((y == edges) & (edges != xp.concatenate([np.nan * edges[:1], edges[:-1]])))
        self.bins = xp.where(whole, above.sum(0, dtype=np.int16), _BINS)
        share = (self.bins.ravel() == np.arange(_BINS, dtype=np.int16)[:, None]).sum(1) / xp.maximum(
            whole.sum() * len(y), 1
        )
        # Rows that are chosen by their outputs are dependent, so many must not be missing.
        self.usable = (share.max() < 1) & (whole.sum() >= max(0.9 * self.n, 8))
        self.common = xp.minimum(1, 2 * (1 - share.max()))  # less than 1 for an event that is rare

        def unit(kernel: Any) -> Any:
            """It gives independent runs a likeness of variance 1."""
            return kernel / xp.sqrt((share[:, None] * kernel**2 * share).sum() + 1e-30)

        near = np.exp(
            -abs(np.arange(_BINS) - np.arange(_BINS)[:, None]) / 4
        )  # it sees any dependence, not only a trend
        mean, middle = (near * share).sum(1), xp.cumsum(share) - share / 2 - 0.5
        scores = middle / xp.sqrt((share * middle**2).sum() + 1e-30)
        self.kernel = xp.pad(
            unit(unit(near - mean - mean[:, None] + (mean * share).sum()) + scores * scores[:, None]), (0, 1)
        )
        self.scores = xp.append(scores, 0).take(self.bins)  # ranks of mean 0 and variance 1

    def likeness(self, first: Any, second: Any) -> Any:
        """Of the runs that two indices pick from `(runs, n)`."""
        return self.kernel.ravel().take(self.bins[first] * (_BINS + 1) + self.bins[second])

    def shared(self, groups: int) -> tuple[Any, Any]:
        """The likeness `(pairs, n)` of runs that share all groups but one, and of runs that share one."""
        ab, ba = slice(2, 2 + groups), slice(2 + groups, None)
        return (
            self.xp.concatenate([self.likeness(0, ab), self.likeness(1, ba)]),
            self.xp.concatenate([self.likeness(1, ab), self.likeness(0, ba)]),
        )

    def correlation(self, groups: int) -> tuple[Any, float]:
        """The correlation of a row's runs, in standard errors. A pair's weight is the share of groups that it shares.

        The second value is the sum of the squared weights, over all rows.
        """
        scores, g = self.scores, groups
        ab, ba = scores[2 : 2 + g], scores[2 + g :]
        from_b = scores[1] + ab + (ba.sum(0) - ba if len(ba) else 0)  # for each group, the runs that take B's
        from_a = scores.sum(0) - from_b
        products = ((from_a**2).sum() + (from_b**2).sum()) / (2 * g) - (scores**2).sum() / 2
        squares = ((g - 1) ** 2 + 1 + (g - 1) * (g - 2) ** 2 / 2) / g
        information = self.n * (2 * squares + 4 * (g - 1) / g if len(ba) else squares)
        return products / information**0.5, information
