"""Standard errors, against repeated samples, the bootstrap and textbook formulas."""

import numpy as np
import pytest
from econml.inference import BootstrapInference
from scipy import stats
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin

from econml_cqc import CQCLearner, datasets

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")


def confounded(n, seed):
    rng = np.random.default_rng(seed)
    x, w = rng.standard_normal((2, n))
    T = rng.random(n) < expit(0.7 * w)
    untreated = w + rng.standard_normal(n)
    return np.where(T, 2 * untreated + x, untreated), T, x, w


def queries(learner, X):
    """Estimates and standard errors at an outcome, its inverse, a quantile and the mean."""
    asked = [{"y0": 0.5}, {"y0": 0.5, "T0": True, "T1": False}, {"quantile": 0.75}, {}]
    found = [learner.ate_inference(X, **query) for query in asked]
    return [[result.mean_point, result.stderr_mean] for result in found]


@pytest.mark.study
@pytest.mark.parametrize(
    ("model_final", "with_x"), [("linear", True), ("linear", False), ("auto", False)]
)
def test_the_sandwich_matches_the_spread_over_repeated_samples(model_final, with_x):
    runs = []
    for seed in range(60):
        Y, T, x, w = confounded(800, seed)
        learner = CQCLearner(model_final=model_final, cv=2, random_state=seed)
        learner.fit(Y, T, X=x if with_x else None, W=w)
        runs.append(queries(learner, [[0.3]] if with_x else None))
    estimates, stderrs = np.transpose(runs, (2, 0, 1))
    # Sixty runs give a standard deviation to about 9%.
    np.testing.assert_allclose(stderrs.mean(axis=0) / estimates.std(axis=0, ddof=1), 1, atol=0.28)


@pytest.mark.study
def test_the_sandwich_matches_the_bootstrap():
    Y, T, x, w = confounded(1000, 0)
    learner = CQCLearner(model_final="linear", cv=2, random_state=0, n_jobs=1)
    sandwich = np.array(queries(learner.fit(Y, T, X=x, W=w), [[0.3]]))
    resampled = np.array(
        queries(learner.fit(Y, T, X=x, W=w, inference=BootstrapInference(60)), [[0.3]])
    )
    np.testing.assert_array_equal(sandwich[:, 0], resampled[:, 0])
    np.testing.assert_allclose(sandwich[:, 1] / resampled[:, 1], 1, atol=0.3)


def test_a_shift_has_the_error_of_the_hodges_lehmann_estimate():
    rng = np.random.default_rng(0)
    T = np.arange(8000) % 2
    learner = CQCLearner(model_final="shift", random_state=0).fit(rng.standard_normal(8000) + T, T)
    assert learner.effect_inference(y0=0).stderr[0] == pytest.approx(
        np.sqrt(np.pi / 3 / 2000), rel=0.06
    )


@pytest.mark.study
@pytest.mark.parametrize(
    "inference", ["auto", BootstrapInference(40)], ids=["sandwich", "bootstrap"]
)
def test_copies_of_a_row_in_one_group_add_no_information(inference):
    Y, T, _, w = confounded(400, 0)
    learner = CQCLearner(model_final="shift", cv=2, random_state=0, n_jobs=1)
    single = learner.fit(Y, T, W=w).effect_inference(y0=0).stderr[0], learner.ate_stderr_[0]
    rows = np.repeat(np.arange(400), 9)
    ignored = learner.fit(Y[rows], T[rows], W=w[rows]).effect_inference(y0=0).stderr[0]
    learner.fit(Y[rows], T[rows], W=w[rows], groups=rows, inference=inference)
    grouped = learner.effect_inference(y0=0).stderr[0], learner.ate_stderr_[0]
    np.testing.assert_allclose(grouped, single, rtol=0.3)
    assert ignored < 0.45 * single[0]


@pytest.mark.study
def test_a_few_large_clusters_do_not_hide_their_own_noise():
    cluster, stderrs = np.arange(1200) // 50, []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        x, T = rng.random(1200), cluster % 2
        Y = T + x + 0.6 * rng.standard_normal(24)[cluster] + 0.8 * rng.standard_normal(1200)
        learner = CQCLearner(cv=2, random_state=seed).fit(Y, T, X=x, groups=cluster)
        stderrs.append(learner.ate_inference(x[:50]).stderr_mean)
    of_cluster_means = np.sqrt((0.6**2 + 0.8**2 / 50) * 4 / 24)
    assert np.mean(stderrs) == pytest.approx(of_cluster_means, rel=0.17)


@pytest.mark.study
def test_a_long_tail_does_not_bias_the_linear_slope():
    errors = []
    for seed in range(100):
        data = datasets.make("lognormal", 1000, random_state=seed)
        learner = CQCLearner(model_final="linear", cv=2, random_state=seed)
        found = learner.fit(data.Y, data.T, X=data.X).effect_inference([[0.5] * 5], y0=8)
        errors.append((found.point_estimate[0] - 4) / found.stderr[0])
    assert abs(np.mean(errors)) < 0.5
    assert np.std(errors) < 1.35


