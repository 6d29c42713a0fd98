"""Combining influence functions, and deriving them by autodiff."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.inference.decisions import reversed_bounds
from jaxsensi.inference.estimate import Estimate, Remainder
from jaxsensi.inference.status import merge
from jaxsensi.inference.term import Influence, Term
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import gram, norm
from jaxsensi.kernels.hashing import permute


@unchecked()
def autodiff(functional: Callable[..., Any], n: int, m: int | None = None) -> Term:
    """The influence function of any functional of a weighted sample, by differentiating in the weights.

    Args:
        functional: maps the weights `(n,)` of the rows, which sum to 1, to an array. With `m`, it also takes the
            weights `(m,)` of a second, independent sample of nodes.
        n, m: the sizes of the samples. The derivative is taken at equal weights.

    Example:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> js.influence.autodiff(lambda w: w @ y, 3).rows.round(4)
        Array([-2., -1.,  3.], dtype=float32)
    """
    sizes = [n] if m is None else [n, m]
    if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
        raise ValueError(f"n and m must be the numbers of rows and of nodes; got {n!r} and {m!r}.")

    def on_simplex(weights: list[Array]) -> tuple[Array, Array]:
        value = jnp.asarray(functional(*(each / each.sum() for each in weights)))
        return value, value

    # With the weights normalised, the derivative in one of them is that towards a point mass at its row.
    parts, value = jax.jacrev(on_simplex, has_aux=True)([jnp.full(size, 1 / size) for size in sizes])
    return Term(value, *parts)


@unchecked()
def delta(f: Callable[..., Any], *terms: Term) -> Term:
    """The `Term` of `f(*values)`, by the chain rule. The terms must come from the same rows and nodes.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(4000, 2))
        >>> index = js.influence.given_data(x, x[:, 0] + 2 * x[:, 1]).index
        >>> low, high = js.influence.delta(lambda s: s[1] / s[0], index).interval(0.99)
        >>> bool(low < 4 < high)
        True
    """
    terms = _as_terms(terms)
    if jnp.ndim(terms[0].n):  # terms that came out of `vmap`
        return jax.vmap(partial(delta, f))(*terms)
    joint = _stack(terms)
    splits = np.cumsum([term.value.size for term in terms])[:-1]

    def of_vector(vector: Array) -> tuple[Array, Array]:
        pieces = zip(jnp.split(vector, splits), terms, strict=True)
        value = jnp.asarray(f(*(piece.reshape(term.value.shape) for piece, term in pieces)))
        return value, value

    jacobian, value = jax.jacobian(of_vector, has_aux=True)(joint.value)
    slopes = _merge_repeats(jacobian, joint)
    result = joint.map_parts(lambda part: einsum("...k,kn->...n", slopes, part))
    return result.replace(
        value=value,
        floors={name: norm(einsum("...k,k->...", slopes**2, each**2)) for name, each in joint.floors.items()},
        status=_status_of_function(joint.status, jacobian),
        inverse_dof=jnp.where(slopes != 0, joint.inverse_dof, 0).max(-1),
        remainder=joint.remainder and _remainder_of_function(joint.remainder, slopes),
    )


@jax.jit
def _remainder_of_function(remainder: Remainder, slopes: Array) -> Remainder:
    """The worst case, to first order. Where the function falls with an argument, that one's two sides swap."""
    rising, falling = jnp.maximum(slopes, 0), jnp.maximum(-slopes, 0)
    below, above = map(jnp.nan_to_num, remainder)
    sides = (below, above), (above, below)
    return Remainder(*(einsum("...k,k->...", rising, a) + einsum("...k,k->...", falling, b) for a, b in sides))


@jax.jit
def _merge_repeats(jacobian: Array, joint: Term) -> Array:
    """Where one estimate was given twice, move all of its slope to the first copy, as both have the same error."""
    weights = permute(jnp.arange(joint.rows.shape[-1], dtype=jnp.uint32) + 1).astype(joint.rows.dtype) * 2.0**-32
    marks = jax.lax.stop_gradient(jnp.stack([joint.value, joint.floor, (joint.rows * weights[None]).sum(-1)], axis=1))
    first = jnp.argmax((marks[:, None] == marks[None]).all(-1) | jnp.eye(len(marks), dtype=bool), axis=1)
    return jnp.zeros_like(jacobian).at[..., first].add(jacobian)


@jax.jit
def _status_of_function(status: Array, jacobian: Array) -> Array:
    """Merge the statuses `(k,)` of the arguments that a function depends on."""
    status = jnp.where(jacobian < 0, reversed_bounds(status), status)
    by_argument = jnp.moveaxis(jnp.where(jacobian != 0, status, 0), -1, 0)
    return jax.lax.scan(_merge_next, by_argument[0], by_argument)[0]


def _merge_next(so_far: Array, status: Array) -> tuple[Array, None]:
    return merge(so_far, status), None


