import numpy as np
import pytest
from scipy.special import expit, ndtri
from sklearn.isotonic import isotonic_regression

from econml_cqc import datasets
from econml_cqc.baselines import InvertingCQC
from econml_cqc.nuisance import KnownDistribution, KnownPropensity


def test_matches_a_slow_version_with_explicit_isotonic_regression():
    # Uniform outcomes, whose CDFs a quantile table holds almost exactly.
    rng = np.random.default_rng(0)
    x = rng.random(200)
    T = (rng.random(200) < 0.3 + 0.4 * x).astype(int)
    Y = x + (1 + T) * rng.random(200)
    fitted = InvertingCQC(
        bandwidth=0.5,
        model_propensity=KnownPropensity(lambda Z: 0.3 + 0.4 * Z),
        model_distribution=KnownDistribution(lambda Z, levels, arm: Z + (1 + arm) * levels),
        cv=2,
    ).fit(Y, T, X=x[:, None])

    def robust_cdf(value, arm):
        cdf = np.clip((value - x) / (1 + arm), 0, 1)
        return cdf + (arm == T) / (0.3 + 0.4 * x if arm else 0.7 - 0.4 * x) * ((value >= Y) - cdf)

    candidates = np.sort(Y[T == 1])
    treated = np.array([robust_cdf(y1, 1) for y1 in candidates])

    def slow(query, y0):
        weights = np.exp(-(((x - query) / x.std() / 0.5) ** 2) / 2)
        reached = isotonic_regression((treated - robust_cdf(y0, 0)) @ weights) >= 0
        return candidates[reached.argmax() if reached.any() else -1]

    queries = rng.random(100)
    y0 = queries + rng.uniform(0.05, 0.95, 100)
    expected = list(map(slow, queries, y0))
    np.testing.assert_array_equal(fitted.comparator(queries[:, None], y0=y0), expected)


@pytest.mark.study
@pytest.mark.parametrize(
    ("design", "authors"),
    [
        ("ten_dim", 5.5),
        ("one_dim", 0.91),
        ("lognormal", 0.76),
        ("kinked", 0.43),
        ("curved_in_x", 0.74),
    ],
)
def test_at_its_best_bandwidth_it_is_within_a_quarter_of_the_authors_error(design, authors):
    errors = []
    for run in range(50):
        data = datasets.make(design, 500, random_state=run)
        X, y0 = data.test_points(100, random_state=1000 + run)
        fitted = InvertingCQC(bandwidth=1, random_state=run).fit(data.Y, data.T, X=data.X)
        found = [fitted.comparator(X, y0=y0, bandwidth=b) for b in (0.5, 1, 2, 4)]
        errors.append(np.abs(found - data.comparator(X, y0)).mean(axis=1))
    assert np.mean(errors, axis=0).min() < 1.25 * authors


def test_controls_are_averaged_over():
    # Y(0) has variance 5, and Y(1) mean 1 and variance 10.
    rng = np.random.default_rng(0)
    w = rng.standard_normal(4000)
    T = (rng.random(4000) < expit(w)).astype(int)
    Y = 2 * w + rng.standard_normal(4000) + T * (1 + w)
    y0 = np.sqrt(5) * ndtri([0.25, 0.5, 0.75])
    fitted = InvertingCQC(cv=2, random_state=0).fit(Y, T, W=w[:, None])
    np.testing.assert_allclose(fitted.comparator(y0=y0), 1 + np.sqrt(2) * y0, atol=0.35)


def test_swapping_the_arms_inverts_the_map():
    data = datasets.make("doubling", 2000, random_state=0)
    fitted = InvertingCQC(bandwidth=3, cv=2, random_state=0).fit(data.Y, data.T, X=data.X)
    assert fitted.comparator([[0.5]], y0=1) == pytest.approx(2, abs=0.3)
    assert fitted.comparator([[0.5]], y0=2, T0=1, T1=0) == pytest.approx(1, abs=0.2)
    assert fitted.effect([[0.5]], y0=2, T0=1, T1=1) == 0


@pytest.mark.parametrize(
    "setting",
    [
        {"cv": "half"},
        {"cv": 0},
        {"cv": 2.5},
        {"min_propensity": 0.7},
        {"model_propensity": "forest"},
    ],
)
def test_a_bad_setting_is_named(setting):
    data = datasets.make("kinked", 100, random_state=0)
    with pytest.raises(ValueError, match=f"{next(iter(setting))}="):
        InvertingCQC(**setting).fit(data.Y, data.T, X=data.X)