@pytest.mark.study
def test_the_barrier_leaves_a_right_model_alone_in_a_long_tail():
    for seed in range(20):
        data = datasets.make("lognormal", 1000, random_state=seed)
        learner = CQCLearner(model_final="linear", penalty=1e-9, cv=2, random_state=seed)
        learner.fit(data.Y, data.T, X=data.X, cache_values=True)
        held = learner.effect_inference([[0.5] * 5], y0=8)
        free = learner.set_params(penalty=0).refit_final().effect([[0.5] * 5], y0=8)
        assert abs(held.point_estimate - free) < 0.5 * held.stderr


def test_only_the_ratios_of_weights_matter_and_uneven_ones_cost_precision():
    Y, T, x, w = confounded(2000, 0)
    weight = np.random.default_rng(1).exponential(size=2000)
    learner = CQCLearner(model_final="linear", random_state=0)
    plain, weighted, scaled = (
        learner.fit(Y, T, X=x, W=w, sample_weight=given).effect_inference([[0.0]], y0=0).stderr[0]
        for given in (None, weight, 1000 * weight)
    )
    assert weighted == pytest.approx(scaled, rel=1e-3)
    assert weighted / plain == pytest.approx(np.sqrt(2), rel=0.2)


@pytest.fixture(scope="module")
def fitted():
    data = datasets.make("kinked", 1500, random_state=0)
    return CQCLearner(random_state=0).fit(data.Y, data.T, X=data.X), data.X[:30]


def test_intervals_agree_with_the_result_classes_and_honour_alpha(fitted):
    learner, X = fitted
    for query in ({"y0": 1.0}, {"quantile": [[0.2, 0.8]]}, {}):
        results = learner.effect_inference(X, **query)
        np.testing.assert_allclose(
            learner.effect_interval(X, alpha=0.2, **query), results.conf_int(0.2)
        )
        np.testing.assert_allclose(results.pvalue(), 2 * stats.norm.sf(np.abs(results.zstat())))
        assert len(results.summary_frame()) == results.point_estimate.size
        mean = learner.ate_inference(X, **query)
        np.testing.assert_allclose(
            learner.ate_interval(X, alpha=0.2, **query), mean.conf_int_mean(alpha=0.2)
        )
        assert "mean_point" in str(mean)


def test_a_band_lies_between_the_pointwise_and_the_bonferroni_width_of_its_own_errors(fitted):
    learner, X = fitted
    y0 = [np.linspace(-1, 3, 100)]
    pointwise = np.diff(learner.comparator_interval(X, y0=y0), axis=0)
    band = np.diff(learner.comparator_interval(X, y0=y0, uniform=True), axis=0)
    assert (band > 1.2 * pointwise).all()
    assert np.median(band / pointwise) < stats.norm.isf(0.025 / 3000) / 1.96 * 1.3


def test_a_long_query_in_pieces_gives_the_same_errors(fitted):
    learner, X = fitted
    y0 = np.linspace(-1, 3, 5000)
    whole = learner.effect_inference(X[:1], y0=y0).stderr
    np.testing.assert_allclose(
        whole[::500], learner.effect_inference(X[:1], y0=y0[::500]).stderr, rtol=1e-5
    )
    many = learner.ate_inference(np.tile(X, (200, 1)), y0=1.0).stderr_mean
    assert many == pytest.approx(learner.ate_inference(X, y0=1.0).stderr_mean, rel=1e-5)


@pytest.mark.parametrize("model_final", ["mlp", "boosting"])
def test_a_model_with_no_sandwich_names_the_bootstrap_which_then_works(model_final, capsys):
    data = datasets.make("doubling", 400, random_state=0)
    learner = CQCLearner(model_final=model_final, cv=2, random_state=0, n_jobs=1)
    with pytest.raises(ValueError, match="inference='bootstrap'"):
        learner.fit(data.Y, data.T, X=data.X).effect_interval([[0.5]], y0=0)
    learner.set_params(verbose=1).fit(data.Y, data.T, X=data.X, inference=BootstrapInference(6))
    lower, upper = learner.effect_interval([[0.5]], y0=-1, alpha=0.001)
    assert -3 < lower[0] < -1 < upper[0] < 1
    assert "Bootstrap: 100%" in capsys.readouterr().err


class RefusesItsTrainingRows(ClassifierMixin, BaseEstimator):
    def fit(self, Z, T, sample_weight=None):
        self.seen_ = set(Z[:, 0])
        return self

    def predict_proba(self, Z):
        assert self.seen_.isdisjoint(Z[:, 0])
        return np.full((len(Z), 2), 0.5)


def test_the_bootstrap_is_seeded_and_keeps_groups_on_one_side_of_a_fold():
    Y, T, _, _ = confounded(300, 0)
    groups = np.arange(300) // 3
    folds = [(np.flatnonzero(groups % 2 == k), np.flatnonzero(groups % 2 != k)) for k in (0, 1)]
    found = [
        CQCLearner(
            model_propensity=RefusesItsTrainingRows(),
            model_final="shift",
            cv=cv,
            # "auto" gauges a pass's noise by asking each fold's models about the other rows too.
            mc_iters=None,
            random_state=0,
            n_jobs=1,
        )
        .fit(Y, T, W=groups, groups=groups, inference=BootstrapInference(4))
        .ate_interval()
        for cv in (2, 2, folds)
    ]
    assert found[0] == found[1] != found[2]
