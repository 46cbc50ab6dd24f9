"""Choosing the final stage: by a list, or by a search that is told that `score` is a loss."""

import numpy as np
import pytest
from econml.inference import BootstrapInference
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from econml_cqc import CQCLearner, datasets

DATA = datasets.make("doubling", n=1500, random_state=0)
ROWS = {"Y": DATA.Y, "T": DATA.T, "X": DATA.X}
GRID = {"model_final": ["shift", "linear"]}


@pytest.mark.parametrize("listed", [["shift", "linear"], ("linear", "shift")])
def test_the_list_gives_the_fit_of_its_best(fit, listed):
    learner, best = (fit(ROWS, model_final=model) for model in (listed, "linear"))
    assert learner.diagnostics_.final_model == "Linear"
    assert learner.comparator([[0.5]], y0=1.0) == best.comparator([[0.5]], y0=1.0)
    assert learner.comparator([[0.5]], y0=1.0) == pytest.approx(2, abs=0.3)
    assert learner.coefficients().equals(best.coefficients())


def test_the_loss_is_held_out(fit, confounded):
    """With 25 idle columns the larger model wins on its own rows, and loses on others."""
    data = confounded(800)[0] | {"X": np.random.default_rng(1).standard_normal((800, 25))}
    assert fit(data, model_final=["linear", "shift"]).diagnostics_.final_model == "Shift"


def test_a_refit_and_a_bootstrap_use_the_choice(fit):
    learner = fit(ROWS).set_params(**GRID).refit_final(rows=DATA.X[:, 0] > np.median(DATA.X))
    assert learner.diagnostics_.final_model == "Linear"
    learner.fit(**ROWS, inference=BootstrapInference(4))
    best = clone(learner).set_params(model_final="linear")
    best.fit(**ROWS, inference=BootstrapInference(4))
    assert learner.effect_interval([[0.5]], y0=2.0) == best.effect_interval([[0.5]], y0=2.0)


def test_a_bad_list_is_named(fit):
    for listed in ([], ["shift", "cubic"]):
        with pytest.raises(ValueError, match="model_final="):
            fit(ROWS, model_final=listed)
    with pytest.raises(ValueError, match="model_final lists 2 models.*Pass one"):
        fit({"Y": DATA.Y[:40], "T": 1 * (np.arange(40) < 8)}, **GRID)


def test_a_search_with_its_own_scoring_still_works():
    learner = CQCLearner(random_state=0, cv=2, n_jobs=1)
    search = GridSearchCV(learner, GRID, cv=2, scoring=lambda fitted, Y, T: -fitted.score(Y, T))
    assert search.fit(DATA.Y, DATA.T).best_params_ == {"model_final": "linear"}
