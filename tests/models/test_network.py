import pickle

import numpy as np
import pytest
from sklearn.base import clone

from econml_cqc import CQCLearner, datasets
from econml_cqc.models import Network
from econml_cqc.models.base import Setting


def build(model, columns=2):
    rng = np.random.default_rng(0)
    features, y0 = rng.standard_normal((12, columns)), rng.standard_normal((12, 3))
    units = 0.5, 2.0, np.full(columns, -1.0), np.full(columns, 0.7)
    form = model.build(Setting(features, y0, y0, np.ones(12), *units, np.zeros((0, 2)), 12, rng))
    return form, form.encode(features), y0, rng


def finite_differences(function, theta):
    steps = 1e-6 * np.eye(len(theta))
    return np.array([function(theta + step) - function(theta - step) for step in steps]) / 2e-6


@pytest.mark.parametrize("activation", ["relu", "tanh"])
@pytest.mark.parametrize(("hidden", "columns"), [((20, 20), 2), ((4,), 0), ((3, 5, 2), 1)])
def test_gradient_matches_finite_differences(activation, hidden, columns):
    form, rows, y0, rng = build(Network(hidden, activation), columns)
    theta, h = rng.standard_normal(len(form.start)) / 2, rng.standard_normal(y0.shape)
    expected = finite_differences(lambda t: np.vdot(h, form.predict(t, rows, y0)), theta)
    np.testing.assert_allclose(form.forward(theta, rows, y0)[1](h), expected, atol=1e-4)


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_the_papers_network_is_a_bare_perceptron_in_the_data_units(activation):
    form, rows, y0, rng = build(Network(activation=activation, standardise=False))

    def perceptron(theta):
        signal = np.c_[0.5 + 2 * y0.ravel(), rows.repeat(3, axis=0)]
        for weights, width in zip(np.split(theta, [80, 500]), (20, 20, 1), strict=True):
            output = np.c_[signal, np.ones(36)] @ weights.reshape(width, -1).T
            signal = np.maximum(output, 0) if activation == "relu" else np.tanh(output)
        return output.reshape(y0.shape)

    h = rng.standard_normal(y0.shape)
    g, pull_back = form.forward(form.start, rows, y0)
    np.testing.assert_allclose(0.5 + 2 * g, perceptron(form.start), atol=1e-5)
    expected = finite_differences(lambda theta: np.vdot(h, perceptron(theta)), form.start)
    np.testing.assert_allclose(form.gradient_scale * pull_back(h), expected, atol=1e-4)


def test_prediction_in_pieces_matches_one_pass():
    form, rows, _, rng = build(Network((3,)))
    y0 = rng.standard_normal((12, 20_000))
    expected = form.forward(form.start, rows, y0)[0]
    np.testing.assert_allclose(form.predict(form.start, rows, y0), expected, atol=1e-5)


@pytest.mark.study
@pytest.mark.parametrize(
    ("design", "model"), [("kinked", "mlp"), ("curved_in_x", Network(activation="tanh"))]
)
def test_recovers_a_curved_comparator_untuned(design, model):
    errors = []
    for run in range(4):
        data = datasets.make(design, 2000, random_state=run)
        learner = CQCLearner(model_final=model, random_state=run)
        learner.fit(data.Y, data.T, X=data.X, inference=None)
        X, y0 = data.test_points(500, random_state=1000 + run)
        found = pickle.loads(pickle.dumps(learner)).comparator(X, y0=y0)
        errors.append(np.abs(found - data.comparator(X, y0)).mean())
    assert np.mean(errors) < 0.3


@pytest.mark.parametrize(
    "setting", [{"hidden": 20}, {"hidden": (20, 0)}, {"activation": "gelu"}, {"standardise": "no"}]
)
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        build(clone(Network(**setting)))
