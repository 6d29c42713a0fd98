"""The Sobol' index."""

from jaxsensi.indices.classes import Classes
from jaxsensi.spaces.columns import ColumnSpace
from jaxsensi.spaces.features import rows_last
from jaxsensi.spaces.index import Index, Invariance, Sample
from jaxsensi.spaces.space import Space
from jaxsensi.spaces.tallies import MomentTally, Tally


class Sobol(Index):
    """The share of the output's variance that an input explains: Var E[Y | X] / Var Y.

    For a vector or a curve, both variances are summed over its columns, so put the columns on one scale.

    Example:
        >>> x, noise = np.random.default_rng(0).normal(size=(2, 10_000))
        >>> round(float(js.given_data(x, x + noise, js.Sobol()).value), 1)
        0.5
    """

    degree = 2

    @property
    def invariance(self) -> Invariance:
        return Invariance.COMMON_SCALE

    def embed(self, sample: Sample) -> Space:
        return ColumnSpace(rows_last(sample.y.reshape(*sample.y.shape[:2], -1)), sample.rows, sample.bounds)

    def tally(self, first_batch: Sample) -> Tally:
        return MomentTally(None, first_batch)


class _Default(Sobol):
    """Where no index is given: `Sobol` for numbers, and `Classes` for labels."""

    def for_labels(self) -> Index:
        return Classes()

    def resolved(self) -> Index:
        return Sobol()

    def __repr__(self) -> str:
        return "Sobol()"


DEFAULT = _Default()
