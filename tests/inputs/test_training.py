"""`check_training_data`: the arrays it gives, what it refuses and what it warns of."""

import datetime
import pickle
import re
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from econml_cqc._inputs import check_training_data, limits

pytestmark = pytest.mark.filterwarnings("error")

N = 200
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
W = rng.normal(size=(N, 3))
T = np.arange(N) % 2
Y = X[:, 0] + T + rng.normal(size=N)
ROW = np.arange(N)


def check(**changes):
    return check_training_data(**{"Y": Y, "T": T, "X": X, "W": W, **changes})


def put(values, rows, value):
    changed = np.array(values, dtype=object if value is None or isinstance(value, str) else float)
    changed[rows] = value
    return changed


def cycle(*values):
    return [values[row % len(values)] for row in range(N)]


def test_plain_arrays_pass_through_without_a_copy():
    data, schema, messages = check()
    assert np.shares_memory(data.modifiers, X) and np.shares_memory(data.controls, W)
    assert_array_equal(data.outcome, Y)
    assert_array_equal(data.arm, T)
    assert_array_equal(data.weight, np.ones(N))
    assert_array_equal(data.kept, ROW)
    assert (data.arm.dtype, data.cluster, data.n_given, data.n_arms) == (np.intp, None, N, 2)
    assert (schema.outcome_name, schema.treatment_name, schema.arms) == ("Y", "T", (0, 1))
    assert schema.modifiers.names + schema.controls.names == ("X0", "X1", "W0", "W1", "W2")
    assert messages == []


@pytest.mark.parametrize("absent", [None, np.empty((N, 0)), pd.DataFrame(index=ROW)])
def test_absent_covariates_have_no_columns(absent):
    data, schema, _ = check(X=absent, W=absent)
    assert data.modifiers.shape == data.controls.shape == (N, 0)
    assert schema.modifiers.transform(None).shape == (1, 0)


@pytest.mark.parametrize(
    ("treatment", "categories", "arms", "first_row_is_control", "warns"),
    [
        (cycle(1, 0), "auto", (0, 1), False, False),
        (cycle(-1.0, 2.5), "auto", (-1.0, 2.5), True, False),
        (cycle(True, False), "auto", (False, True), False, False),
        (cycle(True, False), [1, 0], (True, False), True, False),
        (cycle(0, 1), [[1, 0]], (1, 0), False, False),
        (cycle("untreated", "treated"), "auto", ("treated", "untreated"), False, True),
        (cycle("yes", "no"), "auto", ("no", "yes"), False, False),
        (cycle("Control", "Treated"), "auto", ("Control", "Treated"), True, False),
        (cycle("no", "Yes"), "auto", ("Yes", "no"), False, True),
        (cycle("placebo", "drug"), "auto", ("drug", "placebo"), False, True),
        (cycle("no", "yes", "perhaps"), "auto", ("no", "perhaps", "yes"), True, True),
        (cycle("u", "t"), np.array(["u", "t"]), ("u", "t"), True, False),
        (pd.Categorical(cycle("u", "t"), ["u", "t"]), "auto", ("t", "u"), False, True),
        (pd.Categorical(cycle("u", "t"), ["z", "u", "t"], True), "auto", ("u", "t"), True, False),
        (pd.Categorical(cycle("u", "t"), ["u", "t"], True), ["t", "u"], ("t", "u"), False, False),
        (pl.Series(cycle("u", "t"), dtype=pl.Enum(["u", "t"])), "auto", ("u", "t"), True, False),
        (cycle(0, "drug"), [0, "drug"], (0, "drug"), True, False),
        (cycle(5, 20, 10), "auto", (5, 10, 20), True, False),
    ],
)
def test_order_of_the_arms(treatment, categories, arms, first_row_is_control, warns):
    data, schema, messages = check(T=treatment, categories=categories)
    assert repr(schema.arms) == repr(arms)
    assert (data.arm[0] == 0) == first_row_is_control
    assert [arms[code] for code in data.arm] == list(treatment)
    assert len(messages) == warns
    if warns:
        assert f"{arms[0]!r} is taken as the control and {arms[1]!r}" in messages[0]


