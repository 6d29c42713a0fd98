"""Pick-Freeze designs: the points at which to run a model."""

import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.base.pytree import PyTree
from jaxsensi.base.settings import unchecked
from jaxsensi.base.warning import warn
from jaxsensi.designs import storage
from jaxsensi.designs.form import Form, argument
from jaxsensi.designs.layout import Layout
from jaxsensi.intake.precision import USE_X64
from jaxsensi.intake.runs import around_each_group, by_run


class Design(PyTree):
    """The points at which to run a model, from `sample`.

    Attributes:
        a, b: The two independent base samples, each `(n, d)` with columns in the order of `names`. Plain runs
            have only `a`, and `b` is the same.
        layout: Which runs make up a row. It is static.
        form: How the columns make up the model's argument, for a pytree, a `Choice` or a fixed input; else None.
        redrawn: For dependent inputs, the points `(n, runs - 2, d)` of the runs between A and B; else None.
        correlation: For dependent inputs, the matrix `(d, d)` that they were drawn with; else None.
        positions: For Shapley effects of many groups, the step `(n, groups)` at which each is redrawn; else None.
        log_weights: With a proposal, `(n, runs, 3)`: the logarithm of the weight of each run alone, together with A,
            and together with B. Second order adds those with each mirrored run. Without a proposal it is None.
        beyond: With a proposal, whether A and B `(n, 2)` are wide scouts where the proposal hardly goes; else None.

    Example:
        >>> design = js.sample([js.Uniform(0, 1)] * 3, n=16, key=jax.random.key(0))
        >>> design.n, design.names, design.x.shape
        (16, ('x1', 'x2', 'x3'), (80, 3))
    """

    static = ("layout",)

    def __init__(
        self,
        a: Any,
        b: Any,
        layout: Layout,
        *,
        redrawn: Any = None,
        correlation: Any = None,
        positions: Any = None,
        form: Form | None = None,
        log_weights: Any = None,
        beyond: Any = None,
    ) -> None:
        self.a, self.b, self.layout, self.form = a, b, layout, form
        self.redrawn, self.correlation, self.positions = redrawn, correlation, positions
        self.log_weights, self.beyond = log_weights, beyond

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
        """The model's argument: `(n * runs, d)`, or the structure of the inputs with leaves `(n * runs, ...)`.

        It is built on each access. The runs of row 0 come first, then those of row 1, so a smaller design is a prefix
        of a larger one.
        """
        runs = self._runs()
        if self.form is not None and not isinstance(runs, np.ndarray) and jnp.result_type(int) == np.int32:
            _warn_of_overflow(self.form)
        return argument(runs, self.layout, self.form)

    def _runs(self) -> Any:
        """`(n * runs, d)`."""
        points = self._points()
        return points.reshape(*points.shape[:-3], -1, len(self.names))

    @unchecked()
    def _points(self) -> Any:
        """`(n, runs, d)`."""
        # A loaded design stays in NumPy, where float64 survives x64 being off.
        xp: Any = np if isinstance(self.a, np.ndarray) else jnp
        layout, a, b = self.layout, self.a[..., None, :], self.b[..., None, :]
        if layout.plain:
            return a
        if layout.has_orders:
            from_b = (
                self.positions[..., None, layout.members.argmax(0)] < np.arange(layout.runs, dtype=np.int32)[:, None]
            )
        else:
            from_b = layout.from_b
        if not layout.dependent:
            return xp.where(from_b, b, a)
        # An input that a run shares with A or B is copied, so that it is equal to the last digit.
        points = xp.where(from_b, xp.concatenate([a, self.redrawn, b], axis=-2), a)
        shares_b = np.zeros((layout.runs, len(self.names)), bool)
        if not layout.shapley:
            shares_b[1 + len(layout.groups) : -1] = layout.members
        return xp.where(shares_b, b, points)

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
        storage.write(
            path, self.layout, self.form, {name: getattr(self, name) for name in storage.members(self.layout)}
        )

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Design":
        """Read a design that `save` wrote; see the example there. A damaged, foreign or newer file is a ValueError.

        Its `a`, `b` and `x` are NumPy arrays of the dtype that was saved, whether x64 is on or off. A file
        holds no code, so a module among the inputs comes back as a dict, with None for each function in it. Any
        other fixed object that is no number, text or array is None too, and `save` warns of it.
        """
        layout, form, arrays = storage.read(path)
        return cls(layout=layout, form=form, **arrays)

    def __repr__(self) -> str:
        rows = self.n if np.ndim(self.a) >= 2 else None  # JAX may put placeholders in the leaves.
        return f"Design(n={rows}, runs={self.layout.runs}, names={self.names}, sampler={self.layout.sampler!r})"


def _warn_of_overflow(form: Form) -> None:
    """The model is not known here. Formulas seldom multiply more than four integers, as in a second moment of area."""
    if names := [name for name, size in form.largest_integers.items() if size**4 >= 2**31]:
        warn(
            f"The inputs {names} are integers, whose products JAX lets overflow beyond 2**31 without an error. Give "
            f"quantities as floats, such as 210_000.0, or {USE_X64}. js.analyze checks the model itself."
        )


def first_rows(design: Design, n: int) -> Design:
    """The design of the first n rows."""
    by_row = {name: getattr(design, name) for name in ("a", "b", "redrawn", "positions", "log_weights", "beyond")}
    return design.replace(**jax.tree.map(lambda part: part[:n], by_row))


def compared_runs(design: Design, runs: Any) -> Any:
    """The runs `(runs, n, ...)` that the design's scheme compares. Where each row has its own order, some repeat."""
    return runs if design.positions is None else around_each_group(runs, design.positions)


def compared_weights(design: Design) -> Any:
    """`log_weights` as `(runs, n, partners)`, for the `compared_runs`."""
    n, runs, partners = design.log_weights.shape
    return compared_runs(design, by_run(design.log_weights.reshape(n * runs, partners), runs))
