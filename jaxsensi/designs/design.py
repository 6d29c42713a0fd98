"""Pick-Freeze designs: the points at which to run a model."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import Function, PyTree, is_traced
from jaxsensi.designs import storage
from jaxsensi.designs.distributions import check_finite, evaluate, kind_of
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import check_range, typed_key, unit_points


class Design(PyTree):
    """The points at which to run a model, from `sample`.

    Attributes:
        a, b: The two independent base samples, each `(n, d)` with columns in the order of `names`.
        layout: Which runs make up a row. It is static.

    Example:
        >>> design = js.sample([js.Uniform(0, 1)] * 3, n=16, key=jax.random.key(0))
        >>> design.n, design.names, design.x.shape
        (16, ('x1', 'x2', 'x3'), (80, 3))
    """

    static = ("layout",)

    def __init__(self, a: Any, b: Any, layout: Layout) -> None:
        self.a, self.b, self.layout = a, b, layout

    @property
    def n(self) -> int:
        """The number of rows. Each takes `layout.runs` runs of the model."""
        return self.a.shape[-2]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the inputs, in the order in which they were given."""
        return self.layout.names

    @property
    def x(self) -> Any:
        """The model's argument: `(n * runs, d)`, or a dict of `(n * runs,)` arrays. It is built on each access.

        The runs of row 0 come first, then those of row 1, so a smaller design is a prefix of a larger one.
        """
        # A loaded design stays in NumPy, where float64 survives x64 being off.
        xp = np if isinstance(self.a, np.ndarray) else jnp
        a, b, from_b = self.a[..., None, :], self.b[..., None, :], self.layout.from_b
        from_b = from_b.reshape(*[1] * (a.ndim - 2), *from_b.shape)
        shape = (*self.a.shape[:-2], self.n * self.layout.runs)
        if not self.layout.as_dict:
            return xp.where(from_b, b, a).reshape(*shape, len(self.names))
        return {
            name: xp.where(from_b[..., j], b[..., j], a[..., j]).reshape(shape) for j, name in enumerate(self.names)
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the design at exactly `path`, as an `.npz` archive. A file already there is replaced atomically.

        The new file keeps the old one's permissions. The suffix of another format, such as `.csv`, gets a warning.

        Example:
            >>> import tempfile
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     js.sample([js.Uniform(0, 1)], n=16, key=jax.random.key(0)).save(f"{folder}/design.npz")
            ...     js.Design.load(f"{folder}/design.npz")
            Design(n=16, runs=3, names=('x1',), sampler='sobol')
        """
        storage.write(path, self.a, self.b, self.layout)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Design":
        """Read a design that `save` wrote; see the example there. A damaged, foreign or newer file is a ValueError.

        Its `a`, `b` and `x` are NumPy arrays of the dtype that was saved, whether x64 is on or off.
        """
        return cls(*storage.read(path))

    def __repr__(self) -> str:
        rows = self.n if np.ndim(self.a) >= 2 else None  # JAX may put placeholders in the leaves.
        return f"Design(n={rows}, runs={self.layout.runs}, names={self.names}, sampler={self.layout.sampler!r})"


class Quantiles(PyTree):
    """One quantile function per input, and the names of the inputs whose function JAX cannot trace."""

    static = ("host_only",)

    def __init__(self, functions: tuple[Function, ...], host_only: tuple[str, ...]) -> None:
        self.functions, self.host_only = functions, host_only

    @property
    def traceable(self) -> bool:
        """Whether `draw` works under a JAX transform."""
        return not self.host_only


def draw(layout: Layout, quantiles: Quantiles, key: jax.Array, start: int | jax.Array, count: int) -> Design:
    """Rows `start` to `start + count - 1` of a design. `start` may be traced. A direct call checks for NaN and inf."""
    run = _draw_compiled if quantiles.traceable else _draw
    design = run(layout, quantiles, typed_key(key), check_range(start, count), count)
    if not is_traced(design):
        a, b = np.asarray(design.a), np.asarray(design.b)
        if not (np.isfinite(a).all() and np.isfinite(b).all()):
            for j, name in enumerate(layout.names):
                check_finite(np.append(a[:, j], b[:, j]), f"Input {name!r}")
    return design


def _draw(layout: Layout, quantiles: Quantiles, key: jax.Array, start: jax.Array, count: int) -> Design:
    names, d = layout.names, len(layout.names)
    u = unit_points(key, start, count, 2 * d, layout.sampler)
    if quantiles.host_only and is_traced(u, quantiles):
        raise TypeError(
            f"The quantile functions of the inputs {list(quantiles.host_only)} run only on the host, so they cannot be "
            "used under jit, vmap or grad. Draw the design outside the transform with js.sample, or use a distribution "
            "of jaxsensi or NumPyro, or a quantile function written in jax.numpy."
        )
    u_a, u_b = u[:d], u[d:]
    # JAX sorts a dict that passes through a transform, and that must not change the draw.
    dimension = np.argsort(sorted(range(d), key=names.__getitem__)) if layout.as_dict else np.arange(d)
    # The package's own laws of one kind share one vmapped call, or the time to compile would grow with d.
    kinds: dict[Any, list[int]] = {}
    for j, function in enumerate(quantiles.functions):
        kinds.setdefault(kind_of(function) or j, []).append(j)
    parts = []
    for members in kinds.values():
        p = jnp.concatenate([u_a[dimension[members]], u_b[dimension[members]]], axis=1)  # (members, 2 * count)
        functions, name = [quantiles.functions[j] for j in members], names[members[0]]
        if len(members) > 1:
            parts.append(jax.vmap(Function.__call__)(jax.tree.map(lambda *v: jnp.array(v, float), *functions), p))
            continue
        x = evaluate(functions[0], np.array(p[0], np.float64) if name in quantiles.host_only else p[0], name)
        with np.errstate(over="ignore"):  # The caller reports the infinity, with the input's name.
            parts.append(jnp.asarray(x, float)[None])
    both = jnp.concatenate(parts)[np.argsort(np.concatenate(list(kinds.values())))].T
    return Design(both[:count], both[count:], layout)


_draw_compiled = jax.jit(_draw, static_argnums=(0, 4))


def noise_keys(key: Array, start: Any, count: int, layout: Layout) -> Array:
    """One key per run. The noise is one more input, never frozen: A and each AB share a key, as do B and each BA."""
    from_b = (np.arange(layout.runs) > len(layout.groups)).astype(np.uint32)
    numbers = 2 * (jnp.asarray(start, jnp.uint32) + jnp.arange(count, dtype=jnp.uint32))[:, None] + from_b[None]
    if jax.random.key_impl(key) != "threefry2x32":  # under vmap, others such as "rbg" draw from the first key alone
        key = jax.random.wrap_key_data(jax.random.bits(key, (2,), jnp.uint32), impl="threefry2x32")
    return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, 1), numbers.ravel())
