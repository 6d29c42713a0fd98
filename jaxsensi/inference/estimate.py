"""The results that the estimators return."""

import itertools
import math
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base.axes import Axes, Axis
from jaxsensi.base.pytree import is_traced
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import some, warn
from jaxsensi.inference import decisions
from jaxsensi.inference.decisions import Errors, Kind, check_share
from jaxsensi.inference.sketch import BUCKETS, Sketch
from jaxsensi.inference.status import Status, merge
from jaxsensi.kernels import student
from jaxsensi.report import cells
from jaxsensi.report.result import Result
from jaxsensi.report.summary import Fault, positions, summarise

_NO_MOMENTS = "This result has no {}: it was built by hand, or is itself a mean, a variance or a difference."
_NO_PROBABILITY = (
    "Only a result with a proposal, for js.CramerVonMises(js.Atoms([h])), has a probability. For an output that is "
    "True or False, read its mean."
)
_NO_MEAN = (
    "This index takes the outputs as labels or as points of a metric space, which have no mean. If they are numbers, "
    "take the mean from a result for js.Sobol()."
)
_NO_BOUND = {
    Kind.DEPENDENT_TOTAL: (
        "The inputs depend on each other, or a table is too short to tell. Two inputs that stand in for each other "
        "then both have a total of 0, so no sum of totals bounds their joint total. Estimate that directly, by making "
        "the candidates one of the groups=, and read its interval."
    ),
    Kind.INDEX: (
        "Only total indices tell which inputs can be fixed: an input with a small first-order index or Shapley effect "
        "may matter through interactions. Use the totals of js.analyze, js.from_runs, js.screen or js.given_data_total."
    ),
}


