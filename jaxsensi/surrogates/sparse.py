"""A sparse sum of products of one-input functions, chosen greedily by least squares."""

import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsensi.surrogates.basis import families

PENALTY = 16  # a term must lower n · log(error) by this much, as it is the best of thousands
EXACT = 1e-8  # the share of the variance below which no more terms are sought
PEAKED = 0.5  # the power of its kurtosis by which a candidate's gain is divided
PARTS = 7  # of the runs, which are held out in turn
PARENTS = 48  # the largest terms, from which new ones are grown
TARGETS = 4  # principal components of a vector output that guide the choice

Product = tuple[int, ...]  # the numbers of its factors in the dictionary


class Dictionary:
    """The `families` of every column of `x` `(n, d)`, as one numbered list of functions."""

    def __init__(self, x: np.ndarray, *, rough: bool) -> None:
        self.families = [(j, family) for j, column in enumerate(x.T) for family in families(column, rough=rough)]
        blocks = [family(x[:, j], sys.maxsize) for j, family in self.families]
        self.values = np.concatenate([np.empty((0, len(x))), *blocks])  # (k, n)
        self.starts = np.cumsum([0, *map(len, blocks)])
        self.inputs = np.repeat([j for j, _ in self.families], np.diff(self.starts)).astype(int)

    def at(self, x: np.ndarray, numbers: np.ndarray) -> dict[int, np.ndarray]:
        """Some of the functions at new points."""
        found: dict[int, np.ndarray] = {}
        for (j, family), start, stop in zip(self.families, self.starts, self.starts[1:], strict=False):
            wanted = numbers[(start <= numbers) & (numbers < stop)]
            if wanted.size:
                rows = family(np.ascontiguousarray(x[:, j]), wanted.max() - start + 1)
                found |= {int(number): rows[number - start] for number in wanted}
        return found


class SparseFit:
    """At most `most` products for the targets `(n, k)`. Its `residuals` are those of held-out rows."""

    def __init__(self, dictionary: Dictionary, targets: np.ndarray, most: int) -> None:
        self.dictionary, self.products = dictionary, _select(dictionary, guides(targets), most)
        columns = _columns(self.products, dictionary.values, len(targets))
        gram = columns @ columns.T
        self.coefficients = np.linalg.solve(gram + 1e-13 * np.diag(np.diag(gram)), columns @ targets)
        basis = np.linalg.qr(columns.T)[0].T
        self.residuals = np.concatenate([each[0] for each in _held_out(basis, targets, nested=False)])

    def __call__(self, x: np.ndarray) -> np.ndarray:
        factors = self.dictionary.at(
            x, np.unique([number for product in self.products for number in product]).astype(int)
        )
        return _columns(self.products, factors, len(x)).T @ self.coefficients


def _columns(products: list[Product], factors: Any, n: int) -> np.ndarray:
    columns = np.empty((len(products), n))
    for column, product in zip(columns, products, strict=True):
        column[:] = factors[product[0]] if product else 1
        for number in product[1:]:
            column *= factors[number]
    return columns


def guides(targets: np.ndarray) -> np.ndarray:
    """A few combinations of the targets, on one scale, that hold most of their variation."""
    scaled = (targets - targets.mean(0)) / np.maximum(targets.std(0), 1e-300)
    if scaled.shape[1] <= TARGETS:
        return scaled
    left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, :TARGETS] * np.sqrt(sizes[:TARGETS])  # the root gives the small components a say too


