"""The results that the estimators return."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array
from jax.scipy import special

from jaxsensi.base.settings import unchecked
from jaxsensi.inference.status import Status
from jaxsensi.kernels import student
from jaxsensi.report.result import Result
from jaxsensi.report.summary import Fault, Summaries, positions, summarise


class SurrogateEffect(NamedTuple):
    """What a surrogate did for an `Estimate`."""

    r2: Array  # the share of the output's variance that it predicts, at runs that it has not seen
    gain: Array  # for each value, the standard error without it over that with it


class Estimate(Result):
    """Estimated indices with their standard errors. It is a pytree, and prints as a table.

    Attributes:
        value: `()` for one input or `(inputs,)`, then the output's axes with `per_output=True`. Never clipped, so
            sampling error can take it outside [0, 1].
        stderr: the standard error, shaped as `value`.
        status: a `Status` code for each value.
        n: the number of rows that were used.
        names: the inputs' names, or None where `value` has no axis of inputs.
        surrogate: None, or with a surrogate its `r2`, the share of the variance that it predicts at runs it has not
            seen, and its `gain`, by which it divided each standard error.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> low, high = js.given_data(x, x + noise).interval(0.99)
        >>> bool(low < 0.5 < high)
        True
    """

    static = ("names", "output_shape", "output_names", "dof", "notes")

    def __init__(self, value: Array, stderr: Array, n: Array, status: Array, dof: int | None = None) -> None:
        self.value, self.stderr, self.n, self.status = value, stderr, n, status
        self.dof = dof  # of Student's t; None is the normal law
        self.inverse_dof: Any = None  # for each value, 1 over the degrees of freedom that few rows or clusters leave it
        self.surrogate: SurrogateEffect | None = None
        self.notes: tuple[str, ...] = ()  # sentences that are printed below the table
        self.names: tuple[str, ...] | None = None
        self.output_shape: tuple[int, ...] = ()
        self.output_names: tuple[str, ...] | None = None

    @property
    @unchecked()
    def pvalue(self) -> Array:
        """The one-sided p-value of "the index is 0", shaped as `value`.

        Example:
            >>> round(float(js.Estimate(jnp.array(0.04), jnp.array(0.02), n=1000, status=0).pvalue), 3)
            0.023
        """
        xp, dof = self._degrees()
        score = student.normal_score(self.value / xp.maximum(self.stderr, 1e-30), dof, xp)
        return (scipy.special if xp is np else special).ndtr(-score)

    @unchecked()
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The two-sided confidence interval `(low, high)`, each shaped as `value`.

        Example:
            >>> low, high = js.Estimate(jnp.array(0.5), jnp.array(0.1), n=1000, status=0).interval()
            >>> round(float(low), 3), round(float(high), 3)
            (0.304, 0.696)
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95 for 95%; got {level!r}.")
        xp, dof = self._degrees()
        half_width = student.t_quantile(float(scipy.special.ndtri((1 + float(level)) / 2)), dof, xp) * self.stderr
        return self.value - half_width, self.value + half_width

    def _degrees(self) -> tuple[Any, Any]:
        """The array library that holds the values, and the degrees of freedom of their standard errors."""
        xp: Any = jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(self)) else np
        least = xp.full_like(self.stderr, 1 / (self.dof or student.MOST_DOF), xp.result_type(self.stderr, np.float32))
        return xp, 1 / (least if self.inverse_dof is None else xp.maximum(least, self.inverse_dof))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Plain Python values, with the interval at `level`.

        `value`, `stderr`, `low`, `high`, `pvalue` and `status` (a word) are nested lists shaped as `value`. The other
        keys are `names`, `output_names`, `n` and `level`.

        Example:
            >>> plain = js.Estimate(jnp.array([0.5, 0.25]), jnp.full(2, 0.02), n=1000, status=0).to_dict()
            >>> plain["value"], plain["status"]
            ([0.5, 0.25], ['ok', 'ok'])
        """
        columns = summarise(self, level).columns()
        return {
            "names": self.names and list(self.names),
            "output_names": self.output_names and list(self.output_names),
            **{name: column.reshape(np.shape(self.value)).tolist() for name, column in columns.items()},
            "n": np.asarray(self.n).tolist(),
            "level": float(level),
        } | ({"surrogate": jax.tree.map(lambda a: a.tolist(), self.surrogate._asdict())} if self.surrogate else {})

    def _summaries(self, level: float) -> Summaries:
        return {"estimate": summarise(self, level)}

    def _outputs(self) -> tuple[str, np.ndarray]:
        """What the trailing axes are called, and a label for each of their entries."""
        return "output", np.array(self.output_names, object) if self.output_names else positions(self.output_shape)

    def _explain(self, status: Status) -> str:
        return status.message

    def _faults(self) -> list[Fault]:
        """The statuses that occur, other than OK."""
        found = (Status(code) for code in np.unique(self.status) if code)
        return [Fault(int(status), status.name.lower(), self._explain(status)) for status in found]


class Indices(Result):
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

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """`Estimate.to_dict` of `first`, `total` and `second`, under those keys.

        Example:
            >>> estimate = js.Estimate(jnp.array([0.5]), jnp.array([0.02]), n=1000, status=0)
            >>> plain = js.Indices(estimate, estimate).to_dict()
            >>> plain["total"]["value"], plain["second"]
            ([0.5], None)
        """
        return {"first": None, "total": None, "second": None} | {
            title: estimate.to_dict(level) for title, estimate in self._estimates().items()
        }

    def _estimates(self) -> dict[str, Estimate]:
        """The members that are present. Those from `js.influence` are `Term`s, which give their `Estimate`."""
        members = zip(("first", "total", "second"), self, strict=True)
        return {
            title: member if isinstance(member, Estimate) else member.estimate()
            for title, member in members
            if title != "second" or member is not None
        }

    def _summaries(self, level: float) -> Summaries:
        return {title: summarise(estimate, level) for title, estimate in self._estimates().items()}
