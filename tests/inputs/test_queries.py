"""The shapes of `y0` and `quantile`, the choice of arms, and rows to be scored."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from econml_cqc._inputs import broadcast_query, check_aligned, check_training_data

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("values", "n_rows", "expected", "shape"),
    [
        (2, 1, [[2]], (1,)),
        (2, 2, [[2], [2]], (2,)),
        ([2], 2, [[2], [2]], (2,)),
        ([1, 2], 2, [[1], [2]], (2,)),
        (pd.Series([1, 2], dtype="Int64"), 2, [[1], [2]], (2,)),
        (pl.Series([1, 2]), 1, [[1, 2]], (2,)),
        ([[1, 2]], 1, [[1, 2]], (1, 2)),
        ([[1, 2]], 2, [[1, 2], [1, 2]], (2, 2)),
        ([[1], [2]], 2, [[1], [2]], (2, 1)),
        (np.asfortranarray([[1, 2], [3, 4]]), 2, [[1, 2], [3, 4]], (2, 2)),
    ],
)
def test_shapes(values, n_rows, expected, shape):
    points, result_shape = broadcast_query(values, n_rows, "y0")
    assert_array_equal(points, np.array(expected, float), strict=True)
    assert result_shape == shape


@pytest.mark.parametrize(
    ("values", "n_rows", "name", "pattern"),
    [
        ([1, 2], 3, "y0", r"For a grid at every row, pass shape \(1, 2\)"),
        ([[1], [2]], 3, "y0", r"shape \(2, 1\), but X has 3 rows"),
        ([[[1]]], 1, "y0", "two dimensions"),
        ([], 1, "y0", "empty"),
        (None, 1, "y0", "is None"),
        (np.nan, 1, "y0", "1 missing"),
        ([1, np.inf], 1, "y0", "1 infinite"),
        ("20,000", 1, "y0", "numbers as text"),
        ("median", 1, "quantile", "'median'"),
        (0, 1, "quantile", "strictly between"),
        ([0.5, 1], 1, "quantile", "strictly between"),
        (90, 1, "quantile", "pass 0.9"),
        (np.zeros((1, 10**5)), 10**7, "y0", "limit.*batches"),
    ],
)
def test_bad_values(values, n_rows, name, pattern):
    with pytest.raises(ValueError, match=pattern):
        broadcast_query(values, n_rows, name)


def test_indexes_must_agree_when_rows_are_paired():
    X = pd.DataFrame({"a": [1, 2, 3]}, index=[7, 7, 2])
    for values in (X["a"], [1, 2, 3], 1.0, pd.Series([1, 2]), None):
        check_aligned(X, values, "y0")
    with pytest.raises(ValueError, match="indexes of X and y0 disagree"):
        check_aligned(X, X["a"].sort_index(), "y0")


def schema_for(arms):
    return check_training_data(np.arange(30), list(arms) * 10, categories=arms)[1]


@pytest.mark.parametrize(
    ("T0", "T1", "pair"),
    [
        (None, None, (0, 1)),
        (1, None, (1, 0)),
        (None, 0, (1, 0)),
        (2, None, (2, 1)),
        (None, 2, (0, 2)),
        (True, 2.0, (1, 2)),
        (np.float32(1), np.array(1), (1, 1)),
        (np.zeros((4, 1)), pd.Series([2, 2]), (0, 2)),
    ],
)
def test_arm_pair(T0, T1, pair):
    assert schema_for([0, 1, 2]).arm_pair(T0, T1) == pair


@pytest.mark.parametrize(
    ("T1", "pattern"),
    [
        (1, "T1=1 is not an arm.*'none', 'low', 'high'"),
        (np.nan, "not an arm"),
        (["low", "high"], "one call for each pair"),
        (["low", None], "one label"),
        ([], "one label"),
    ],
)
def test_bad_arms(T1, pattern):
    with pytest.raises(ValueError, match=pattern):
        schema_for(["none", "low", "high"]).arm_pair("none", T1)


def test_new_data_may_be_small_but_must_match():
    schema = schema_for(["none", "low", "high"])
    data = schema.check_new_data([1, 1, np.nan], ["high", "high", "?"], None, None, [2, 6, 0])
    assert (list(data.arm), list(data.weight), data.n_arms) == ([2, 2], [2, 6], 3)
    with pytest.raises(ValueError, match="T holds 'other'"):
        schema.check_new_data([1], ["other"])
    with pytest.raises(ValueError, match="the fit had no W"):
        schema.check_new_data([1], ["low"], W=[[1]])
