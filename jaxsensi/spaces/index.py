"""What the estimators ask of an index and of its measure Q."""

import abc
import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsensi.base.pytree import Function, PyTree
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.sorting import Sorted
from jaxsensi.spaces.nodes import Nodes
from jaxsensi.spaces.space import Space


class Sample(NamedTuple):
    """Outputs that have been screened. All are valid: a dropped row holds a copy of another."""

    y: Array  # (runs, n, ...)
    rows: Rows
    sorted: Sorted | None = None  # `sorting.sort_pooled` of a scalar output, if that was done ahead
    bounds: Array | None = None  # (2, ...) each column's least and largest value in the first two runs, if known


class Given(NamedTuple):
    """What the user's outputs were, where the intake has ranked or rescaled them."""

    y: Any = None  # (runs, n, ...) the first two runs, rounded to 32 bits, if they have a mean
    factor: Any = None  # what that has divided D by: one number, or with `per_output` one for each cell


class Invariance(enum.Enum):
    """The maps of the output that leave an index as it is, if Q goes through them too.

    The intake uses such a map to bring 64-bit data into 32 bits without loss.
    """

    NONE = enum.auto()
    COMMON_SCALE = enum.auto()  # a + b · y, with one b > 0 for all columns
    COLUMN_SCALE = enum.auto()  # the same, with a b for each column
    ORDER = enum.auto()  # any increasing map of each column


class Discrete(PyTree, abc.ABC):
    """A Q that is given by its nodes `z`."""

    z: Any

    @abc.abstractmethod
    def nodes(self, dtype: Any) -> Nodes:
        """The nodes, with their weights in `dtype`."""


class Continuous(PyTree):
    """A Q with independent coordinates, given by one c.d.f. for each."""

    laws: list[Function]

    def probabilities(self, y: Any, xp: Any = jnp) -> Any:
        """Each column of `y` `(..., k)` through its c.d.f."""
        if y.shape[-1] != len(self.laws):
            raise ValueError(
                f"Known has {len(self.laws)} c.d.f.s for an output of {y.shape[-1]} columns. Give one per column."
            )
        cdfs = (getattr(law.wrapped, "cdf", law.wrapped) for law in self.laws)
        u = xp.stack([xp.asarray(cdf(y[..., j])) for j, cdf in enumerate(cdfs)], axis=-1)
        if u.shape != y.shape:
            raise ValueError(f"Known's cdf must act on each entry; it turned shape {y.shape[:-1]} into {u.shape[:-1]}.")
        return u


class Index(PyTree, abc.ABC):
    """A family of test functions T_z and a measure Q on z. A subclass must write `embed`, and nothing else."""

    q: Any = None  # a `Discrete`, a `Continuous`, or None where Q is the law of Y or is part of the index
    given = Given()  # set by the intake
    degree = 0  # multiplying the output by b multiplies D by this power of b, if `invariance` allows that map
    has_mean = True  # whether outputs are numbers that can be averaged
    is_event = False  # whether its one test function is the indicator of an event
    labels = False  # whether it tells only if two outputs are equal

    @abc.abstractmethod
    def embed(self, sample: Sample) -> Space:
        """The sample as a space with this index's distance."""

    @property
    def invariance(self) -> Invariance:
        return Invariance.NONE

    def resolved(self) -> "Index":
        """The index that is meant, where the outputs are numbers."""
        return self

    def for_labels(self) -> "Index | None":
        """The same where they are labels, or None if it takes none."""
        return self if self.labels else None

    def tally(self, first_batch: Sample) -> Any:
        """The `Tally` that streams this index. Without one it works in memory only."""
        raise TypeError(
            f"This {type(self).__name__} cannot be streamed: it is smoothed, takes its nodes from the whole sample, or "
            "has no `tally`. Give it fixed nodes, such as js.Sampled of outputs of a separate run, or use no batches."
        )


def needs_moments(index: Index) -> bool:
    """Whether an infinite output is a fault. It is none for an index that uses only the outputs' order."""
    return index.invariance is not Invariance.ORDER
