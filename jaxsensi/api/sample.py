"""From the laws of the inputs to a design."""

from collections.abc import Mapping
from typing import Any

import jax

from jaxsensi.base.settings import unchecked
from jaxsensi.designs.design import Design
from jaxsensi.designs.drawing import draw
from jaxsensi.designs.given_proposal import is_auto
from jaxsensi.designs.planning import Inputs, check_fits, plan_design, rows_or_runs


@unchecked()
def sample(
    inputs: Inputs,
    *,
    n: int | None = None,
    runs: int | None = None,
    key: jax.Array,
    sampler: str | None = None,
    groups: Mapping[Any, Any] | None = None,
    second_order: bool = False,
    shapley: bool = False,
    proposal: Inputs | None = None,
) -> Design:
    """Draw the points at which to run a model, for first-order and total indices or for Shapley effects.

    Args:
        inputs: A list, a dict or any other pytree of distributions. Each is one of this package's, a quantile function,
            or an object with `ppf`, `icdf` or `quantile`. SciPy's work only outside JAX's transforms. Any other leaf,
            such as a number, is a fixed input. Or `js.Correlated` of those, which makes 2g + 2 runs per row.
        n: The number of rows, from 16 to 2**30. With g groups, a row takes g + 2 runs.
        runs: In place of `n`, a number of plain runs, for `from_runs`. Their default sampler is "replicated".
        key: A JAX random key. With the same key, a smaller design is a prefix of a larger one.
        sampler: "sobol" is one scrambled Sobol' sequence: the least error, with approximate intervals.
            "replicated" is 8 independent ones, with calibrated intervals. Both want n to be a power of two. "random"
            gives i.i.d. rows. None is "sobol", but "replicated" for Shapley effects, correlated inputs or a proposal.
        groups: Named sets of inputs to freeze together, as `{name: inputs}`. By default each leaf is its own group.
        second_order: Add the runs for the interactions of pairs, which makes 2g + 2 per row.
        shapley: Draw the runs of `js.shapley` instead: 2**g per row for up to 4 groups, and g + 1 for more.
        proposal: Other laws to draw from, which make a rare outcome common. The design then has weights, and gives the
            indices of the true laws. It has the structure of `inputs`, or is a dict that names only some of them. An
            eighth of the rows are scouts, which follow the true laws or wider ones.

    Returns:
        A `Design`, whose `x` has the structure of `inputs`, with leaves `(n * runs, ...)`. For a list of d real
        numbers, it is one array `(n * runs, d)`.

    Example:
        >>> inputs = {"load": js.Normal(10, 2), "width": js.Uniform(1, 3)}
        >>> js.sample(inputs, n=64, key=jax.random.key(0)).x["load"].shape
        (256,)
    """
    n, plain = rows_or_runs(n, runs)
    if plain and (groups is not None or second_order or shapley):
        raise ValueError("Plain runs serve every index. Give groups, second_order or shapley to js.from_runs instead.")
    if is_auto(proposal):
        raise ValueError("proposal='auto' runs the model, so it is for js.analyze and js.shapley. Give laws here.")
    layout, quantiles = plan_design(
        inputs,
        n=n,
        sampler=sampler,
        groups=groups,
        second_order=second_order,
        shapley=shapley,
        plain=plain,
        proposal=proposal,
    )
    layout = layout.of_plain_runs() if plain else layout
    check_fits(layout, n)
    return draw(layout, quantiles, key, 0, int(n))
