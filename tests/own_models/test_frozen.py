"""A model fitted elsewhere gets the columns that it was fitted on, or is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import StackingClassifier, VotingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures, StandardScaler

pytestmark = [
    pytest.mark.filterwarnings("ignore:X does not have valid feature names"),
    pytest.mark.usefixtures("two_repeats_at_most"),
]
RISK = "risk score"
TREES = {"n_estimators": 40, "num_leaves": 4, "verbose": -1, "n_jobs": 1}


def patients(seed):
    """Risk confounds an effect of 1. Age does nothing."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.standard_normal((2000, 2)), columns=["age", RISK])
    frame["chance"] = expit(frame[RISK])
    frame["t"] = 1 * (rng.random(2000) < frame["chance"])
    frame["y"] = frame["t"] + frame[RISK] + rng.standard_normal(2000)
    return frame


EARLIER, NOW = patients(1), patients(0)
SQUARES = PolynomialFeatures().set_output(transform="pandas").fit_transform(EARLIER[["age", RISK]])
DATA = {"Y": NOW["y"], "T": NOW["t"], "X": NOW[["age"]], "W": NOW[[RISK]]}


def frozen(model=None, columns=(RISK, "age")):
    model = LGBMClassifier(**TREES) if model is None else model
    return FrozenEstimator(model.fit(EARLIER[list(columns)], EARLIER["t"]))


def picking(*columns):
    return make_column_transformer(("passthrough", list(columns)))


def voting(*members):
    return VotingClassifier([(f"m{k}", m) for k, m in enumerate(members)], voting="soft")


MODELS = {
    "bare": frozen,
    "calibrated": lambda: CalibratedClassifierCV(frozen()),
    "calibrated logistic": lambda: CalibratedClassifierCV(frozen(LogisticRegression())),
    "calibrated, on one column": lambda: CalibratedClassifierCV(frozen(columns=[RISK])),
    "frozen after calibrating": lambda: frozen(CalibratedClassifierCV(LGBMClassifier(**TREES))),
    "frozen pipeline": lambda: frozen(make_pipeline("passthrough", LGBMClassifier(**TREES))),
    "frozen search": lambda: frozen(GridSearchCV(LGBMClassifier(**TREES), {"max_depth": [2]})),
    "after an imputer": lambda: make_pipeline(SimpleImputer(), frozen()),
    "after a picker": lambda: make_pipeline(picking(1, 0), frozen()),
    "after a function": lambda: make_pipeline(
        FunctionTransformer(lambda Z: Z.iloc[:, ::-1]), frozen()
    ),
    "after a maker of columns": lambda: make_pipeline(
        PolynomialFeatures().set_output(transform="pandas"),
        FrozenEstimator(LogisticRegression().fit(SQUARES, EARLIER["t"])),
    ),
    "picks from a wider frame": lambda: CalibratedClassifierCV(
        frozen(make_pipeline(picking(RISK), LogisticRegression()), EARLIER.columns)
    ),
    "frozen scaler": lambda: make_pipeline(frozen(StandardScaler()), LogisticRegression()),
    "voting": lambda: voting(frozen(), LogisticRegression()),
    "stack": lambda: StackingClassifier([("trees", frozen())]),
    "members that pick": lambda: voting(
        make_pipeline(picking(RISK), frozen(columns=[RISK])),
        frozen(make_pipeline(picking(RISK), LogisticRegression())),
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_frozen_propensity_reads_the_right_columns(fit, name):
    learner = fit(DATA, model_propensity=MODELS[name](), model_distribution=DummyRegressor())
    # With the columns swapped, this error is 0.2 and the effect is near 1.9.
    assert np.abs(learner.nuisances_.propensity[:, 1] - NOW["chance"]).mean() < 0.05
    assert learner.ate_[0] == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    "wrap",
    [lambda model: model, lambda model: TransformedTargetRegressor(model, check_inverse=False)],
    ids=["bare", "target transform"],
)
def test_a_frozen_outcome_model_reads_the_right_columns(fit, wrap):
    trees = LGBMRegressor(**TREES).fit(EARLIER[[RISK, "age"]], EARLIER["y"] - EARLIER["t"])
    models = {"model_distribution": wrap(FrozenEstimator(trees))}
    learner = fit(DATA, model_propensity=DummyClassifier(), **models)
    assert learner.ate_[0] == pytest.approx(1, abs=0.25)
    stored = pickle.loads(pickle.dumps(learner))
    assert stored.score(**DATA) == learner.score(**DATA)


def test_a_frozen_featurizer_reads_the_right_columns(fit):
    data = DATA | {"X": NOW[["age", RISK]], "W": None, "Y": NOW["y"] + NOW["t"] * NOW[RISK]}
    learner = fit(data, featurizer=frozen(StandardScaler()))
    assert learner.cate_feature_names() == [RISK, "age"]
    assert_allclose(learner.effect({"age": 0, RISK: [-1, 1]}), [0, 2], atol=0.3)
    array = NOW[["age", RISK]].to_numpy()
    learner = fit(data | {"X": array}, featurizer=FrozenEstimator(StandardScaler().fit(array)))
    assert_allclose(learner.effect([[0, -1], [0, 1]]), [0, 2], atol=0.3)


@pytest.mark.parametrize(
    ("model", "change", "message"),
    [
        (frozen, {"W": NOW[[RISK]].set_axis(["hazard"], axis=1)}, "matches 'risk_score'"),
        (frozen, {"W": NOW[[RISK]].assign(risk_score=NOW["age"] ** 2)}, "No single column"),
        (frozen, {"W": NOW[[RISK]].to_numpy()}, "matches 'risk_score'"),
        (frozen, {"X": NOW[["age"]].to_numpy(), "W": NOW[[RISK]].to_numpy()}, "as frames"),
        (lambda: voting(frozen(), frozen(columns=["age", RISK])), {}, "different columns"),
        (lambda: voting(frozen(columns=["age"]), LogisticRegression()), {}, "different columns"),
    ],
    ids=["renamed", "ambiguous", "one array", "two arrays", "two orders", "a member needs more"],
)
def test_columns_that_cannot_be_matched_are_refused(fit, model, change, message):
    with pytest.raises(ValueError, match=f"model_propensity.*{message}"):
        fit(DATA | change, model_propensity=CalibratedClassifierCV(model()))


@pytest.mark.parametrize("fitted_on", [pd.DataFrame, np.asarray])
def test_a_single_array_is_read_in_the_users_order(fit, fitted_on):
    trees = LGBMClassifier(**TREES).fit(fitted_on(EARLIER[[RISK, "age"]]), EARLIER["t"])
    data = DATA | {"X": None, "W": NOW[[RISK, "age"]].to_numpy()}
    learner = fit(data, model_propensity=FrozenEstimator(trees))
    assert np.abs(learner.nuisances_.propensity[:, 1] - NOW["chance"]).mean() < 0.05
