"""Labels, times and containers that could be misread."""

import numpy as np
import pandas as pd
import pytest
from econml.cate_interpreter import SingleTreeCateInterpreter, SingleTreePolicyInterpreter
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCIV, CQCDiD, CQCLearner, CQCWarning
from econml_cqc._designs.changes import ChangesInChanges
from econml_cqc._designs.unconfounded import Unconfounded

N = 400
RNG = np.random.default_rng(0)
T, LATER = np.arange(N) % 2, np.arange(N) // 2 % 2
NOISE, AGE = RNG.normal(size=(2, N))
Y = NOISE + T * LATER
QUICK = {"random_state": 0, "cv": 2, "n_jobs": 1}


def ordered(labels, codes, order=None):
    return pd.Categorical(np.array(labels)[codes], order, ordered=True)


def read_periods(post):
    return ChangesInChanges().read({"Y": Y, "T": T, "post": post})


@pytest.mark.parametrize(
    ("labels", "order"),
    [
        (("pre", "post"), None),
        (("before", "after"), None),
        (("Pre-period", "Post-period"), None),
        (("before the law", "after the law"), None),
        (("9", "10"), None),
        ((0, 1), [1, 0]),
        ((False, True), [True, False]),
        ((2019, 2021), [2021, 2019]),
    ],
)
def test_ordered_periods_that_read_as_reversed_are_refused(labels, order):
    with pytest.raises(ValueError, match="looks reversed"):
        read_periods(ordered(labels, LATER, order))


@pytest.mark.parametrize(
    "labels", [("pre", "post"), ("spring", "autumn"), ("baseline", "endline"), ("2019Q4", "2020Q1")]
)
def test_periods_in_a_chosen_order_are_taken_as_they_are(labels):
    data, _, cautions = read_periods(ordered(labels, LATER, labels))
    assert np.array_equal(data.extras["post"], LATER) and not cautions


def test_an_order_that_may_be_only_the_alphabets_is_named():
    (caution,) = read_periods(ordered(("spring", "autumn"), LATER))[2]
    assert "'autumn' is taken as the period before" in caution


@pytest.mark.parametrize(("labels", "order"), [(("untreated", "treated"), None), ((0, 1), [1, 0])])
def test_ordered_arms_that_read_as_reversed_are_named(labels, order):
    (caution,) = Unconfounded().read({"Y": Y, "T": ordered(labels, T, order)})[2]
    assert f"pass categories={list(labels)!r} to swap" in caution


@pytest.mark.parametrize("labels", [("retained", "churned"), ("alive", "dead"), (1, 2)])
def test_no_advice_guesses_the_event_or_the_later_period(labels):
    column = np.array(labels)[LATER]
    with pytest.raises(ValueError, match="status == happened"):
        CQCLearner().fit(np.exp(Y), T, event=column)
    if labels != (1, 2):
        with pytest.raises(ValueError, match="period == later"):
            CQCDiD().fit(Y, T, post=column)


def test_a_structured_outcome_is_told_of_event():
    y = np.rec.fromarrays([LATER == 1, np.exp(Y)], names="died,days")
    for outcome in (y, pd.DataFrame(y)[["days", "died"]]):
        with pytest.raises(ValueError, match=r"fit\(y\['days'\], T, event=y\['died'\]\)"):
            CQCLearner().fit(outcome, T)
    with pytest.raises(ValueError, match="event="):
        CQCLearner().fit(np.c_[np.exp(Y), LATER], T)


@pytest.mark.parametrize("adjusted", [False, True])
def test_shifted_times_give_the_same_effect_or_are_refused(adjusted):
    time, followed = np.exp(NOISE / 2) + T, np.random.default_rng(1).uniform(1, 6, N)

    def effects(shift):
        learner = CQCLearner(horizon=3 + shift, **QUICK)
        seen, W = np.minimum(time, followed) + shift, AGE if adjusted else None
        learner.fit(seen, T, W=W, event=time <= followed)
        return [learner.ate_[0], learner.effect(quantile=0.4)[0]]

    assert_allclose(effects(1e5), effects(0), atol=1e-3)
    for shift in (1e7, 1e12):
        with pytest.raises(ValueError, match="look like dates.*subtract"):
            effects(shift)


