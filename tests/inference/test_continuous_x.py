"""The default with continuous X: intervals at single points, and structure beyond its basis."""

import numpy as np
import pytest
from scipy import stats

from econml_cqc import CQCLearner, CQCWarning, datasets


def fit(Y, T, X, seed=0):
    return CQCLearner(random_state=seed, n_jobs=1).fit(Y, T, X=X)


def trial(n, columns, seed=0):
    rng = np.random.default_rng(seed)
    return rng.random((n, columns)), rng.integers(2, size=n), rng.standard_normal(n)


@pytest.mark.study
def test_a_weak_slope_and_a_weak_stretch_are_covered_at_the_corners():
    X = np.array([[0.05, 0.05], [0.95, 0.95], [0.05, 0.95]])
    levels, covered = np.array([[0.05, 0.5, 0.95]]), []
    y0 = 2 * X[:, 1:] + stats.norm.ppf(levels)
    truth = 0.5 + 0.5 * X[:, :1] + 0.1 * y0
    for seed in range(40):
        x, T, e = trial(1000, 2, seed)
        untreated = 2 * x[:, 1] + e
        learner = fit(untreated + T * (0.5 + 0.5 * x[:, 0] + 0.1 * untreated), T, x, seed)
        asked = [({"y0": y0}, truth), ({"quantile": levels}, truth), ({}, truth[:, 1])]
        bounds = [(*learner.effect_interval(X, **query), true) for query, true in asked]
        covered.append(
            np.concatenate([((lo < true) & (true < hi)).ravel() for lo, hi, true in bounds])
        )
    assert np.mean(covered) > 0.92
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(0.001, 40, 0.95)


@pytest.mark.study
@pytest.mark.parametrize("skewed", [False, True], ids=["a shift", "a factor on a lognormal"])
def test_a_bump_that_selection_often_misses_is_covered_at_its_peak(skewed):
    ranks, covered = stats.norm.ppf([0.25, 0.5, 0.9]), []
    y0 = np.exp(0.8 * ranks) if skewed else ranks
    truth = 0.4 * y0 if skewed else 0.4
    for seed in range(40):
        x, T, e = trial(2000, 1, seed)
        bump = 0.4 * T * np.exp(-(((x[:, 0] - 0.5) / 0.2) ** 2))
        learner = fit(np.exp(0.8 * e) * (1 + bump) if skewed else e + bump, T, x, seed)
        lower, upper = learner.effect_interval([[0.5]], y0=[y0])
        covered.append((lower < truth) & (truth < upper))
    # 85% is what the worst point is held to.
    assert np.sum(covered, axis=0).min() >= 0.85 * 40


@pytest.mark.study
def test_a_bump_in_one_of_several_columns_is_freed_on_a_hint():
    covered = []
    for seed in range(40):
        x, T, e = trial(2000, 3, seed)
        bump = 0.5 * T * np.exp(-(((x[:, 1] - 0.5) / 0.2) ** 2))
        learner = fit(np.exp(0.8 * e) * (1 + bump), T, x, seed)
        lower, upper = learner.effect_interval([[0.5, 0.5, 0.5]], y0=[[1.0, 3.0]])
        covered.append((lower < [0.5, 1.5]) & (upper > [0.5, 1.5]))
    assert np.sum(covered, axis=0).min() >= 0.85 * 40


@pytest.mark.study
@pytest.mark.parametrize(("basis", "leverage"), [("linear", 4 / 3), (2, 4 / 3 + 2 * 5 / 4)])
def test_idle_continuous_columns_cost_a_group_only_their_leverage(basis, leverage):
    """A difference in medians has the variance 2π/n times the point's leverage. That is 4/3 for a
    group of three quarters of the rows, and a parabola adds 5/4 at the middle of a column."""
    widths = []
    for seed in range(20):
        x, T, e = trial(2000, 3, seed)
        learner = CQCLearner(interval_basis=basis, random_state=seed, n_jobs=1)
        learner.fit(e + 0.5 * T, T, X=np.c_[x[:, 0] < 0.25, x[:, 1:]])
        widths.append(np.ptp(learner.effect_interval([[0, 0.5, 0.5]], y0=0.0)))
    assert np.mean(widths) == pytest.approx(3.92 * np.sqrt(2 * np.pi * leverage / 2000), rel=0.15)


def test_an_interval_counts_the_error_of_the_untreated_quantile_at_that_x():
    """Halving the outcome: most of the error in a quantile effect is the untreated arm's."""
    errors = []
    for seed in range(30):
        x, T, e = trial(1000, 1, seed)
        learner = fit((3 * x[:, 0] + e) * (1 - 0.8 * T), T, x, seed)
        found = learner.effect_inference([[0.03], [0.97]], quantile=0.5)
        errors.append(found.zstat(-0.8 * 3 * np.array([0.03, 0.97])))
    assert 0.55 < np.sqrt(np.mean(np.square(errors))) < 1.3


@pytest.mark.parametrize(
    ("columns", "inside"),
    [
        (4, lambda x: (x[:, 1] > 0.5) & (x[:, 2] > 0.5)),
        (25, lambda x: (x[:, 21] > 0.3) & (x[:, 7] < 0.6) & (x[:, 13] > 0.5)),
    ],
    ids=["two of 4 columns", "three of 25"],
)
def test_a_step_in_several_columns_is_found_and_covered(columns, inside):
    x, T, e = trial(6000, columns)
    learner, X = fit(x[:, 0] + e + 2 * T * inside(x), T, x), trial(1000, columns, 1)[0]
    lower, upper = learner.effect_interval(X, y0=0.5)
    assert np.abs(learner.effect(X, y0=0.5) - 2 * inside(X)).mean() < 0.13
    assert np.mean((lower <= 2 * inside(X)) & (2 * inside(X) <= upper)) > 0.88
    assert (np.diff(learner.comparator(X, y0=[np.linspace(-4, 5, 50)])) >= 0).all()


