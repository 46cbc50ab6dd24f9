"""The value of a rule, and learning one."""

import pickle

import numpy as np
import pandas as pd
import pytest

from econml_cqc import CQCLearner, CQCWarning
from econml_cqc.statistics import Gini, Mean, Quantile, ShareBelow, TailMean

RNG, N = np.random.default_rng(0), 6000
X = pd.DataFrame({"x": RNG.random(N), "shop": RNG.choice(list("abcde"), N)})
T, NOISE = RNG.integers(2, size=N), RNG.standard_normal(N)
# Treatment raises everyone's mean, and triples the spread where x is above a half.
UNTREATED, TREATED = NOISE, 0.8 + NOISE * np.where(X["x"] > 0.5, 3, 1)
SETTINGS = {"random_state": 0, "mc_iters": 1, "n_jobs": 1}


def fitted(outcome, arm=T, **settings):
    return CQCLearner(**SETTINGS, **settings).fit(outcome, arm, X=X, cache_values=True)


@pytest.fixture(scope="module")
def fit():
    return fitted(np.where(T, TREATED, UNTREATED))


@pytest.mark.parametrize("statistic", [Mean(), Quantile(0.1), TailMean(0.8)], ids=repr)
def test_treating_everyone_is_the_populations_effect(fit, statistic):
    table, expected = fit.policy_table(1, statistic), fit.statistic_effect(statistic)
    np.testing.assert_allclose(table[expected.columns], expected, atol=0.02)


@pytest.mark.parametrize("statistic", [Mean(), Quantile(0.3), ShareBelow(0.7)], ids=repr)
def test_with_no_covariates_a_rule_is_valued_by_the_rows_that_followed_it(statistic):
    counts, rule = RNG.poisson(1 + T), (X["x"] > 0.3).to_numpy().astype(int)
    fit = CQCLearner(**SETTINGS).fit(counts, T, cache_values=True)
    followed = rule == T
    net, weight = (counts - 0.3 * T)[followed], 1 / np.bincount(T)[T][followed]
    expected = {
        Mean: np.average(net, weights=weight),
        Quantile: np.quantile(net, 0.3, weights=weight, method="inverted_cdf"),
        ShareBelow: np.average(net <= 0.7, weights=weight),
    }
    table = fit.policy_table(rule, statistic, cost=0.3)
    assert table["treated"][0] == pytest.approx(expected[type(statistic)], abs=1e-6)
    assert table["share_treated"][0] == pytest.approx(rule.mean())


def test_a_rule_against_another(fit):
    table = fit.policy_table(lambda X: X["x"] <= 0.5, Quantile(0.1), baseline=1).iloc[0]
    truth = np.quantile([np.where(X["x"] <= 0.5, TREATED, UNTREATED), TREATED], 0.1, axis=1)
    assert abs(table["effect"] - (truth[0] - truth[1])) < 3 * table["stderr"] < 0.5
    with pytest.warns(CQCWarning, match="differ in only"):
        fit.policy_table(X["x"] > 0.997)


def test_the_mean_and_the_low_tail_want_different_rules(fit):
    assert fit.learn_policy().predict(X).all()
    assert not fit.learn_policy(cost=1.3).predict(X).any()
    low_tail = (Quantile(0.1), True), (TailMean(0.1, "lower"), True), (ShareBelow(-1), False)
    for goal, maximize in low_tail:
        assert (
            np.mean(fit.learn_policy(goal, maximize=maximize).predict(X) == (X["x"] <= 0.5)) > 0.95
        )


def test_a_low_goal_mirrors_a_high_one_costs_included(fit):
    high = fit.learn_policy(Quantile(0.1), cost=0.1)
    mirrored = fitted(-np.where(T, TREATED, UNTREATED))
    low = mirrored.learn_policy(Quantile(0.9), cost=0.1, maximize=False)
    assert np.mean(low.predict(X) == high.predict(X)) > 0.97
    assert low.table()["effect"][0] == pytest.approx(-high.table()["effect"][0], abs=0.04)


def test_several_arms_with_their_own_costs_and_a_set_of_levels():
    arm, likes_call = RNG.choice(["none", "mail", "call"], N), X["shop"].isin(["a", "c", "e"])
    gain = 1.0 * (arm == "mail") + np.where(likes_call, 4, 1) * (arm == "call")
    fit = fitted(NOISE + gain, arm, categories=["none", "mail", "call"])
    policy = fit.learn_policy(max_depth=1, cost={"call": 2})
    assert (policy.predict(X) == np.where(likes_call, "call", "mail")).all()
    assert "if shop in (a, c, e): T = call" in str(policy)
    by_group = fit.group_table(likes_call, T0="call", T1="mail")
    assert (abs(by_group["effect"] - [0, -3]) < 3 * by_group["stderr"]).all()
    table = policy.table(baseline="mail").iloc[0]
    assert abs(table["effect"] - likes_call.mean()) < 3 * table["stderr"]


def test_a_corner_that_no_single_split_sets_apart_is_found():
    corner = (X["x"] > 0.7) & (X["shop"] == "b")
    policy = fitted(NOISE + T * np.where(corner, 1.5, -1)).learn_policy()
    assert np.mean(policy.predict(X) == corner) > 0.99


def test_a_rule_is_what_it_prints_and_is_valued_on_rows_that_did_not_choose_it(fit):
    policy = pickle.loads(pickle.dumps(fit.learn_policy(Quantile(0.1), max_depth=1)))
    condition = str(policy).splitlines()[1].removeprefix("  if ").removesuffix(": T = 1")
    assert (X.eval(condition) == policy.predict(X)).all()
    pd.testing.assert_frame_equal(fit.policy_table(policy.predict, Quantile(0.1)), policy.table())
    on_all = fit.policy_table(policy.predict(X), Quantile(0.1))
    assert policy.table()["stderr"][0] > 1.3 * on_all["stderr"][0]


@pytest.mark.parametrize(
    ("call", "arguments", "message"),
    [
        ("policy_table", {"rule": 2}, "rule=2 is not an arm"),
        ("policy_table", {"rule": X["x"]}, "rule holds"),
        ("policy_table", {"rule": 1 - T}, "No row had the arm"),
        ("policy_table", {"rule": lambda X: [0, 1]}, "returned 2 arms"),
        ("policy_table", {"rule": 1, "cost": "high"}, "cost='high'"),
        ("learn_policy", {"goal": Gini()}, r"goal=Gini\(\)"),
        ("learn_policy", {"max_depth": 0}, "max_depth=0"),
        ("learn_policy", {"maximize": "no"}, "maximize='no'"),
    ],
)
def test_bad_arguments_are_named(fit, call, arguments, message):
    with pytest.raises(ValueError, match=message):
        getattr(fit, call)(**arguments)
