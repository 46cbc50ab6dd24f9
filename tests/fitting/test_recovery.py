"""The learner against known truths."""

import warnings

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit, ndtr, ndtri, softmax
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_cqc import CQCLearner, CQCWarning, datasets
from econml_cqc.nuisance import KnownDistribution

pytestmark = pytest.mark.filterwarnings("ignore:Poor overlap")


def mean_error(name, n, seed, **params):
    data = datasets.make(name, n, random_state=seed)
    learner = CQCLearner(random_state=seed, **params).fit(data.Y, data.T, X=data.X)
    X, y0 = data.test_points(1000, random_state=10_000 + seed)
    return np.abs(learner.comparator(X, y0=y0) - data.comparator(X, y0)).mean()


@pytest.mark.study
@pytest.mark.parametrize(("name", "target"), [("ten_dim", 0.35), ("one_dim", 0.20)])
def test_the_linear_model_is_accurate_and_never_diverges(name, target):
    errors = [mean_error(name, 2000, seed, model_final="linear") for seed in range(20)]
    assert np.mean(errors) < target
    assert max(errors) < 4 * np.median(errors)


@pytest.mark.study
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("ten_dim", 0.26),
        ("one_dim", 0.17),
        ("lognormal", 0.33),
        ("kinked", 0.14),
        ("curved_in_x", 0.15),
    ],
)
def test_the_default_meets_the_target_for_2000_rows_with_twice_as_many(name, target):
    assert np.mean([mean_error(name, 4000, seed) for seed in range(4)]) < target


@pytest.mark.filterwarnings("ignore:The fitted comparator decreases")
def test_boosting_finds_an_interaction():
    assert mean_error("interaction", 20_000, 0, model_final="boosting") < 0.15


@pytest.mark.parametrize(
    "params", [{"model_final": "spline"}, {"penalty": 1e-4}, {"gradient": "ipw"}], ids=str
)
def test_the_other_flexible_settings_follow_a_kink(params):
    assert mean_error("kinked", 4000, 0, **params) < 0.2


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
@pytest.mark.parametrize("model_final", ["linear", "auto"])
@pytest.mark.parametrize("role", ["X", "W"])
def test_one_right_nuisance_is_enough_and_none_is_not(role, model_final):
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal((2, 10_000))
    T = rng.random(10_000) < expit(w)
    Y = 2 * w + rng.standard_normal(10_000) + T
    # As X, the confounder would need no adjusting, so the model is kept blind to it.
    blind = {} if role == "W" else {"featurizer": FirstColumn()}
    roles = {"X": x[:, None], "W": w} if role == "W" else {"X": np.c_[x, w]}

    def error(propensity, distribution):
        learner = CQCLearner(
            model_propensity=propensity,
            model_distribution=distribution,
            model_final=model_final,
            random_state=0,
            **blind,
        ).fit(Y, T, **roles)
        return np.abs(learner.effect(roles["X"][:1] * 0, y0=[-1.0, 0.0, 1.0]) - 1).mean()

    assert error(LogisticRegression(), DummyRegressor()) < 0.2
    assert error(DummyClassifier(), LinearRegression()) < 0.2
    assert error(DummyClassifier(), DummyRegressor()) > 1


@pytest.mark.parametrize(
    ("centre", "spread"), [(0, 0), (8, 1), (0, 100)], ids=["point", "far", "wide"]
)
def test_a_wildly_wrong_distribution_model_is_survived_with_a_warning(centre, spread):
    data = datasets.make("kinked", 8000, random_state=0)
    wrong = KnownDistribution(lambda Z, levels, arm: 0 * Z[:, :1] + centre + spread * ndtri(levels))
    with pytest.warns(CQCWarning, match="fits the outcomes under . badly"):
        learner = CQCLearner(model_distribution=wrong, random_state=0).fit(data.Y, data.T, X=data.X)
    X, y0 = data.test_points(500, random_state=1)
    assert np.abs(learner.comparator(X, y0=y0) - data.comparator(X, y0)).mean() < 0.15


class FirstColumn:
    def fit(self, X):
        return self

    def transform(self, X):
        return X[:, :1]


def with_controls(n, confounding=1.5):
    """Y(0) | x is N(0, 5) and Y(1) | x is N(x + 1, 10), so the scale is √2."""
    rng = np.random.default_rng(0)
    x, w = rng.standard_normal((2, n))
    T = rng.random(n) < expit(confounding * w + 1)
    return 2 * w + rng.standard_normal(n) + T * (x + 1 + w), T, x, w


