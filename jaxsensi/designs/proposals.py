"""Drawing a design from other laws than the true ones.

A few rows are scouts, which follow the true laws, or those with wider normal scores. They bound every weight, and they
find the regions that the proposal misses.
"""

import abc
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from jaxsensi.base.programs import BoundedJit
from jaxsensi.base.pytree import Function, Method, PyTree, is_traced
from jaxsensi.designs import copula, weights
from jaxsensi.designs.densities import Cells
from jaxsensi.designs.design import Design
from jaxsensi.designs.distributions import Distribution
from jaxsensi.designs.drawing import Quantiles, dimensions_of, of_runs, orders, scores_of_runs, through_quantiles
from jaxsensi.designs.laws import score_function
from jaxsensi.designs.layout import Layout
from jaxsensi.designs.sequences import unit_points
from jaxsensi.designs.weights import Density
from jaxsensi.estimators.weighted import SCOUT_SHARE, WIDE
from jaxsensi.kernels.backend import einsum
from jaxsensi.kernels.derivatives import no_derivative

UNSHIFTED = 1 / 3  # the share of B that `Shifts` draws from the true law
NEVER = 1e3  # stands for an infinite log ratio, so that differences stay finite
AT_THE_END = 5.0  # stands for the score of a value at the end of its law, or beyond
_MOVING_END = (
    "The weights of a proposal give no derivative in the `low` or `high` of a true law. Leave that input out of the "
    "proposal, or wrap its ends in stop_gradient."
)


class Proposal(PyTree, abc.ABC):
    """The law that all rows but the scouts are drawn from."""

    shares: Any  # (2, components) how likely each is, for A and for B

    def draw(self, layout: Layout, laws: Quantiles, key: Array, start: Any, count: int) -> tuple[Design, Array]:
        """As `draw_unchecked`."""
        u = unit_points(key, start, count, layout.dimensions + 3, layout.sampler)
        return laws.call(_draw, layout, u)

    @abc.abstractmethod
    def points(
        self, laws: Quantiles, correlation: Any, scores: Any, white: Array, scout: Array, picks: Array
    ) -> tuple[Array, Array, Density, Density | None]:
        """The points `(runs, d, n)`, their true scores, and the `proposal` and `truth` of `weights.log_weights`.

        Args:
            scores: from a correlation and `white` to the scores of the runs.
            white: `(2, d, n)`, independent scores for A and B.
            scout: `(n,)`, the rows whose true scores `white` gives as it is.
            picks: `(2, n)`, the probabilities by which A and B pick a component.
        """


@partial(BoundedJit, static_argnums=1)
def _draw(laws: Quantiles, layout: Layout, u: Array) -> tuple[Design, Array]:
    dimension, positions, (role, picks) = dimensions_of(layout), orders(layout, u), (u[-3], u[-2:])
    is_wide, correlation = role < SCOUT_SHARE, jax.lax.stop_gradient(_checked(laws.correlation))
    white = ndtri(u[np.stack([dimension, len(dimension) + dimension])]) * jnp.where(is_wide, WIDE, 1)[None, None]

    def scores(correlation: Any, white: Array) -> Array:
        return white if correlation is None else scores_of_runs(layout, correlation, white[0], white[1], positions)

    x, z, proposal, truth = laws.proposal.points(laws, correlation, scores, white, role < 2 * SCOUT_SHARE, picks)
    log_weights, thin = weights.log_weights(layout, z, correlation, positions, proposal, laws.proposal.shares, truth)
    design = of_runs(layout, x.swapaxes(1, 2), correlation, positions)
    return design.replace(log_weights=log_weights, beyond=thin & is_wide[:, None]), jnp.isfinite(x).all()


class Shifts(Proposal):
    """A mixture of the true law with its scores shifted. `means` `(components, d)` are those of independent scores.

    B often has no shift. It gives the inputs that a total index redraws, and a run can fail whatever their values.
    """

    def __init__(self, means: Any, shares: Any) -> None:
        self.means = np.vstack([np.zeros_like(means[0]), means])
        self.shares = np.array([[0, *shares], [UNSHIFTED, *(1 - UNSHIFTED) * shares]])

    def points(
        self, laws: Quantiles, correlation: Any, scores: Any, white: Array, scout: Array, picks: Array
    ) -> tuple[Array, Array, Density, None]:
        means = jnp.asarray(self.means, float)
        picked = means[(picks[:, None] > jnp.cumsum(self.shares, 1)[:, :-1, None]).sum(1)].swapaxes(1, 2)
        z = scores(correlation, jnp.where(scout[None, None], white, white + picked))
        density = weights.of_normal_scores(z, correlated(laws, means.T).T, jnp.ones(len(means)), correlation)
        return _through(at_scores(laws), z), z, density, None


