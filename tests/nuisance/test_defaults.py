"""The default and the supplied nuisance models, against known distributions."""

import numpy as np
import pytest
from lightgbm import LGBMRegressor
from quantile_forest import RandomForestQuantileRegressor
from scipy.special import expit, ndtri
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, QuantileRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from econml_cqc import CQCLearner
from econml_cqc._nuisance.logistic import fit_logistic
from econml_cqc._nuisance.propensity import AutoPropensity

pytestmark = [
    pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning"),
    pytest.mark.usefixtures("two_repeats_at_most"),
]

LEVELS = np.array([[0.1, 0.5, 0.9]])
# Each maps covariates and a standard normal to an outcome, increasing in the normal.
OUTCOMES = {
    "skewed": lambda W, e: np.exp(W[:, :1] + 0.7 * e),
    "heteroscedastic": lambda W, e: W[:, 1:2] + np.exp(0.5 * W[:, :1]) * e,
    "heavy-tailed": lambda W, e: 2 * np.sin(2 * W[:, :1]) + e * np.exp(e**2 / 4),
    "zero-inflated": lambda W, e: np.maximum(W[:, :1] + 0.5 + e, 0),
    "interaction": lambda W, e: 3 * (W[:, :1] * W[:, 1:2] > 0) + e,
}


def fit(outcome, n, columns, **params):
    rng = np.random.default_rng(0)
    W = rng.standard_normal((n, columns))
    T = rng.random(n) < expit(W[:, 0])
    Y = outcome(W, rng.standard_normal((n, 1)))[:, 0]
    learner = CQCLearner(random_state=0, model_final="shift", **params)
    return learner.fit(Y, T, W=W, cache_values=True), W


def error_beside_ignoring_covariates(learner, W, outcome):
    truth = outcome(W, ndtri(LEVELS))
    error = np.abs(learner.nuisances_.quantile(1, LEVELS) - truth).mean()
    return error / np.abs(truth - np.median(truth, axis=0)).mean()


@pytest.mark.parametrize("name", OUTCOMES)
def test_the_default_learns_the_quantiles_among_irrelevant_columns(name):
    learner, W = fit(OUTCOMES[name], 6000, 6 if name == "interaction" else 30)
    assert error_beside_ignoring_covariates(learner, W, OUTCOMES[name]) < 0.4
    assert np.abs(learner.nuisances_.propensity[:, 1] - expit(W[:, 0])).mean() < 0.03


def test_the_default_works_from_200_rows_and_records_its_choice():
    learner, W = fit(OUTCOMES["skewed"], 200, 3)
    assert error_beside_ignoring_covariates(learner, W, OUTCOMES["skewed"]) < 0.5
    chosen, losses = (
        learner.diagnostics_.distribution_models[1],
        learner.diagnostics_.distribution_losses[1],
    )
    assert "normal scores" in chosen
    assert losses[chosen] <= 1.01 * min(losses.values())


def test_the_default_propensity_bends():
    rng = np.random.default_rng(0)
    W = rng.standard_normal((4000, 3))
    chance = expit(1.5 * np.cos(2 * W[:, 0]))
    learner = CQCLearner(random_state=0, model_final="shift")
    learner.fit(rng.standard_normal(4000), rng.random(4000) < chance, W=W, cache_values=True)
    assert np.abs(learner.nuisances_.propensity[:, 1] - chance).mean() < 0.04


def straight(W, e):
    return 3 * W[:, :1] + e


