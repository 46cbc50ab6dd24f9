"""The curves read from scikit-survival and lifelines, against each row's own, and the truth."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv import ensemble
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.tree import SurvivalTree
from sksurv.util import Surv

from econml_cqc._nuisance.survival import libraries

pytestmark = [
    pytest.mark.filterwarnings("ignore:Starting with pandas version 4"),  # in lifelines
    pytest.mark.usefixtures("two_repeats_at_most"),
]


@pytest.fixture(scope="module")
def lifelines():
    return pytest.importorskip("lifelines", reason="`make test` installs it, without its pins")


def patients(n, seed=0):
    """No effect. Sex and frailty drive the time, the censoring and the treatment."""
    rng = np.random.default_rng(seed)
    male, (frailty, age) = rng.integers(0, 2, n), rng.standard_normal((2, n))
    time = rng.exponential(np.exp(1.5 - 1.5 * male - 0.5 * frailty))
    censoring = np.minimum(rng.exponential(np.exp(3 - 1.5 * male)), 4)
    columns = {"male": male, "sex": np.where(male, "m", "f"), "frailty": frailty, "age": age}
    return pd.DataFrame(columns).assign(
        t=rng.random(n) < expit(2 * male - 1),
        time=np.minimum(time, censoring),
        event=time <= censoring,
    )


NOW, EARLIER = patients(1500), patients(600, seed=1)
OUTCOME = Surv.from_dataframe("event", "time", EARLIER)
TIMES = np.array([1e-9, 0.5, 1, 2, 3.99, 4, 9])


def roles(*columns, frame=NOW):
    return {"Y": frame["time"], "T": frame["t"], "W": frame[list(columns)], "event": frame["event"]}


def check_truth(learner):
    """Both arms have the population's restricted mean."""
    mean = np.exp(1.5 - 1.5 * NOW["male"] - 0.5 * NOW["frailty"])
    truth = np.mean(mean * -np.expm1(-3 / mean))
    table = learner.effect_table()
    assert_allclose(table[["untreated", "treated"]].to_numpy(), truth, atol=0.12)
    assert table["stderr"].item() < 0.08


@pytest.mark.parametrize(
    ("strata", "columns"),
    [
        (["male"], ["male", "frailty"]),
        ("sex", ["frailty", "sex"]),
        (["sex_m"], ["frailty", "sex"]),
        (["sex", "old"], ["old", "frailty", "sex"]),
        (["sex"], ["sex"]),
        (["noted"], ["noted", "frailty"]),
    ],
    ids=["number", "text", "indicator", "two", "nothing else", "missing level"],
)
def test_a_stratified_cox_model_keeps_the_rows_in_order(fit, lifelines, strata, columns):
    model = lifelines.CoxPHFitter(strata=strata)
    more = {"old": pd.Categorical(NOW["age"] > 0), "noted": NOW["sex"].where(NOW["male"] == 1)}
    data = roles(*columns, frame=NOW.assign(**more))
    models = {"model_distribution": model, "model_censoring": model}
    learner = fit(data, model_propensity=DummyClassifier(), horizon=3, allow_missing=True, **models)
    check_truth(learner)
    assert pickle.loads(pickle.dumps(learner)).score(**data) == learner.score(**data)


@pytest.mark.parametrize("baseline", ["breslow", "spline", "piecewise"])
@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
def test_lifelines_curves_are_each_rows_own(lifelines, baseline):
    settings = {"spline": {"n_baseline_knots": 2}, "piecewise": {"breakpoints": [1.0]}}
    model = lifelines.CoxPHFitter(baseline, strata=["sex"], **settings.get(baseline, {}))
    model.fit(EARLIER[["sex", "frailty", "time", "event"]][:200], "time", "event")
    frame, times = NOW[["sex", "frailty"]][:8], np.sort(EARLIER["time"][:200])[[20, 60, 120]]
    alone = [model.predict_survival_function(frame[k : k + 1], times=times) for k in range(8)]
    assert_allclose(libraries.lifelines_curves(model, frame, times), np.hstack(alone).T)


def test_a_jump_in_the_hazard_is_not_brought_forward(lifelines):
    """Follow-up ends for everyone at 4, which lifelines would spread over the gap before it."""
    ended = EARLIER[["frailty", "time"]].assign(event=~EARLIER["event"])
    ended = ended[(ended["time"] < 2) | (ended["time"] == 4)]
    model = lifelines.CoxPHFitter().fit(ended, "time", "event")
    curves = libraries.lifelines_curves(model, NOW[["frailty"]][:5], TIMES)
    assert (curves[:, 0] == 1).all() and (curves[:, 3] == curves[:, 4]).all()
    assert (curves[:, 5] < 0.7 * curves[:, 4]).all()


