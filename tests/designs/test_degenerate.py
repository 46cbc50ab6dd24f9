"""Degenerate data get an answer, or a refusal of our own that names an argument."""

import re
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import econml_cqc
from econml_cqc import CQCIV, CQCDiD, CQCLearner, CQCWarning

N = 240
DESIGNS = {
    "unconfounded": (CQCLearner, None),
    "censored": (CQCLearner, "event"),
    "instrument": (CQCIV, "Z"),
    "changes": (CQCDiD, "post"),
}
ARGUMENT = re.compile(r"\b(Y|T|X|W|Z|event|post|horizon|sample_weight|groups|cv)\b")


def some_cell(rows, rng):
    """A mask of an arm, a value of the design's column, a level, or where those meet."""
    masks = [rows[name] == rng.choice(rows[name]) for name in ("T", "second", "level")]
    return np.all([masks[k] for k in rng.choice(3, rng.integers(1, 3), replace=False)], axis=0)


def constant_cell(rows, rng):
    rows["Y"] = np.where(some_cell(rows, rng), rng.choice([0.0, 1.0, 50.0]), rows["Y"])


def nearly_all_tied(rows, rng):
    rows["Y"] = np.where(rng.random(N) < 0.96, rng.choice([0.0, 1.0]), rows["Y"])


def three_values(rows, rng):
    rows["Y"] = np.minimum(np.floor(rows["Y"]), 2)


def huge_weight(rows, rng):
    rows["weight"][rng.integers(N)] = rng.choice([1e6, 1e12, 1e30])


def weightless_cell(rows, rng):
    rows["weight"][some_cell(rows, rng)] = rng.choice([0, 1e-12])


def one_sided_level(rows, rng):
    name = rng.choice(["T", "second"])
    rows[name] = np.where(rows["level"] == "a", rng.random() < 0.5, rows[name])


def tiny_cell(rows, rng):
    cell = np.flatnonzero(some_cell(rows, rng))
    rows["weight"][cell[rng.choice([1, 5, 10]) :]] = 0


def single_row_level(rows, rng):
    rows["level"][0] = "z"


def extreme_outcome_scale(rows, rng):
    rows["Y"] = rows["Y"] * rng.choice([1e-20, 1e20]) if rng.random() < 0.7 else rows["Y"] + 1e12


def extreme_covariate(rows, rng):
    rows["age"] = rows["age"] * rng.choice([0, 1e-20, 1e20]) + rng.choice([0, 1e12])


def wild_outcome(rows, rng):
    rows["Y"][rng.integers(N)] = 1e15


def separated_arms(rows, rng):
    rows[rng.choice(["T", "second"])] = rows["age"] > np.median(rows["age"])


def few_clusters(rows, rng):
    rows["groups"] = rng.integers(rng.choice([2, 4]), size=N)


FAULTS = [
    constant_cell,
    nearly_all_tied,
    three_values,
    huge_weight,
    weightless_cell,
    one_sided_level,
    tiny_cell,
    single_row_level,
    extreme_outcome_scale,
    extreme_covariate,
    wild_outcome,
    separated_arms,
    few_clusters,
]


def degenerate(column, faults, rng):
    age, noise = rng.normal(size=(2, N))
    second = rng.random(N) < 0.6
    T = rng.random(N) < (0.15 + 0.7 * second if column == "Z" else 0.5)
    rows = {"Y": np.exp((age + noise + T) / 2), "T": T, "second": second, "age": age}
    rows |= {"level": rng.choice(list("abc"), N), "weight": np.ones(N), "groups": None}
    for fault in faults:
        fault(rows, rng)
    # A level that no row has is always among the categories.
    frame = pd.DataFrame({"age": rows["age"], "level": pd.Categorical(rows["level"], [*"abcez"])})
    layouts = [("", ""), ("level", ""), ("age", "level"), ("level", "age"), ("age level", "")]
    X, W = (frame[names.split()] if names else None for names in layouts[rng.integers(5)])
    given = {"Y": rows["Y"], "T": rows["T"], "X": X, "W": W, "groups": rows["groups"]}
    return given | {"sample_weight": rows["weight"]} | ({column: rows["second"]} if column else {})


def check(design, faults, seed):
    estimator, column = DESIGNS[design]
    given = degenerate(column, faults, np.random.default_rng(seed))
    X = None if given["X"] is None else given["X"][given["sample_weight"] > 0][:3]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("error", RuntimeWarning)
        warnings.simplefilter("always", CQCWarning)
        try:
            fit = estimator(random_state=0, cv=2, n_jobs=1).fit(**given)
            answers = [fit.ate_, fit.effect(X), fit.effect(X, quantile=0.5)]
            lower, upper = fit.effect_interval(X, quantile=0.5)
            str(fit.summary())
        except ValueError as error:
            origin = traceback.extract_tb(error.__traceback__)[-1]
            is_ours = Path(econml_cqc.__file__).parent in Path(origin.filename).parents
            if not (is_ours and origin.line.startswith("raise") and ARGUMENT.search(str(error))):
                raise
            return
    assert not (lower > upper).any()
    assert caught or all(np.isfinite(answer).all() for answer in answers)


@pytest.mark.usefixtures("two_repeats_at_most")
@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("design", DESIGNS)
def test_one_fault(design, fault):
    check(design, [fault], [list(DESIGNS).index(design), FAULTS.index(fault)])


@pytest.mark.study
@pytest.mark.parametrize("seed", range(100))
@pytest.mark.parametrize("design", DESIGNS)
def test_faults_together(design, seed):
    check(
        design, [FAULTS[k] for k in np.random.default_rng(seed).integers(len(FAULTS), size=2)], seed
    )
