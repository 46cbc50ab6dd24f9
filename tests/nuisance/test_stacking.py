"""The default nuisances' shared trees, their screening of columns, and their symmetries."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri

from econml_cqc import CQCLearner
from econml_cqc._nuisance.interactions import find_interactions
from econml_cqc._nuisance.screening import curved_columns, strongest_slopes
from econml_cqc._nuisance.weights import hold_out

pytestmark = [
    pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning"),
    pytest.mark.usefixtures("two_repeats_at_most"),
]

LEVELS = np.array([[0.1, 0.5, 0.9]])


def fit(Y, T, W, **params):
    learner = CQCLearner(**{"random_state": 0, "model_final": "shift", "cv": 2, **params})
    return learner.fit(Y, T, W=W, cache_values=True)


def stepped():
    rng = np.random.default_rng(0)
    W = rng.standard_normal((3000, 6))
    mean = 4.0 * ((W[:, 0] > 0) & (W[:, 1] > 0))
    T = rng.random(3000) < 0.1
    return mean + T + rng.standard_normal(3000), T, W, mean


def test_a_small_arm_learns_an_interaction_from_the_large_one():
    Y, T, W, mean = stepped()
    quantiles = fit(Y, T, W).nuisances_.quantile(1, LEVELS)
    # The best additive model is off by 1 at every row.
    assert np.abs(quantiles - (mean[:, None] + 1 + ndtri(LEVELS))).mean() < 0.5


@pytest.mark.parametrize("seed", [0, 5])
@pytest.mark.parametrize("kind", ["three columns", "signs"])
def test_trees_learn_a_confounding_product_that_their_first_rounds_hardly_see(kind, seed):
    rng = np.random.default_rng(seed)
    W = rng.standard_normal((5000, 25))
    product = W[:, 0] * W[:, 1]
    product = np.sign(product) if kind == "signs" else product * (W[:, 2] > 0)
    T, mean = rng.random(5000) < expit(product), 3 * product + W[:, :3].sum(axis=1)
    learner = fit(mean + T + rng.standard_normal(5000), T, W, cv=3)
    # An additive model is off by 2 or 3.
    assert np.std(learner.nuisances_.quantile(0, LEVELS)[:, 1] - mean) < 1


@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("kind", ["wave", "triple"])
def test_trees_learn_an_interaction_that_no_product_of_two_columns_shows(kind, seed):
    rng = np.random.default_rng(seed)
    W = rng.standard_normal((2000, 8))
    term = 2 * np.sin(2 * W[:, :2]).prod(axis=1) if kind == "wave" else W[:, :3].prod(axis=1)
    T = rng.random(2000) < expit(0.7 * (term - term.mean()) + 0.3 * W[:, 3])
    learner = fit(term + W[:, 3] + T + rng.standard_normal(2000), T, W, cv="auto")
    error = learner.nuisances_.quantile(0, LEVELS)[:, 1] - term - W[:, 3]
    # An additive model learns nothing of it.
    assert np.std(error) < 0.75 * np.std(term)


def test_chance_seldom_gives_an_interaction():
    rng = np.random.default_rng(0)
    draws = [(rng.lognormal(size=(500, 12)), rng.standard_t(3, 500)) for _ in range(200)]
    assert sum(find_interactions(*draw, np.ones(500)) is not None for draw in draws) <= 3


def test_trees_do_not_depend_on_the_number_of_threads():
    Y, T, W, _ = stepped()
    one, two = (fit(Y, T, W, n_jobs=n).nuisances_.quantile(0, LEVELS) for n in (1, 2))
    np.testing.assert_array_equal(one, two)


def test_additive_data_get_no_trees():
    _, T, W, _ = stepped()
    Y = np.sin(W[:, 0]) + W[:, 1] + np.random.default_rng(1).standard_normal(len(T))
    assert "trees" not in str(fit(Y, T, W).diagnostics_.distribution_models)


def test_held_out_rows_split_no_cluster():
    cluster = np.random.default_rng(0).integers(40, size=1000)
    held_out = hold_out(1000, cluster, 0)
    assert not set(cluster[held_out]) & set(cluster[~held_out])
    assert held_out.mean() == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("change", ["levels", "columns", "arms"])
def test_names_and_orders_hardly_move_the_predictions(change):
    rng = np.random.default_rng(0)
    level, x = rng.integers(6, size=1500), rng.standard_normal(1500)
    T = 1 * (rng.random(1500) < expit(0.7 * x + (level == 0) - 0.5))
    Y = x + 2 * (level == 0) + T + rng.standard_normal(1500)
    W = pd.DataFrame({"x": x, "group": np.array(list("abcdef"))[level]})
    first = fit(Y, T, W).nuisances_
    if change == "levels":
        W = W.assign(group=np.array(list("fcbeda"))[level])
    arm = int(change != "arms")
    second = fit(Y, T if arm else 1 - T, W.iloc[:, ::-1] if change == "columns" else W).nuisances_
    assert np.abs(first.propensity[:, 1] - second.propensity[:, arm]).max() < 0.005
    assert np.abs(first.quantile(1, LEVELS) - second.quantile(arm, LEVELS)).max() < 0.02


def test_every_clear_curve_is_offered():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((4000, 40))
    signal = np.abs(data[:, :20]).sum(axis=1) + 3 * data[:, 20:].sum(axis=1)
    assert set(range(20)) <= set(curved_columns(data, signal + rng.standard_normal(4000)))


def test_copies_of_one_signal_do_not_crowd_out_another():
    rng = np.random.default_rng(0)
    data = rng.standard_normal((2000, 100))
    data[:, 1:] = data[:, [1]] + 0.1 * data[:, 1:]
    signal = data[:, 0] + 3 * data[:, 1]
    assert 0 in strongest_slopes(data.T @ data, data.T @ signal)[:3]