@pytest.mark.parametrize(
    "model",
    [
        CoxPHSurvivalAnalysis(),
        CoxnetSurvivalAnalysis(fit_baseline_model=True, n_alphas=5),
        ensemble.GradientBoostingSurvivalAnalysis(n_estimators=5),
        ensemble.ComponentwiseGradientBoostingSurvivalAnalysis(n_estimators=5),
        ensemble.RandomSurvivalForest(3, max_depth=3, random_state=0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_sksurv_curves_are_each_rows_own(model, monkeypatch):
    monkeypatch.setattr(libraries, "_MOST_VALUES", 3000)
    frame = NOW[["male", "frailty"]][:20]
    model.fit(EARLIER[frame.columns], OUTCOME)
    steps = model.predict_survival_function(frame)
    alone = [np.r_[1, f.y][np.searchsorted(f.x, TIMES, side="right")] for f in steps]
    assert_allclose(libraries.sksurv_curves(model, frame, TIMES), alone, rtol=1e-9)


@pytest.mark.parametrize("model", [CoxPHSurvivalAnalysis(), SurvivalTree(max_depth=2)], ids=repr)
def test_memory_is_not_rows_times_training_times(model):
    frame = patients(6000)
    features = frame[["male", "frailty"]].to_numpy()
    model.fit(features, Surv.from_dataframe("event", "time", frame))
    tracemalloc.start()
    libraries.sksurv_curves(model, features, TIMES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * 8 * len(frame) * len(model.unique_times_)


def search():
    return GridSearchCV(CoxPHSurvivalAnalysis(), {"alpha": [0.1]}, cv=2)


def frozen(model):
    return FrozenEstimator(model.fit(EARLIER[["frailty", "male"]], OUTCOME))


@pytest.mark.parametrize(
    "make",
    [
        lambda: make_pipeline(StandardScaler(), search()),
        lambda: frozen(CoxPHSurvivalAnalysis()),
        lambda: frozen(make_pipeline(StandardScaler(), search())),
        lambda: make_pipeline("passthrough", frozen(search())),
    ],
    ids=["pipeline and search", "frozen", "frozen pipeline", "frozen step"],
)
def test_wrapped_sksurv_models_work(fit, make):
    check_time_model(fit, make(), roles("male", "frailty"))


@pytest.mark.parametrize("kind", ["aalen", "frozen"])
@pytest.mark.filterwarnings("ignore:Linear regression error")
def test_other_lifelines_models_work(fit, lifelines, kind):
    model = lifelines.AalenAdditiveFitter(coef_penalizer=0.01)
    if kind == "frozen":
        cox = lifelines.CoxPHFitter(strata="sex").fit(EARLIER, "time", "event", formula="frailty")
        model = FrozenEstimator(cox)
    check_time_model(fit, model, roles("sex", "frailty"))


def check_time_model(fit, model, data):
    """With a constant propensity, only right curves can remove the confounding."""
    blind = {"model_propensity": DummyClassifier()}
    learner = fit(data, model_distribution=model, horizon=3, **blind)
    check_truth(pickle.loads(pickle.dumps(learner)))


def test_what_lifelines_cannot_do_is_explained(fit, lifelines):
    def refused(model, message, data=roles("sex", "frailty")):  # noqa: B008
        with pytest.raises(ValueError, match=f"model_censoring.*{message}"):
            fit(data, model_censoring=model, horizon=3)

    refused(lifelines.CoxPHFitter(strata="site"), "stratified by 'site'.*'sex', 'frailty'")
    rare = NOW.assign(sex=NOW["sex"].mask(NOW.index == 0, "x"))
    refused(lifelines.CoxPHFitter(strata="sex"), "'x'.*Merge", roles("sex", "age", frame=rare))
    refused(make_pipeline(StandardScaler(), lifelines.WeibullAFTFitter()), "Pass it alone")
    refused(lifelines.CoxTimeVaryingFitter(), "no survival curve")
    cox = lifelines.CoxPHFitter().fit(EARLIER, "time", "event", formula="frailty")
    refused(FrozenEstimator(cox), "as frames", roles() | {"W": NOW[["frailty"]].to_numpy()})
