"""Warnings come when a result is doubtful, with numbers, and not otherwise."""

import warnings

import numpy as np
import pytest

from econml_cqc import CQCLearner, CQCWarning, datasets
from econml_cqc.solvers import Newton


def fit(name, n=2000, **params):
    data = datasets.make(name, n, random_state=0)
    return CQCLearner(random_state=0, **params).fit(data.Y, data.T, X=data.X)


@pytest.mark.parametrize("name", ["one_dim", "doubling", "lognormal", "kinked", "curved_in_x"])
def test_an_ordinary_fit_is_silent(name, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert fit(name).summary()
    assert capsys.readouterr() == ("", "")


def test_poor_overlap():
    with pytest.warns(CQCWarning, match=r"Poor overlap: \d+\.\d% of the population") as caught:
        learner = fit("ten_dim")
    assert caught[0].filename == __file__
    assert learner.diagnostics_.n_clipped == 0
    assert "Poor overlap" in str(learner.summary())


def test_clipped_rows_are_counted():
    data = datasets.make("one_dim", 2000, random_state=0)
    learner = CQCLearner(min_propensity=0.15, random_state=0)
    with pytest.warns(CQCWarning, match=r"\d+ rows had a propensity clipped at 0.15"):
        learner.fit(data.Y, data.T, W=data.X, cache_values=True)
    assert learner.diagnostics_.n_clipped == np.sum(learner.nuisances_.propensity < 0.15)


def test_too_stiff_a_model_misses_the_mean():
    with pytest.warns(CQCWarning, match=r"implies a mean effect of .* ate_, is .* too stiff"):
        fit("lognormal", 10_000, model_final="shift")


def test_a_decreasing_model():
    rng = np.random.default_rng(0)
    x, T = rng.standard_normal(3000), rng.integers(2, size=3000)
    Y = rng.standard_normal(3000) * np.where(T, 0.05 + 2 * np.maximum(x, 0), 1)
    with pytest.warns(CQCWarning, match=r"decreases in y0 for \d+% of rows"):
        CQCLearner(model_final="linear", random_state=0).fit(Y, T, X=x)


def test_a_model_that_cannot_see_within_ties():
    rng = np.random.default_rng(0)
    T = rng.integers(2, size=600)
    with pytest.warns(CQCWarning, match="tied.*approximate"):
        CQCLearner(model_final="linear").fit(np.maximum(rng.normal(0.3 * T), 0), T)


@pytest.mark.filterwarnings("ignore:The fitted comparator")
def test_a_solver_that_stops_early():
    with pytest.warns(CQCWarning, match="did not converge"):
        fit("kinked", 5000, model_final="linear", solver=Newton(max_steps=0))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({"X": [[0.5, 0.5]], "y0": 5000}, "y0 reaches 5000, far outside"),
        ({"X": [[40, 0.5]], "y0": 1}, "X column 'X0' reaches 40"),
        ({"X": [[0.5, 0.5]], "quantile": 0.99999}, "beyond the .* rows"),
    ],
)
def test_a_query_far_outside_the_data(query, message):
    learner = fit("kinked", 500)
    with pytest.warns(CQCWarning, match=message) as caught:
        learner.effect(**query)
    assert caught[0].filename == __file__
