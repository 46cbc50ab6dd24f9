"""With no X or discrete X, against sample quantiles and known truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, ndtri

from econml_cqc import CQCLearner, CQCWarning
from econml_cqc.nuisance import KnownPropensity


def fit(Y, T, seed=0, **given):
    return CQCLearner(random_state=seed, n_jobs=1, cv=2).fit(Y, T, **given)


def sample_effect(Y, T, level):
    untreated, treated = (np.quantile(Y[arm == T], level, method="inverted_cdf") for arm in (0, 1))
    return treated - untreated


def spenders(share, n, seed):
    rng = np.random.default_rng(seed)
    T = rng.integers(2, size=n)
    return (rng.random(n) < share * (1 + T / 2)) * rng.lognormal(3, 0.5, n), T


def regions(count, n, seed, effect):
    rng = np.random.default_rng(seed)
    region, T = rng.integers(count, size=n), rng.integers(2, size=n)
    names = np.array([f"r{k:02}" for k in range(count)])
    return rng.standard_normal(n) + T * effect(region), T, names[region]


def test_each_cell_of_skewed_spending_gets_its_own_sample_quantiles():
    rng = np.random.default_rng(0)
    who, T = rng.integers(3, size=9000), rng.integers(2, size=9000)
    spends = rng.random(9000) < np.array([0.7, 0.55, 0.8])[who] + 0.17 * T
    Y = spends * rng.lognormal(3.5 + 0.4 * who + 0.2 * T, 1.4)
    learner = fit(Y, T, X={"who": np.array(["child", "man", "woman"])[who]})
    found = learner.effect_inference({"who": ["child", "man", "woman"]}, quantile=0.5)
    raw = [sample_effect(Y[who == k], T[who == k], 0.5) for k in range(3)]
    assert (np.abs(found.point_estimate - raw) < 0.3 * found.stderr).all()


@pytest.mark.study
def test_a_thin_tail_of_whole_days_is_not_significant_under_no_effect():
    significant = []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        early = rng.random(800) < 0.07
        Y = np.round(np.where(early, rng.uniform(110, 255, 800), rng.normal(276, 9, 800)))
        lower, upper = fit(Y, rng.integers(2, size=800)).effect_interval(quantile=0.05)
        significant.append(not lower[0] <= 0 <= upper[0])
    assert np.sum(significant) <= stats.binom.ppf(0.99, 40, 0.05)


@pytest.mark.parametrize("outcome", ["spending", "admissions"])
def test_there_is_one_average_effect(outcome):
    Y, T = spenders(0.2, 5000, 0)
    Y = Y if outcome == "spending" else np.random.default_rng(1).poisson(0.1 + 0.025 * T)
    learner, welch = fit(Y, T), stats.ttest_ind(Y[T == 1], Y[T == 0], equal_var=False)
    assert learner.ate() == pytest.approx(Y[T == 1].mean() - Y[T == 0].mean())
    assert learner.ate_[0] == pytest.approx(learner.ate())
    assert learner.ate_inference().stderr_mean == pytest.approx(learner.ate_stderr_[0])
    np.testing.assert_allclose(learner.ate_interval(), welch.confidence_interval(), rtol=0.01)


def test_the_average_over_cells_is_the_average_effect():
    Y, T, region = regions(6, 3000, 0, lambda region: region / 5)
    w = np.random.default_rng(1).normal(size=3000) + T
    learner = fit(Y + w, T, X={"region": region}, W=w)
    assert learner.ate({"region": region}) == pytest.approx(learner.ate_[0])


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
@pytest.mark.parametrize("model_final", ["auto", "spline"])
@pytest.mark.parametrize("with_x", [False, True])
def test_the_mean_is_integrated_across_a_large_tie(model_final, with_x):
    Y, T = spenders(0.2, 5000, 0)
    X = np.random.default_rng(1).random((5000, 1)) if with_x else None
    learner = CQCLearner(model_final=model_final, random_state=0).fit(Y, T, X=X)
    assert learner.ate(X) == pytest.approx(learner.ate_[0], abs=0.7 * learner.ate_stderr_[0])


@pytest.mark.study
def test_a_quantile_between_the_edges_of_two_ties():
    truth, covered = np.exp(3 + 0.5 * ndtri(1 / 6)), []
    for seed in range(20):
        lower, upper = fit(*spenders(0.05, 5000, seed)).effect_interval(quantile=0.9375)
        covered.append(lower[0] <= truth <= upper[0])
    assert np.sum(covered) >= 18


@pytest.mark.parametrize("noise", [False, True], ids=["cells", "with a continuous column"])
def test_the_first_of_thirty_levels_may_stand_out_whatever_its_name(noise):
    Y, T, region = regions(30, 4000, 0, lambda region: 1 + 2 * (region == 0))
    more = {"u": np.random.default_rng(1).random(4000)} if noise else {}
    found = []
    for name in ("r00", "zzz"):
        learner = fit(Y, T, X={"region": np.where(region == "r00", name, region), **more})
        at = {"region": [name, "r01"], **({"u": [0.5, 0.5]} if noise else {})}
        found.append(learner.effect_inference(at, quantile=0.5))
    assert (np.abs(found[0].point_estimate - [3, 1]) < 2.5 * found[0].stderr).all()
    assert found[0].stderr[0] < 0.35
    assert (
        np.abs(found[0].point_estimate - found[1].point_estimate) < 0.25 * found[0].stderr
    ).all()


def test_a_trial_without_covariates_does_not_depend_on_the_seed():
    Y, T = spenders(0.6, 900, 0)
    one, other = (fit(Y, T, seed).effect_interval(quantile=[0.75, 0.9]) for seed in (0, 1))
    np.testing.assert_array_equal(one, other)


def test_a_value_between_the_two_of_a_binary_column_gets_a_warning():
    Y, T, region = regions(2, 400, 0, lambda region: region)
    with pytest.warns(CQCWarning, match="0.25, between its two training values"):
        fit(Y, T, X=1 * (region == "r00")).effect_table([0.25, 0.5])


def test_swapping_the_arms_changes_only_the_sign():
    Y, T, region = regions(4, 2000, 0, lambda region: 0.3 * region)
    Y, X, at = np.exp(Y), {"region": region}, {"region": ["r00", "r03"]}
    one, other = fit(Y, T, X=X), fit(Y, 1 - T, X=X)
    for query in ({"quantile": [[0.05, 0.5, 0.9]]}, {}):
        np.testing.assert_allclose(one.effect(at, **query), -other.effect(at, **query))
        lower, upper = other.effect_interval(at, **query)
        np.testing.assert_allclose(one.effect_interval(at, **query), [-upper, -lower])


@pytest.mark.study
def test_a_region_that_differs_a_little_is_covered():
    covered = []
    for seed in range(30):
        Y, T, region = regions(10, 2000, seed, lambda region: 0.5 - 0.3 * (region == 3))
        lower, upper = fit(Y, T, X={"r": region}).effect_interval({"r": ["r03"]}, quantile=0.5)
        covered.append(lower[0] <= 0.2 <= upper[0])
    assert np.sum(covered) >= stats.binom.ppf(0.01, 30, 0.95)


def test_the_median_of_a_small_skewed_trial_is_covered():
    covered = []
    for seed in range(60):
        T = np.arange(100) % 2
        Y = np.random.default_rng(seed).lognormal(size=100) * (1 + T / 2)
        lower, upper = fit(Y, T).effect_interval(quantile=0.5)
        covered.append(lower[0] <= 0.5 <= upper[0])
    assert np.sum(covered) >= stats.binom.ppf(0.01, 60, 0.95)


def test_one_arms_quantile_gets_the_interval_between_order_statistics():
    treated = np.sort(np.random.default_rng(0).lognormal(size=60))
    with pytest.warns(CQCWarning, match="constant in arm"):
        learner = fit(np.r_[np.zeros(60), treated], np.repeat([0, 1], 60))
    ranks = np.searchsorted(treated, np.ravel(learner.effect_interval(quantile=0.8))) + 1
    np.testing.assert_allclose(ranks, stats.binom.ppf([0.025, 0.975], 60, 0.8) + [0, 1], atol=1)


def test_zero_width_means_certain_and_a_thin_tail_is_wide_with_a_warning():
    Y, T = spenders(0.2, 400, 0)
    learner = fit(Y, T)
    assert np.ptp(learner.effect_interval(quantile=0.3)) == 0
    assert learner.effect_inference(quantile=0.3).pvalue()[0] == 1
    assert np.ptp(learner.effect_interval(quantile=np.mean(Y[T == 1] == 0) - 0.02)) > 0
    with pytest.warns(CQCWarning, match="expected past it"):
        lower, upper = learner.effect_interval(quantile=0.999)
        assert upper[0] - lower[0] > np.ptp(Y)
        widths = np.ptp(learner.effect_interval(quantile=[[0.99, 0.999, 0.9999]]), axis=0)
    assert (np.diff(widths) > 0).all()


def test_an_arm_that_never_occurs_in_part_of_the_population_widens_the_average():
    rng, n = np.random.default_rng(0), 4000
    w = rng.random(n)
    chance = np.where(w < 0.2, 0.02, 0.5)
    Y, T = rng.normal(size=n), (rng.random(n) < chance) & (w >= 0.2)
    learner = CQCLearner(
        model_propensity=KnownPropensity(lambda V: np.where(V[:, 0] < 0.2, 0.02, 0.5)),
        random_state=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQCWarning)
        learner.fit(Y, T, W=w)
    # Hahn's bound for unit variances. The sample's own weights give half of it.
    bound = np.sqrt(np.mean(1 / chance + 1 / (1 - chance)) / n)
    assert learner.ate_stderr_ == pytest.approx(bound, rel=0.2)
    assert learner.effect_inference().stderr == pytest.approx(bound, rel=0.2)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("continuous", [False, True])
def test_every_result_class_gives_the_same_lopsided_interval(continuous, tied):
    rng = np.random.default_rng(0)
    x, T = rng.random(600) if continuous else rng.integers(2, size=600), rng.integers(2, size=600)
    Y = np.maximum(rng.lognormal(0.3 * T) - tied, 0)
    learner, X = fit(Y, T, X=x), [[0], [1]]
    for query in ({"quantile": 0.6}, {"y0": [[0.5, 2.0]]}, {}):
        results, mean = learner.effect_inference(X, **query), learner.ate_inference(X, **query)
        lower, upper = learner.effect_interval(X, alpha=0.1, **query)
        np.testing.assert_array_equal(results.conf_int(0.1), [lower, upper])
        np.testing.assert_allclose(np.ptp(results.conf_int(), axis=0), 3.92 * results.stderr, 1e-4)
        assert (results.pvalue(upper + 1e-6) <= 0.1001).all()
        assert (results.pvalue(upper - 1e-6) >= 0.0999).all()
        np.testing.assert_array_equal(mean.conf_int_mean(), learner.ate_interval(X, **query))
        np.testing.assert_array_equal(
            mean.conf_int_mean(), results.population_summary().conf_int_mean()
        )
    results.scale(-2)
    np.testing.assert_allclose(results.conf_int(0.1), [-2 * upper, -2 * lower])


def test_a_summary_frame_says_what_was_asked():
    learner = fit(*spenders(0.5, 400, 0))
    frame = learner.effect_inference(quantile=[0.6, 0.8]).summary_frame()
    assert list(frame.columns[-2:]) == ["ci_upper", "quantile"]
    assert list(frame["quantile"]) == [0.6, 0.8]


def test_weights_on_the_rows_of_a_query_act_as_copies_of_them():
    Y, T, region = regions(3, 900, 0, lambda region: region)
    learner, names, weight = (
        fit(Y, T, X={"r": region}),
        ["r00", "r01", "r02", "unseen"],
        [60, 39, 1, 0],
    )
    weighted = learner.ate_inference({"r": names}, sample_weight=weight)
    copied = learner.ate_inference(pd.DataFrame({"r": np.repeat(names, weight)}))
    for name in ("mean_point", "stderr_mean", "std_point", "stderr_point"):
        assert getattr(weighted, name) == pytest.approx(getattr(copied, name))
    np.testing.assert_allclose(weighted.percentile_point(), copied.percentile_point())
    np.testing.assert_allclose(weighted.conf_int_point(), copied.conf_int_point())


@pytest.mark.study
def test_coverage_with_controls_weights_clusters_populations_and_three_arms():
    errors, bands = [], []
    for seed in range(24):
        rng, population = np.random.default_rng(seed), ("all", "treated")[seed % 2]
        cluster, x = np.arange(1800) // 12, rng.integers(2, size=1800)
        w = rng.integers(2, size=150)[cluster]
        T = np.where(rng.random(1800) < 0.25, 1, 2 * (rng.random(150)[cluster] < expit(2 * w - 1)))
        Y = 2 * w + 0.6 * rng.normal(size=150)[cluster] + 0.8 * rng.normal(size=1800) + T * x
        learner = CQCLearner(population=population, random_state=seed, cv=2, n_jobs=1)
        learner.fit(Y, T, X=x, W=w, groups=cluster, sample_weight=rng.uniform(0.2, 2, 1800))
        asked = {"quantile": [[0.25, 0.5, 0.75]], "T1": 2}
        errors.append(learner.effect_inference([[0], [1]], **asked).zstat(np.array([[0], [2]])))
        lower, upper = learner.effect_interval([[0], [1]], uniform=True, **asked)
        bands.append(((lower <= [[0], [2]]) & (upper >= [[0], [2]])).all())
    assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.25)
    assert np.sum(bands) >= stats.binom.ppf(0.01, 24, 0.95)
