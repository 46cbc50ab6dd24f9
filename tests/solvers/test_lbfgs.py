import numpy as np
import pytest

from econml_cqc import CQCLearner, datasets
from econml_cqc.exceptions import CQCWarning
from econml_cqc.solvers import LBFGS

DATA = datasets.make("one_dim", 1000, random_state=0)
X, Y0 = DATA.test_points(300, random_state=1)


def fit(**settings):
    return CQCLearner(random_state=0, **settings).fit(DATA.Y, DATA.T, X=DATA.X, inference=None)


def test_reaches_the_same_minimum_as_the_default_solver():
    learner = fit(model_final="linear", solver=LBFGS())
    found = learner.comparator(X, y0=Y0)
    assert np.abs(found - fit(model_final="linear").comparator(X, y0=Y0)).mean() < 0.02
    assert np.abs(found - DATA.comparator(X, Y0)).mean() < 0.4
    assert (np.diff(learner.diagnostics_.solver_path) <= 0).all()


def test_stopping_early_is_reported():
    with pytest.warns(CQCWarning, match="max_steps=2"):
        fit(model_final="mlp", solver=LBFGS(max_steps=2))


def test_backs_away_from_values_that_a_model_cannot_take():
    class SquareRoot:
        """g = √θ₀·y0 + θ₁·x, which is NaN below θ₀ = 0."""

        def initial_parameters(self, n_features, rng):
            return np.array([30.0, 0.0])

        def value(self, theta, y0, X):
            return np.sqrt(theta[0]) * y0 + theta[1] * X[:, 0]

        def gradient(self, theta, y0, X):
            return np.c_[y0 / (2 * np.sqrt(theta[0])), X]

    found = fit(model_final=SquareRoot()).comparator(X, y0=Y0)
    assert np.abs(found - DATA.comparator(X, Y0)).mean() < 0.4


@pytest.mark.parametrize("setting", [{"max_steps": 0}, {"tolerance": -1}, {"start": "zero"}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        fit(model_final="linear", solver=LBFGS(**setting))
