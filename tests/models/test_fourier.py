import pickle

import numpy as np
import pytest
from sklearn.base import clone

from econml_cqc import CQCLearner, datasets
from econml_cqc.models import Fourier
from econml_cqc.models.base import Setting


def build(model):
    rng = np.random.default_rng(0)
    features, y0 = rng.standard_normal((30, 2)), rng.standard_normal((30, 1))
    y0 /= y0.std()
    units = 0.0, 1.0, np.zeros(2), np.ones(2)
    setting = Setting(features, y0, y0, np.ones(30), *units, np.zeros((0, 2)), 30, rng)
    return model.build(setting), features, y0


def test_the_waves_prior_is_an_rbf_kernel():
    form, features, y0 = build(Fourier(20_000, bandwidth=1.5, amplitude=2))
    waves = form.jacobian(features, y0, np.ones_like(y0))[:, 4:] / np.sqrt(form.ridge[4:])
    inputs = np.hstack([y0, features])
    kernel = np.exp(-((inputs[:, None] - inputs) ** 2).sum(axis=-1) / (2 * 1.5**2))
    np.testing.assert_allclose(waves @ waves.T / 4, kernel, atol=0.04)


@pytest.mark.study
@pytest.mark.parametrize("design", ["curved_in_x", "kinked"])
def test_recovers_a_curved_comparator(design):
    data = datasets.make(design, 4000, random_state=0)
    learner = CQCLearner(model_final="fourier", random_state=0).fit(data.Y, data.T, X=data.X)
    X, y0 = data.test_points(500, random_state=1)
    found = pickle.loads(pickle.dumps(learner)).comparator(X, y0=y0)
    assert np.abs(found - data.comparator(X, y0)).mean() < 0.25


@pytest.mark.parametrize("setting", [{"n_features": 0}, {"bandwidth": "wide"}, {"amplitude": -1}])
def test_a_bad_setting_is_named(setting):
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        build(clone(Fourier(**setting)))
