"""The terms from which the sparse expansion chooses, as they show at the runs.

A run has one observation of a function, its value, or 1 + d of them with its gradient. Arrays of observations list
those of one run together, and a least-squares fit treats them all alike.
"""

import numpy as np

from jaxsensi.learners.basis import Scales, factors_of

RUNS_PER_DEGREE = 8  # of a polynomial that is fitted to values alone
GRADIENTS_PER_DEGREE = 4
STEP = 1e-6  # of a finite difference, in standard deviations of the input
WEIGHT = 0.5  # a derivative counts as the change in the value over this many standard deviations of its input

Product = tuple[int, ...]  # the rows of its factors in `Dictionary.values`


class Dictionary:
    """The `factors_of` the points `x` `(n, d)`, with their `values` `(k, n)` there and the input that each reads.

    `known` `(n, d)` says which derivatives were observed, or is None. `slopes` `(k, n)` are then the factors' own.
    """

    def __init__(self, x: np.ndarray, known: np.ndarray | None, *, rough: bool) -> None:
        self.scales, self.runs = Scales.of(x), len(x)
        scaled = self.scales.apply(x.T, np)
        degree = max(len(x) // (RUNS_PER_DEGREE if known is None else GRADIENTS_PER_DEGREE), 2)
        self.factors = factors_of(x, scaled, degree, rough=rough)
        self.values, self.inputs = self.factors.at(scaled, np)[1:], self.factors.source[1:] % x.shape[1]
        self.weights = np.zeros((len(x), 0)) if known is None else WEIGHT * x.std(0) * known
        if known is not None:
            smooth, step = self.factors._replace(jump=0 * self.factors.jump), STEP * x.std(0)
            above, below = (smooth.at(self.scales.apply((x + each).T, np), np)[1:] for each in (step, -step))
            self.slopes = (above - below) / (2 * step[self.inputs, None]) * self.weights.T[self.inputs]

    @property
    def has_gradients(self) -> bool:
        return self.weights.size > 0

    def additive(self, degree: int) -> list[Product]:
        """The polynomials of every input up to a degree, on its own scale."""
        degrees = np.count_nonzero(self.factors.lines[1:, :, 0], axis=1)
        own = (self.factors.source[1:] == self.inputs) & (degrees >= 1) & (degrees <= degree)
        return [(int(number),) for number in np.flatnonzero(own)]

    def observations(self, t: np.ndarray, gradients: np.ndarray | None) -> np.ndarray:
        """Those of targets `(n, k)`, whose `gradients` are `(n, d, k)`."""
        if gradients is None:
            return t
        return np.hstack([t[:, None], self.weights[..., None] * np.nan_to_num(gradients, posinf=0, neginf=0)]).reshape(
            -1, t.shape[1]
        )

    def columns(self, products: list[Product]) -> np.ndarray:
        """The observations `(products, observations)` of some products."""
        columns = np.zeros((len(products), self.runs, 1 + self.weights.shape[1]))
        for column, product in zip(columns, products, strict=True):
            column[:, 0] = self._product(product)
            for i, number in enumerate(product if self.has_gradients else ()):
                column[:, 1 + self.inputs[number]] = self.slopes[number] * self._product(product[:i] + product[i + 1 :])
        return columns.reshape(len(products), self.runs + self.weights.size)

    def _product(self, product: Product) -> np.ndarray | float:
        value: np.ndarray | float = 1.0
        for number in product:
            value = value * self.values[number]
        return value

    def gains(self, parents: list[Product], residuals: np.ndarray) -> np.ndarray:
        """`(parents, k)`: the squared error that each parent times each factor would remove, if it were alone."""
        stems = self.columns(parents).astype(np.float32).reshape(len(parents), self.runs, -1)
        errors = (residuals / residuals.std()).astype(np.float32).T.reshape(-1, *stems.shape[1:])
        values = self.values.astype(np.float32).T
        moments = [np.einsum("pno,no->pn", stems, each) @ values for each in errors]
        norms = np.einsum("pno,pno->pn", stems, stems) @ values**2
        if self.has_gradients:  # the product rule's other half: the parent's value times the factor's slope
            slopes, level = self.slopes.astype(np.float32).T, np.ascontiguousarray(stems[..., 0])
            moments = [
                own + level @ (slopes * each[:, 1 + self.inputs]) for own, each in zip(moments, errors, strict=True)
            ]
            norms += level**2 @ slopes**2
        gains = np.square(moments).sum(0) / np.maximum(norms, 1e-9)
        for row, parent in zip(gains, parents, strict=True):  # a product reads each input once
            for number in parent:
                row[self.inputs == self.inputs[number]] = -1
        return gains