@unchecked()
def covariance(*terms: Term) -> Array:
    """The covariance `(k, k)` of the k estimates in `terms`, flattened in order.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(500, 2))
        >>> js.influence.covariance(js.influence.given_data(x, x.sum(axis=1)).index).shape
        (2, 2)
    """
    terms = _as_terms(terms)
    if jnp.ndim(terms[0].n):  # terms that came out of `vmap`
        return jax.vmap(covariance)(*terms)
    joint = _stack(terms)
    matrix = jnp.stack([sign * gram(part) for sign, part in joint.errors()]).sum(0)
    missing = jnp.isnan(joint.value)
    return jnp.where(
        missing[None] | missing[:, None], jnp.nan, jnp.fill_diagonal(matrix, joint.stderr**2, inplace=False)
    )


def compare(a: Term, b: Term) -> Estimate:
    """The difference `a − b`, with its interval. Its `pvalue` is small when `a` is the larger.

    Example:
        >>> x = np.random.default_rng(0).normal(size=(2000, 2))
        >>> index = js.influence.given_data(x, 2 * x[:, 0] + x[:, 1]).index
        >>> bool(js.influence.compare(index["x1"], index["x2"]).pvalue < 0.001)
        True
    """
    difference = delta(jnp.subtract, a, b)
    if a.value.shape == difference.value.shape:
        names = a.names if b.names in (None, a.names) else None
        difference = difference.replace(
            names=names, output_shape=a.output_shape, output_names=a.output_names, output_axes=a.output_axes
        )
    return difference.estimate()


@unchecked()
def check(term: Term, functional: Callable[..., Any]) -> Array:
    """The largest gap between a closed-form `Term` and the `autodiff` of its definition, in value, rows or nodes.

    Run it with x64 on, where a right formula leaves about 1e-15. `functional` is as in `autodiff`, and takes the
    weights of the nodes if `term` has nodes.

    Example:
        >>> y = jnp.array([1.0, 2.0, 6.0])
        >>> square = js.influence.Term(y.mean() ** 2, 2 * y.mean() * (y - y.mean()))
        >>> bool(js.influence.check(square, lambda w: (w @ y) ** 2) < 1e-5)
        True
    """
    (term,) = _as_terms([term])
    exact = autodiff(functional, term.rows.shape[-1], None if term.nodes is None else term.nodes.shape[-1])
    if exact.value.shape != term.value.shape:
        raise ValueError(f"functional gives shape {exact.value.shape}, but the term has shape {term.value.shape}.")
    gaps = jax.tree.map(jnp.subtract, *((each.value, each.rows, each.nodes) for each in (term, exact)))
    return jnp.abs(jnp.concatenate([gap.ravel() for gap in jax.tree.leaves(gaps)])).max()


def _as_terms(terms: Any) -> tuple[Term, ...]:
    terms = tuple(term.index if isinstance(term, Influence) else term for term in terms)
    if not terms or not all(isinstance(term, Term) for term in terms):
        got = [type(term).__name__ for term in terms]
        raise TypeError(f"Give Terms, such as js.influence.given_data(x, y); got {got}.")
    return terms


def _stack(terms: tuple[Term, ...]) -> Term:
    """One term `(k,)` with all the entries of `terms`."""
    samples = {
        (term.rows.shape[-1], None if is_traced(terms) else int(term.n), term.dof and term.dof + 1) for term in terms
    }
    if len(samples) > 1:
        raise ValueError(f"The terms must come from the same rows; got (rows, rows kept, blocks) of {samples}.")
    if len({term.by_unit is None for term in terms}) > 1:
        raise ValueError("Some of the terms count clusters of rows, and some do not. Give all the same `clusters`.")
    causes = {name for term in terms for name in term.floors}
    bounded = any(term.remainder for term in terms)

    def entries(term: Term) -> dict[str, Any]:
        floors = {name: jnp.nan_to_num(term.floors.get(name, jnp.zeros_like(term.value))) for name in causes}
        remainder = term.remainder or (
            Remainder(*jnp.zeros((2, *term.value.shape), term.value.dtype)) if bounded else None
        )
        return {name: getattr(term, name) for name in Term.entries} | {"floors": floors, "remainder": remainder}

    fields = jax.tree.map(lambda *each: jnp.concatenate([part.ravel() for part in each]), *map(entries, terms))
    for name in Term.parts:
        parts = [getattr(term, name) for term in terms]
        sizes = {part.shape[-1] for part in parts if part is not None}
        if len(sizes) > 1:
            raise ValueError(f"The terms must share their sample of nodes; got sizes {sorted(sizes)}.")
        for size in sizes:
            blanks = (jnp.zeros((term.value.size, size), term.value.dtype) for term in terms)
            filled = [blank if p is None else p.reshape(-1, size) for p, blank in zip(parts, blanks, strict=True)]
            fields[name] = jnp.concatenate(filled)
    return terms[0].replace(**fields, kind=None, names=None, output_shape=(), output_names=None, output_axes=())
