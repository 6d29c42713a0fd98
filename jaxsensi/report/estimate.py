"""The results that the estimators return."""

import math
from typing import Any

import jax.numpy as jnp
import scipy.special
from jax import Array
from jax.scipy import special

from jaxsensi.pytree import PyTree


class Estimate(PyTree):
    """Estimated indices with their standard errors. It is a pytree, and prints as a table.

    Attributes:
        value: `()` for one input or `(inputs,)`, then the output's axes with `per_output=True`. Never clipped, so
            sampling error can take it outside [0, 1].
        stderr: the standard error, shaped as `value`.
        status: a `Status` code for each value.
        n: the number of rows that were used.
        names: the inputs' names, or None where `value` has no axis of inputs.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> low, high = js.given_data(x, x + noise).interval(0.99)
        >>> bool(low < 0.5 < high)
        True
    """

    static = ("names", "output_shape", "output_names", "dof")

    def __init__(self, value: Array, stderr: Array, n: Array, status: Array, dof: int | None = None) -> None:
        self.value, self.stderr, self.n, self.status = value, stderr, n, status
        self.dof = dof  # of Student's t; None is the normal law
        self.names: tuple[str, ...] | None = None
        self.output_shape: tuple[int, ...] = ()
        self.output_names: tuple[str, ...] | None = None

    @property
    def pvalue(self) -> Array:
        """The one-sided p-value of "the index is 0", shaped as `value`."""
        z = self.value / self.stderr
        if self.dof is None:
            return special.ndtr(-z)
        tail = special.betainc(self.dof / 2, 0.5, self.dof / (self.dof + z**2)) / 2
        return jnp.where(z > 0, tail, 1 - tail)

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The two-sided confidence interval `(low, high)`, each shaped as `value`."""
        if not 0 < level < 1 or math.isnan(level):
            raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95 for 95%; got {level!r}.")
        upper = (1 + float(level)) / 2
        quantile = float(scipy.special.ndtri(upper) if self.dof is None else scipy.special.stdtrit(self.dof, upper))
        return self.value - quantile * self.stderr, self.value + quantile * self.stderr


class Indices(PyTree):
    """The `Estimate`s of a sampling design: `first`, `total` and `second`, which is None unless it was asked for.

    `first` and `total` have one value per input or group. `second` has one per pair, named `"a:b"`.

    Example:
        >>> model = js.models.ishigami()
        >>> first, total, second = js.analyze(model, model.inputs, n=1024, key=jax.random.key(0))
        >>> total.value.shape, second
        ((3,), None)
    """

    def __init__(self, first: Estimate, total: Estimate, second: Estimate | None = None) -> None:
        self.first, self.total, self.second = first, total, second

    def __iter__(self) -> Any:
        return iter((self.first, self.total, self.second))
