"""Censored times, against known truths and against lifelines."""

import pickle

import numpy as np
import pandas as pd
import pytest
from econml.inference import BootstrapInference
from scipy.special import expit, ndtri
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis

from econml_cqc import CQCLearner, CQCWarning, statistics

pytestmark = pytest.mark.filterwarnings("error::econml_cqc.CQCWarning")
LEVELS = np.array([0.2, 0.4, 0.6])
UNTREATED = np.exp(np.hypot(0.5, 0.6) * ndtri(LEVELS))
BLIND = make_pipeline(FunctionTransformer(np.zeros_like), CoxPHSurvivalAnalysis(alpha=1.0))


def times(n, seed=0, stretch=lambda x: 1.5):
    """Censoring and the treatment both follow w, as the time does."""
    rng = np.random.default_rng(seed)
    x, w, e, c = rng.random(n), *rng.standard_normal((3, n))
    T = rng.random(n) < expit(w)
    time = np.exp(0.5 * w + 0.6 * e) * np.where(T, stretch(x), 1)
    censoring = np.minimum(np.exp(0.5 + 0.7 * w + 0.8 * c), 4)
    return {"Y": np.minimum(time, censoring), "T": T, "W": w, "event": time <= censoring}, x


def errors(learner):
    """Of both arms' quantiles, in standard errors."""
    table = learner.distribution_table(quantile=LEVELS)
    return (table.y - np.r_[UNTREATED, 1.5 * UNTREATED]) / (table.upper - table.lower) * 3.92


@pytest.fixture(scope="module")
def lifelines():
    return pytest.importorskip("lifelines", reason="`pip install --no-deps lifelines`")


@pytest.fixture(scope="module")
def fitted():
    data, x = times(4000, stretch=lambda x: 1 + x)
    return CQCLearner(random_state=0).fit(**data, X=x, cache_values=True)


@pytest.fixture(scope="module")
def overall():
    return CQCLearner(random_state=0).fit(**times(3000)[0])


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
@pytest.mark.parametrize(
    ("wrong", "recovered"),
    [
        ({"model_distribution": BLIND}, True),
        ({"model_censoring": BLIND, "model_propensity": DummyClassifier()}, True),
        ({"model_distribution": BLIND, "model_censoring": BLIND}, False),
    ],
)
def test_the_truth_needs_the_time_or_else_the_other_two(wrong, recovered):
    learner = CQCLearner(cv=2, horizon=3, random_state=0, **wrong).fit(**times(12_000)[0])
    assert (np.abs(errors(learner)).max() < 3) == recovered


def test_ignoring_the_censoring_misses_the_truth(overall):
    ignoring = CQCLearner(random_state=0).fit(**times(3000)[0] | {"event": None})
    assert np.abs(errors(overall)).max() < 3 < 6 < np.abs(errors(ignoring)).max()


@pytest.mark.parametrize(("days", "weighted"), [(3, False), (30, False), (30, True)])
@pytest.mark.filterwarnings("ignore:It looks like your weights")
def test_with_no_covariates_it_is_kaplan_meier(lifelines, days, weighted):
    data = times(900)[0] | {"W": None}
    data["Y"] = np.ceil(days * data["Y"])
    weight = np.random.default_rng(0).uniform(0.5, 2, 900) if weighted else np.ones(900)
    learner = CQCLearner(random_state=0).fit(**data, sample_weight=weight)
    at = np.arange(1, learner.horizon_ + 1)
    table, means = learner.distribution_table(y=at), learner.effect_table()
    for arm, name in ((False, "untreated"), (True, "treated")):
        rows = data["T"] == arm
        curve = lifelines.KaplanMeierFitter().fit(
            data["Y"][rows], data["event"][rows], weights=weight[rows]
        )
        own = table[table.arm == arm]
        assert own.cdf.to_numpy() == pytest.approx(1 - curve.predict(at).to_numpy(), abs=1e-5)
        area = curve.predict(at - 1).sum()
        assert means[name].item() == pytest.approx(area, rel=1e-4)
        if not weighted:
            greenwood = np.ptp(curve.confidence_interval_.asof(at[days]).to_numpy())
            assert (own.upper - own.lower).iloc[days] == pytest.approx(greenwood, rel=0.15)


def test_with_every_event_seen_it_is_the_ordinary_fit():
    rng = np.random.default_rng(0)
    T, w = rng.random(2000) < 0.5, rng.standard_normal(2000)
    data = {"Y": rng.gamma(3, np.exp(w / 3 + T / 3)), "T": T, "W": w}
    plain, seen = (
        CQCLearner(random_state=0).fit(**data, **event).effect_table(quantile=[0.1, 0.5, 0.9])
        for event in ({}, {"event": np.ones(2000)})
    )
    assert (np.abs(plain.effect - seen.effect) < 0.5 * plain.stderr).all()
    assert seen.stderr.to_numpy() == pytest.approx(plain.stderr, rel=0.2)


