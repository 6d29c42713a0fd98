"""A value together with its influence function, which is where every standard error comes from."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.axes import Axes
from jaxsensi.base.names import positions
from jaxsensi.base.pytree import PyTree
from jaxsensi.base.settings import unchecked
from jaxsensi.inference.estimate import Estimate, Notes, Remainder
from jaxsensi.inference.rows import Rows
from jaxsensi.inference.sketch import Sketch, fold, fold_in_order
from jaxsensi.inference.status import Status, flagged
from jaxsensi.kernels.backend import fence
from jaxsensi.kernels.derivatives import norm, safe

_APPROXIMATE = "Intervals from one Sobol' sequence are approximate. For calibrated ones, use sampler='replicated'."


LEAST_CLUSTERS = 4


class Term(PyTree):
    """An estimate and its efficient influence function (EIF). Index it by position or by name.

    Attributes:
        value: any shape.
        rows: `(*value.shape, n)`, the centred EIF at each observation; 0 in a dropped row.
        nodes: `(*value.shape, m)`, the centred part at each `z` of a `Sampled`, else None.
        n, status, names: as in `Estimate`.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> term = js.influence.given_data(x, x[:, 0] + x[:, 1] ** 2).index
        >>> term.rows.shape, term["x2"].rows.shape
        ((2, 500), (500,))
    """

    static = ("names", "output_shape", "output_names", "output_axes", "dof", "notes")
    parts = ("rows", "nodes", "drawn", "overlap", "by_unit")  # everything that is linear in the value
    entries = ("value", "floors", "status", "inverse_dof", "remainder")  # everything that is shaped as the value

    def __init__(
        self, value: Any, rows: Any, nodes: Any = None, *, n: Any = None, drawn: Any = None, overlap: Any = None
    ) -> None:
        self.value, self.rows = jnp.asarray(value), jnp.asarray(rows)
        if self.rows.ndim == 0 or self.rows.shape[:-1] != self.value.shape:
            raise ValueError(f"rows must have value's shape {self.value.shape}, then n; got {self.rows.shape}.")
        self.nodes = None if nodes is None else jnp.asarray(nodes)
        self.drawn = drawn  # as `nodes`, for those that the library drew from a known Q
        self.overlap = overlap  # as `nodes`, for the variance that `rows` counts twice where a node is a pair of rows
        self.by_unit: Any = None  # `Rows.by_unit` of `rows`, where clusters or blocks are independent and rows are not
        self.n = jnp.int32(self.rows.shape[-1]) if n is None else n
        self.floors: dict[str, Array] = {}  # lower bounds on the standard error, each named for its cause
        self.status = jnp.zeros(self.value.shape, jnp.int32)
        self.inverse_dof = jnp.zeros(self.value.shape, self.rows.dtype)  # as in `Estimate`
        self.remainder: Remainder | None = None  # as in `Estimate`
        self.moments: dict[str, Any] | None = None  # as in `Estimate`, and so are the next two
        self.unit: Any = None
        self.kind: Any = None
        self.notes: tuple[str, ...] = Notes()
        self.dof: int | None = None  # as in `Estimate`
        self.names: tuple[str, ...] | None = None
        self.output_shape: tuple[int, ...] = ()
        self.output_names: tuple[str, ...] | None = None
        self.output_axes: Axes = ()  # their names and labels, if they came with any

    @unchecked()
    def errors(self) -> list[tuple[int, Array]]:
        """Independent contributions to the error, along a last axis, each with the sign of its variance."""
        rows = self.rows if self.by_unit is None else self.by_unit
        n = jnp.maximum(self.n, 1).astype(rows.dtype)
        rows = rows / n.reshape(*n.shape, *[1] * (rows.ndim - n.ndim))  # under `vmap`, n has the leading axes
        others = ((1, self.nodes), (1, self.drawn), (-1, self.overlap))
        return [(1, rows), *((sign, part / part.shape[-1]) for sign, part in others if part is not None)]

    @property
    def floor(self) -> Array:
        """The largest of the lower bounds on the standard error, shaped as `value`."""
        return reduce(jnp.fmax, self.floors.values(), jnp.zeros_like(self.value))

    @property
    @unchecked()
    def stderr(self) -> Array:
        """The standard error, shaped as `value`: the sampling error, or the largest floor if that is more.

        No other function finishes an error.
        """
        sampling, floor = sum(sign * fence(part**2).sum(-1) for sign, part in self.errors()), self.floor**2
        return jnp.where(jnp.isnan(self.value), jnp.nan, norm(jnp.where(sampling < floor, floor, sampling)))

    @property
    def pvalue(self) -> Array:
        """The one-sided p-value of "the term is 0"."""
        return self.estimate().pvalue

    @property
    def index(self) -> "Term":
        """The term itself, so that the result of every function of `js.influence` has an `index`."""
        return self

    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The two-sided confidence interval `(low, high)`, as `Estimate.interval`."""
        return self.estimate().interval(level, simultaneous=simultaneous)

    def __getattr__(self, name: str) -> Any:
        if name not in ("mean", "variance", "probability", "compare", "ranks", "select", "fixable"):
            raise AttributeError(f"A Term has no attribute {name!r}.")
        return getattr(self.estimate(), name)

    @unchecked()
    def estimate(self, order: Array | None = None) -> Estimate:
        """The value with its standard error, and a sketch in place of the rows.

        `order` `(n,)` has the number of each of the `rows`, where a smoother has moved them.
        """
        rows, *others = (part for sign, part in self.errors() if sign > 0)
        if order is None or self.by_unit is not None:
            buckets = fold(rows)
        else:  # dividing afterwards spares the rows a pass
            buckets = fold_in_order(self.rows, order) / jnp.maximum(self.n, 1).astype(rows.dtype)
        buckets = sum((fold(part, k << 28) for k, part in enumerate(others, 1)), buckets)  # each has its own signs
        # That floor is the sampling error and a little more. Two estimates can share the former.
        floor = self.replace(floors={name: each for name, each in self.floors.items() if name != "few_residuals"}).floor
        estimate = Estimate(self.value, self.stderr, self.n, self.status, self.dof)
        shared = ("inverse_dof", "remainder", "moments", "unit", "kind", *self.static)
        return estimate.replace(sketch=Sketch(buckets, floor), **{name: getattr(self, name) for name in shared})

    def flag(self, where: Any, status: Status) -> "Term":
        """Set a status where there is no graver one. A term with no value to give becomes NaN."""
        return flagged(self, where, status)

    def map_parts(self, f: Any) -> "Term":
        """Apply a linear map to every part of the influence function."""
        return self.replace(**jax.tree.map(f, {part: getattr(self, part) for part in self.parts}))

    def __getitem__(self, key: Any) -> "Term":
        batch = self.value.ndim - len(self.output_shape) - (self.names is not None)  # axes that `vmap` put in front
        if isinstance(key, str):
            key = (*[slice(None)] * batch, positions(key, self.names or (), "The index")[0])
            return self._pick(key, self.n).replace(names=None, moments=self.moments, kind=self.kind)
        key = key if isinstance(key, tuple) else (key,)
        picked = self._pick(key, self.n[key[: jnp.ndim(self.n)]] if jnp.ndim(self.n) else self.n)
        plain = not any(part is None or part is Ellipsis for part in key)
        if plain and len(key) <= batch:
            return picked
        if plain and len(key) == batch + 1 and self.names is not None:
            names = np.array(self.names)[key[-1]]
            return picked.replace(names=tuple(names.tolist()) if names.ndim == 1 else None)
        return picked.replace(names=None, output_shape=(), output_names=None, output_axes=())

    def _pick(self, key: tuple[Any, ...], n: Any) -> "Term":
        chosen = np.arange(self.value.size).reshape(self.value.shape)[key]  # NumPy checks the bounds, JAX does not
        picked = self.map_parts(lambda part: part.reshape(self.value.size, part.shape[-1])[chosen])
        entries = {name: getattr(self, name) for name in self.entries}
        entries = jax.tree.map(lambda entry: entry.reshape(-1)[chosen], entries)
        return picked.replace(n=n, moments=None, kind=None, **entries)

    def __repr__(self) -> str:
        return repr(self.estimate())


