import numpy as np
import pytest
from sklearn.linear_model import LinearRegression

from econml_cqc import CQCLearner, datasets
from econml_cqc.models import DifferentiableModel, Network
from econml_cqc.models.custom import as_model


class Proportional:
    """g = y0·(θ₀ + θ₁·x₁)^θ₂."""

    def initial_parameters(self, n_features, rng):
        return np.array([1.5, 0.0, 1.0])

    def value(self, theta, y0, X):
        return y0 * np.abs(theta[0] + theta[1] * X[:, 1]) ** theta[2]

    def gradient(self, theta, y0, X):
        base = theta[0] + theta[1] * X[:, 1]
        parts = theta[2] / base, theta[2] * X[:, 1] / base, np.log(np.abs(base))
        return self.value(theta, y0, X)[:, None] * np.column_stack(parts)


@pytest.mark.parametrize("solver", ["auto", "adam", "gd", "projected_sgd"])
def test_every_solver_fits_a_curved_model_in_large_units(solver):
    data = datasets.make("lognormal", 3000, random_state=0)
    learner = CQCLearner(model_final=Proportional(), solver=solver, random_state=0)
    learner.fit(1e4 * data.Y, data.T, X=100 * data.X, inference=None)
    X, y0 = data.test_points(500, random_state=1)
    found = learner.comparator(100 * X, y0=1e4 * y0) / 1e4
    # The start has an error of 0.59.
    assert np.abs(found - data.comparator(X, y0)).mean() < 0.25


def test_what_counts_as_a_model():
    network = Network()
    assert as_model(network) is network
    assert isinstance(Proportional(), DifferentiableModel)
    with pytest.raises(ValueError, match="lacks initial_parameters, value, gradient"):
        as_model(LinearRegression())
    with pytest.raises(ValueError, match=r"Pass Proportional\(\)"):
        as_model(Proportional)


@pytest.mark.parametrize(
    ("method", "result", "message"),
    [
        ("initial_parameters", np.zeros((3, 1)), r"Return shape \(3,\)"),
        ("initial_parameters", np.full(3, np.nan), "initial_parameters returned NaN"),
        ("value", np.zeros(2), "value returned shape"),
        ("gradient", np.zeros(3), "gradient returned shape"),
    ],
)
def test_a_bad_method_is_named(method, result, message):
    broken = type("Broken", (Proportional,), {method: lambda *_: result})()
    data = datasets.make("lognormal", 200, random_state=0)
    with pytest.raises(ValueError, match=message):
        CQCLearner(model_final=broken).fit(data.Y, data.T, X=data.X, inference=None)