@pytest.mark.filterwarnings("ignore:The outcome is constant in arm 1")
@pytest.mark.parametrize("events", [0, 1, 4])
def test_an_arm_with_few_events_has_its_restricted_mean(events):
    time = np.where(T, 9.0, np.exp(NOISE))
    time[np.flatnonzero(T)[:events]] = np.linspace(0.5, 1.5, events)
    seen = np.minimum(time, 2)
    rows = {"Y": seen, "T": T, "event": time <= 2}
    with pytest.warns(CQCWarning, match="Arm 1 of T has .* up to the horizon"):
        plain = CQCLearner(horizon=2, **QUICK).fit(**rows)
        by_age = CQCLearner(horizon=2, **QUICK).fit(**rows, X=AGE)
    difference = seen[T == 1].mean() - seen[T == 0].mean()
    stderr = np.sqrt(sum(seen[arm == T].var() / (N / 2) for arm in (0, 1)))
    assert plain.ate_[0] == pytest.approx(difference, abs=1e-3)
    assert plain.ate_stderr_[0] == pytest.approx(stderr, rel=0.1)
    assert by_age.ate_[0] == pytest.approx(difference, abs=stderr)
    assert by_age.effect([[0.0]])[0] == pytest.approx(difference, abs=2 * stderr)


@pytest.mark.parametrize("period", [0, 1])
def test_a_period_with_one_outcome_is_refused(period):
    with pytest.raises(ValueError, match=f"Y is constant where post = {period}"):
        CQCDiD().fit(np.where(period == LATER, 0, Y), T, post=LATER)


@pytest.mark.parametrize("order", [["no", "yes"], ["yes", "no"]])
def test_a_frozen_model_of_the_instrument_keeps_its_labels(order):
    frozen = pytest.importorskip("sklearn.frozen").FrozenEstimator
    offered = AGE + np.random.default_rng(1).logistic(size=N) > 1
    Z, W = ordered(("no", "yes"), 1 * offered, order), AGE[:, None]
    model = LogisticRegression().fit(W, np.asarray(Z))
    learner = CQCIV(model_instrument=frozen(model), **QUICK)
    learner.fit(Y, offered & (NOISE > -1), Z=Z, W=W, cache_values=True)
    assert_allclose(learner._fitted.sample.offer, model.predict_proba(W)[:, 1])


def test_econmls_interpreters_take_indicators_for_text():
    X = pd.DataFrame({"city": np.array(["Oslo", "Bern", "Rome"])[np.arange(N) % 3], "age": AGE})
    gains = (X.city == "Oslo").to_numpy()
    learner = CQCLearner(**QUICK).fit(NOISE / 4 + T * (2.0 * gains - 1), T, X=X)
    numbers = pd.get_dummies(X, drop_first=True)
    assert_allclose(learner.const_marginal_effect(numbers), learner.const_marginal_effect(X))
    tree = SingleTreeCateInterpreter(max_depth=1).interpret(learner.at(quantile=0.5), numbers)
    assert numbers.columns[tree.tree_model_.tree_.feature[0]] == "city_Oslo"
    with pytest.warns(CQCWarning, match="read as 'age', 'city_Oslo', 'city_Rome'"):
        policy = SingleTreePolicyInterpreter(max_depth=1).interpret(learner, numbers)
    assert np.array_equal(policy.treat(numbers), gains)
    with pytest.raises(ValueError, match="not clear which columns are indicators"):
        learner.const_marginal_effect(np.array([[0.0, 1.0, 0.0]]))
