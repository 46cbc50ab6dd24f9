"""scikit-learn's models, bare and wrapped, through a weighted and clustered fit."""

import numpy as np
import pytest
from econml.sklearn_extensions.linear_model import WeightedLassoCVWrapper
from scipy.special import expit
from sklearn import config_context, ensemble
from sklearn import linear_model as linear
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_selection import RFE, RFECV, SelectFromModel
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    HalvingGridSearchCV,
    RandomizedSearchCV,
)
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

pytestmark = pytest.mark.usefixtures("two_repeats_at_most")

N = 800
rng = np.random.default_rng(0)
W, GROUPS = rng.uniform(-1.5, 1.5, (N, 2)), rng.integers(0, 60, N)
T = 1 * (rng.random(N) < expit(W[:, 0]))
Y = T + 1.5 * W[:, 0] + 0.3 * rng.standard_normal(60)[GROUPS] + 0.5 * rng.standard_normal(N)
# Weights that favour the treated move the log odds by 1: a model that ignored them would show it.
WEIGHT = np.exp(T) * rng.uniform(0.8, 1.2, N)
DATA = {"Y": Y, "T": T, "W": W, "sample_weight": WEIGHT, "groups": GROUPS}

SMALL = {"n_estimators": 8, "min_samples_leaf": 10}
NET = {"hidden_layer_sizes": 2, "solver": "lbfgs", "max_iter": 20, "activation": "tanh"}
CLASSIFIERS = [
    linear.LogisticRegression(),
    LinearDiscriminantAnalysis(),  # takes no weights
    linear.LogisticRegressionCV(Cs=[1.0, 10.0], cv=GroupKFold(2)),
    GaussianNB(),
    KNeighborsClassifier(30),
    DecisionTreeClassifier(min_samples_leaf=40),
    MLPClassifier(**NET),
    ensemble.RandomForestClassifier(**SMALL),
    ensemble.ExtraTreesClassifier(**SMALL),
    ensemble.GradientBoostingClassifier(learning_rate=0.3, max_depth=1, **SMALL),
    ensemble.HistGradientBoostingClassifier(learning_rate=0.3, max_depth=1, max_iter=8),
]
REGRESSORS = [
    linear.Ridge(),
    linear.Lars(),  # takes no weights
    linear.LassoCV(alphas=[0.01, 0.1], cv=GroupKFold(2)),
    linear.RidgeCV(),
    linear.HuberRegressor(),
    linear.BayesianRidge(),
    WeightedLassoCVWrapper(alphas=[0.01, 0.1], cv=2),
    SVR(),
    KNeighborsRegressor(),
    DecisionTreeRegressor(min_samples_leaf=5),
    MLPRegressor(**NET),
    ensemble.RandomForestRegressor(5, min_samples_leaf=3),
    ensemble.GradientBoostingRegressor(learning_rate=0.5, n_estimators=8),
    ensemble.HistGradientBoostingRegressor(learning_rate=0.5, max_iter=8, min_samples_leaf=5),
]
EITHER = {
    "pipeline": lambda m: make_pipeline(StandardScaler(), m),
    "nested pipeline": lambda m: make_pipeline(StandardScaler(), make_pipeline(m)),
    "grid": lambda m: GridSearchCV(m, {}, cv=2),
    "grid of groups": lambda m: GridSearchCV(make_pipeline(m), {}, cv=GroupKFold(2)),
    "pipeline of a grid": lambda m: make_pipeline(GridSearchCV(m, {}, cv=GroupKFold(2))),
    "randomized": lambda m: RandomizedSearchCV(m, {}, n_iter=1, cv=2),
    "halving": lambda m: HalvingGridSearchCV(m, {}, cv=2),
    "elimination": lambda m: RFE(m, n_features_to_select=1),
    "elimination of groups": lambda m: RFECV(m, cv=GroupKFold(2)),
    "selection": lambda m: make_pipeline(
        SelectFromModel(linear.LassoCV(alphas=[0.01, 0.1], cv=GroupKFold(2))), m
    ),
}
OF_CLASSIFIERS = EITHER | {
    "stacking": lambda m: ensemble.StackingClassifier([("m", m)]),
    "pipeline of stacking": lambda m: make_pipeline(ensemble.StackingClassifier([("m", m)], cv=2)),
    "voting": lambda m: ensemble.VotingClassifier([("m", make_pipeline(m))], voting="soft"),
    "bagging": lambda m: ensemble.BaggingClassifier(m, 3),
    "calibrated": lambda m: CalibratedClassifierCV(m, cv=GroupKFold(2)),
    "one against the rest": OneVsRestClassifier,
}
OF_REGRESSORS = EITHER | {
    "stacking": lambda m: ensemble.StackingRegressor([("m", m)], cv=2),
    "voting": lambda m: ensemble.VotingRegressor([("m", m)]),
    "bagging": lambda m: ensemble.BaggingRegressor(m, 2),
    "boosting": lambda m: ensemble.AdaBoostRegressor(m, n_estimators=2),
    "target transform": lambda m: TransformedTargetRegressor(m, transformer=StandardScaler()),
}