def _select(dictionary: Dictionary, residuals: np.ndarray, most: int) -> list[Product]:
    """Add products in growing batches, and keep the first so many that pay for themselves."""
    n = len(residuals)
    products: list[Product] = [()]
    basis, errors = np.full((1, n), n**-0.5), [(residuals**2).sum()]  # an orthonormal basis of the products
    best, targets = 0, residuals
    while len(products) < most and errors[-1] > EXACT * errors[0] and len(products) - best <= 6 + best // 4:
        batch = 1 + len(products) // 4
        largest = np.argsort(np.diff(errors))[:PARENTS] + 1
        candidates = _candidates(dictionary, products, [products[i] for i in largest], residuals, 40 + 4 * batch)
        columns = _columns(candidates, dictionary.values, n)
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        trust = (n * ((columns**2) ** 2).sum(1) + 1) ** -PEAKED  # a term that few runs set is likelier to be chance
        columns -= columns @ basis.T @ basis
        chosen = _best_of(columns @ columns.T, columns @ residuals, trust, min(batch, most - len(products)))
        if not chosen:
            break
        new = np.linalg.qr((columns[chosen] - columns[chosen] @ basis.T @ basis).T)[0].T
        shares = new @ residuals
        residuals = residuals - new.T @ shares
        basis, products = np.concatenate([basis, new]), products + [candidates[i] for i in chosen]
        errors += list(np.maximum(errors[-1] - np.cumsum((shares**2).sum(1)), 1e-12 * errors[0]))
        held_out = sum((errors_of**2).sum((1, 2)) for errors_of in _held_out(basis, targets))
        best = int(np.argmin(n * np.log(held_out + 1e-12 * errors[0]) + PENALTY * np.arange(len(errors))))
    return products[: best + 1]


def _held_out(basis: np.ndarray, targets: np.ndarray, *, nested: bool = True) -> Iterator[np.ndarray]:
    """For each stretch of the runs, its errors `(fits, runs, k)` under a fit to the others.

    The runs of a row share their inputs, so they are held out together. If `nested`, there is a fit to the first
    function of the orthonormal `basis`, one to the first two, and so on.
    """
    moments = basis @ targets
    for part, own in zip(np.array_split(basis, PARTS, axis=1), np.array_split(targets, PARTS), strict=True):
        factor = np.linalg.cholesky((1 + 1e-9) * np.eye(len(basis)) - part @ part.T)
        # Not SciPy's triangular solver: its threads and NumPy's would contend, which doubles the time of a fit.
        both = np.linalg.solve(factor, np.hstack([part, moments - part @ own]))
        functions, shares = both[:, : len(own)], both[:, len(own) :]
        yield own - (
            np.cumsum(functions[..., None] * shares[:, None], axis=0) if nested else (functions.T @ shares)[None]
        )


def _candidates(
    dictionary: Dictionary, taken: list[Product], largest: list[Product], residuals: np.ndarray, count: int
) -> list[Product]:
    """The new products that correlate best with the residuals: one more factor on a large term, or on a part of it."""
    parents = list(dict.fromkeys([(), *largest, *(p[:i] + p[i + 1 :] for p in largest for i in range(len(p)))]))
    stems = _columns(parents, dictionary.values, len(residuals)).astype(np.float32)
    factors, residuals = dictionary.values.astype(np.float32).T, (residuals / residuals.std()).astype(np.float32)
    scores = sum(((stems * each) @ factors) ** 2 for each in residuals.T) / np.maximum(stems**2 @ factors**2, 1e-9)
    for row, parent in zip(scores, parents, strict=True):
        for number in parent:
            row[dictionary.inputs == dictionary.inputs[number]] = -1
    ranked = np.argsort(-scores, axis=None)[: 4 * count]
    at = zip(*np.unravel_index(ranked[scores.ravel()[ranked] > 0], scores.shape), strict=True)
    found, known = dict.fromkeys(tuple(sorted((*parents[i], int(number)))) for i, number in at), set(taken)
    return [product for product in found if product not in known][:count]


def _best_of(gram: np.ndarray, moments: np.ndarray, trust: np.ndarray, count: int) -> list[int]:
    """Forward selection among a few candidates, from their inner products with each other and with the residuals."""
    chosen: list[int] = []
    for _ in range(min(count, len(gram))):
        left = np.diag(gram)
        gains = np.where(left > 1e-6, trust * (moments**2).sum(1) / np.maximum(left, 1e-6), 0)
        i = int(np.argmax(gains))
        if not gains[i] > 0:
            break
        chosen.append(i)
        slopes = gram[:, i, None] / gram[i, i]
        gram, moments = gram - slopes * gram[i], moments - slopes * moments[i]
    return chosen
