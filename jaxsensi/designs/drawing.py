"""Drawing the rows of a design."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr, ndtri

from jaxsensi.base.programs import BoundedJit
from jaxsensi.base.pytree import Function, PyTree, is_traced
from jaxsensi.designs import copula
from jaxsensi.designs.design import Design
from jaxsensi.designs.distributions import Distribution
from jaxsensi.designs.inputs import Marginals
from jaxsensi.designs.laws import check_finite, evaluate, kind_of, quantile_function, shape_of
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import check_range, typed_key, unit_points
from jaxsensi.kernels import loops, sorting
from jaxsensi.kernels.backend import einsum


class Quantiles(PyTree):
    """The quantile function of each law, with its name and the shape of a draw, which takes a column an entry."""

    static = ("names", "shapes", "host_only", "built_in")

    def __init__(self, marginals: Marginals, correlation: Any) -> None:
        laws, self.names = [law.wrapped for law in marginals.laws], marginals.law_names
        self.shapes = tuple(map(shape_of, laws))
        checked = partial(quantile_function, dependent=correlation is not None)
        self.functions, traceable = zip(*map(checked, laws, self.names), strict=True)
        self.host_only = tuple(name for name, ok in zip(self.names, traceable, strict=True) if not ok)
        self.built_in = all(isinstance(law, Distribution) for law in laws)
        self.correlation = correlation  # (d, d) of a Gaussian copula, or None for independent inputs
        self.form = marginals.form
        self.proposal: Any = None  # the `Proposal` that a weighted design is drawn from

    @property
    def columns(self) -> int:
        return sum(map(math.prod, self.shapes))

    def call(self, program: BoundedJit, *arguments: Any) -> Any:
        """`program(self, *arguments)`, which is compiled only if JAX can trace the quantile functions."""
        if self.host_only and is_traced(arguments, self, jnp.zeros(())):
            raise _host_only(self)
        return (program if self.traceable else program.f)(self.replace(form=None), *arguments)

    @property
    def traceable(self) -> bool:
        """Whether `draw` works under a JAX transform."""
        return not self.host_only

    def weights(self, name: str) -> Any:
        """Those of the input of that name, which is a `Choice`."""
        return self.functions[self.names.index(name)].wrapped.owner.weights


def draw(layout: Layout, quantiles: Quantiles, key: jax.Array, start: int | jax.Array, count: int) -> Design:
    """Rows `start` to `start + count - 1` of a design. `start` may be traced. A direct call checks for NaN and inf."""
    design, finite = draw_unchecked(layout, quantiles, key, start, count)
    if not is_traced(finite) and not finite:
        for name, a, b in zip(layout.names, np.asarray(design.a).T, np.asarray(design.b).T, strict=True):
            check_finite(np.append(a, b), f"Input {name!r}")
    return design


def draw_unchecked(
    layout: Layout, quantiles: Quantiles, key: jax.Array, start: Any, count: int
) -> tuple[Design, Array]:
    """`draw` without waiting for the device: the design, and whether its points are finite."""
    laws, key, start = quantiles.replace(form=None), typed_key(key), check_range(start, count)
    if layout.weighted:
        design, finite = quantiles.proposal.draw(layout, laws, key, start, count)
    elif quantiles.built_in:
        design, finite = _draw_built_in(layout, laws, key, start, count)
    else:  # The unit points take long to compile, so they stay out of the program that each new function needs.
        u = unit_points(key, start, count, layout.dimensions, layout.sampler)
        design, finite = (_draw_compiled if quantiles.traceable else _draw_and_screen)(layout, laws, u)
    return design.replace(form=quantiles.form), finite


@jax.jit(static_argnums=(0, 4))
def _draw_built_in(layout: Layout, quantiles: Quantiles, key: Array, start: Array, count: int) -> tuple[Design, Array]:
    return _draw_and_screen(layout, quantiles, unit_points(key, start, count, layout.dimensions, layout.sampler))


def _draw_and_screen(layout: Layout, quantiles: Quantiles, u: Array) -> tuple[Design, Array]:
    design = _draw(layout, quantiles, u)
    return design, jnp.isfinite(design.a).all() & jnp.isfinite(design.b).all()


def _draw(layout: Layout, quantiles: Quantiles, u: Array) -> Design:
    """The design for the unit points `u` `(dimensions, count)`."""
    d, count = len(layout.names), u.shape[1]
    if quantiles.host_only and is_traced(u, quantiles):
        raise _host_only(quantiles)
    dimension = dimensions_of(layout)
    if layout.plain:
        x = _joint(quantiles, u[dimension])
        return Design(
            x,
            x,
            layout,
            correlation=None if quantiles.correlation is None else jnp.asarray(quantiles.correlation, float),
        )
    u_a, u_b, positions = u[dimension], u[d + dimension], orders(layout, u)
    if not layout.dependent:
        both = through_quantiles(quantiles, jnp.concatenate([u_a, u_b], axis=1))
        return Design(both[:count], both[count:], layout, positions=positions)
    correlation = copula.or_nan(jnp.asarray(quantiles.correlation, float))
    z = scores_of_runs(layout, correlation, ndtri(u_a), ndtri(u_b), positions)
    x = from_scores(quantiles, z.swapaxes(0, 1).reshape(d, -1)).reshape(layout.runs, count, d)
    return of_runs(layout, x, correlation, positions)


def orders(layout: Layout, u: Array) -> Array | None:
    """`Design.positions`, from the unit points."""
    if not layout.has_orders:
        return None
    keys = u[2 * len(layout.names) + _alphabetical([name for name, _ in layout.groups])]
    order = sorting.sort(sorting.order_words(keys.T)).order
    return jax.vmap(partial(sorting.unsort, jnp.arange(len(keys), dtype=jnp.int32)))(order)


def of_runs(layout: Layout, x: Array, correlation: Any, positions: Any) -> Design:
    """The design of the points `(runs, n, d)`, which for independent inputs are just A and B."""
    redrawn = x[1:-1].swapaxes(0, 1) if layout.dependent else None
    return Design(x[0], x[-1], layout, redrawn=redrawn, correlation=correlation, positions=positions)


def _host_only(quantiles: Quantiles) -> TypeError:
    return TypeError(
        f"The quantile functions of the inputs {list(quantiles.host_only)} run only on the host, so they cannot be "
        "used under jit, vmap or grad. Draw the design outside the transform with js.sample, or use a distribution "
        "of jaxsensi or NumPyro, or a quantile function written in jax.numpy."
    )


def _joint(quantiles: Quantiles, u: Array) -> Array:
    """From independent probabilities `(d, m)` to points `(m, d)` of the inputs' joint law."""
    if quantiles.correlation is None:
        return through_quantiles(quantiles, u)
    factor = jnp.linalg.cholesky(copula.or_nan(jnp.asarray(quantiles.correlation, float)))
    return from_scores(quantiles, einsum("jk,kn->jn", factor, ndtri(u)))


