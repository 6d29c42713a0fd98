"""What the rows of a table show of how they depend on each other."""

import itertools

import numpy as np
import pytest

from jaxsensi.checks.row_structure import row_structure
from jaxsensi.intake.table import Table

pytestmark = pytest.mark.quick

INDEPENDENT = {
    "float32": lambda rng, n: rng.random((n, 4), np.float32),
    "discrete": lambda rng, n: rng.integers(0, [3, 20, 40], (n, 3)),
    "rounded and dependent": lambda rng, n: (rng.normal(size=(n, 1)) + 0.05 * rng.normal(size=(n, 3))).round(2),
    "derived": lambda rng, n: np.c_[(a := rng.normal(size=n).round(2)), 2 * a, a**2],
    "zero together": lambda rng, n: rng.random((n, 3)).round(2) * rng.integers(0, 2, (n, 1)),
    "Latin hypercube": lambda rng, n: rng.permuted(np.tile(np.arange(n) // 4, (3, 1)), axis=1).T,
}


def structure(x):
    return row_structure(Table(x, None, None), None)


def alarmed(found):
    return found.labels is not None or found.even or any(each.status or each.warning for each in found.findings)


@pytest.mark.parametrize("name", INDEPENDENT)
def test_independent_rows_raise_no_alarm(name):
    rng = np.random.default_rng(0)
    assert not any(alarmed(structure(INDEPENDENT[name](rng, n))) for n in (200, 3000) for _ in range(15))


@pytest.mark.parametrize(("sets", "runs", "decimals"), [(30, 40, 9), (1000, 3, 2), (100_000, 2, 12)])
def test_the_sets_of_a_shuffled_table_are_recovered(sets, runs, decimals):
    rng = np.random.default_rng(1)
    truth = rng.permutation(np.arange(sets).repeat(runs))
    x = np.c_[rng.random((sets, 5)).round(decimals)[truth], rng.random(len(truth))]
    found = structure(x).labels.blocks[0][:, 0]
    assert len(np.unique(np.c_[truth, found], axis=0)) == sets
    assert len(np.unique(found)) > 0.98 * sets


def test_repeats_in_a_table_sorted_by_its_output_are_no_chain():
    x = np.random.default_rng(2).random((200, 3)).repeat(5, axis=0)
    assert "200 clusters" in structure(x[np.argsort(x.sum(1))]).findings[0].note


@pytest.mark.parametrize(("levels", "repeats"), [([2] * 8, 1), ([2, 2], 30), ([16, 2, 2], 1)])
def test_a_sorted_grid_is_no_design(levels, repeats):
    found = structure(np.array(list(itertools.product(*map(range, levels))) * repeats))
    assert found.on_grid and found.design is None


def test_repeats_that_differ_in_their_last_digits_are_found():
    rng = np.random.default_rng(3)
    x = rng.random((200, 4)).repeat(5, axis=0) * (1 + 1e-12 * rng.normal(size=(1000, 4)))
    assert "200 clusters" in structure(x).findings[0].note


def test_clusters_that_are_the_combinations_of_a_grid_leave_it_a_grid():
    table = Table(np.array(list(itertools.product(range(5), repeat=3)) * 4), None, None)
    assert row_structure(table, np.arange(500) % 125).on_grid
    assert not row_structure(table, np.arange(500) // 25).on_grid
