"""Any law as a table of its quantiles. That gives what a quantile function alone does not: a c.d.f. and a density."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from jaxsensi.base.programs import BoundedJit
from jaxsensi.designs.drawing import Quantiles, through_quantiles
from jaxsensi.kernels.derivatives import safe

REACH = 5.2  # the largest normal score whose probability float32 can tell from 1


def levels(cells: int) -> np.ndarray:
    """Probabilities `(cells + 1,)` that float32 holds exactly. Their normal scores are about evenly spaced."""
    grid = 2.0**24
    steps = np.round(scipy.special.ndtr(np.linspace(-REACH, 0, cells // 2 + 1)) * grid)
    lower = np.maximum(steps, np.arange(1, len(steps) + 1)) / grid
    return np.r_[lower, 1 - lower[-2::-1]]


class Tabulated(NamedTuple):
    """The quantiles of d inputs at the `levels`. Between two of those lies a cell."""

    values: Array  # (d, cells + 1) ascending
    sign: Array  # (d, 1) −1 where the quantile function falls, and `values` are of minus the input
    atoms: Array  # (d,) the probability that lies on single values: about 0 for a continuous law, 1 for a discrete one

    @property
    def levels(self) -> np.ndarray:
        return levels(self.values.shape[1] - 1)

    @property
    def discrete(self) -> np.ndarray:
        """Which inputs `(d,)` lie mostly on single values. The table must not be traced."""
        return np.asarray(self.atoms) > 0.5

    def scores(self, x: Array) -> tuple[Array, Array]:
        """The least and the largest normal score `(d, n)` that give each of the points `(n, d)`.

        They differ only at an atom.
        """
        z = jnp.asarray(scipy.special.ndtri(self.levels), self.values.dtype)
        edges = jnp.concatenate([z[:1], (z[1:] + z[:-1]) / 2, z[-1:]])

        def of_input(values: Array, x: Array) -> tuple[Array, Array]:
            first, stop = (jnp.searchsorted(values, x, side) for side in ("left", "right"))
            is_atom, between = stop - first > 1, jnp.interp(x, values, z)
            return jnp.where(is_atom, edges[first], between), jnp.where(is_atom, edges[stop], between)

        return jax.vmap(of_input)(self.values, self.sign * x.T)

    def stein_kernel(self) -> tuple[Array, Array]:
        """τ in each cell `(d, cells)`, and its mean `(d,)`, which is the input's variance.

        τ(x) · p(x) is the integral of (t − μ) · p(t) from x up. Within a cell, the density p counts as constant.
        """
        kernel = self._kernel(self._centres(), 1.0)
        return kernel, self._mean(kernel)[:, 0]

    def curvature_kernel(self) -> Array:
        """κ in each cell `(d, cells)`, as in formula (18) of docs/formulas.md."""
        kernel, variance = self.stein_kernel()
        centres = self._centres()
        slope = centres / jnp.sqrt(safe(variance))[:, None]  # of the parabola h
        excess = kernel * slope - self._kernel(centres * slope / 2, slope)
        size = self._mean(excess * slope)
        return jnp.where(size > 1e-3 * variance[:, None], excess / jnp.sqrt(safe(size)), 0)

    def _mean(self, in_cells: Array) -> Array:
        return (in_cells * np.diff(self.levels).astype(in_cells.dtype)[None]).sum(1, keepdims=True)

    def _centres(self) -> Array:
        """The middle of each cell, less the input's mean."""
        centres = self.values[:, :-1] - self.values[:, self.values.shape[1] // 2, None] + jnp.diff(self.values) / 2
        return centres - self._mean(centres)

    def _kernel(self, h: Array, slope: Array | float) -> Array:
        """The k with Cov(f, h) = E[k · f'] for every f, from h and its `slope` in the middle of each cell."""
        mass, width = np.diff(self.levels).astype(h.dtype)[None], jnp.diff(self.values)
        parts = (h - self._mean(h)) * mass
        # The integral from x up is also minus that from below. Each tail takes the short way, which loses no digits.
        from_above, from_below = jnp.cumsum(parts[:, ::-1], 1)[:, ::-1] - parts / 2, parts / 2 - jnp.cumsum(parts, 1)
        integral = jnp.where(self.levels[None, :-1] >= 0.5, from_above, from_below) + mass * slope * width / 12
        return integral * width / mass

    def cells(self, x: Array) -> Array:
        """The cell `(d, n)` of each of the points `(n, d)`."""
        return jax.vmap(jnp.searchsorted)(self.values[:, 1:-1], self.sign * x.T)


def tabulate(laws: Quantiles, cells: int) -> Tabulated:
    """The table of each input, with an even number of `cells`."""
    return laws.call(_tabulate, levels(cells).astype(np.float32))


@BoundedJit
def _tabulate(laws: Quantiles, u: Array) -> Tabulated:
    values = through_quantiles(laws, jnp.broadcast_to(jnp.asarray(u, float), (laws.columns, len(u)))).T
    sign = jnp.where(values[:, -1:] < values[:, :1], -1.0, 1.0)
    return Tabulated(sign * values, sign, jnp.where(jnp.diff(values) == 0, jnp.diff(u)[None], 0).sum(1))