def test_the_comparator_and_the_restricted_mean_follow_x(fitted):
    X, y0 = np.array([[0.1], [0.9]]), np.array([[0.5, 1.0, 1.8]])
    lower, upper = fitted.comparator_interval(X, y0=y0, uniform=True)
    truth = y0 * (1 + X)
    assert ((lower < truth) & (truth < upper)).all()
    # The last truth, 3.42, is within a band's reach of the horizon, past which nothing is known.
    assert (np.minimum(upper, 4) - lower < 0.7 * truth).all()
    assert np.isfinite(upper.ravel()[:-1]).all()
    assert (lower[1] > y0[0]).all()
    time = np.exp(np.hypot(0.5, 0.6) * ndtri((np.arange(1000) + 0.5) / 1000))
    truth = np.mean(np.minimum(time * (1 + X), 4) - np.minimum(time, 4), axis=1)
    table = fitted.effect_table(X)
    assert fitted.horizon_ == 4
    assert ((table.lower < truth) & (truth < table.upper)).all()
    assert "restricted mean, to 4" in table.columns.name
    assert "restricted mean, to 4" in str(fitted.summary())
    assert fitted.test_hypothesis("no_heterogeneity").pvalue < 0.01


@pytest.mark.parametrize(("name", "X"), [("fitted", [[0.9]]), ("overall", None)])
def test_beyond_the_horizon_there_is_no_number(name, X, request):
    learner, y0 = request.getfixturevalue(name), [1.0, 3.5, 9.0]
    with pytest.warns(CQCWarning, match=r"2 of the 3 .* ends at 4\..* to 0\.[89]") as caught:
        found = learner.comparator(X, y0=y0)
    assert len(caught) == 1
    assert np.isnan(found).tolist() == [False, True, True]
    with pytest.warns(CQCWarning):
        lower, upper = learner.comparator_interval(X, y0=y0)
        assert np.isnan(learner.effect(X, quantile=0.99)).all()
        assert np.isnan(learner.effect_inference(X, y0=y0).pvalue()[1:]).all()
    assert np.isinf(upper).tolist() == [False, True, True]
    assert 3 < lower[1] <= 4.001


def test_an_interval_that_reaches_the_horizon_is_open_on_that_side(overall):
    last = overall.distribution_table(y=[4.0]).cdf.iloc[1]
    table = overall.effect_table(quantile=[last - 0.002])
    assert np.isfinite([table.effect, table.lower]).all()
    assert np.isinf(table.upper).all()


def test_a_statistic_has_an_answer_only_if_the_horizon_does_not_touch_it(overall):
    assert np.isfinite(overall.statistic_effect(statistics.QuantileGap(0.2, 0.6))).all(axis=None)
    assert np.isfinite(overall.statistic_effect(statistics.ShareBelow(4))).all(axis=None)
    for statistic in (statistics.Gini(), statistics.TailMean(0.5), statistics.ShareBelow(5)):
        with pytest.warns(CQCWarning, match="cannot be answered"):
            assert np.isnan(overall.statistic_effect(statistic).effect).all()


def test_a_cell_that_is_followed_briefly_stops_at_its_own_end():
    data, x = times(3000)
    late = x > 0.5
    data["event"] &= ~late | (data["Y"] < 1)
    data["Y"] = np.where(late, np.minimum(data["Y"], 1), data["Y"])
    with pytest.warns(CQCWarning, match=r"Short follow-up: \d+\.\d%"):
        learner = CQCLearner(horizon=2, random_state=0).fit(**data | {"W": None}, X=late)
    for asked in ({"quantile": 0.4}, {}):
        with pytest.warns(CQCWarning, match="follow-up ends at 1"):
            assert np.isnan(learner.effect([[False], [True]], **asked)).tolist() == [False, True]


