"""The faster array routines give what NumPy's own do."""

import numpy as np
import pytest

from econml_cqc._nuisance import table as tables
from econml_cqc._numeric.arrays import count_at_most, interpolate_within, put_rows

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("size", [0, 1, 2, 3, 7, 8, 129])
def test_the_search_counts_ties_and_ends_as_numpy_does(size):
    knots = np.sort(RNG.standard_normal(size).round(1))
    x = np.r_[RNG.standard_normal(200), knots, -np.inf, np.inf, np.nan]
    assert np.array_equal(count_at_most(knots, x), np.searchsorted(knots, x, "right"))


@pytest.mark.parametrize("size", [1, 2, 129])
def test_interpolation_is_flat_beyond_the_knots(size):
    knots, values = np.sort(RNG.standard_normal(size)), RNG.standard_normal(size)
    x = np.r_[3 * RNG.standard_normal(200), knots, -np.inf, np.inf]
    expected = np.interp(x, knots, values)
    np.testing.assert_allclose(interpolate_within(x, knots, values), expected, atol=1e-12)


@pytest.mark.parametrize("columns", [0, 1, 32])
def test_rows_are_put_in_place_whatever_their_layout(columns):
    rows, values = np.array([4, 0, 2]), RNG.standard_normal((columns, 3)).T
    matrix, expected = np.zeros((2, 5, columns), np.float32)
    put_rows(matrix, rows, values)
    expected[rows] = values
    assert np.array_equal(matrix, expected)


def test_shared_levels_give_each_rows_own_quantiles():
    table = np.sort(RNG.standard_normal((70, len(tables.LEVELS))), axis=1).astype(np.float32)
    levels = np.array([0, 0.3, 0.02, 1])
    shared = tables.quantile(table, levels)
    assert np.array_equal(shared, tables.quantile(table, np.tile(levels, (70, 1))))
    expected = [np.interp(levels, tables.LEVELS, row) for row in table]
    np.testing.assert_allclose(shared, expected, atol=1e-6)