@pytest.mark.parametrize(
    "model",
    [
        LinearRegression(),
        RandomForestRegressor(15, min_samples_leaf=3),
        make_pipeline(StandardScaler(), KNeighborsRegressor(8)),
        QuantileRegressor(alpha=0),
        LGBMRegressor(
            objective="quantile",
            n_estimators=40,
            num_leaves=6,
            learning_rate=0.3,
            verbose=-1,
            n_jobs=1,
        ),
        RandomForestQuantileRegressor(20, min_samples_leaf=8, max_samples_leaf=None),
        [DummyRegressor(), LinearRegression()],
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_supplied_distribution_model_plugs_in(model):
    learner, W = fit(straight, 800, 2, model_distribution=model, cv=2)
    assert error_beside_ignoring_covariates(learner, W, straight) < 0.35


@pytest.mark.parametrize(
    "model",
    [
        make_pipeline(StandardScaler(), LogisticRegression()),
        GridSearchCV(LogisticRegression(), {"C": [1e-6, 1]}, scoring="neg_log_loss", cv=2),
        [DummyClassifier(), LogisticRegression()],
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_supplied_propensity_model_plugs_in(model):
    learner, W = fit(straight, 1500, 2, model_propensity=model, cv=2)
    assert np.abs(learner.nuisances_.propensity[:, 1] - expit(W[:, 0])).mean() < 0.05
    assert hasattr(learner.models_propensity[0][1], "classes_")


def test_one_seed_fixes_the_sub_models_too():
    models = {
        "model_propensity": RandomForestClassifier(5, min_samples_leaf=20),
        "model_distribution": RandomForestRegressor(5),
    }
    first, second = (fit(straight, 400, 2, cv=2, **models)[0].ate() for _ in range(2))
    assert first == second
    assert models["model_distribution"].random_state is None


@pytest.mark.parametrize(
    "model", [LinearRegression(), KNeighborsRegressor(300)], ids=["weights", "none"]
)
def test_weights_reach_a_model_whether_or_not_it_takes_them(model):
    rng = np.random.default_rng(0)
    Y, T, W = rng.standard_normal(3000), np.arange(3000) % 2, rng.random((3000, 1))
    learner = CQCLearner(random_state=0, model_final="shift", model_distribution=model)
    # Weighing a standard normal by exp(y) moves its mean to 1.
    learner.fit(Y, T, W=W, sample_weight=np.exp(Y), cache_values=True)
    assert learner.nuisances_.quantile(0, [[0.5]]).mean() == pytest.approx(1, abs=0.2)


def wealthy(seed, n=6000):
    """A confounder whose largest values are hundreds of times its median."""
    rng = np.random.default_rng(seed)
    wealth, other, noise = np.exp(1.5 * rng.standard_normal(n)), *rng.standard_normal((2, n))
    chance = expit(0.6 * other + 0.2 * np.log(wealth))
    return np.c_[wealth, other], chance, 1 * (rng.random(n) < chance), other + noise


def test_a_long_tail_leaves_every_propensity_near_the_truth():
    for seed in range(25):
        W, chance, T, _ = wealthy(seed)
        model = AutoPropensity.select(W, T, np.ones(len(T)), 0).fitted(W, T, np.ones(len(T)))
        fresh, truth, _, _ = wealthy(100 + seed)
        assert np.abs(model.predict_proba(W)[:, 1] - chance).mean() < 0.04
        assert np.abs(model.predict_proba(fresh)[:, 1] - truth).max() < 0.3


def test_the_logistic_fit_is_not_thrown_by_one_far_row():
    rng = np.random.default_rng(0)
    for far in (30, 100, 300, 1000):
        x = np.r_[far, rng.standard_normal(2000)]
        label = np.r_[0.0, rng.random(2000) < expit(x[1:])]
        design = np.c_[np.ones_like(x), x]
        found = fit_logistic(design, label, np.ones_like(x), np.eye(2), np.array([0.0, 1.0]))
        exact = LogisticRegression(fit_intercept=False, tol=1e-10).fit(design, label).coef_[0]
        assert np.abs(expit(design @ found) - expit(design @ exact)).mean() < 0.003


@pytest.mark.study
@pytest.mark.parametrize(
    "shape", [lambda w: 0.3 * np.log(w), lambda w: 0.1 * w], ids=["log", "line"]
)
def test_a_long_tailed_confounder_costs_the_average_effect_little_precision(shape):
    for seed in range(5):
        W, _, T, noise = wealthy(seed)
        learner = CQCLearner(random_state=0, cv=2).fit(2 * T + shape(W[:, 0]) + noise, T, W=W)
        # With exact nuisances the standard error is 0.028.
        assert learner.ate_stderr_[0] < 0.036
        assert learner.ate_[0] == pytest.approx(2, abs=0.11)
