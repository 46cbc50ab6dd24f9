"""One seed gives one result, and each repetition has its own folds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import RandomForestClassifier
from sklearn.feature_selection import SelectKBest, mutual_info_classif
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold, PredefinedSplit
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, TargetEncoder


@pytest.mark.parametrize("state", [None, 0, np.random.RandomState(0)], ids=["none", "int", "state"])
def test_each_repetition_has_new_folds(fit, confounded, state):
    data, cv = confounded(400)[0], KFold(2, shuffle=True, random_state=state)

    def slopes(**settings):
        learner = fit(data, model_propensity=LogisticRegression(), **settings)
        return [folds[0].coef_[0, 0] for folds in learner.models_propensity]

    first, again = (slopes(cv=cv, mc_iters=3) for _ in range(2))
    assert len(set(first)) == 3 and first == again
    if state is not None:
        assert first[:1] == slopes(cv=list(KFold(2, shuffle=True, random_state=0).split(data["W"])))


def test_the_seed_reaches_the_models_in_a_grid(fit, confounded):
    forest = RandomForestClassifier(3, min_samples_leaf=20)
    search = GridSearchCV(
        Pipeline([("model", LogisticRegression())]), {"model": [forest]}, cv=KFold(2, shuffle=True)
    )
    first, again = (fit(confounded(400)[0], model_propensity=search) for _ in range(2))
    assert_array_equal(first.nuisances_.propensity, again.nuisances_.propensity)
    assert forest.random_state is None and search.cv.random_state is None


@pytest.mark.filterwarnings("error::FutureWarning")
@pytest.mark.parametrize(
    ("argument", "steps"),
    [
        ("model_propensity", [TargetEncoder(), LogisticRegression()]),
        ("model_distribution", [TargetEncoder(cv=3), LinearRegression()]),
        ("model_propensity", [SelectKBest(mutual_info_classif, k=3), LogisticRegression()]),
    ],
    ids=["encoder of classes", "encoder of numbers", "mutual information"],
)
def test_the_seed_reaches_steps_that_have_no_random_state(fit, confounded, argument, steps):
    data = confounded(400)[0] | {"W": np.random.default_rng(1).integers(0, 5, (400, 8))}
    first, again = (fit(data, **{argument: make_pipeline(*steps)}) for _ in range(2))
    assert first.ate_ == again.ate_


def test_a_target_encoder_does_not_learn_a_rows_arm_from_its_cluster(fit, confounded):
    site, encodings = np.arange(400) // 10, []
    data = confounded(400)[0] | {"T": site % 2, "W": site[:, None], "groups": site}
    record = FunctionTransformer(lambda Z: encodings.append(np.asarray(Z)) or Z)
    fit(data, model_propensity=make_pipeline(TargetEncoder(), record, LogisticRegression()))
    # A site that the encoder has not seen gets the overall share, and one that it has gets 0 or 1.
    assert np.abs(encodings[0] - 0.5).max() < 0.3


def test_predefined_folds_count_the_rows_of_zero_weight(fit, confounded):
    data, fold = confounded(600)[0], np.arange(600) % 3
    kept = np.arange(600) % 7 > 0
    weighted = fit(data | {"sample_weight": 1.0 * kept}, cv=PredefinedSplit(fold))
    dropped = fit({name: data[name][kept] for name in data}, cv=PredefinedSplit(fold[kept]))
    assert_allclose(weighted.nuisances_.propensity, dropped.nuisances_.propensity)
    assert_allclose(weighted.ate_, dropped.ate_)
    with pytest.raises(ValueError, match="cv is a PredefinedSplit of 500 rows"):
        fit(data, cv=PredefinedSplit(fold[:500]))
