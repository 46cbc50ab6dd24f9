import pickle

import numpy as np
import pytest

from econml_cqc import CQCLearner, datasets
from econml_cqc.models import FeatureMap
from econml_cqc.models.base import Setting
from econml_cqc.models.raw_linear import RawLinear


def shift_and_scale(y0, X):
    first = np.c_[np.ones(len(X)), X]
    return np.hstack([first, first * y0[:, None]])


def hinge(y0, X):
    return np.column_stack([np.ones_like(y0), y0, np.maximum(y0 - 51_000, 0)])


@pytest.mark.parametrize("model", [FeatureMap(shift_and_scale), RawLinear()])
def test_form_is_linear_in_the_data_units(model):
    rng = np.random.default_rng(0)
    features, y0, h = rng.standard_normal((3, 40, 2))
    centre, scale = np.array([40.0, -2]), np.array([10.0, 0.5])
    form = model.build(
        Setting(features, y0, y0, np.ones(40), 5.0, 3.0, centre, scale, np.zeros((0, 2)), 40, rng)
    )
    theta, rows = rng.standard_normal(6), form.encode(features)
    design = shift_and_scale(5 + 3 * y0.ravel(), (centre + scale * features).repeat(2, axis=0))
    g, pull_back = form.forward(theta, rows, y0)
    np.testing.assert_allclose(5 + 3 * g.ravel(), design @ theta)
    np.testing.assert_allclose(form.predict(theta, rows, y0), g)
    np.testing.assert_allclose(form.gradient_scale * pull_back(h), h.ravel() @ design)
    np.testing.assert_allclose(form.jacobian(rows, y0, h).sum(axis=0), pull_back(h))
    np.testing.assert_allclose(9 * form.curvature(rows, y0, h), design.T * h.ravel() @ design)


def test_recovers_a_kink_placed_in_the_data_units():
    data = datasets.make("kinked", 4000, random_state=0)
    learner = CQCLearner(model_final=FeatureMap(hinge), random_state=0)
    learner = pickle.loads(pickle.dumps(learner.fit(50_000 + 1000 * data.Y, data.T, X=data.X)))
    X, y0 = data.test_points(500, random_state=1)
    found = (learner.comparator(X, y0=50_000 + 1000 * y0) - 50_000) / 1000
    assert np.abs(found - data.comparator(X, y0)).mean() < 0.15


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("hinge", "not callable"),
        (lambda y0, X: y0, "np.column_stack"),
        (lambda y0, X: X * np.nan, "NaN"),
    ],
)
def test_a_bad_function_is_explained(function, message):
    data = datasets.make("kinked", 200, random_state=0)
    with pytest.raises(ValueError, match=message):
        CQCLearner(model_final=FeatureMap(function)).fit(data.Y, data.T, X=data.X)