def test_controls_are_averaged_over_not_conditioned_on():
    Y, T, x, w = with_controls(200_000)
    table = CQCLearner(model_final="linear", random_state=0).fit(Y, T, X=x, W=w).coefficients()
    # Weights from W would give 1.364, and test points from W 1.442.
    assert table.loc["intercept", "scale"] == pytest.approx(np.sqrt(2), abs=0.015)
    np.testing.assert_allclose(table["shift"], [1, 1], atol=0.04)


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
@pytest.mark.parametrize("distribution", ["auto", DummyRegressor()], ids=["right", "wrong"])
def test_quantiles_with_controls_are_those_given_x_alone(distribution):
    # With the tables wrong this is weighting alone, which needs weights of modest variance.
    Y, T, x, w = with_controls(20_000, confounding=0.8)
    Y += 2 * x
    learner = CQCLearner(random_state=0, model_distribution=distribution).fit(Y, T, X=x, W=w)
    X, levels = np.array([[-1.0], [1.0]]), np.array([[0.1, 0.5, 0.9]])
    untreated = 2 * X + np.sqrt(5) * ndtri(levels)
    np.testing.assert_allclose(learner.untreated_quantile(X, quantile=levels), untreated, atol=0.35)
    truth = X + 1 + (np.sqrt(10) - np.sqrt(5)) * ndtri(levels)
    np.testing.assert_allclose(learner.effect(X, quantile=levels), truth, atol=0.35)
    np.testing.assert_allclose(learner.effect(X), X[:, 0] + 1, atol=0.2)


def test_with_no_covariates_it_is_the_quantile_quantile_map():
    rng = np.random.default_rng(0)
    untreated, treated = rng.normal(size=5000), rng.exponential(2, 5000)
    learner = CQCLearner(random_state=0).fit(np.r_[untreated, treated], np.repeat([0, 1], 5000))
    levels = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    truth = np.quantile(treated, levels) - np.quantile(untreated, levels)
    np.testing.assert_allclose(learner.effect(quantile=levels), truth, atol=0.08)
    assert learner.ate_[0] == pytest.approx(treated.mean() - untreated.mean(), abs=0.003)
    assert learner.ate_stderr_[0] == pytest.approx(np.sqrt(5 / 5000), rel=0.05)