class SurrogateEffect(NamedTuple):
    """What a surrogate did for an `Estimate`."""

    r2: Any  # the share of the output's variance that it predicts, at runs that it has not seen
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
        remainder: None, or how far the truth may lie `below` and `above` each value because of what a fit misses, or
            a proposal. It is part of `interval` and `pvalue`, and not of `stderr`.
        unexplained: for total indices from a table, the share of each that no fit explains, where that is clearly above
            0, and else 0. It is None for other estimates.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 2000))
        >>> low, high = js.given_data(x, x + noise).interval(0.99)
        >>> bool(low < 0.5 < high)
        True
    """

    static = ("names", "output_shape", "output_names", "output_axes", "dof", "notes", "rows_given")
    # All that has the axes of `value` in front.
    entries = ("value", "stderr", "status", "inverse_dof", "unexplained", "remainder", "sketch")

    def __init__(self, value: Array, stderr: Array, n: Array, status: Array, dof: int | None = None) -> None:
        self.value, self.stderr, self.n, self.status = value, stderr, n, status
        self.dof = dof  # of Student's t; None is the normal law
        self.inverse_dof: Any = None  # for each value, 1 over the degrees of freedom that few rows or clusters leave it
        self.surrogate: SurrogateEffect | None = None
        self.unexplained: Any = None
        self.remainder: Remainder | None = None
        self.sketch: Sketch | None = None  # without one, two errors count as opposed, which is the worst case
        self.moments: dict[str, Any] | None = None  # behind `mean` and `variance`
        self.unit: Any = None  # one of those is kept as a multiple of this
        self.kind: Any = None  # a `Kind`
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
        picked = self._at((chosen,), len(self.output_shape) + 1)
        return picked.replace(names=None if isinstance(key, str) else tuple(wanted))

    def _at(self, at: tuple[Any, ...], axes: int) -> Self:
        """Index all entries, from the first of the last so many `axes` of `value`."""
        shape = np.shape(self.value)
        at = (*[slice(None)] * (len(shape) - axes), *at)
        entries = {name: getattr(self, name) for name in (*self.entries, "n", "surrogate")}
        if self.surrogate:  # its `r2` has no axis of inputs
            entries["surrogate"] = self.surrogate._replace(r2=None)
        picked = jax.tree.map(lambda each: each[at] if np.shape(each)[: len(shape)] == shape else each, entries)
        if self.surrogate:
            picked["surrogate"] = picked["surrogate"]._replace(r2=self.surrogate.r2)
        return self.replace(**picked)

    def cell(self, *places: Any, **labels: Any) -> "Estimate":
        """One cell of a result with `per_output=True`, for all inputs.

        Args:
            places: one for each of the output's first axes. An integer is a position, a slice keeps some positions, and
                anything else is a label. Axes that are not picked along stay.
            labels: by the name of an axis, as in `hours=12`. Here an integer is a label too.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(2000, 2))
            >>> js.given_data(x, x, per_output=True).cell(1).select()
            ['x2']
        """
        at, axes = cells.find(self._axes(), places, labels)
        names = axes[0].texts if len(axes) == 1 and axes[0].labels else None
        picked = self._as_estimate()._at(at, len(at))
        picked = picked.replace(output_shape=tuple(axis.size for axis in axes), output_axes=axes, output_names=names)
        if picked.surrogate:
            picked = picked.replace(surrogate=picked.surrogate._replace(r2=picked.surrogate.r2[(..., *at)]))

        def of_moment(moment: Any) -> Any:
            """The mean of a vector has its own axes in front of those of a history."""
            own = moment.output_shape[: -len(at)]
            moment = _as_estimate(moment)
            return moment._at(at, len(at)).replace(unit=moment.unit[(..., *at)], output_shape=own + picked.output_shape)

        return picked.replace(moments=self.moments and {kind: of_moment(each) for kind, each in self.moments.items()})

    def _as_estimate(self) -> "Estimate":
        """A plain `Estimate`, whose axes have the labels that a subclass gives them."""
        plain = Estimate(self.value, self.stderr, self.n, self.status)
        return plain.replace(**{name: getattr(self, name) for name in vars(plain)})

    @property
    def mean(self) -> "Estimate":
        """The mean of the output, from the same runs and with the output's shape. It can be differentiated.

        Example:
            >>> result = js.analyze(lambda x: 3 + x.sum(axis=1), [js.Normal(0, 1)] * 2, n=1024, key=jax.random.key(0))
            >>> round(float(result.mean.value), 1), round(float(result.variance.value), 1)
            (3.0, 2.0)
        """
        return self._moment("mean")

    @property
    def variance(self) -> "Estimate":
        """V, the index's denominator, which for `Sobol` is the output's variance. It can be differentiated.

        An index times V is the unnormalised index. It has one value, or with `per_output=True` one for each cell.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(10_000, 2))
            >>> first = js.given_data(x, 3 * x[:, 0] + x[:, 1])
            >>> (first.value * first.variance.value).round().tolist()
            [9.0, 1.0]
        """
        return self._moment("variance")

    @property
    def probability(self) -> "Estimate":
        """With a `proposal` and one threshold h, the probability of its rarer side: of Y ≤ h, or of Y > h.

        Example:
            >>> inputs, event = [js.Normal(0, 1)] * 2, js.CramerVonMises(js.Atoms([6.0]))
            >>> design = js.sample(inputs, n=1024, key=jax.random.key(0), proposal=[js.Normal(3, 1)] * 2)
            >>> f"{js.analyze_design(design, design.x.sum(axis=1), event).probability.value:.0e}"
            '1e-05'
        """
        if "probability" not in (self.moments or {}):
            raise ValueError(_NO_PROBABILITY)
        return self._moment("probability")

    @unchecked()
    def _moment(self, kind: str) -> "Estimate":
        if kind not in (self.moments or {}):
            raise ValueError(_NO_MEAN if self.moments else _NO_MOMENTS.format(kind))
        moment = _as_estimate(self.moments[kind])  # type: ignore[index]
        xp, status = moment._degrees()[0], moment.status
        with np.errstate(all="ignore"):
            # No index is defined for a constant output, but V is: it is 0 in these rows, and keeps that status.
            value, stderr = (xp.where(status == Status.CONSTANT, 0, each) for each in (moment.value, moment.stderr))
            value, stderr = value * moment.unit, xp.maximum(stderr * moment.unit, np.finfo(value.dtype).tiny)
        stderr = xp.where(xp.isnan(value), value, stderr)
        underflows = (value == 0) & (moment.value != 0) & (status != Status.CONSTANT)
        status = xp.where(status == Status.OUT_OF_RANGE, 0, status)
        status = xp.where(xp.isinf(value) | underflows, np.int32(Status.NOT_FINITE), status)
        if not is_traced(status):  # the call itself has warned only of the faults of its indices
            told = {0, Status.MISSING, *np.ravel(self.status).tolist()}
            told |= {Status.FEW_ROWS} if Status.CONSTANT in told else set()
            for code in sorted(set(np.ravel(status).tolist()) - told):
                beyond = "It is infinite, or too large or too small for float32. " * (code == Status.NOT_FINITE)
                warn(f"The {kind} cannot be trusted. {beyond or Status(code).message}".strip())
        found = moment.replace(value=value, stderr=stderr, status=status, sketch=None, unit=None)
        remainder = jax.tree.map(lambda side: side * moment.unit, moment.remainder)
        found = found.replace(remainder=remainder, kind=np.int32(Kind.QUANTITY), rows_given=self.rows_given)
        if found.output_shape != self.output_shape or not self.output_shape:
            return found
        return self.replace(**vars(found) | {"output_names": self.output_names, "output_axes": self.output_axes})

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
    def interval(self, level: float = 0.95, *, simultaneous: bool = False) -> tuple[Array, Array]:
        """The two-sided confidence interval `(low, high)`, each shaped as `value`.

        With `simultaneous`, the intervals of all inputs and cells hold together. That of a value with a status is then
        infinite.

        Example:
            >>> low, high = js.Estimate(jnp.array(0.5), jnp.array(0.1), n=1000, status=0).interval()
            >>> round(float(low), 3), round(float(high), 3)
            (0.304, 0.696)
        """
        tail, (xp, dof) = (1 - check_share(level, "level", "0.95 for 95%")) / 2, self._degrees()
        if simultaneous:
            tail *= decisions.share_of_risk(1 / self._count(), self._sketched)
            return decisions.limits(self._errors(), tail, xp, self._growth(xp))
        half_width = decisions.critical(tail, 1 / dof, xp) * self.stderr
        low, high = self._ends()
        return low - half_width, high + half_width

    @unchecked()
    def compare(self, a: str, b: str) -> "Estimate":
        """The index of input `a` less that of `b`. Its interval allows for how their errors go together.

        Its `pvalue` is small when `a` is the larger. If either has a status, so has it, and its interval is infinite.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(2000, 2))
            >>> bool(js.given_data(x, 2 * x[:, 0] + x[:, 1]).compare("x1", "x2").pvalue < 0.001)
            True
        """
        if not (isinstance(a, str) and isinstance(b, str)) or a == b:
            raise ValueError(f"Give the names of two different inputs; got {a!r} and {b!r}.")
        (xp, _), first, second = self._degrees(), self[a], self[b]
        found = decisions.difference(first._errors(), second._errors(), self._sketched, xp)
        status = merge(first.status, decisions.reversed_bounds(second.status))
        return first.replace(
            **dict.fromkeys(("unexplained", "surrogate", "sketch", "moments")),
            n=xp.minimum(first.n, second.n),
            value=found.value,
            stderr=xp.where(found.trusted | xp.isnan(found.value), found.stderr, np.inf),
            status=xp.asarray(status),
            inverse_dof=found.inverse_dof,
            remainder=self.remainder and Remainder(found.below, found.above),
            kind=np.int32(Kind.QUANTITY),
        )

    @unchecked()
    def ranks(self, level: float = 0.95) -> tuple[Array, Array]:
        """The `(best, worst)` rank that each input may have, each shaped as `value`. Rank 1 is the largest index.

        They hold for all inputs together, in each cell of the output. An input with a status may have any rank.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(2000, 3))
            >>> best, worst = js.given_data(x, x @ [2, 1, 1]).ranks()
            >>> best.tolist(), worst.tolist()
            ([1, 2, 2], [1, 3, 3])
        """
        (xp, _), axis = self._degrees(), self._axis_of_inputs()
        errors = Errors(*(xp.moveaxis(each, axis, 0) for each in self._errors()))
        best, worst = decisions.ranks(errors, check_share(level, "level", "0.95 for 95%"), self._sketched, xp)
        return xp.moveaxis(best, 0, axis), xp.moveaxis(worst, 0, axis)

    def select(self, fdr: float = 0.05) -> list[Any]:
        """The names of the inputs whose index is above 0. On average, at most the share `fdr` of them is wrong.

        With `per_output=True`, an input is selected if it matters in any cell. A value with a status selects nothing.

        Example:
            >>> x = np.random.default_rng(0).normal(size=(2000, 20))
            >>> js.given_data(x, x[:, 0] + x[:, 4] ** 2).select()
            ['x1', 'x5']
        """
        rule = partial(decisions.discoveries, fdr=check_share(fdr, "fdr", "0.05"), sketched=self._sketched)
        host = self._on_the_host("select")
        pvalues = np.where(host._errors().trusted, host.pvalue, 1)
        return host._named(decisions.for_each_member(rule, pvalues, len(self.output_shape)))

    def fixable(self, tolerance: float = 0.01, level: float = 0.95) -> list[Any]:
        """The names of the most inputs that can be fixed together: their joint total index is at most `tolerance`.

        It takes total indices of independent inputs, whose sum bounds the joint total. With `per_output=True`, that
        holds in every cell. An input with a status is never among them. The set is wrong with the chance 1 − `level`.

        Example:
            >>> inputs = {"load": js.Normal(0, 1), "dust": js.Normal(0, 0.01)}
            >>> result = js.analyze(lambda x: x["load"] + x["dust"], inputs, n=1024, key=jax.random.key(0))
            >>> result.total.fixable(0.005)
            ['dust']
        """
        return self._named(self._fixable(tolerance, level))

    def _fixable(self, tolerance: float, level: float) -> np.ndarray:
        """Whether each input `(*batch, inputs)` is among them."""
        rule = partial(decisions.within_tolerance, tolerance=check_share(tolerance, "tolerance", "0.01"))
        tail = (1 - check_share(level, "level", "0.95 for 95%")) * decisions.share_of_risk(
            1 / self._count(), self._sketched
        )
        if not is_traced(self):
            for kind in set(np.ravel(self.kind).tolist()) - {Kind.TOTAL}:
                raise ValueError(_NO_BOUND.get(kind, _NO_BOUND[Kind.INDEX]))
        host = self._on_the_host("fixable")
        upper = np.where(host.status == Status.MISSING, 0, decisions.limits(host._errors(), tail, np)[1])
        return decisions.for_each_member(rule, upper, len(self.output_shape))

    def _on_the_host(self, method: str) -> Self:
        """In NumPy, for a method that gives names. It warns of the inputs that a status leaves undecided."""
        if is_traced(self):
            raise TypeError(f"{method} gives names, so it needs values. Return the result from the transform first.")
        axis, host = self._axis_of_inputs(), jax.tree.map(np.asarray, self)
        faulty = np.moveaxis(~host._errors().trusted & (host.status != Status.MISSING), axis, 0)
        if names := list(itertools.compress(self.names or (), faulty.reshape(len(faulty), -1).any(1))):
            words = ", ".join(fault.word for fault in host._faults()) or "no value"
            hint = " To decide on other cells alone, pick them with cell()." * bool(self.output_shape)
            warn(f"{method} does not rest on the values of {some(names)} that have a status ({words}).{hint}")
        return host

    def _named(self, chosen: np.ndarray) -> list[Any]:
        """The names that are `chosen`, in a list for each member of a `vmap`."""
        return [*map(self._named, chosen)] if chosen.ndim > 1 else list(itertools.compress(self.names or (), chosen))

    def _axis_of_inputs(self) -> int:
        if self.names is None:
            raise ValueError("This estimate has no axis of inputs. Estimate several inputs in one call.")
        return np.ndim(self.value) - len(self.output_shape) - 1

    def _count(self) -> int:
        """How many values there are, in each member of a `vmap`."""
        if self.kind is None and self.names is None:  # it was built by hand, so its axes have no known meaning
            return max(np.size(self.value), 1)
        return len(self.names or [None]) * math.prod(self.output_shape)

    @property
    def _is_index(self) -> bool:
        return not np.any(self.kind == Kind.QUANTITY)

    @property
    def _sketched(self) -> bool:
        """Whether the independent units are more than the buckets."""
        return self.dof is None or self.dof >= BUCKETS

    def _growth(self, xp: Any) -> Any:
        """How fast the variance of each value rises with the index, where that matters."""

        def shaped(each: Any) -> Any:  # under `vmap`, it has the leading axes
            return xp.reshape(each, (*np.shape(each), *[1] * (np.ndim(self.value) - np.ndim(each))))

        rate = 4 * (1 - xp.clip(self.value, 0, 1)) ** 2 / shaped(xp.maximum(self.n, 1)).astype(self.stderr.dtype)
        return xp.where(shaped(self.kind == Kind.OF_A_TABLE), rate, 0)

    def _errors(self) -> Errors:
        (xp, dof), zeros = self._degrees(), 0 * self.stderr
        buckets, floor = self.sketch or (zeros[..., None], zeros)
        buckets = buckets / xp.maximum(xp.abs(buckets).max(-1, keepdims=True), np.finfo(np.float32).tiny)
        direction = buckets / xp.sqrt(xp.maximum((buckets**2).sum(-1, keepdims=True), 1))
        trusted = (self.status == Status.OK) & xp.isfinite(self.value + self.stderr)
        remainder = self.remainder or (zeros, zeros)
        return Errors(self.value, *remainder, self.stderr, floor, direction, 1 / dof, trusted)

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

    def _estimates(self) -> dict[str, Any]:
        return {"estimate": self}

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


def _as_estimate(member: Any) -> Estimate:
    """Results from `js.influence` hold `Term`s, which give their `Estimate`."""
    return member if isinstance(member, Estimate) else member.estimate()


class Several(Result):
    """Estimates from the same runs. They share the output's mean and V."""

    members: ClassVar[tuple[str, ...]]
    deciding: ClassVar[str]  # the member that tells which inputs can be fixed

    def __iter__(self) -> Any:
        return (getattr(self, title) for title in self.members)

    def __getattr__(self, name: str) -> Any:
        hint = f" Pick an estimate first, as in result.{self.deciding}.{name}." * (name in vars(Estimate))
        raise AttributeError(f"{type(self).__name__} has no attribute {name!r}.{hint}")

    @property
    def mean(self) -> Estimate:
        """As `Estimate.mean`."""
        return getattr(self, self.deciding).mean

    @property
    def variance(self) -> Estimate:
        """As `Estimate.variance`."""
        return getattr(self, self.deciding).variance

    @property
    def probability(self) -> Estimate:
        """As `Estimate.probability`."""
        return getattr(self, self.deciding).probability

    def fixable(self, tolerance: float = 0.01, level: float = 0.95) -> list[Any]:
        """The names of the most inputs whose joint total index is at most `tolerance`, as `Estimate.fixable`.

        Example:
            >>> inputs = {"load": js.Normal(0, 1), "dust": js.Normal(0, 0.01)}
            >>> result = js.analyze(lambda x: x["load"] + x["dust"], inputs, n=1024, key=jax.random.key(0))
            >>> result.fixable(0.005)
            ['dust']
        """
        return getattr(self, self.deciding).fixable(tolerance, level)

    def cell(self, *places: Any, **labels: Any) -> Self:
        """One cell of the output in each member, as `Estimate.cell`.

        Example:
            >>> result = js.analyze(lambda x: x, [js.Normal(0, 1)] * 2, n=1024, key=jax.random.key(0), per_output=True)
            >>> result.cell(0).fixable()
            ['x2']
        """
        return self.replace(**{title: each.cell(*places, **labels) for title, each in self._estimates().items()})

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """`Estimate.to_dict` of each member, under its name.

        Example:
            >>> estimate = js.Estimate(jnp.array([0.5]), jnp.array([0.02]), n=1000, status=0)
            >>> plain = js.Indices(estimate, estimate).to_dict()
            >>> plain["total"]["value"], plain["second"]
            ([0.5], None)
        """
        return dict.fromkeys(self.members) | {title: each.to_dict(level) for title, each in self._estimates().items()}

    def _estimates(self) -> dict[str, Any]:
        present = (title for title in self.members if title != "second" or getattr(self, title) is not None)
        return {title: _as_estimate(getattr(self, title)) for title in present}


