"""Every call, in every design. The effect is −1 where x is below a half, and 1 above."""

import numpy as np
import pandas as pd
import pytest

from econml_cqc import CQCIV, CQCDiD, CQCDose, CQCEventStudy, CQCLearner, CQCShift
from econml_cqc.statistics import Quantile, TailMean

RNG, N = np.random.default_rng(0), 4000
X, W = pd.DataFrame({"x": RNG.random(N)}), RNG.standard_normal(N)
HIGH = (X["x"] > 0.5).to_numpy()
T = (RNG.random(N) < 1 / (1 + np.exp(-W / 2))).astype(int)
COIN, BASE, GAIN = RNG.integers(2, size=N), 4 + (W + RNG.standard_normal(N)) / 2, 2.0 * HIGH - 1
SETTINGS = {"cv": 2, "random_state": 0, "mc_iters": 1, "n_jobs": 1}
KEPT = {"X": X, "W": W, "cache_values": True}


def instrument():
    taken = np.where(RNG.random(N) < 0.7, COIN, T)
    return CQCIV(**SETTINGS).fit(BASE + taken * GAIN, taken, Z=COIN, **KEPT)


def censored(horizon=7.0):
    time, end = BASE + T * GAIN, np.random.default_rng(1).uniform(2, 16, N)
    learner = CQCLearner(horizon=horizon, **SETTINGS)
    return learner.fit(np.minimum(time, end), T, event=time <= end, **KEPT)


def event_study():
    cohort, time = np.where(T, RNG.choice([2, 3], N), 0), RNG.integers(1, 4, N)
    outcome = BASE + time / 2 + GAIN * T * (time >= cohort)
    return CQCEventStudy(**SETTINGS).fit(outcome, cohort=cohort, time=time, **KEPT)


def with_missing_outcomes():
    outcome = np.where(RNG.random(N) < 0.2 + 0.2 * (W > 0), np.nan, BASE + T * GAIN)
    learner = CQCLearner(missing_outcomes="at_random", population="overlap", **SETTINGS)
    return learner.fit(outcome, T, **KEPT)


DESIGNS = {
    "missing, in the overlap": with_missing_outcomes,
    "event study": event_study,
    "instrument": instrument,
    "censored": censored,
    "changes": lambda: CQCDiD(**SETTINGS).fit(BASE + COIN * (1 + T * GAIN), T, post=COIN, **KEPT),
    "clusters": lambda: CQCLearner(population="treated", **SETTINGS).fit(
        BASE + T * GAIN, T, groups=np.arange(N) // 20, sample_weight=1 + COIN, **KEPT
    ),
}


def assert_near(table, truth):
    assert (abs(table["effect"] - truth) < 3.5 * table["stderr"]).all()
    assert (table["stderr"] < 0.25).all()


@pytest.mark.parametrize("design", DESIGNS)
def test_each_call_recovers_the_truth(design):
    fit = DESIGNS[design]()
    assert_near(fit.group_table(HIGH, quantile=0.5), [-1, 1])
    everyone = fit.group_table(np.zeros(N)).iloc[0]
    assert everyone["effect"] == pytest.approx(fit.ate_[0]) and everyone["rows"] <= N
    assert_near(fit.projection_table(), [-1.5, 3])
    assert_near(fit.policy_table(HIGH, cost=0.2), 0.4)
    assert fit.sorted_groups(2)["lower"].iloc[-1] > 1.2
    treated = fit.learn_policy(Quantile(0.5)).predict(X) == fit.arms_[1]
    assert np.mean(treated == HIGH) > 0.9
    harmed = fit.share_harmed().iloc[0]
    assert 0.15 < harmed["lower"] < 0.5 < harmed["upper"] < 0.85


def test_a_binary_outcome_has_its_risks_compared():
    outcome = RNG.random(N) < 0.3 + 0.2 * T * GAIN
    fit = CQCLearner(**SETTINGS).fit(outcome, T, **KEPT)
    assert_near(fit.group_table(HIGH, relative=True), [-2 / 3, 2 / 3])
    assert_near(fit.projection_table(), [-0.3, 0.6])
    assert_near(fit.learn_policy(cost=0.1).table(), 0.05)
    assert fit.sorted_groups(2)["lower"].iloc[-1] > 0.2
    expected = fit.effect_table().drop(columns="quantile")
    np.testing.assert_allclose(fit.policy_table(1)[expected.columns], expected, atol=1e-3)
    harmed = fit.share_harmed().iloc[0]
    np.testing.assert_allclose(harmed[["least", "most"]], [0.1, 0.3], atol=0.04)


def test_a_goal_past_the_horizon_is_refused():
    fit = censored(horizon=4.5)
    with pytest.raises(ValueError, match="cannot be answered"):
        fit.learn_policy(TailMean(0.5))
    with pytest.raises(ValueError, match="only from the restricted mean"):
        fit.policy_table(1, Quantile(0.2), cost=1)


def test_a_shift_is_answered_and_a_single_dose_is_refused():
    dose = W / 2 + RNG.standard_normal(N)
    fit = CQCShift(shift=0.5, **SETTINGS).fit(BASE + dose * GAIN, dose, **KEPT)
    assert_near(fit.group_table(HIGH), [-0.5, 0.5])
    assert_near(fit.projection_table(), [-0.75, 1.5])
    assert_near(fit.learn_policy(cost=0.1).table(), 0.2)
    assert fit.sorted_groups(2)["lower"].iloc[-1] > 0.5
    assert fit.share_harmed()["upper"][0] > 0.5
    with pytest.raises(ValueError, match=r"group_table does not apply to this fit.*CQCShift"):
        CQCDose(**SETTINGS).fit(BASE + dose, dose, W=W, cache_values=True).group_table(HIGH)


def test_a_dowhy_estimates_learner_answers():
    learner = CQCLearner(**SETTINGS).dowhy.fit(BASE + T * GAIN, T, X=X, W=W, cache_values=True)
    assert_near(learner.estimate_.estimator.learner.group_table(HIGH), [-1, 1])
