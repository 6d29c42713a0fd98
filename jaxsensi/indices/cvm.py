"""The Cramér-von Mises index."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.indices import line, smoothing
from jaxsensi.indices.measures import PROBES, Discrete, Known, check_nodes, own_nodes
from jaxsensi.indices.orthants import Boxes, corners, cube_nodes
from jaxsensi.indices.smoothing import check_smoothing
from jaxsensi.indices.space import Features, Index, Nodes, Space, common_type, float_type, standardise
from jaxsensi.indices.tallies import Histogram, Listed, Tally
from jaxsensi.kernels.backend import LARGE
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.kernels.ecdf import joint_ranks
from jaxsensi.kernels.merging import map_pooled
from jaxsensi.pytree import is_traced

_STEP = f"CramerVonMises is built from steps, so its derivative in the outputs or nodes would be 0. {smoothing.REMEDY}"


class CramerVonMises(Index):
    """How much an input moves the output's whole law: ∫ Var P(Y ≤ z | X) dQ(z) / ∫ Var 1{Y ≤ z} dQ(z).

    It needs no moments, and with the default Q no increasing map of a column of the output changes it. For a vector,
    Y ≤ z holds in every column.

    Args:
        q: where the thresholds z lie: `Known`, `Atoms`, `Sampled`, or None for the law of Y.
        nodes: for a vector, the most nodes to draw from the law of Y or from a `Known`; None is exact.
        smoothing: replaces each step by a sigmoid of this width, in units of a robust scale of the output, so
            that the index has a derivative.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> round(float(js.given_data(x, np.exp(x + noise), js.CramerVonMises()).value), 1)
        0.3
    """

    static = ("nodes",)

    def __init__(self, q: Known | Discrete | None = None, *, nodes: int | None = 4096, smoothing: Any = None) -> None:
        if not isinstance(q, Known | Discrete | None):
            raise TypeError(f"q must be js.Known, js.Atoms, js.Sampled or None; got {type(q).__name__}.")
        if isinstance(q, Discrete) and isinstance(q.z, tuple | dict):
            raise TypeError("q's nodes must be one array, (m,) or (m, k), for CramerVonMises; got a tuple or dict.")
        self.q, self.nodes, self.smoothing = q, check_nodes(nodes), check_smoothing(smoothing)

    @property
    def needs_moments(self) -> bool:
        return self.smoothing is not None

    @property
    def scale_free(self) -> bool:
        return self.q is None

    @property
    def ordinal(self) -> bool:
        return self.q is None and self.smoothing is None

    @property
    def visits_host(self) -> bool:
        return isinstance(self.q, Known)

    def map_pairs(self, f: Callable[[Space, Array], Any], y: Array, keep: Array | None) -> Any:
        if self.q is not None or self.smoothing is not None or y[0, 0].size > 1 or y.shape[1] < LARGE:
            return None
        runs = no_derivative(y, _STEP).reshape(y.shape[:2])
        return map_pooled(lambda pair, pooled: f(*line.screened_ranks(pair, keep, pooled)), runs, keep)

    def tally(self, pilot: Array, keep: Array) -> Tally:
        scalar = pilot[0, 0].size == 1
        if self.smoothing is not None or (self.q is None and not scalar):
            return super().tally(pilot, keep)
        if scalar and not isinstance(self.q, Discrete):
            return Histogram(None if self.q is None else self, pilot, keep)
        return Listed(self, pilot, keep)

    def on_host(self, y: Any, axes: tuple[int, ...]) -> tuple[Index, Any]:
        if not isinstance(self.q, Known):
            return self, y
        if not is_traced(self, y[:1, :1]) and getattr(y, "is_fully_addressable", True):
            some = np.asarray(y[0, :: -(-y.shape[1] // PROBES)], float)
            self.q.check(some.reshape(-1, _columns(y, axes))[:PROBES])
        wide = jax.dtypes.canonicalize_dtype(y.dtype) != y.dtype and not is_traced(self)
        if self.q.traceable() and not wide:
            return self, y
        if is_traced(y, self):
            raise TypeError(
                "JAX cannot trace the cdf of Known, so it works in a direct call only. Use one written with jax.numpy."
            )
        y = np.asarray(y)
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            u = self.q.probabilities(y.astype(float).reshape(*y.shape[:2], -1, _columns(y, axes)), np).reshape(y.shape)
        uniform = Known([_uniform] * len(self.q.laws))
        return self.replace(q=uniform), np.where(np.isnan(y), np.nan, u).astype(float_type(y))

    def narrow(self, y: np.ndarray, axes: tuple[int, ...]) -> tuple[Index, np.ndarray]:
        if self.q is None:
            return self, joint_ranks(y)[0] if self.smoothing is None else standardise(y, ())[0]
        if isinstance(self.q, Known) or is_traced(self.q.z):
            return self, y
        z = self._check_shape(np.asarray(self.q.z), _columns(y, axes))
        columns = y.reshape(*y.shape[:2], -1, z.shape[1])  # outputs that share the nodes share one map
        if self.smoothing is None:
            columns, z = joint_ranks(columns.reshape(len(y), -1, z.shape[1]), z)
        else:
            columns, centre, scale = standardise(columns.reshape(len(y), -1, z.shape[1]), ())
            z = (z - centre) / scale
        return self.replace(q=self.q.replace(z=z)), columns.reshape(y.shape)

    def embed(self, y: Array, keep: Array | None) -> Space:
        y, dtype = y.reshape(*y.shape[:2], -1), float_type(y)
        if isinstance(self.q, Known):
            return self._known(self.q.probabilities(y.astype(dtype)).astype(dtype), keep)
        nodes = None if self.q is None else self.q.nodes(dtype)
        if nodes is not None:
            z = self._check_shape(jnp.asarray(nodes.z), y.shape[2])
            common = common_type(y, z)
            y, nodes = y.astype(common), nodes._replace(z=z.astype(common))
        if self.smoothing is not None:
            return self._smooth(y.astype(dtype), nodes, keep)
        y = no_derivative(y, _STEP)
        if nodes is not None:
            nodes = nodes._replace(z=no_derivative(nodes.z, _STEP))
        if y.shape[2] > 1:
            return corners(y, nodes or own_nodes(y, keep, self.nodes, dtype), keep)
        if nodes is None:
            return line.Ranks(y[..., 0], keep, dtype)
        return line.Thresholds(y[..., 0], nodes._replace(z=nodes.z[:, 0]), keep)

    def _known(self, u: Array, keep: Array | None) -> Space:
        """In terms of its own c.d.f.s `u` `(runs, n, k)`, Q is uniform on the unit cube."""
        u, k = jnp.where((u < 0) | (u > 1), jnp.nan, u), u.shape[2]
        if k == 1 and self.smoothing is None:
            return line.Continuous(u[..., 0], keep)
        nodes = cube_nodes(min(self.nodes or 4096, smoothing.STRATA) if k == 1 else self.nodes or 4096, k, u.dtype)
        nodes = nodes._replace(weights=jnp.where(jnp.isnan(u).any(), jnp.nan, nodes.weights))
        if self.smoothing is not None:
            return self._smooth(u, nodes, keep)

        def drawn() -> Features:
            return corners(no_derivative(u, _STEP), nodes, keep)

        return Boxes(u, keep, drawn) if self.nodes is None or u[:2, :, 0].size <= self.nodes else drawn()

    def _smooth(self, y: Array, nodes: Nodes | None, keep: Array | None) -> Features:
        columns = jnp.moveaxis(y, 2, 0)
        if nodes is None and len(columns) == 1:
            law = smoothing.strata(columns[0], keep, self.nodes)
            nodes, (origin, scale) = law._replace(z=law.z[:, None]), (each[None] for each in smoothing.place(law))
        else:
            origin, scale = jax.vmap(lambda column: smoothing.place(smoothing.strata(column, keep)))(columns)
            nodes = nodes or own_nodes(y, keep, self.nodes, y.dtype)
        # In units of the width, its derivative is taken once, and not at each node.
        width = smoothing.width(self.smoothing, scale)
        columns = (columns - origin[:, None, None]) / width[:, None, None]
        nodes = nodes._replace(z=(nodes.z.astype(y.dtype) - origin) / width)

        def test(columns: Array, z: Array) -> Array:
            steps = smoothing.soft_step(z[:, None, None] - columns, 1.0)
            return functools.reduce(jnp.multiply, steps) if len(steps) <= 8 else steps.prod(0)

        return smoothing.Blurred(test, columns, 2, nodes, keep)

    @staticmethod
    def _check_shape(z: Any, k: int) -> Any:
        if math.prod(z.shape[1:]) != k:
            raise ValueError(
                f"q has nodes of shape {z.shape} for an output of {k} columns. Give it (m, {k}), or use "
                "per_output=True to apply scalar thresholds to each column."
            )
        return z.reshape(len(z), k)


def _uniform(u: Array) -> Array:
    return u


def _columns(y: Any, axes: tuple[int, ...]) -> int:
    return math.prod(y.shape[axis] for axis in axes)