def from_scores(quantiles: Quantiles, z: Array) -> Array:
    """From normal scores `(d, m)` to the inputs' values `(m, d)`."""
    least = jnp.finfo(z.dtype).epsneg  # keeps a far score from becoming a probability of exactly 1
    return through_quantiles(quantiles, jnp.clip(ndtr(z), least, 1 - least))


def dimensions_of(layout: Layout) -> np.ndarray:
    """Each input's dimension of the sequence. JAX sorts a dict within a transform, and that must not change a draw."""
    return _alphabetical(layout.names) if layout.as_dict else np.arange(len(layout.names))


def _alphabetical(names: Sequence[str]) -> np.ndarray:
    """The place of each name among the sorted ones."""
    return np.argsort(sorted(range(len(names)), key=names.__getitem__))


def scores_of_runs(
    layout: Layout, correlation: Array, white_a: Array, white_b: Array, positions: Array | None
) -> Array:
    """The normal scores `(runs, d, n)` of dependent inputs, from independent ones `(d, n)` for A and for B."""
    factor = jnp.linalg.cholesky(correlation)
    a, b = einsum("jk,kn->jn", factor, white_a), einsum("jk,kn->jn", factor, white_b)
    if positions is not None:
        in_turn = partial(copula.redraw_in_turn, correlation, runs=layout.runs)
        rows = positions[:, layout.members.argmax(0)], a.T, b.T
        between = loops.each(in_turn, *rows, size=len(a) ** 2).transpose(1, 2, 0)[1:-1]
    else:
        redraw = jax.vmap(partial(copula.redraw, correlation), (0, None, None))
        if layout.shapley:
            between = redraw(~layout.from_b[1:-1], a, b)
        else:
            between = jnp.concatenate([redraw(~layout.members, a, b), redraw(layout.members, b, a)])
    return jnp.concatenate([a[None], between, b[None]])


def through_quantiles(quantiles: Quantiles, u: Array) -> Array:
    """From probabilities `(d, m)` to the inputs' values `(m, d)`."""
    # The package's own laws of one kind share one vmapped call, or the time to compile would grow with d.
    kinds: dict[Any, list[int]] = {}
    for j, function in enumerate(quantiles.functions):
        kinds.setdefault(kind_of(function) or j, []).append(j)
    starts = np.cumsum([0, *map(math.prod, quantiles.shapes)])
    parts, columns = [], []
    for members in kinds.values():
        functions, name = [quantiles.functions[j] for j in members], quantiles.names[members[0]]
        columns.append(np.concatenate([np.arange(starts[j], starts[j + 1]) for j in members]))
        p = u[columns[-1]]
        if len(members) > 1:
            parts.append(jax.vmap(Function.__call__)(jax.tree.map(lambda *v: jnp.array(v, float), *functions), p))
            continue
        p = p.T.reshape(-1, *quantiles.shapes[members[0]])
        x = evaluate(functions[0], np.array(p, np.float64) if name in quantiles.host_only else p, name)
        with np.errstate(over="ignore"):  # The caller reports the infinity, with the input's name.
            parts.append(jnp.asarray(x, float).reshape(len(p), -1).T)
    return jnp.concatenate(parts)[np.argsort(np.concatenate(columns))].T


_draw_compiled = BoundedJit(_draw_and_screen, static_argnums=0)


def noise_keys(key: Array, start: Any, count: int, layout: Layout) -> Array:
    """One key per run. The noise is one more input, never frozen: A and each AB share a key, as do B and each BA."""
    last_of_a = layout.runs - 2 if layout.dependent else len(layout.groups)
    from_b = (np.arange(layout.runs) > last_of_a).astype(np.uint32)
    numbers = 2 * (jnp.asarray(start, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32))[:, None] + from_b[None]
    if jax.random.key_impl(key) != "threefry2x32":  # under vmap, others such as "rbg" draw from the first key alone
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, 1), numbers.ravel())
