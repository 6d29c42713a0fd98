"""How the indices of a design settle as its rows are added."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsensi.api.analyze_design import analyze_runs, design_runs, refuse_surrogate
from jaxsensi.api.ending import Outcome
from jaxsensi.base.settings import unchecked
from jaxsensi.checks import proposal_points, rare_values
from jaxsensi.checks.laws import laws_of
from jaxsensi.designs.design import Design, first_rows
from jaxsensi.designs.planning import MIN_ROWS, Inputs
from jaxsensi.indices.sobol import DEFAULT
from jaxsensi.inference.estimate import Estimate
from jaxsensi.intake import devices
from jaxsensi.intake.output_trees import each_leaf
from jaxsensi.intake.request import Request
from jaxsensi.running.stopping import FIRST_STEP
from jaxsensi.running.surrogate import Surrogate, warn_if_unused
from jaxsensi.spaces.index import Index


class History(Estimate):
    """An `Estimate` whose last axis runs over growing numbers of `rows`."""

    def __init__(self, estimates: list[Any], rows: list[int]) -> None:
        moments = {kind: _stacked([each.moments[kind] for each in estimates]) for kind in estimates[-1].moments}
        vars(self).update(vars(_stacked(estimates)), moments=moments)
        self.rows = np.array(rows, np.int32)

    def to_dict(self, level: float = 0.95) -> dict[str, Any]:
        """`Estimate.to_dict`, with `rows` as well."""
        return super().to_dict(level) | {"rows": np.asarray(self.rows).tolist()}

    def _outputs(self) -> tuple[str, np.ndarray]:
        return "rows", np.asarray(self.rows)


def _stacked(estimates: list[Any]) -> Estimate:
    """One estimate, with a last axis that runs over these."""
    last = estimates[-1]
    # The number of blocks, and so of degrees of freedom, can change with the rows.
    steps = [each.replace(inverse_dof=jnp.maximum(each.inverse_dof, 1 / (each.dof or np.inf))) for each in estimates]
    entries = ({name: getattr(each, name) for name in (*Estimate.entries, "unit")} for each in steps)
    stacked = jax.tree.map(lambda *each: jnp.stack(each, last.value.ndim), *entries)
    return last.replace(**stacked, output_shape=(*last.output_shape, len(steps)), dof=None, surrogate=None)


@unchecked()
@devices.on_any_mesh
def convergence(
    design: Design,
    y: Any,
    index: Index = DEFAULT,
    *,
    nan_policy: str = "raise",
    surrogate: Any = None,
    inputs: Inputs | None = None,
) -> Any:
    """The indices from the first 64, 128, 256 and so on rows of a design, and from all of them, with no new run.

    These are the steps that `analyze(width=...)` takes. The arguments are those of `analyze_design`. Only the faults of
    the whole design give warnings; those of a prefix show in its status.

    Returns:
        What `analyze_design` does, where each estimate has one more axis, last, over its attribute `rows`. It prints
        as a table, and `plot()` draws each index with its band against the rows.

    Example:
        >>> model = js.models.ishigami()
        >>> design = js.sample(model.inputs, n=256, key=jax.random.key(0), sampler="replicated")
        >>> history = js.convergence(design, model(design.x))
        >>> history.total.rows.tolist(), history.total.value.shape
        ([64, 128, 256], (3, 3))
    """
    warn_if_unused(surrogate, inputs=inputs)
    refuse_surrogate(design, surrogate)
    request, laws = Request(index, False, nan_policy), partial(laws_of, design, inputs)

    def of_leaf(y: Any, name: str) -> Any:
        runs = design_runs(design, y)
        return _history(design, runs, request.for_outputs(runs, y), Surrogate.of(surrogate, laws, output=name))

    return each_leaf(of_leaf, y)


def _history(design: Design, runs: Any, request: Request, helper: Surrogate | None) -> Any:
    def outcome(n: int) -> Outcome:
        rows = first_rows(design, n)
        unseen = rare_values.finding(rare_values.of_a_design(rows, n))
        return analyze_runs(rows, runs[:, :n], request, None, helper, ordered=n < design.n).with_findings(
            unseen, *proposal_points.check(rows)
        )

    whole = outcome(design.n).raise_or_warn()
    first = FIRST_STEP if design.n > FIRST_STEP else MIN_ROWS
    rows = [first << doublings for doublings in range(((design.n - 1) // first).bit_length())]
    steps = [outcome(n).result for n in rows]
    return jax.tree.map(
        lambda *estimates: History(list(estimates), [*rows, design.n]),
        *steps,
        whole,
        is_leaf=lambda node: isinstance(node, Estimate),
    )
