"""Fits in formats 1 and 2 give every answer and interval that release ca73b3b gave for them."""

import importlib
import sys
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest

STORED = Path(__file__).with_name("stored")
sys.path.append(str(STORED))
questions = importlib.import_module("questions")
writer = importlib.import_module("write_format_2_more")

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def load(name):
    return joblib.load(STORED / f"{name}.joblib")


def check(learner, expected, name):
    asked = questions.questions(learner)
    for label, numbers in expected.items():
        found = questions.as_numbers(asked[label]())
        np.testing.assert_allclose(found, numbers, 1e-4, 1e-4, err_msg=f"{name}: {label}")


@pytest.mark.parametrize("name", writer.KINDS)
def test_every_kind_of_fit_in_format_2(name):
    learner, expected = load("format-2-more")["questioned"][name]
    assert set(expected) >= {"band at y0", "interval at mean", "statistic", "no_effect"}
    check(learner, expected, name)


@pytest.mark.study
@pytest.mark.parametrize("file", writer.EARLIER)
def test_the_fits_of_the_earlier_files(file):
    for key, learner in questions.learners_in(load(file)).items():
        check(learner, load("format-2-more")["earlier"][(file, *key)], key)
