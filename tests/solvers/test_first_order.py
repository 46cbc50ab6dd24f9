import numpy as np
import pytest
from sklearn.base import clone

from econml_cqc import CQCLearner, datasets
from econml_cqc.exceptions import CQCWarning
from econml_cqc.models import Fourier, Network
from econml_cqc.models.raw_linear import RawLinear
from econml_cqc.recipes import paper_recipe
from econml_cqc.solvers import Adam, GradientDescent

DATA = datasets.make("one_dim", 1500, random_state=0)
X, Y0 = DATA.test_points(300, random_state=1)
TRUTH = DATA.comparator(X, Y0)


def predictions(learner):
    learner = clone(learner).set_params(random_state=0)
    return learner.fit(DATA.Y, DATA.T, X=DATA.X, inference=None).comparator(X, y0=Y0)


@pytest.mark.parametrize("solver", ["adam", "gd"])
@pytest.mark.parametrize("model", ["linear", RawLinear(), Fourier(32), Network((8, 8))], ids=str)
def test_untuned_in_awkward_units(solver, model):
    learner = CQCLearner(model_final=model, solver=solver, random_state=0)
    learner.fit(3e5 + 1e4 * DATA.Y, DATA.T, X=50 + 10 * DATA.X, inference=None)
    found = (learner.comparator(50 + 10 * X, y0=3e5 + 1e4 * Y0) - 3e5) / 1e4
    # No effect at all has an error of 1.8.
    assert np.abs(found - TRUTH).mean() < 0.4


@pytest.mark.parametrize("solver", [Adam, GradientDescent])
def test_on_fixed_points_it_reaches_the_minimum(solver):
    found = predictions(
        CQCLearner(model_final="linear", solver=solver(fresh_points=False, steps=300))
    )
    assert np.abs(found - predictions(CQCLearner(model_final="linear"))).mean() < 0.02


def test_validation_passes_over_rates_that_are_too_small_or_too_large():
    found = predictions(paper_recipe(learning_rate=[1e-5, 0.03, 30], steps=300))
    assert np.abs(found - TRUTH).mean() < 0.4


def test_start_is_used():
    found = predictions(paper_recipe(solver=Adam(1e-12, steps=1, start=[0, 2, 2, 0])))
    np.testing.assert_allclose(found, TRUTH, atol=1e-6)


def test_divergence_is_reported():
    with pytest.warns(CQCWarning, match="diverged"):
        predictions(paper_recipe(optimiser="gd", learning_rate=1e4, steps=20))


@pytest.mark.parametrize(
    "setting",
    [
        {"learning_rate": 0},
        {"learning_rate": []},
        {"learning_rate": [0.1, "auto"]},
        {"steps": 2.5},
        {"decay": -1},
        {"fresh_points": "yes"},
        {"start": [1, 2]},
    ],
)
def test_a_bad_setting_is_named(setting):
    learner = CQCLearner(model_final="linear", solver=Adam(**setting))
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        learner.fit(DATA.Y[:100], DATA.T[:100], X=DATA.X[:100], inference=None)