def test_zero_weight_rows_are_gone_before_anything_is_judged():
    frame = pd.DataFrame({"x": put(X[:, 0], 0, np.inf), "city": ["only here", *cycle(*"ab")[1:]]})
    frame["city"] = frame["city"].sample(frac=1, random_state=0).to_numpy()
    weight = np.where((frame["city"] == "only here") | (ROW < 3), 0, ROW)
    arguments = {"Y": put(Y, 1, np.nan), "T": put(T, 2, 7), "X": frame, "groups": ROW // 2}
    data, schema, _ = check(**arguments, sample_weight=weight)
    keep = weight > 0
    subset = {name: value[keep] for name, value in arguments.items()}
    expected, expected_schema, _ = check(**subset, W=W[keep], sample_weight=weight[keep] * 3.0)
    assert schema == replace(expected_schema, weight_unit=schema.weight_unit)
    assert 3 * schema.weight_unit == pytest.approx(expected_schema.weight_unit)
    for name in ("outcome", "arm", "modifiers", "controls", "weight", "cluster"):
        assert_allclose(getattr(data, name), getattr(expected, name), rtol=1e-14)
    assert_array_equal(data.kept, ROW[keep])
    assert data.n_given == N
    assert data.weight.mean() == pytest.approx(1)


def test_take_keeps_the_invariants():
    data, _, _ = check(sample_weight=ROW + 1, groups=[f"g{row // 2}" for row in ROW])
    assert_array_equal(data.cluster, ROW // 2)
    part = data.take(np.array([10, 11, 50]))
    assert_array_equal(part.cluster, [0, 0, 1])
    assert_array_equal(part.kept, [10, 11, 50])
    assert_array_equal(part.modifiers, X[[10, 11, 50]])
    assert_array_equal(part.weight, data.weight[[10, 11, 50]])
    assert_allclose(part.rescaled().weight, np.array([11, 12, 51]) * 3 / 74)


def test_a_column_in_both_is_kept_in_x_only():
    modifiers = pd.DataFrame({"age": X[:, 0], "pay": X[:, 1]})
    controls = pd.DataFrame({"pay": W[:, 0], "age": X[:, 0], "tenure": W[:, 1]})
    data, schema, _ = check(X=modifiers, W=controls)
    assert schema.controls.names == ("pay", "tenure")
    assert_array_equal(data.controls, W[:, :2])
    for given in (controls, controls.to_numpy(), controls.drop(columns="age")):
        assert_array_equal(schema.check_new_data(Y, T, modifiers, given).controls, W[:, :2])

    _, schema, _ = check(X=modifiers, W=modifiers)
    for given in (modifiers, None):
        assert schema.check_new_data(Y, T, modifiers, given).controls.shape == (N, 0)


def test_missing_values_in_w_when_allowed():
    controls = pd.DataFrame(
        {
            "pay": pd.array([None, *range(1, N)], dtype="Int64"),
            "empty": [None] * N,
            "city": cycle("a", "b", None),
        }
    )
    data, schema, _ = check(W=controls, allow_missing=True)
    assert schema.controls.feature_names == ("pay", "empty", "city_b", "city_missing")
    nan = np.nan
    assert_array_equal(data.controls[:3], [[nan, nan, 0, 0], [1, nan, 1, 0], [2, nan, 0, 1]])
    assert schema.controls.decode(data.controls)["city"].isna().sum() == N // 3


def frame(**columns):
    return pd.DataFrame(columns)


DAYS = pd.date_range("2020-01-01", periods=N)
SHUFFLED = rng.permutation(N)
REFUSALS = {
    "missing Y": ({"Y": put(Y, [1, 2], np.nan)}, "Y has 2 missing values"),
    "masked Y": ({"Y": np.ma.masked_array(Y, ROW < 3)}, "Y has 3 missing values"),
    "missing T": ({"T": put(T, 0, None)}, "T has 1 missing value"),
    "missing X": ({"X": frame(age=put(Y[::-1], 0, np.nan))}, "X column 'age' has 1 missing"),
    "missing X, allowed": ({"X": put(X, (0, 1), np.nan), "allow_missing": True}, "1 has.*W only"),
    "missing W": ({"W": put(W, (0, 2), None)}, "W column 2 has 1 missing.*allow_missing=True"),
    "null in Polars": ({"W": pl.DataFrame({"b": cycle(True, False, None)})}, "'b' has 66 missing"),
    "missing level": ({"X": frame(city=cycle("a", "b", None))}, "'city' has 66 missing"),
    "missing group": ({"groups": put(ROW, 0, np.nan)}, "groups has 1 missing"),
    "missing weight": ({"sample_weight": put(ROW, 0, np.nan)}, "sample_weight has 1 missing"),
    "infinite Y": ({"Y": put(Y, 0, -np.inf)}, "Y has 1 infinite"),
    "infinite T": ({"T": put(T, ROW < 9, np.inf)}, "T has infinite"),
    "infinite W": ({"W": put(W, (0, 0), np.inf), "allow_missing": True}, "0 has 1 infinite"),
    "huge": ({"X": put(X, (0, 0), 8.9e307)}, r"8.9e\+307, beyond the limit"),
    "huge integer": ({"Y": [10**400, *Y[1:]]}, "too large"),
    "tiny": ({"Y": Y * 1e-200}, "Rescale"),
    "negative weight": ({"sample_weight": ROW - 2}, "2 negative values, down to -2"),
    "no weight": ({"sample_weight": np.zeros(N)}, "zero in every row"),
    "text Y": ({"Y": [f"1,{row:03}.5" for row in ROW]}, "numbers as text.*'1,000.5'.*to_numeric"),
    "text X": ({"X": frame(pay=cycle("1,234.5", "$7", "n/a"))}, "'pay' holds numbers as text"),
    "text array": ({"X": X.astype(str)}, "numbers as text"),
    "word among numbers": ({"X": put(X, (5, 1), "unknown")}, "column 1 .* 'unknown'"),
    "words as Y": ({"Y": cycle("low", "mid", "high")}, "must hold real numbers.*'low'"),
    "complex": ({"X": X + 1j}, "real numbers"),
    "lists in cells": ({"X": frame(tags=cycle([1], [2, 3]))}, "'tags' must hold real numbers"),
    "Polars lists": ({"X": pl.DataFrame({"tags": cycle([1], [2, 3])})}, "'tags' must hold real"),
    "dates": ({"X": frame(day=DAYS)}, r"'day' holds dates.*\.dt\.days"),
    "zoned dates": ({"W": frame(day=DAYS.tz_localize("UTC"))}, "'day' holds dates"),
    "date objects": ({"X": [datetime.date(2020, 1, 1)] * N}, "holds dates"),
    "Polars dates": ({"X": pl.DataFrame({"day": list(DAYS.date)})}, "'day' holds dates"),
    "periods": ({"X": frame(day=DAYS.to_period("M"))}, "'day' holds dates"),
    "text dates": ({"X": frame(day=DAYS.astype(str))}, "'day' holds dates as text"),
    "durations": ({"Y": DAYS - DAYS[0]}, "total_seconds"),
    "ID": ({"W": frame(id=[f"p{row}" for row in ROW])}, "'id' looks like an ID.*groups"),
    "binary": ({"Y": np.where(Y > 0, 5, 2)}, r"binary \(2 or 5\).*CQCLearner"),
    "boolean Y": ({"Y": Y > 0}, "CQCLearner"),
    "constant Y": ({"Y": np.ones(N)}, "Y is constant"),
    "two outcomes": ({"Y": W}, "one outcome at a time"),
    "outcome in X": ({"X": frame(a=X[:, 0], y=Y)}, "X column 'y' is the outcome"),
    "outcome in W": ({"W": np.c_[W, -np.exp(Y)]}, "W column 'W3' is the outcome"),
    "float32 outcome in W": ({"W": Y.astype("float32")}, "is the outcome"),
    "count outcome in W": ({"Y": np.round(Y), "W": np.round(Y)}, "is the outcome"),
    "treatment in W": ({"W": np.c_[W, 1 - T]}, "W column 'W3' is the treatment"),
    "treatment as text": ({"X": frame(arm=cycle("a", "b"))}, "X column 'arm' is the treatment"),
    "one arm": ({"T": np.ones(N)}, "only one arm"),
    "one weighted arm": ({"sample_weight": T}, "only one arm"),
    "four rows": ({"T": ROW < 4}, "Arm True of T has 4 rows.*at least 5"),
    "continuous T": ({"T": W[:, 0]}, "200 different values.*limit is 12"),
    "one-hot T": ({"T": np.eye(2)[T]}, "one column of arm labels"),
    "mixed T": ({"T": cycle(1, "1")}, "mixes labels"),
    "unlisted arm": ({"categories": [0, 2]}, "T holds 1, which categories"),
    "empty arm": ({"categories": [0, 1, 2]}, "no rows in T: 2"),
    "repeated category": ({"categories": [0, 1, 1.0]}, "each arm once"),
    "categories as a set": ({"categories": {0, 1}}, "control first"),
    "one cluster": ({"groups": T}, "arm 0 are in one cluster"),
    "lengths": ({"W": W[1:]}, "W has 199 rows, but Y has 200"),
    "no rows": ({"Y": [], "T": [], "X": None, "W": None}, "no rows"),
    "no Y": ({"Y": None}, "Y is None"),
    "a name for Y": ({"Y": "pay"}, "column itself"),
    "names for X": ({"X": ["age", "pay"]}, r"data\[\['age', 'pay'\]\]"),
    "ragged": ({"X": cycle([1], [2, 3])}, "different lengths"),
    "three dimensions": ({"X": X[:, :, None]}, r"shape \(200, 2, 1\)"),
    "generator": ({"Y": (value for value in Y)}, "generator"),
    "lazy": ({"X": pl.DataFrame(X).lazy()}, "collect"),
    "one name twice": ({"X": pd.DataFrame(X, columns=["a", "a"])}, "different columns named 'a'"),
    "indexes": ({"Y": pd.Series(Y), "X": pd.DataFrame(X, SHUFFLED)}, "indexes of Y and X disagree"),
    "weight's index": ({"T": pd.Series(T), "sample_weight": pd.Series(1, ROW + 1)}, "indexes of T"),
    "indexes in a dict": ({"X": {"a": pd.Series(Y), "b": pd.Series(Y, SHUFFLED)}}, "indexes of"),
    "index levels": (
        {"Y": pd.Series(Y), "T": pd.Series(T, pd.MultiIndex.from_arrays([T, ROW]))},
        "indexes of",
    ),
}


@pytest.mark.parametrize("case", REFUSALS)
def test_refusals_name_the_cause(case):
    changes, pattern = REFUSALS[case]
    with pytest.raises(ValueError, match=pattern):
        check(**changes)


CAUTIONS = {
    "Arm True has only 15 rows": {"T": ROW < 15},
    "constant in arm 0: 0 in all 100 rows": {"Y": Y * T},
    "Y has an extreme outlier: -1e+06": {"Y": put(Y, 7, -1e6)},
    "X column 'X1' has an extreme outlier: 99999": {"X": put(X, (N - 1, 1), 99999)},
    "only 5 clusters": {"groups": ROW % 5},
    "Arm 1 is in only 2 clusters": {"groups": np.where(T, -(ROW % 4), ROW)},
    "100 rows of arm 0 count as about 1": {"sample_weight": put(np.ones(N), 0, 1e4)},
    "302 columns once encoded, for 200 rows": {"W": rng.normal(size=(N, 300))},
}


@pytest.mark.parametrize("text", CAUTIONS)
def test_cautions_name_the_cause(text):
    (message,) = check(**CAUTIONS[text])[2]
    assert text in message


@pytest.mark.parametrize(
    "changes",
    [
        {"Y": Y + 1e9},
        {"Y": Y * 1e-9},
        {"Y": np.exp(Y)},
        {"Y": np.maximum(Y, 0)},
        {"Y": np.round(Y), "W": np.c_[ROW == 3, np.ones(N)]},
        {"Y": np.sort(Y), "W": ROW >= 150},
        {"X": frame(children=cycle("0", "1", "2 or more"))},
        {"X": frame(zip=pd.Categorical(cycle("02139", "10001", "94110")))},
        {"X": pd.concat([frame(a=X[:, 0])] * 2, axis=1)},
        {"Y": pd.Series(Y, name="pay"), "X": frame(pay=X[:, 0])},
        {"Y": pd.Series(Y, pd.array(ROW, "Int64")), "T": pd.Series(T, ROW.astype(float))},
        {"groups": DAYS},
    ],
)
def test_ordinary_data_raises_no_alarm(changes):
    assert check(**changes)[2] == []


def test_limits_are_enforced_before_the_memory_is_taken():
    n = 600_000
    y, t = np.arange(n) % 7, np.arange(n) % 2
    cases = {
        "1,001 levels": pd.Categorical(np.arange(n) % (limits.MAX_LEVELS + 1)),
        "One-hot encoded, W would take": pd.Categorical(np.arange(n) % limits.MAX_LEVELS),
        "W is sparse": sparse.csr_matrix((n, 10**6)),
    }
    for pattern, controls in cases.items():
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=pattern):
                check_training_data(y, t, W=controls)
            assert tracemalloc.get_traced_memory()[1] < 100e6
        finally:
            tracemalloc.stop()


def test_schema_pickles_and_does_not_grow_with_the_rows():
    table = frame(age=X[:, 0], city=cycle("a", "b", "c"))
    small = check_training_data(Y[:60], T[:60], table[:60])[1]
    large = check_training_data(Y, T, table)[1]
    assert pickle.loads(pickle.dumps(large)) == small


def test_optional_libraries_are_not_imported():
    for path in Path(limits.__file__).parent.glob("*.py"):
        assert not re.search(r"^(import|from) (polars|pyarrow)", path.read_text("utf-8"), re.M)