class OtherLaws(Proposal):
    """Other laws for the inputs at the positions `changed` among the true ones, and perhaps another `correlation`.

    `true` and `drawn` hold the two laws of each, from `with_density`. Those inputs' points carry no derivative: that in
    a true law's parameters goes through the weights, so an output may jump. The proposal's own parameters have none.
    """

    static = ("changed",)
    shares = np.ones((2, 1), np.float32)

    def __init__(self, changed: tuple[int, ...], true: list[Any], drawn: list[Any], correlation: Any) -> None:
        self.changed, self.correlation = changed, correlation
        self.true, self.drawn = list(map(Function, true)), list(map(Function, drawn))

    def points(
        self, laws: Quantiles, correlation: Any, scores: Any, white: Array, scout: Array, picks: Array
    ) -> tuple[Array, Array, Density, Density]:
        live, (true, drawn) = self.true, _frozen((self.true, self.drawn))
        other = correlation if self.correlation is None else jax.lax.stop_gradient(_checked(self.correlation))
        scout = scout[None, None]
        first = scores(correlation, white)  # a scout's true scores, and another row's under the proposal
        first = first if self.correlation is None else jnp.where(scout, first, scores(other, white))
        changed, moved, in_cells = self._columns(laws)
        of = partial(self._apply, laws)

        proposed, is_proposed = of(drawn, "at_score", first), moved & ~scout
        z = _finite(jnp.where(is_proposed, of(true, "score_of", proposed), first))
        by_score = dict(zip(self.changed, _methods(true, "at_score"), strict=True))
        functions = [by_score.get(j, function) for j, function in enumerate(at_scores(laws).functions)]
        at_z = _through(laws.replace(functions=functions), z)
        x = jnp.where(is_proposed, proposed, at_z)
        densities = [of(each, "log_density", jax.lax.stop_gradient(x)) for each in (drawn, true)]
        ratio = jnp.where(moved, jnp.nan_to_num(jnp.subtract(*densities)).clip(-NEVER, NEVER), 0)
        x = jnp.where(is_proposed & (ratio == NEVER), at_z, x)  # it has no weight, and the model may not take it

        fixed = jax.lax.stop_gradient(x)
        density = of(live, "log_density", fixed)
        own, true_now = first, z
        if correlation is not None:
            own = jnp.where(moved & scout, _finite(of(drawn, "score_of", fixed)), first)
            true_now += _change(changed, of(live, "score_of", fixed))
        no_derivative([getattr(law.wrapped, end, None) for law in live for end in ("low", "high")], _MOVING_END)
        both = Density(ratio, own, other), Density(_change(changed, density), true_now, _checked(laws.correlation))
        proposal, truth = jax.tree.map(lambda part: part[None], both)
        return jnp.where(in_cells, jnp.floor(x), x), z, proposal, truth

    def _apply(self, laws: Quantiles, each: list[Function], method: str, values: Array) -> Array:
        """A method of `each` changed input's law, at its `values` `(runs, d, n)`. Other inputs keep theirs."""
        if not self.changed:
            return values
        columns = np.flatnonzero(self._columns(laws)[0])
        names, shapes = ([field[j] for j in self.changed] for field in (laws.names, laws.shapes))
        some = laws.replace(functions=_methods(each, method), names=names, shapes=shapes)
        return values.at[:, columns].set(_through(some, values[:, columns]))

    def _columns(self, laws: Quantiles) -> tuple[Any, Any, Any]:
        """`(1, d, 1)`: the inputs with two laws, those of them in which both vary, and those that are a `Choice`."""
        pairs = {j: (a.wrapped, b.wrapped) for j, a, b in zip(self.changed, self.true, self.drawn, strict=True)}
        sizes = list(map(math.prod, laws.shapes))
        changed = np.repeat([j in pairs for j in range(len(sizes))], sizes)
        in_cells = np.repeat([j in pairs and isinstance(pairs[j][0], Cells) for j in range(len(sizes))], sizes)
        moved, starts = jnp.asarray(changed), np.cumsum([0, *sizes])
        for j, pair in pairs.items():
            for law in (law for law in pair if isinstance(law, Distribution) and laws.shapes[j]):
                moved = moved.at[starts[j] : starts[j + 1]].min(~jnp.broadcast_to(law._fixed(), laws.shapes[j]).ravel())
        return changed[None, :, None], moved[None, :, None], in_cells[None, :, None]


def at_scores(laws: Quantiles) -> Quantiles:
    """The laws as functions of normal scores, which keep their digits in the upper tail."""
    return laws.replace(functions=tuple(map(score_function, laws.functions)))


def correlated(laws: Quantiles, white: Array) -> Array:
    """From independent scores `(d, m)` to the inputs' own."""
    if laws.correlation is None:
        return white
    return einsum("jk,kn->jn", jnp.linalg.cholesky(_checked(laws.correlation)), white)


def _checked(correlation: Any) -> Any:
    return None if correlation is None else copula.or_nan(jnp.asarray(correlation, float))


def _through(laws: Quantiles, values: Array) -> Array:
    """Each input's function, at its `values` `(runs, d, n)`."""
    runs, d, n = values.shape
    return through_quantiles(laws, values.swapaxes(0, 1).reshape(d, -1)).reshape(runs, n, d).swapaxes(1, 2)


def _methods(laws: list[Function], name: str) -> list[Function]:
    return [Function(Method(law.wrapped, name)) for law in laws]


def _frozen(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def _finite(z: Array) -> Array:
    return jnp.where(jnp.isinf(z), jnp.sign(z) * AT_THE_END, z)


def _change(where: Any, values: Array) -> Array:
    """Zeros with the derivative of `values`, `where` those are finite."""
    values = jnp.where(where & jnp.isfinite(values), values, 0)
    return values - jax.lax.stop_gradient(values)