@pytest.fixture(scope="module")
def three_arms():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 15_000)
    chances = softmax(np.c_[0 * x, x, -x], axis=1)
    T = (rng.random((15_000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    base = x + rng.standard_normal(15_000)
    Y = np.choose(T, [base, base + 1 + x, 2 * base])
    labels = np.array(["none", "low", "high"])
    return CQCLearner(categories=list(labels), random_state=0).fit(Y, labels[T], X=x)


@pytest.mark.parametrize(
    ("T0", "T1", "truth"),
    [
        ("none", "low", lambda y, x: y + 1 + x),
        ("none", "high", lambda y, x: 2 * y + 0 * x),
        ("low", "high", lambda y, x: 2 * (y - 1 - x)),
        ("high", "none", lambda y, x: y / 2 + 0 * x),
        ("high", "low", lambda y, x: y / 2 + 1 + x),
    ],
)
def test_any_pair_of_three_arms(three_arms, T0, T1, truth):
    X, y0 = np.array([[-0.5], [0.3]]), np.array([[0.0, 0.5, 1.0]])
    np.testing.assert_allclose(
        three_arms.comparator(X, y0=y0, T0=T0, T1=T1), truth(y0, X), atol=0.2
    )


def test_swapping_the_arms_inverts_the_map(three_arms):
    X, y0 = np.array([[-0.5], [0.3]]), np.array([[-1.0, 0.0, 2.0]])
    there = three_arms.comparator(X, y0=y0, T1="high")
    np.testing.assert_allclose(
        three_arms.comparator(X, y0=there, T0="high", T1="none"), y0 + 0 * X, atol=1e-6
    )
    np.testing.assert_allclose(
        three_arms.effect(X, T0="high", T1="none"), -three_arms.effect(X, T1="high")
    )
    np.testing.assert_allclose(three_arms.ate_, [1, 0], atol=0.1)


@pytest.mark.parametrize(
    ("population", "truth"), [("all", 1.0), ("treated", 1.6), ("untreated", 0.4)]
)
def test_each_population_has_its_own_effect(population, truth):
    rng = np.random.default_rng(0)
    w = rng.integers(2, size=12_000)
    T = rng.random(12_000) < np.where(w, 0.8, 0.2)
    Y = w + rng.standard_normal(12_000) + 2 * w * T
    learner = CQCLearner(population=population, random_state=0).fit(Y, T, W=w)
    assert learner.ate() == pytest.approx(truth, abs=0.09)
    assert learner.ate_[0] == pytest.approx(truth, abs=0.09)
    grid, share = np.linspace(-4, 8, 4001), truth / 2
    cdfs = [(1 - share) * ndtr(grid) + share * ndtr(grid - mean) for mean in (1, 3)]
    median = np.interp(0.5, cdfs[1], grid) - np.interp(0.5, cdfs[0], grid)
    assert learner.effect(quantile=0.5)[0] == pytest.approx(median, abs=0.2)


@pytest.mark.parametrize("with_x", [False, True])
def test_an_outcome_with_many_zeros(with_x):
    rng = np.random.default_rng(0)
    z, T = rng.standard_normal(20_000), rng.integers(2, size=20_000)
    Y = np.maximum(z + 0.3 + 0.5 * T, 0)
    X, at = (rng.random((20_000, 1)), [[0.5]]) if with_x else (None, None)
    learner = CQCLearner(random_state=0).fit(Y, T, X=X)
    assert learner.comparator(at, y0=0)[0] == pytest.approx(0.5, abs=0.05)
    levels = np.array([0.1, 0.15, 0.26, 0.33, 0.7])
    truth = np.maximum(ndtri(levels) + 0.8, 0) - np.maximum(ndtri(levels) + 0.3, 0)
    np.testing.assert_allclose(learner.effect(at, quantile=levels), truth, atol=0.06)
    assert learner.effect(at, quantile=0.1)[0] == 0
    assert learner.ate(at) == pytest.approx(0.354, abs=0.03)  # the mean of Δ would be 0.5


def test_g_jumps_at_a_tie():
    rng = np.random.default_rng(0)
    z, T = rng.standard_normal(20_000), rng.integers(2, size=20_000)
    untreated = z - np.clip(z, -0.5, 0.5)
    learner = CQCLearner(random_state=0).fit(np.where(T, z, untreated), T)
    np.testing.assert_allclose(learner.comparator(y0=[-1e-9, 0]), [-0.5, 0.5], atol=0.06)


def test_counts_map_to_counts():
    rng = np.random.default_rng(0)
    T = rng.integers(2, size=20_000)
    learner = CQCLearner(random_state=0).fit(rng.poisson(2 + 1.7 * T), T)
    y0 = np.arange(4.0)
    truth = stats.poisson.ppf(stats.poisson.cdf(y0, 2), 3.7)
    np.testing.assert_array_equal(learner.comparator(y0=y0), truth)
    assert learner.ate() == pytest.approx(1.7, abs=0.08)


def test_the_default_is_a_constant_shift_when_the_data_say_so():
    rng = np.random.default_rng(0)
    X, T = rng.random((4000, 3)), rng.integers(2, size=4000)
    learner = CQCLearner(random_state=0).fit(X[:, 0] + rng.standard_normal(4000) + T, T, X=X)
    effects = learner.effect(X[:200], y0=[np.linspace(-1, 2, 7)])
    assert effects.std() < 0.03
    assert effects.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.filterwarnings("ignore:y0 reaches")
@pytest.mark.parametrize("model_final", ["auto", "spline"])
def test_it_never_decreases_even_far_out(model_final):
    data = datasets.make("lognormal", 300, random_state=0)
    learner = CQCLearner(model_final=model_final, random_state=0).fit(data.Y, data.T, X=data.X)
    assert (np.diff(learner.comparator(data.X, y0=[np.linspace(-50, 200, 400)])) >= 0).all()


@pytest.mark.parametrize("model_final", ["auto", "linear"])
@pytest.mark.parametrize("name", ["kinked", "lognormal"])
def test_units_change_the_result_only_by_those_units(name, model_final):
    data = datasets.make(name, 1000, random_state=0)
    X, y0 = data.test_points(50, random_state=1)
    learner, stretch = (
        CQCLearner(model_final=model_final, random_state=0),
        10.0 ** np.arange(X.shape[1]),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQCWarning)
        plain = learner.fit(data.Y, data.T, X=data.X).comparator_interval(X, y0=y0)
        learner.fit(7 + 1234 * data.Y, data.T, X=data.X * stretch - 3)
    moved = learner.comparator_interval(X * stretch - 3, y0=7 + 1234 * y0)
    np.testing.assert_allclose((np.array(moved) - 7) / 1234, plain, atol=1e-3)


def test_an_effect_that_dwarfs_the_noise_is_not_shrunk_away():
    data = datasets.make("ten_dim", 500, gamma=6, random_state=28)
    learner = CQCLearner(random_state=28).fit(data.Y, data.T, X=data.X)
    X, y0 = data.test_points(500, random_state=0)
    assert np.abs(learner.comparator(X, y0=y0) - data.comparator(X, y0)).mean() < 1.5


def test_one_strong_level_does_not_merge_the_others():
    rng = np.random.default_rng(0)
    level, T = rng.integers(3, size=6000), rng.integers(2, size=6000)
    Y = rng.standard_normal(6000) + T * np.array([0, 2, 0.12])[level]
    learner = CQCLearner(random_state=0).fit(Y, T, X={"level": np.array(list("abc"))[level]})
    raw = [Y[(level == k) & (T == 1)].mean() - Y[(level == k) & (T == 0)].mean() for k in range(3)]
    np.testing.assert_allclose(learner.effect({"level": list("abc")}), raw, atol=0.03)