class Influence(NamedTuple):
    """The `Term`s of ψ, φ1, φ2 and the index (ψ − φ2) / (φ1 − φ2). It also serves as the index's own `Term`.

    Example:
        >>> y = np.array([0.0, 1.0, 2.0, 3.0])
        >>> float(js.influence.pick_freeze(y, y[::-1]).psi.value)  # the mean of y · y'
        1.0
    """

    psi: Term
    phi1: Term
    phi2: Term
    index: Term  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.index, name)

    def __getitem__(self, key: Any) -> Any:
        return self.index[key] if isinstance(key, str) else tuple.__getitem__(self, key)


def with_floors(term: Term, **floors: Any) -> Term:
    """The term with these lower bounds on its standard error, for errors that its influence function does not show."""
    shaped = {name: jnp.full_like(term.value, jax.lax.stop_gradient(floor)) for name, floor in floors.items()}
    return term.replace(floors=term.floors | shaped)


def rounding(like: Array) -> float:
    """The least standard error that an index computed in this dtype can claim."""
    return 4 * float(jnp.finfo(like.dtype).eps)


def over_units(term: Term, rows: Rows) -> Term:
    """The term with its sampling error, and its degrees of freedom, taken from the blocks or the clusters of `rows`."""
    if rows.blocks:
        notes = Notes(() if rows.blocks.interleaved else [_APPROXIMATE])
        return term.replace(by_unit=rows.by_unit(term.rows), dof=rows.blocks.number - 1, notes=notes)
    if rows.clusters is None:
        return term
    sizes = rows.cluster_sizes(term.rows.dtype)
    effective = sizes.sum() ** 2 / safe((sizes**2).sum())  # uneven clusters tell as much as this many even ones
    term = term.replace(by_unit=rows.by_unit(term.rows), inverse_dof=1 / jnp.maximum(effective - 1, 2))
    return term.flag((sizes > 0).sum() < LEAST_CLUSTERS, Status.TOO_FEW_ROWS)


def is_result(node: Any) -> bool:
    return isinstance(node, Term | Estimate)


def each_result(f: Callable[[Any], Any], tree: Any) -> Any:
    """Apply `f` to every `Term` and `Estimate` in a pytree."""
    return jax.tree.map(f, tree, is_leaf=is_result)


def pick_inputs(tree: Any, chosen: Any) -> Any:
    """The entries `chosen` along the leading axis of all results in a pytree, which is that of their inputs."""

    def pick(result: Any) -> Any:
        picked = jax.tree.map(lambda leaf: leaf[chosen] if leaf.ndim else leaf, result.replace(moments=None))
        return picked.replace(moments=result.moments)

    return each_result(pick, tree)


def with_moments_of(result: Any, moments: dict[str, Any] | None) -> Any:
    """A `Term`, an `Estimate` or an `Influence`, whose index carries these `moments`."""
    if isinstance(result, Influence):
        return result._replace(index=result.index.replace(moments=moments))
    return result.replace(moments=moments)