def cases(argument, models, wrappers):
    """Every model bare; and in every wrapper, one that takes weights and one that does not."""
    for model in models:
        yield pytest.param(argument, model, id=type(model).__name__)
    for name, wrap in wrappers.items():
        for model in models[:2]:
            yield pytest.param(argument, wrap(model), id=f"{type(model).__name__} in {name}")


def check(fit, argument, model):
    if argument == "model_distribution":
        # With a blind propensity the effect is right only if this model is. Unadjusted, it is 2.
        learner = fit(DATA, model_propensity=DummyClassifier(), model_distribution=model)
    else:
        learner = fit(DATA, model_propensity=model, model_distribution=linear.Ridge())
        # The model's own answers, before any repair. Blind, they miss by 0.13; unweighted, by 0.2.
        chance = np.mean([each.predict_proba(W)[:, 1] for each in learner.models_propensity[0]], 0)
        assert np.abs(chance - expit(1 + W[:, 0])).mean() < 0.09
    assert learner.ate_[0] == pytest.approx(1, abs=0.3)
    return learner


@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::FutureWarning"
)
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("argument", "model"),
    [
        *cases("model_propensity", CLASSIFIERS, OF_CLASSIFIERS),
        *cases("model_distribution", REGRESSORS, OF_REGRESSORS),
        ("model_distribution", [DummyRegressor(), [linear.Ridge()]]),
    ],
)
def test_a_weighted_clustered_fit(fit, argument, model):
    check(fit, argument, model)


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("requests", ["none", "some", "all"])
def test_weights_under_metadata_routing(fit, requests, n_jobs):
    with config_context(enable_metadata_routing=True):
        scaler, classifier = StandardScaler(), linear.LogisticRegression()
        if requests != "none":
            classifier.set_fit_request(sample_weight=True)
        if requests == "all":
            scaler.set_fit_request(sample_weight=True)
        model = make_pipeline(scaler, classifier)
        learner = check(lambda *a, **k: fit(*a, **k, n_jobs=n_jobs), "model_propensity", model)
        check(fit, "model_propensity", GridSearchCV(model, {}, cv=GroupKFold(2)))
    # Weights shift the mean of the confounder, which is otherwise near 0.
    means = [fitted[0].mean_[0] for fitted in learner.models_propensity[0]]
    expected = np.average(W[:, 0], weights=WEIGHT if requests == "all" else None)
    assert np.mean(means) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("cv", [3, GroupKFold(3)], ids=["number", "splitter"])
def test_a_search_keeps_clusters_whole(fit, cv):
    """Rows of a cluster are copies, so one neighbour is perfect unless they are held out too."""
    data = {name: np.repeat(DATA[name][:200], 4, axis=0) for name in "YTW"}
    data["groups"] = np.arange(800) // 4
    order = np.random.default_rng(0).permutation(800)
    search = GridSearchCV(KNeighborsClassifier(), {"n_neighbors": [1, 80]}, cv=cv)
    learner = fit({name: values[order] for name, values in data.items()}, model_propensity=search)
    for fitted in learner.models_propensity[0]:
        assert fitted.best_params_ == {"n_neighbors": 80}
        assert repr(fitted.cv) == repr(cv)


def test_econmls_names_serve_for_the_outcome_too(fit):
    learner = fit(DATA, model_propensity=DummyClassifier(), model_distribution="linear", cv="split")
    assert learner.ate_[0] == pytest.approx(1, abs=0.3)
