"""The results that the estimators return."""

from statistics import NormalDist
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.axes import Axes, Axis
from jaxsensi.base.settings import unchecked
from jaxsensi.inference.status import Status
from jaxsensi.kernels import student
from jaxsensi.report.result import Result
from jaxsensi.report.summary import Fault, Summaries, positions, summarise


class SurrogateEffect(NamedTuple):
    """What a surrogate did for an `Estimate`."""

    r2: Array  # the share of the output's variance that it predicts, at runs that it has not seen
    gain: Array | None  # for each value, the standard error without it over that with it; None for plain runs


class Remainder(NamedTuple):
    """How far the truth may lie from each value, besides the sampling error. The interval takes that in."""

    below: Array
    above: Array


class Notes(tuple[str, ...]):
    """Sentences that are printed below a result. All compare equal, so results that differ in them can be stacked."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, tuple)

    def __hash__(self) -> int:
        return 0


class Estimate(Result):
    """Estimated indices with their standard errors. It is a pytree, and prints as a table.

    Attributes:
        value: `()` for one input or `(inputs,)`, then the output's axes with `per_output=True`. Never clipped, so
            sampling error can take it outside [0, 1].
        stderr: the standard error, shaped as `value`.
        status: a `Status` code for each value.
        n: the number of rows that were used. With `nan_policy="pairwise"` it is shaped as `value`.
        dropped: the number of rows that `nan_policy="omit"` left out.
        names: the inputs' names, or None where `value` has no axis of inputs. `estimate["load"]` picks one.
        surrogate: None, or with a surrogate its `r2`, the share of the variance that it predicts at runs it has not
            seen, and its `gain`, by which it divided each standard error of a design.
        remainder: None, or for plain runs and importances how far the truth may lie `below` and `above` each value
            because of what a fit misses. It is part of `interval` and `pvalue`, and not of `stderr`.
        unexplained: for total indices from a table, the share of each that no fit explains, where that is clearly above
            0, and else 0. It is None for other estimates.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> low, high = js.given_data(x, x + noise).interval(0.99)
        >>> bool(low < 0.5 < high)
        True
    """

    static = ("names", "output_shape", "output_names", "output_axes", "dof", "notes", "rows_given")

    def __init__(self, value: Array, stderr: Array, n: Array, status: Array, dof: int | None = None) -> None:
        self.value, self.stderr, self.n, self.status = value, stderr, n, status
        self.dof = dof  # of Student's t; None is the normal law
        self.inverse_dof: Any = None  # for each value, 1 over the degrees of freedom that few rows or clusters leave it
        self.surrogate: SurrogateEffect | None = None
        self.unexplained: Any = None
        self.remainder: Remainder | None = None
        self.rows_given: int | None = None  # where some may have been dropped
        self.notes: tuple[str, ...] = Notes()
        self.names: tuple[str, ...] | None = None
        self.output_shape: tuple[int, ...] = ()
        self.output_names: tuple[str, ...] | None = None
        self.output_axes: Axes = ()  # their names and labels, if they came with any

    @property
    def dropped(self) -> Any:
        return 0 if self.rows_given is None else self.rows_given - self.n

    def __getitem__(self, key: str | list[str]) -> Self:
        """The estimate of one input, with no axis of inputs, or of a list of them.

        Example:
            >>> x = dict(zip(["load", "width"], np.random.default_rng(0).normal(size=(2, 2000))))
            >>> round(float(js.given_data(x, 3 * x["load"] + x["width"])["load"].value), 1)
            0.9
        """
        wanted, names = [key] if isinstance(key, str) else key, self.names or ()
        if not isinstance(wanted, list) or not all(isinstance(name, str) for name in wanted):
            raise TypeError(f"An estimate is indexed by a name or a list of names; got {key!r}. Or index its `value`.")
        for name in set(wanted) - set(names):
            raise KeyError(f"There is no index of {name!r}. The names are {list(names)}.")
        chosen = names.index(key) if isinstance(key, str) else np.array([names.index(name) for name in wanted], int)
        shape, at = np.shape(self.value), (..., chosen, *[slice(None)] * len(self.output_shape))
        fields = {
            name: getattr(self, name) for name in ("value", "stderr", "status", "inverse_dof", "unexplained", "n")
        }
        picked = {name: each[at] for name, each in fields.items() if each is not None and np.shape(each) == shape}
        gain, remainder = jax.tree.map(lambda each: each[at], (self.surrogate and self.surrogate.gain, self.remainder))
        surrogate = self.surrogate and self.surrogate._replace(gain=gain)
        return self.replace(
            **picked, surrogate=surrogate, remainder=remainder, names=None if isinstance(key, str) else tuple(wanted)
        )

    __iter__ = None  # Python would otherwise iterate through `__getitem__`

    @property
    @unchecked()
    def pvalue(self) -> Array:
        """The one-sided p-value of "the index is 0", shaped as `value`.

        Example:
            >>> round(float(js.Estimate(jnp.array(0.04), jnp.array(0.02), n=1000, status=0).pvalue), 3)
            0.023
        """
        xp, dof = self._degrees()
        score = student.normal_score(self._ends()[0] / xp.maximum(self.stderr, 1e-30), dof, xp)
        return student.normal_tail(score, xp)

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
        half_width = student.t_quantile(-NormalDist().inv_cdf((1 - float(level)) / 2), dof, xp) * self.stderr
        low, high = self._ends()
        return low - half_width, high + half_width

    def _ends(self) -> tuple[Array, Array]:
        """The interval without its sampling error."""
        if self.remainder is None:
            return self.value, self.value
        return self.value - self.remainder.below, self.value + self.remainder.above

    def _degrees(self) -> tuple[Any, Any]:
        """The array library that holds the values, and the degrees of freedom of their standard errors."""
        xp: Any = jnp if any(isinstance(leaf, Array) for leaf in jax.tree.leaves(self)) else np
        least = xp.full_like(self.stderr, 1 / (self.dof or student.MOST_DOF), xp.result_type(self.stderr, np.float32))
        return xp, 1 / (least if self.inverse_dof is None else xp.maximum(least, self.inverse_dof))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """Plain Python values, with the interval at `level`.

        `value`, `stderr`, `low`, `high`, `pvalue` and `status` (a word) are nested lists shaped as `value`. The other
        keys are `names`, `output_names`, `n` and `level`, and with `nan_policy="omit"` `dropped`.

        Example:
            >>> plain = js.Estimate(jnp.array([0.5, 0.25]), jnp.full(2, 0.02), n=1000, status=0).to_dict()
            >>> plain["value"], plain["status"]
            ([0.5, 0.25], ['ok', 'ok'])
        """
        columns = summarise(self, level).columns()
        return (
            {
                "names": self.names and list(self.names),
                "output_names": self.output_names and list(self.output_names),
                **{name: column.reshape(np.shape(self.value)).tolist() for name, column in columns.items()},
                "n": np.asarray(self.n).tolist(),
                "level": float(level),
            }
            | ({} if self.rows_given is None else {"dropped": np.asarray(self.dropped).tolist()})
            | ({"surrogate": jax.tree.map(lambda a: a.tolist(), self.surrogate._asdict())} if self.surrogate else {})
        )

    def _summaries(self, level: float) -> Summaries:
        return {"estimate": summarise(self, level)}

    def _outputs(self) -> tuple[str, np.ndarray]:
        """What the trailing axes are called, and a label for each of their entries."""
        return "output", np.array(self.output_names, object) if self.output_names else positions(self.output_shape)

    def _axes(self) -> Axes:
        """The trailing axes, with what is known of their names and labels."""
        title, labels = self._outputs()
        if self.output_shape and not self.output_axes and (title != "output" or self.output_names):
            return (Axis.of(None if title == "output" else title, labels),)
        return self.output_axes or tuple(Axis(None, size) for size in self.output_shape)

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


class Bounds(Result):
    """What `screen` gives: the `Estimate`s `lower` and `upper`, between which each total Sobol' index lies."""

    def __init__(self, lower: Estimate, upper: Estimate) -> None:
        self.lower, self.upper = lower, upper

    def __iter__(self) -> Any:
        return iter((self.lower, self.upper))

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """`Estimate.to_dict` of `lower` and `upper`, under those keys."""
        return {"lower": self.lower.to_dict(level), "upper": self.upper.to_dict(level)}

    def _summaries(self, level: float) -> Summaries:
        return {"lower": summarise(self.lower, level), "upper": summarise(self.upper, level)}
