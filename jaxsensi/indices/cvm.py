"""The Cramér-von Mises index."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsensi.indices.arguments import check_nodes, check_smoothing
from jaxsensi.indices.measures import Known
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.status import Status
from jaxsensi.intake.nodes import as_thresholds
from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.kernels.dtypes import common_type, float_type
from jaxsensi.spaces import smoothing
from jaxsensi.spaces.features import Features, rows_last
from jaxsensi.spaces.index import Discrete, Index, Invariance, Sample
from jaxsensi.spaces.line import KnownLine, Thresholds
from jaxsensi.spaces.nodes import Nodes, cube_nodes, own_nodes
from jaxsensi.spaces.orthants import Boxes, corners
from jaxsensi.spaces.ranks import rank_space
from jaxsensi.spaces.space import Space
from jaxsensi.spaces.tallies import HistogramTally, MomentTally, Tally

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
    def invariance(self) -> Invariance:
        return Invariance.ORDER if self.smoothing is None else Invariance.COLUMN_SCALE

    @property
    def is_event(self) -> bool:  # type: ignore[override]
        return isinstance(self.q, Discrete) and len(self.q.z) == 1

    def tally(self, first_batch: Sample) -> Tally:
        scalar = first_batch.y[0, 0].size == 1
        if self.smoothing is not None or (self.q is None and not scalar):
            return super().tally(first_batch)
        if scalar and not isinstance(self.q, Discrete):
            return HistogramTally(None if self.q is None else self, first_batch)
        return MomentTally(self, first_batch)

    def embed(self, sample: Sample) -> Space:
        y, rows, dtype = sample.y.reshape(*sample.y.shape[:2], -1), sample.rows, float_type(sample.y)
        if isinstance(self.q, Known):
            return self._known(self.q.probabilities(y.astype(dtype)).astype(dtype), rows)
        nodes = None if self.q is None else self.q.nodes(dtype)
        if nodes is not None:
            z = as_thresholds(jnp.asarray(nodes.z), y.shape[2])
            common = common_type(y, z)
            y, nodes = y.astype(common), nodes._replace(z=z.astype(common))
        if self.smoothing is not None:
            return self._smooth(y.astype(dtype), nodes, rows)
        y = no_derivative(y, _STEP)
        if nodes is not None:
            nodes = nodes._replace(z=no_derivative(nodes.z, _STEP))
        if y.shape[2] > 1:
            space = corners(y, rows, nodes or own_nodes(y, rows, self.nodes, dtype))
            if nodes is None:  # V is then about the share of the outputs that lie below a node, its own included
                outputs = len(y[:2]) * rows.effective(dtype)
                space.faults = ((space.spread.value * jnp.maximum(outputs, 40) < 2, Status.UNORDERED),)
            return space
        if nodes is None:
            return rank_space(sample._replace(y=y[..., 0]), dtype)
        return Thresholds(y[..., 0], rows, nodes._replace(z=nodes.z[:, 0]))

    def _known(self, u: Array, rows: Rows) -> Space:
        """In terms of its own c.d.f.s `u` `(runs, n, k)`, Q is uniform on the unit cube."""
        u, k = jnp.where((u < 0) | (u > 1), jnp.nan, u), u.shape[2]
        if k == 1 and self.smoothing is None:
            return KnownLine(u[..., 0], rows)
        nodes = cube_nodes(min(self.nodes or 4096, smoothing.STRATA) if k == 1 else self.nodes or 4096, k, u.dtype)
        nodes = nodes._replace(weights=jnp.where(jnp.isnan(u).any(), jnp.nan, nodes.weights))
        if self.smoothing is not None:
            return self._smooth(u, nodes, rows)

        def drawn() -> Features:
            return corners(no_derivative(u, _STEP), rows, nodes)

        return Boxes(u, rows, drawn) if self.nodes is None or u[:2, :, 0].size <= self.nodes else drawn()

    def _smooth(self, y: Array, nodes: Nodes | None, rows: Rows) -> Features:
        columns = rows_last(y)
        if nodes is None and len(columns) == 1:
            law = smoothing.strata(columns[0], rows, self.nodes)
            nodes, (origin, scale) = law._replace(z=law.z[:, None]), (each[None] for each in smoothing.place(law))
        else:
            origin, scale = jax.vmap(lambda column: smoothing.place(smoothing.strata(column, rows)))(columns)
            nodes = nodes or own_nodes(y, rows, self.nodes, y.dtype)
        # In units of the width, its derivative is taken once, and not at each node.
        width = smoothing.width(self.smoothing, scale)
        columns = (columns - origin[:, None, None]) / width[:, None, None]
        nodes = nodes._replace(z=(nodes.z.astype(y.dtype) - origin) / width)

        def test(columns: Array, z: Array) -> Array:
            steps = smoothing.soft_step(z[:, None, None] - columns, 1.0)
            return functools.reduce(jnp.multiply, steps) if len(steps) <= 8 else steps.prod(0)

        return smoothing.SmoothedSpace(test, columns, rows, nodes)