def test_a_step_in_the_spread_alone_is_found_in_the_gradient():
    x, T, e = trial(12_000, 3)
    learner = fit(e * (1 + T * ((x[:, 0] > 0.5) & (x[:, 1] > 0.5))), T, x)
    X = [[0.6, 0.6, 0.5], [0.9, 0.9, 0.5], [0.9, 0.4, 0.5], [0.1, 0.1, 0.5]]
    np.testing.assert_allclose(learner.comparator(X, y0=1.0), [2, 2, 1, 1], atol=0.2)


def test_no_cap_on_columns_drops_a_curve_or_a_product():
    x, T, e = trial(8000, 30)

    def effect(x):
        return np.cos(2 * np.pi * x[:, 28]) + 6 * (x[:, 17] - 0.5) * (x[:, 29] - 0.5)

    learner, X = fit(e + T * effect(x), T, x), trial(1000, 30, 1)[0]
    assert np.sqrt(np.mean((learner.effect(X) - effect(X)) ** 2)) < 0.25


def test_a_misfit_that_remains_is_named_with_its_rows_and_quantiles():
    x, T, e = trial(30_000, 2)
    # A wave along the diagonal, and in the upper tail alone, needs more boxes than a fit adds.
    wave = 1 + np.sin(12 * (x[:, 0] + x[:, 1]))
    with pytest.warns(CQCWarning, match=r"does not match .* rows with X\d [<>] .* quantile"):
        fit(e + 3 * T * wave * np.maximum(e - 0.3, 0), T, x)


def test_the_tests_see_one_level_of_many_and_one_product_of_many():
    x, T, e = trial(4000, 8)
    region = np.array([f"r{k:02}" for k in range(12)])[(12 * x[:, 0]).astype(int)]
    for odd in ("r00", "r07"):
        learner = fit(e + T * (1 + (region == odd)), T, {"region": region})
        assert learner.test_hypothesis("no_heterogeneity").pvalue < 0.002
    product = (x[:, 6] - 0.5) * (x[:, 7] - 0.5)
    shifted, stretched = fit(e + 3 * T * product, T, x), fit(e * (1 + 3 * T * product), T, x)
    assert shifted.test_hypothesis("no_heterogeneity").pvalue < 0.002
    assert shifted.test_hypothesis("no_effect").pvalue < 0.002
    assert shifted.test_hypothesis("pure_shift").pvalue > 0.01
    assert stretched.test_hypothesis("pure_shift").pvalue < 0.002


def test_a_test_says_what_its_model_could_not_see():
    x, T, e = trial(400, 2)
    linear = CQCLearner(model_final="linear").fit(e, T, X=x)
    assert "Not tested: departures" in str(linear.test_hypothesis("no_effect"))
    assert fit(e, T, x).test_hypothesis("no_effect").untested is None


def test_the_order_of_the_columns_hardly_matters():
    data = datasets.make("lognormal", 2000, random_state=0)
    X, y0 = data.test_points(200, random_state=1)
    one = fit(data.Y, data.T, data.X).effect_inference(X, y0=y0)
    other = fit(data.Y, data.T, data.X[:, ::-1]).effect(X[:, ::-1], y0=y0)
    assert np.mean(np.abs(one.point_estimate - other) / one.stderr) < 0.15


def test_a_large_sample_finds_a_corner_and_covers_it():
    data = datasets.make("kinked", 60_000, random_state=0)
    learner, X, y0 = fit(data.Y, data.T, data.X), np.array([[0.5, 0.5]]), np.linspace(0, 2, 41)
    truth = data.comparator(X, y0[None])[0]
    lower, upper = learner.comparator_interval(X, y0=y0, uniform=True)
    assert np.abs(learner.comparator(X, y0=y0) - truth).mean() < 0.04
    assert ((lower < truth) & (truth < upper)).all()
    assert np.mean(upper - lower) < 0.55


@pytest.mark.study
def test_the_interval_at_a_corner_stays_centred_as_it_narrows():
    errors = []
    for seed in range(6):
        data = datasets.make("kinked", 100_000, random_state=seed)
        lower, upper = fit(data.Y, data.T, data.X, seed).comparator_interval([[0.5, 0.5]], y0=1.0)
        errors.append(((lower + upper) / 2 - 1) / ((upper - lower) / 3.92))
        assert upper - lower < 0.3
    assert abs(np.mean(errors)) < 1.3


@pytest.mark.study
def test_points_just_above_a_large_tie_are_covered():
    """Most outcomes are 0, and the rank at which g leaves that tie moves with x."""
    X, levels, errors = np.array([[0.25, 0.75], [0.05, 0.95]]), np.array([[0.85, 0.95]]), []

    def outcome(x, e, arm):
        return np.maximum(x[0] - 1 + e + arm * x[1], 0) ** 1.5

    y0, y1 = (outcome(X.T[..., None], stats.norm.ppf(levels), arm) for arm in (0, 1))
    for seed in range(12):
        x, T, e = trial(8000, 2, seed)
        lower, upper = fit(outcome(x.T, e, T), T, x, seed).comparator_interval(X, y0=y0)
        errors.append(((lower + upper) / 2 - y1) / ((upper - lower) / 3.92))
    assert abs(np.mean(errors)) < 0.7
