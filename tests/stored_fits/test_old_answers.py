"""Fits in formats 1 and 2 give every answer and interval that release ca73b3b gave for them."""

import copy
import importlib
import pickle
import sys
from functools import cache
from pathlib import Path

import joblib
import numpy as np
import pytest
from matplotlib.figure import Figure

from econml_cqc import plotting

STORED = Path(__file__).with_name("stored")
sys.path.append(str(STORED))
questions = importlib.import_module("questions")
writer = importlib.import_module("write_format_2_more")

pytestmark = pytest.mark.filterwarnings("ignore")


@cache
def load(name):
    return joblib.load(STORED / f"{name}.joblib")


@pytest.mark.parametrize("name", writer.KINDS)
def test_every_kind_of_fit_in_format_2(name):
    learner, expected = load("format-2-more")["questioned"][name]
    assert set(expected) >= {"band at y0", "interval at mean", "statistic", "no_effect"}
    questions.check(learner, expected, name)


@pytest.mark.study
@pytest.mark.parametrize("file", writer.EARLIER)
def test_the_fits_of_the_earlier_files(file):
    for key, learner in questions.learners_in(load(file)).items():
        questions.check(learner, load("format-2-more")["earlier"][(file, *key)], key)


@pytest.mark.parametrize("name", writer.KINDS)
def test_an_old_fit_keeps_its_answers_in_the_present_format(name):
    learner, expected = load("format-2-more")["questioned"][name]
    again = pickle.loads(pickle.dumps(learner))
    labels = "interval at y0", "band at quantile", "table at mean", "pure_shift"
    questions.check(again, {label: expected[label] for label in labels}, name)
    assert str(again.summary()) == str(learner.summary())


@pytest.mark.parametrize("file", ["format-1", "format-2"])
@pytest.mark.parametrize("plot", [plotting.plot_effect, plotting.plot_heatmap])
def test_an_old_fit_of_an_outcome_with_many_zeros_is_drawn(file, plot):
    learners = questions.learners_in(load(file))
    learner = next(fit for key, fit in learners.items() if key[-1] == "default")
    assert plot(learner, ax=Figure().add_subplot()).has_data()


def new_rows(name):
    rng, X, x, W = writer.covariates(300, "discrete" in name)
    T = rng.random(300) < 0.5
    rows = {"Y": np.exp(W[:, 0] / 4 + rng.standard_normal(300) / 2 + T * x / 2), "T": T}
    return (
        rows | {"X": X, "W": W} | ({"event": rng.random(300) < 0.7} if "censored" in name else {})
    )


SCORES_AND_BOUNDS = {
    "unconfounded, continuous X": (0.30771, -0.475, 0.445),
    "unconfounded, discrete X": (0.31995, -0.570, 0.457),
    "censored, continuous X": (0.20369, -0.202, 0.157),
    "censored, discrete X": (0.24685, -0.141, 0.296),
}
"""From release ca73b3b: `score` on `new_rows`, and the ends of `ate_bounds` less the estimate."""


@pytest.mark.parametrize("name", SCORES_AND_BOUNDS)
def test_scores_and_bounds_come_from_the_live_code(name):
    learner, (score, *margins) = (
        load("format-2-more")["questioned"][name][0],
        SCORES_AND_BOUNDS[name],
    )
    assert learner.score(**new_rows(name)) == pytest.approx(score, rel=1e-3)
    X = questions.rows_for(learner)
    bounds = learner.ate_bounds(X, quantile=0.5, strength=1.5) - learner.ate(X, quantile=0.5)
    np.testing.assert_allclose(bounds, margins, rtol=0.25)


@pytest.mark.parametrize("name", [name for name in writer.KINDS if name.endswith(" X")])
def test_a_refit_agrees_with_the_old_fit_within_its_intervals(name):
    old = load("format-2-more")["questioned"][name][0]
    new, X = copy.copy(old).refit_final(), questions.rows_for(old)
    assert b"frozen." in pickle.dumps(old)
    assert b"frozen." not in pickle.dumps(new)
    np.testing.assert_allclose(new.ate_, old.ate_, rtol=1e-3)
    for one, other in ((old, new), (new, old)):
        lower, upper = one.effect_interval(X, quantile=0.5)
        effect = other.effect(X, quantile=0.5)
        assert ((lower <= effect) & (effect <= upper)).all()
