"""A sparse sum of products of one-input functions, chosen greedily by least squares."""

import sys
from typing import Any

import numpy as np

from jaxsensi.surrogates.basis import families

PENALTY = 12  # a term must lower n · log(error) by this much, as it is the best of thousands
EXACT = 1e-8  # the share of the variance below which no more terms are sought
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
    """At most `most` products for the targets `(n, k)`. `residuals` and `products` tell how well it did."""

    def __init__(self, dictionary: Dictionary, targets: np.ndarray, most: int) -> None:
        self.dictionary, self.products = dictionary, _select(dictionary, _guides(targets), most)
        columns = _columns(self.products, dictionary.values, len(targets))
        gram = columns @ columns.T
        self.coefficients = np.linalg.solve(gram + 1e-13 * np.diag(np.diag(gram)), columns @ targets)
        self.residuals = targets - columns.T @ self.coefficients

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


def _guides(targets: np.ndarray) -> np.ndarray:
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
    best, leverage, held_out = (
        0,
        np.full(n, 1 / n),
        list(errors),
    )  # leave-one-out errors punish a term that one run sets
    while len(products) < most and errors[-1] > EXACT * errors[0] and len(products) - best <= 6 + best // 4:
        batch = 1 + len(products) // 4
        largest = np.argsort(np.diff(errors))[:PARENTS] + 1
        candidates = _candidates(dictionary, products, [products[i] for i in largest], residuals, 40 + 4 * batch)
        columns = _columns(candidates, dictionary.values, n)
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        columns -= columns @ basis.T @ basis
        chosen = _best_of(columns @ columns.T, columns @ residuals, min(batch, most - len(products)))
        if not chosen:
            break
        new = np.linalg.qr((columns[chosen] - columns[chosen] @ basis.T @ basis).T)[0].T
        shares = new @ residuals
        for column, share in zip(new, shares, strict=True):
            residuals, leverage = residuals - np.outer(column, share), leverage + column**2
            held_out.append(max(((residuals / np.maximum(1 - leverage, 1e-6)[:, None]) ** 2).sum(), 1e-12 * errors[0]))
        basis, products = np.concatenate([basis, new]), products + [candidates[i] for i in chosen]
        errors += list(np.maximum(errors[-1] - np.cumsum((shares**2).sum(1)), 1e-12 * errors[0]))
        best = int(np.argmin(n * np.log(held_out) + PENALTY * np.arange(len(errors))))
    return products[: best + 1]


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


def _best_of(gram: np.ndarray, moments: np.ndarray, count: int) -> list[int]:
    """Forward selection among a few candidates, from their inner products with each other and with the residuals."""
    chosen: list[int] = []
    for _ in range(min(count, len(gram))):
        left = np.diag(gram)
        gains = np.where(left > 1e-6, (moments**2).sum(1) / np.maximum(left, 1e-6), 0)
        i = int(np.argmax(gains))
        if not gains[i] > 0:
            break
        chosen.append(i)
        slopes = gram[:, i, None] / gram[i, i]
        gram, moments = gram - slopes * gram[i], moments - slopes * moments[i]
    return chosen