def test_arms_populations_and_clusters():
    data, x = times(4000)
    arm = np.where(data["T"], 1 + (x > 0.5), 0)
    doubled = {name: np.repeat(values, 2) for name, values in (data | {"T": arm}).items()}
    learner = CQCLearner(population="treated", random_state=0)
    once = learner.fit(**data | {"T": arm}).effect_table(y0=[1.0], T1=2)
    twice = learner.fit(**doubled, groups=np.arange(8000) // 2).effect_table(y0=[1.0], T1=2)
    assert abs(once.effect.item() - 0.5) < 3 * once.stderr.item()
    assert twice.stderr.item() == pytest.approx(once.stderr.item(), rel=0.25)


@pytest.mark.parametrize("kind", ["sksurv", "cox", "aft", "list"])
def test_a_users_survival_model_plugs_in(kind, request):
    model = make_pipeline(StandardScaler(), CoxPHSurvivalAnalysis())
    if kind in ("cox", "aft"):
        lifelines = request.getfixturevalue("lifelines")
        model = lifelines.CoxPHFitter() if kind == "cox" else lifelines.LogNormalAFTFitter()
    model = [BLIND, model] if kind == "list" else model
    data = times(1500)[0]
    data["W"] = pd.DataFrame({"frailty": data["W"]})
    learner = CQCLearner(model_distribution=model, model_censoring=model, horizon=3, cv=2)
    learner.set_params(random_state=0).fit(**data)
    assert np.abs(errors(pickle.loads(pickle.dumps(learner)))).max() < 3
    if kind == "list":
        assert isinstance(learner.models_distribution[0][0][0][0], StandardScaler)


def test_a_small_sample_does_not_flatten_a_stretch_of_time():
    y0, found = np.array([[200, 800]]), []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        x, T = rng.random(700), rng.random(700) < 0.4
        time = 1300 * np.exp(rng.standard_normal(700)) * np.where(T, 1.5, 1)
        end = rng.uniform(300, 3000, 700)
        fit = CQCLearner(horizon=2000, cv=2, random_state=0)
        fit.fit(np.minimum(time, end), T, X=x, event=time <= end, inference=None)
        found.append(fit.effect([[0.5]], y0=y0)[0])
    early, late = np.mean(found, axis=0)
    assert late / early == pytest.approx(4, rel=0.2)  # shrunk towards a shift, it would be 2


def test_other_final_stages_the_score_and_the_bootstrap(fitted):
    data, x = times(2000, 1, lambda x: 1 + x)
    linear, shift = (
        pickle.loads(pickle.dumps(fitted)).set_params(model_final=name)
        for name in ("linear", "shift")
    )
    table = linear.refit_final().effect_table([[0.5]], y0=[0.5, 1.5])
    assert (np.abs(table.effect - [0.25, 0.75]) < 3 * table.stderr).all()
    assert linear.score(**data, X=x) < shift.refit_final().score(**data, X=x)
    steep, along = times(8000, 2, lambda x: 1 + 2 * x)
    with pytest.warns(CQCWarning, match="too stiff"):
        shift.fit(**steep, X=along)
    refitted = CQCLearner(cv=2, n_jobs=1, random_state=0).fit(
        **data, inference=BootstrapInference(8)
    )
    drawn = CQCLearner(cv=2, random_state=0).fit(**data)
    assert 0.4 < (refitted.effect_table().stderr / drawn.effect_table().stderr).item() < 2


def test_bounds_under_hidden_confounding_match_those_of_uncensored_times():
    rng = np.random.default_rng(0)
    T = rng.random(6000) < 0.5
    time, censoring = rng.gamma(3, 1 + T / 3), rng.exponential(12, 6000)
    full, censored = (
        CQCLearner(random_state=0, **settings).fit(Y, T, cache_values=True, **event)
        for Y, settings, event in (
            (np.minimum(time, 8), {}, {}),
            (np.minimum(time, censoring), {"horizon": 8}, {"event": time <= censoring}),
        )
    )
    for asked in ({"quantile": 0.4}, {}):
        expected = np.array(full.effect_bounds(strength=2, **asked))
        assert np.array(censored.effect_bounds(strength=2, **asked)) == pytest.approx(
            expected, abs=0.15
        )


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: {"Y": d["Y"] - 0.5}, {}, "negative times"),
        (lambda d: {"event": d["event"] + 1}, {}, "ambiguous"),
        (lambda d: {"event": np.arange(300) % 3}, {}, "two-valued"),
        (lambda d: {"event": np.where(d["event"], "dead", "alive")}, {}, "two-valued"),
        (lambda d: {"event": np.where(d["T"], np.nan, 1)}, {}, "missing"),
        (lambda d: {"event": d["event"] & False}, {}, "there are no events"),
        (lambda d: {"event": d["event"][1:]}, {}, "rows"),
        (lambda d: {"W": np.c_[d["W"], d["event"]]}, {}, "is event under another name"),
        (lambda d: {}, {"horizon": 50}, "beyond the follow-up"),
        (lambda d: {}, {"horizon": 0.05}, "later horizon"),
        (lambda d: {}, {"horizon": -1}, "horizon=-1"),
        (lambda d: {}, {"model_distribution": LinearRegression()}, "scikit-survival or lifelines"),
        (lambda d: {}, {"gradient": "ipw"}, "gradient='ipw'"),
        (lambda d: {"event": None}, {"horizon": 2}, "no event was given"),
        (lambda d: {"event": None}, {"model_distribution": BLIND}, "needs fit"),
    ],
)
def test_bad_input_is_refused(change, settings, message):
    data = times(300)[0]
    with pytest.raises(ValueError, match=message):
        CQCLearner(**settings).fit(**data | change(data))
