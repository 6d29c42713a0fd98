"""The index of an output of labels."""

import numpy as np

from jaxsensi.kernels.derivatives import no_derivative
from jaxsensi.kernels.dtypes import float_type
from jaxsensi.spaces.index import Index, Invariance, Sample
from jaxsensi.spaces.labels import ClassTally, Labels
from jaxsensi.spaces.space import Space
from jaxsensi.spaces.tallies import Tally

_STEP = "Labels have no derivative. Use js.Sobol() on the probabilities of the classes, or wrap y in stop_gradient."


class Classes(Index):
    """How much an input tells of an output's class: the share by which it cuts the chance that two outputs differ.

    The output `(n,)` holds labels: strings, a categorical type, or numbers whose size and order mean nothing. The first
    two select this index where none is given. For an output `(n, ...)`, each combination of labels is a class.

    Args:
        most: how many classes a stream, or a smoother that regresses, keeps apart. More give a status.

    Example:
        >>> x = np.random.default_rng(0).uniform(size=(2000, 2))
        >>> colour = np.array(["red", "green", "blue"])[(3 * x[:, 0]).astype(int)]
        >>> abs(js.given_data(x, colour, js.Classes()).value.round(1))
        Array([1., 0.], dtype=float32)
    """

    static = ("most",)
    labels, has_mean = True, False

    def __init__(self, *, most: int = 32) -> None:
        if isinstance(most, bool) or not isinstance(most, int | np.integer) or most < 2:
            raise ValueError(f"most must be a number of classes, at least 2; got {most!r}.")
        self.most = int(most)

    @property
    def invariance(self) -> Invariance:
        return Invariance.ORDER

    def embed(self, sample: Sample) -> Space:
        return Labels(no_derivative(sample.y, _STEP), sample.rows, self.most, float_type(sample.y))

    def tally(self, first_batch: Sample) -> Tally:
        return ClassTally(first_batch, self.most)
