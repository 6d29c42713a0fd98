"""A sparse sum of products of one-input functions, chosen greedily by least squares. The search runs on the host."""

import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.backend import barrier, einsum
from jaxsensi.learners.base import Learner, Predictor, kept
from jaxsensi.learners.basis import Factors, Scales, factors_of
from jaxsensi.learners.scales import Exponential

MOST_TERMS = 250
ROUGH = 1e-3  # the share of the variance that a fit misses before it tries kinks and steps
PENALTY = 16  # a term must lower n · log(error) by this much, as it is the best of thousands
EXACT = 1e-8  # the share of the variance below which no more terms are sought
PEAKED = 0.5  # the power of its kurtosis by which a candidate's gain is divided
PARTS = 7  # of the runs, which are held out in turn
PARENTS = 48  # the largest terms, from which new ones are grown
TARGETS = 4  # principal components of a vector output that guide the choice

Product = tuple[int, ...]  # the rows of its factors in `Dictionary.values`


class Expansion(Learner):
    """It fits the targets or their logarithm, with kinks and steps if those pay. It holds out stretches of rows."""

    def fit(self, x: Any, t: Any, rows: Rows) -> Predictor:
        x, t = kept(rows, x, t)
        smooth, most = Dictionary(x, rough=False), min(len(x) // 3, MOST_TERMS)
        # Products of powers are common in physics, and their logarithm is a plain sum. A short trial shows that.
        logarithm = (
            bool(t.min() > 0)
            and _search(smooth, t, True, min(most, 24)).score < _search(smooth, t, False, min(most, 24)).score
        )
        best = _search(smooth, t, logarithm, most)
        if best.unexplained > ROUGH:
            best = min(best, _search(Dictionary(x, rough=True), t, logarithm, most), key=lambda each: each.score)
        return Exponential(best.fit, t) if logarithm else best.fit


class Dictionary:
    """The `factors_of` the points `x` `(n, d)`, with their `values` `(k, n)` there and the input that each reads."""

    def __init__(self, x: np.ndarray, *, rough: bool) -> None:
        self.scales = Scales.of(x)
        scaled = self.scales.apply(x.T, np)
        self.factors = factors_of(x, scaled, rough=rough)
        self.values, self.inputs = self.factors.at(scaled, np)[1:], self.factors.source[1:] % x.shape[1]


class SumOfProducts(Predictor):
    """Its arrays are padded to one of a few sizes, so that many fits share a compiled program."""

    def __init__(self, dictionary: Dictionary, products: list[Product], coefficients: np.ndarray) -> None:
        size = next(size for size in (32, 96, 256) if size >= len(products))
        numbers = np.zeros((max(4, *map(len, products)), size), np.int32)  # factor 0 is the constant 1
        for column, product in zip(numbers.T, products, strict=False):
            column[: len(product)] = np.add(product, 1)
        used, self.numbers = np.unique(numbers, return_inverse=True)
        used = np.resize(used, -(-len(used) // size) * size)
        self.scales, self.factors = dictionary.scales, Factors(*(field[used] for field in dictionary.factors))
        self.coefficients = np.pad(coefficients, [(0, size - len(products)), (0, 0)])

    def predict(self, x: Array) -> Array:
        values = barrier(self.factors.at(barrier(self.scales.apply(x.T, jnp)), jnp))
        return einsum("tn,tk->nk", reduce(jnp.multiply, (values[each] for each in self.numbers)), self.coefficients)


class _Trial(NamedTuple):
    fit: SumOfProducts
    unexplained: float  # the share of the targets' variance that it misses at held-out rows
    score: float  # the same on a logarithmic scale, with the penalty for its terms


def _search(dictionary: Dictionary, t: np.ndarray, logarithm: bool, most: int) -> _Trial:
    """The best sum of at most `most` products, for the targets `t` `(n, k)` or for their logarithm."""
    origin = 0 if logarithm else np.median(t, axis=0)
    targets = np.log(t) if logarithm else t - origin
    products = _select(dictionary, _guides(targets), most)
    columns = _columns(products, dictionary.values, len(t))
    gram = columns @ columns.T
    coefficients = np.linalg.solve(gram + 1e-13 * np.diag(np.diag(gram)), columns @ targets)
    coefficients[0] += origin
    residuals = np.concatenate([each[0] for each in _held_out(np.linalg.qr(columns.T)[0].T, targets, nested=False)])
    errors = t * np.expm1(np.minimum(-residuals, 20)) if logarithm else residuals
    unexplained = max(float(np.mean((errors / np.maximum(t.std(0), 1e-300)) ** 2)), 1e-12)
    score = len(t) * math.log(unexplained) + PENALTY * len(products)
    return _Trial(SumOfProducts(dictionary, products, coefficients), unexplained, score)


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