class Indices(Several):
    """The `Estimate`s of a sampling design: `first`, `total` and `second`, which is None unless it was asked for.

    `first` and `total` have one value per input or group. `second` has one per pair, named `"a:b"`.

    Example:
        >>> model = js.models.ishigami()
        >>> first, total, second = js.analyze(model, model.inputs, n=1024, key=jax.random.key(0))
        >>> total.value.shape, second
        ((3,), None)
    """

    members, deciding = ("first", "total", "second"), "total"

    def __init__(self, first: Estimate, total: Estimate, second: Estimate | None = None) -> None:
        self.first, self.total, self.second = first, total, second

    @property
    def index(self) -> Self:
        """The result itself, so that the result of every function of `js.influence` has an `index`."""
        return self


class Bounds(Several):
    """What `screen` gives: the `Estimate`s `lower` and `upper`, between which each total Sobol' index lies."""

    members, deciding = ("lower", "upper"), "upper"

    def __init__(self, lower: Estimate, upper: Estimate) -> None:
        self.lower, self.upper = lower, upper

    def _summaries(self, level: float, ranks: bool = False, fixable: float | None = None) -> Any:
        if ranks:
            raise ValueError("The order of two bounds is not that of their totals. For ranks, use js.analyze.")
        return super()._summaries(level, ranks, fixable)
