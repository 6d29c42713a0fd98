"""A sparse sum of products of one-input functions, chosen greedily by least squares. The search runs on the host."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsensi.base import blas
from jaxsensi.inference.rows import Rows
from jaxsensi.kernels.backend import barrier, einsum
from jaxsensi.learners.base import EXACT_FIT, Learner, Predictor, kept
from jaxsensi.learners.basis import Factors
from jaxsensi.learners.dictionary import Dictionary, Product
from jaxsensi.learners.scales import Exponential

MOST_TERMS = 250  # that a search chooses
FEW_TERMS = 24  # that a short trial chooses
DEGREES = 1, 2, 3  # of the polynomials of every input, from which a search may start
MOST_AT_ONCE = 640  # of those
ROUGH = 1e-3  # the share of the variance that a fit misses before it tries kinks and steps
PENALTY = 16  # a term must lower n · log(error) by this much, as it is the best of thousands
EXACT = 1e-8  # the share of the variance below which no more terms are sought
PEAKED = 0.5  # the power of its kurtosis by which a candidate's gain is divided
PARTS = 7  # of the runs, which are held out in turn
PARENTS = 48  # the largest terms, from which new ones are grown
TARGETS = 4  # principal components of a vector output that guide the choice


class Expansion(Learner):
    """It fits the targets or their logarithm, with kinks and steps if those pay. It holds out stretches of rows."""

    fits_gradients = True

    @blas.one_thread()
    def fit(self, x: Any, t: Any, rows: Rows, gradients: Any = None) -> Predictor:
        x, t = kept(rows, x, t)
        gradients = None if gradients is None else kept(rows, gradients)[0]
        known = None if gradients is None else np.isfinite(gradients).all(2)
        observed = len(x) + (0 if known is None else int(known.sum()))
        smooth, most = Dictionary(x, known, rough=False), min(observed // 3, MOST_TERMS)

        # Products of powers are common in physics, and their logarithm is a plain sum. A short trial shows that.
        scales = [False, True] if t.min() > 0 else [False]
        trials = [_search(smooth, t, gradients, Form(logarithm, 0), min(most, FEW_TERMS)) for logarithm in scales]
        # Where many inputs each matter a little, no term pays for itself until the others are in. So try them all.
        degrees = [
            each for each in DEGREES if FEW_TERMS < len(smooth.additive(each)) <= min(observed // 2, MOST_AT_ONCE)
        ]
        if min(trials).unexplained > ROUGH:
            trials += [_search(smooth, t, gradients, Form(*each), 1) for each in itertools.product(scales, degrees)]
        form = min(trials).form
        most = most // 4 if form.degree else most
        best = _search(smooth, t, gradients, form, most)
        if best.unexplained > ROUGH:
            best = min(best, _search(Dictionary(x, known, rough=True), t, gradients, form, most))
        if best.unexplained < EXACT_FIT:  # it then holds beyond the runs too
            fit = best.fit.replace(factors=best.fit.factors.unbounded())
            return Exponential(fit, None) if form.logarithm else fit
        return Exponential(best.fit, t) if form.logarithm else best.fit


class Form(NamedTuple):
    """What a search takes as given."""

    logarithm: bool  # whether it fits the logarithm of the targets
    degree: int  # it starts from the polynomials of every input up to this degree


class SumOfProducts(Predictor):
    """Its arrays are padded to one of a few sizes, so that many fits share a compiled program."""

    def __init__(self, dictionary: Dictionary, products: list[Product], coefficients: np.ndarray) -> None:
        size = next(size for size in (32, 96, 256, 448, 768) if size >= len(products))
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


@dataclasses.dataclass(order=True)
class _Trial:
    score: float  # `unexplained` on a logarithmic scale, with the penalty for the terms that were chosen
    unexplained: float  # the share of the targets' variance that it misses at held-out rows
    form: Form
    fit: SumOfProducts = dataclasses.field(compare=False)


def _search(dictionary: Dictionary, t: np.ndarray, gradients: Any, form: Form, most: int) -> _Trial:
    """The best sum of that form for the targets `t` `(n, k)`. With the constant, it has at most `most` more terms."""
    logarithm, start = form.logarithm, dictionary.additive(form.degree)
    values = np.log(t) if logarithm else t
    origin, gradients = values.mean(0), gradients / t[:, None] if logarithm and gradients is not None else gradients
    targets = dictionary.observations(values - origin, gradients)
    products, basis = _select(dictionary, _guides(targets), [(), *start], most - 1)
    columns = dictionary.columns(products)
    gram = columns @ columns.T
    coefficients = np.linalg.solve(gram + 1e-13 * np.diag(np.diag(gram)), columns @ targets)
    coefficients[0] += origin
    residuals = np.concatenate([each[0] for each in _held_out(basis, targets, len(basis))])
    residuals = residuals[:: len(targets) // len(t)]  # those of the values
    errors = t * np.expm1(np.minimum(-residuals, 20)) if logarithm else residuals
    unexplained = max(float(np.mean((errors / np.maximum(t.std(0), 1e-300)) ** 2)), 1e-12)
    score = len(targets) * math.log(unexplained) + PENALTY * (len(products) - len(start))
    return _Trial(score, unexplained, form, SumOfProducts(dictionary, products, coefficients))


def _guides(targets: np.ndarray) -> np.ndarray:
    """A few combinations of the targets, on one scale, that hold most of their variation."""
    scaled = targets / np.maximum(targets.std(0), 1e-300)
    if scaled.shape[1] <= TARGETS:
        return scaled
    left, sizes, _ = np.linalg.svd(scaled, full_matrices=False)
    return left[:, :TARGETS] * np.sqrt(sizes[:TARGETS])  # the root gives the small components a say too


def _select(
    dictionary: Dictionary, targets: np.ndarray, start: list[Product], most: int
) -> tuple[list[Product], np.ndarray]:
    """Add up to `most` products to `start` in growing batches, and keep the first so many that pay for themselves.

    It also gives an orthonormal basis of their observations.
    """
    n, products, whole = len(targets), start, (targets**2).sum()
    basis = np.linalg.qr(dictionary.columns(start).T)[0].T
    shares = basis @ targets
    residuals, gains, best = targets - basis.T @ shares, (shares**2).sum(1), 0
    while (added := len(products) - len(start)) < most and added - best < 6 + best // 4:
        if not (residuals**2).sum() > EXACT * whole:
            break
        batch = 1 + (added + 1) // 4 + len(start) // 32
        largest = np.argsort(-gains[1:])[:PARENTS] + 1
        candidates = _candidates(dictionary, products, [products[i] for i in largest], residuals, 40 + 4 * batch)
        columns = dictionary.columns(candidates)
        columns /= np.maximum(np.linalg.norm(columns, axis=1, keepdims=True), 1e-300)
        by_run = (columns**2).reshape(len(columns), dictionary.runs, n // dictionary.runs).sum(2)
        trust = (dictionary.runs * (by_run**2).sum(1) + 1) ** -PEAKED  # a term that few runs set may be chance
        columns -= columns @ basis.T @ basis
        chosen = _best_of(columns @ columns.T, columns @ residuals, trust, min(batch, most - added))
        if not chosen:
            break
        new = np.linalg.qr((columns[chosen] - columns[chosen] @ basis.T @ basis).T)[0].T
        shares = new @ residuals
        residuals = residuals - new.T @ shares
        basis, products = np.concatenate([basis, new]), products + [candidates[i] for i in chosen]
        gains = np.append(gains, (shares**2).sum(1))
        held_out = np.sum([(errors**2).sum((1, 2)) for errors in _held_out(basis, targets, len(start))], 0)
        best = int(np.argmin(n * np.log(held_out + 1e-12 * whole) + PENALTY * np.arange(len(held_out))))
    return products[: len(start) + best], basis[: len(start) + best]


def _held_out(basis: np.ndarray, targets: np.ndarray, least: int) -> Iterator[np.ndarray]:
    """For each stretch of the observations, its errors `(fits, observations, k)` under fits to the others.

    The runs of a row share their inputs, so they are held out together. There is a fit to the first `least` functions
    of the orthonormal `basis`, one to the first `least + 1`, and so on.
    """
    moments = basis @ targets
    for part, own in zip(np.array_split(basis, PARTS, axis=1), np.array_split(targets, PARTS), strict=True):
        factor = np.linalg.cholesky((1 + 1e-9) * np.eye(len(basis)) - part @ part.T)
        # Not SciPy's triangular solver: its threads and NumPy's would contend, which doubles the time of a fit.
        both = np.linalg.solve(factor, np.hstack([part, moments - part @ own]))
        functions, shares = both[:, : len(own)], both[:, len(own) :]
        first = functions[:least].T @ shares[:least]
        yield own - np.cumsum(np.concatenate([first[None], functions[least:, :, None] * shares[least:, None]]), axis=0)


def _candidates(
    dictionary: Dictionary, taken: list[Product], largest: list[Product], residuals: np.ndarray, count: int
) -> list[Product]:
    """The new products that correlate best with the residuals: one more factor on a large term, or on a part of it."""
    parents = list(dict.fromkeys([(), *largest, *(p[:i] + p[i + 1 :] for p in largest for i in range(len(p)))]))
    scores = dictionary.gains(parents, residuals)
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
