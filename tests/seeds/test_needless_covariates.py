"""Covariates that are not needed cost little, and those that are needed are still used."""

import numpy as np
import pytest
from scipy.special import expit

from econml_cqc import CQCDiD, CQCLearner
from econml_cqc._nuisance.additive import Terms, _discounted
from econml_cqc._nuisance.survival.follow_up import needless_for_censoring
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.kaplan_meier import kaplan_meier

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")


def states(seed):
    """30 states, before and after. The effect is 1, and income has nothing to do with it."""
    rng = np.random.default_rng(seed)
    state, post = rng.integers(30, size=3000), rng.integers(2, size=3000)
    T, (income, shock) = state < 15, rng.normal(size=(2, 30, 2))[:, state, post]
    Y = 0.3 * rng.normal(size=30)[state] + 0.12 * shock + (T + post) / 2 + T * post
    return {"Y": Y + rng.normal(size=3000), "T": T, "post": post, "groups": state}, income


def trial(seed, trend=0.0, n=2000):
    """It enrols for 8 years and closes in year 10."""
    rng = np.random.default_rng(seed)
    T, entry = rng.integers(2, size=n), rng.uniform(0, 8, n)
    time = rng.exponential(5 + 3 * T) * np.exp(trend * (entry - 4))
    return {"Y": np.minimum(time, 10 - entry), "T": T, "event": time <= 10 - entry}, entry


def with_and_without(learner, rows, W):
    """The mean effects, then their standard errors."""
    tables = [learner.fit(**rows, **more).effect_table() for more in ({"W": W}, {})]
    return np.array([[table.effect[0], table.stderr[0]] for table in tables]).T


def test_a_column_s_design_effect_is_the_cluster_s_size_only_if_it_is_constant_in_clusters():
    rng = np.random.default_rng(0)
    cluster, weight = np.repeat(np.arange(400), 10), np.ones(4000)
    data = np.c_[rng.normal(size=400)[cluster], rng.normal(size=4000)]
    signal = rng.normal(size=400)[cluster]
    terms = Terms.offer(data, signal, weight, 5)
    effects = terms.design_effects(terms.design(data), signal, weight, cluster)
    assert effects[1:3] == pytest.approx([10, 1], rel=0.2)


def test_one_design_effect_for_all_terms_divides_the_likelihood():
    precision, score = 1e4 * np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([50.0, -20.0])
    discounted = _discounted(precision, score, np.full(2, 5.0))
    assert discounted[0] == pytest.approx(precision / 5, rel=1e-3)
    assert discounted[1] == pytest.approx(score / 5, rel=1e-3)


def test_the_period_is_not_memorised_from_a_state_by_year_covariate():
    rows, income = states(0)
    effects, errors = with_and_without(CQCDiD(random_state=0), rows, income)
    assert abs(effects[0] - effects[1]) < errors[1] and errors[0] < 1.5 * errors[1]


def test_many_idle_columns_leave_the_mean_its_answer():
    rng = np.random.default_rng(1)
    T, post = rng.integers(2, size=(2, 800))
    rows = {"Y": 0.3 * T + post / 2 + T * post + rng.normal(size=800), "T": T, "post": post}
    learner = CQCDiD(mc_iters=None, random_state=0)
    effects, errors = with_and_without(learner, rows, rng.normal(size=(800, 300)))
    assert abs(effects[0] - effects[1]) < errors[1] and errors[0] < 1.3 * errors[1]


def test_an_entry_date_costs_nothing():
    rows, entry = trial(0)
    learner = CQCLearner(horizon=6, random_state=0)
    effects, errors = with_and_without(learner, rows, entry)
    assert abs(effects[0] - effects[1]) < errors[1] / 2 and errors[0] < 1.1 * errors[1]
    assert not learner.fit(**rows, W=entry).warnings_


@pytest.mark.parametrize(("trend", "left_out"), [(0.0, [0]), (0.1, [])])
def test_the_censoring_model_keeps_an_entry_date_that_predicts_the_time(trend, left_out):
    rows, entry = trial(1, trend)
    data = np.c_[(entry - 4) / entry.std(), np.random.default_rng(2).normal(size=2000)]
    grid, times = TimeGrid.build(rows["Y"], rows["event"], 6.0), np.c_[rows["Y"], rows["event"]]
    needless = needless_for_censoring(data, times, np.ones(2000), None, rows["T"], grid)
    assert needless.tolist() == left_out


def test_the_restricted_mean_of_long_tailed_times_is_kaplan_and_meier_s():
    rng, n = np.random.default_rng(0), 60_000
    T, (time, censoring) = rng.integers(2, size=n), np.exp([[3], [4]] + 2 * rng.normal(size=(2, n)))
    Y, event = np.minimum(time, censoring), time <= censoring
    learner = CQCLearner(horizon=1000, random_state=0)
    table = learner.fit(Y, T, event=event, W=rng.normal(size=n)).effect_table()
    for arm, estimate in enumerate([table.untreated[0], table.treated[0]]):
        curve = kaplan_meier(Y[arm == T], event[arm == T], np.ones(np.sum(arm == T)))
        area = np.diff(np.minimum(np.r_[0, curve.times, 1000], 1000)) @ curve.survival
        # An arm's standard error is that of the effect over √2.
        assert abs(estimate - area) < 0.5 * table.stderr[0] / np.sqrt(2)


def test_the_time_grid_grows_with_the_rows():
    time, censoring = np.exp([[3], [4]] + 2 * np.random.default_rng(0).normal(size=(2, 400_000)))
    Y, event = np.minimum(time, censoring), time <= censoring
    bins = [len(TimeGrid.build(Y[:n], event[:n], 1000).single) for n in (4000, 40_000, 400_000)]
    assert bins[0] < bins[1] < bins[2] < 2 * bins[0]


def test_a_confounder_that_is_constant_within_clusters_is_still_adjusted_for():
    rng = np.random.default_rng(0)
    school = rng.integers(80, size=3000)
    wealth = rng.normal(size=80)[school]
    T = rng.random(3000) < expit(wealth)
    Y = 2 * wealth + 0.3 * rng.normal(size=80)[school] + T + rng.normal(size=3000)
    table = CQCLearner(random_state=0).fit(Y, T, W=wealth, groups=school).effect_table()
    assert table.lower[0] < 1 < table.upper[0] and table.stderr[0] < 0.08
