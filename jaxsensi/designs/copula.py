"""Dependent inputs: a Gaussian copula, and its conditional draws."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.names import positions
from jaxsensi.base.pytree import PyTree, is_traced
from jaxsensi.base.warning import warn
from jaxsensi.designs.distributions import scalar
from jaxsensi.designs.inputs import Marginals
from jaxsensi.intake import arrays
from jaxsensi.intake.labels import axis_labels
from jaxsensi.kernels.backend import einsum

LEAST_EIGENVALUE = 1e-5  # below it, float32 cannot factor the correlation


class Correlated(PyTree):
    """Inputs with any marginal laws, joined by a Gaussian copula. Pass it wherever `inputs` is taken.

    The correlation is that of the normal scores Φ⁻¹(F(x)), which for normal inputs is their own. From Spearman's ρ, it
    is `2 * sin(π * ρ / 6)`.

    Args:
        inputs: as in `sample`, with d numbers that vary. An entry of an array has a name such as `w[0]`.
        correlation: a matrix `(d, d)` in the order of `inputs`, a data frame with their names, or a dict from pairs of
            inputs to numbers, where all other pairs are 0. JAX sorts a dict of `inputs` that passes through a
            transform, so inside one, give pairs. An invalid traced correlation gives NaN.

    Example:
        >>> inputs = js.Correlated({"a": js.Normal(0, 1), "b": js.Normal(0, 1)}, {("a", "b"): 0.8})
        >>> js.analyze(lambda x: x["a"], inputs, n=4096, key=jax.random.key(0)).first.value.round(1)
        Array([1. , 0.6], dtype=float32)
    """

    def __init__(self, inputs: Any, correlation: Any) -> None:
        self.marginals = Marginals(inputs)
        names, by_name = self.marginals.names, self.marginals.by_name
        if len(names) < 2:
            raise TypeError(f"inputs must be a list or a dict of two or more distributions; got {inputs!r}.")
        if isinstance(correlation, Mapping):
            matrix = _from_pairs(correlation, names, by_position=not by_name)
        else:
            matrix = _from_matrix(correlation, names, by_name=by_name)
            if by_name and is_traced(self.marginals) and list(names) == sorted(names) and not axis_labels(correlation):
                _warn_of_order(matrix)
        if not is_traced(matrix):
            matrix = np.array(matrix, float)
            _check(matrix, names)
        self.correlation = matrix

    @property
    def inputs(self) -> Any:
        """The marginal laws, as they were given."""
        return self.marginals.as_given()


def _warn_of_order(matrix: Any) -> None:
    if len(matrix) > 2:
        warn(
            "The dict of inputs is being traced, and JAX sorts one that is an argument of a transform, so its order "
            "may no longer be the matrix's. Give the correlation for named pairs, or build js.Correlated outside."
        )


def _from_pairs(pairs: Mapping[Any, Any], names: tuple[str, ...], *, by_position: bool) -> Any:
    entries: dict[tuple[int, ...], Any] = {}
    for pair, value in pairs.items():
        at = tuple(sorted(positions(pair, names, "correlation", by_position=by_position)))
        if len(at) != 2 or at in entries:
            raise ValueError(f"correlation must name each pair of two different inputs at most once; got {pair!r}.")
        entries[at] = scalar(value, f"The correlation of {pair!r}")
    xp: Any = jnp if is_traced(entries) else np
    units = np.eye(len(names))
    both_ways = (
        value * (np.outer(units[i], units[j]) + np.outer(units[j], units[i])) for (i, j), value in entries.items()
    )
    return sum(both_ways, xp.asarray(units))


def _from_matrix(given: Any, names: tuple[str, ...], *, by_name: bool) -> Any:
    matrix = arrays.as_numbers(given, "correlation", rows=False)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"correlation must be a matrix {(len(names),) * 2}, or a dict such as {{{names[:2]}: 0.5}}; got shape "
            f"{matrix.shape}."
        )
    for axis, labels in enumerate(axis_labels(given) if by_name else []):
        if labels is not None and not all(isinstance(label, int | np.integer) for label in labels):
            if set(map(str, labels)) != set(names):
                raise ValueError(f"correlation has the labels {list(labels)}, but the inputs are {list(names)}.")
            matrix = np.take(matrix, [list(map(str, labels)).index(name) for name in names], axis)
    return matrix


def _check(matrix: np.ndarray, names: tuple[str, ...]) -> None:
    rules = {
        "has NaN or infinity": ~np.isfinite(matrix),
        "is not 1 on its diagonal, as if it were a covariance": np.diag(np.abs(np.diag(matrix) - 1) > 1e-5),
        "is not symmetric": np.abs(matrix - matrix.T) > 1e-5,
        "is not strictly between -1 and 1": np.abs(np.triu(matrix, 1)) >= 1,
    }
    for fault, where in rules.items():
        for i, j in np.argwhere(where)[:1]:
            raise ValueError(f"correlation {fault}: it is {matrix[i, j]:g} for {names[i]!r} and {names[j]!r}. Mend it.")
    values, vectors = np.linalg.eigh(matrix)
    if values[0] < LEAST_EIGENVALUE:
        involved = [name for name, weight in zip(names, vectors[:, 0], strict=True) if weight**2 > 0.2 / len(names)]
        raise ValueError(
            f"correlation is not positive definite (its least eigenvalue is {values[0]:.2g}): the correlations among "
            f"{involved} contradict each other, or make one input a function of the others. Weaken them, or drop one."
        )


def or_nan(correlation: Array) -> Array:
    """A traced correlation cannot be refused, so a faulty one spoils the draw instead of biasing it."""
    valid = (jnp.abs(jnp.diag(correlation) - 1) < 1e-4).all() & (jnp.abs(correlation - correlation.T) < 1e-4).all()
    return (correlation + correlation.T) * jnp.where(valid, 0.5, jnp.nan)


def redraw(correlation: Array, kept: Any, z: Array, fresh: Array) -> Array:
    """The scores `z` `(d, n)` with those not `kept` `(d,)` drawn from their conditional law, by way of `fresh` ones.

    The part of `fresh` that its own kept scores do not predict is independent of them, and has the conditional spread.
    """
    both = kept[:, None] & kept[None]
    among_kept = jnp.where(both, correlation, jnp.eye(len(kept), dtype=correlation.dtype))
    slopes = jax.scipy.linalg.solve(among_kept, jnp.where(kept[:, None], correlation, 0), assume_a="pos")
    return fresh + einsum("kj,kn->jn", slopes, z - fresh)


def redraw_in_turn(correlation: Array, steps: Array, z: Array, fresh: Array, runs: int) -> Array:
    """For one row, `redraw` `(runs, d)` of the inputs whose `steps` `(d,)` are below 0, 1, 2 and so on.

    One factorisation, with the inputs that are kept longest first, serves all the runs.
    """
    order = jnp.argsort(-steps)
    factor = jnp.linalg.cholesky(correlation[order][:, order])
    own, other = jax.scipy.linalg.solve_triangular(factor, jnp.stack([z, fresh], 1)[order], lower=True).T
    innovations = jnp.where(steps[order][None] < jnp.arange(runs)[:, None], other, own)
    return einsum("jk,rk->rj", factor, innovations)[:, jnp.argsort(order)]
