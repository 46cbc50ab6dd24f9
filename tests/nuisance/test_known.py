import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import clone, is_classifier

from econml_cqc import CQCLearner, datasets
from econml_cqc.nuisance import KnownDistribution, KnownPropensity

Z, T = np.linspace(0.1, 0.9, 6)[:, None], np.arange(6) % 2


@pytest.mark.parametrize(
    "function", [lambda Z: Z[:, 0], lambda Z: Z, lambda Z: np.hstack([1 - Z, Z])]
)
def test_propensity_is_a_classifier(function):
    model = clone(KnownPropensity(function)).fit(Z, T)
    assert is_classifier(model)
    np.testing.assert_allclose(model.predict_proba(Z), np.hstack([1 - Z, Z]))
    assert model.predict(Z).tolist() == [0, 0, 0, 1, 1, 1]


def test_a_constant_propensity():
    chances = KnownPropensity(lambda Z: 0.25).fit(Z, T).predict_proba(Z)
    np.testing.assert_array_equal(chances, [[0.75, 0.25]] * 6)


@pytest.mark.parametrize(
    ("function", "arms", "message"),
    [
        (0.5, 2, "not callable"),
        (lambda Z: Z[:, 0], 3, "a column for each arm"),
        (lambda Z: 2 * Z, 2, "Return probabilities"),
        (lambda Z: np.hstack([Z, Z]), 2, "add up to 1"),
        (lambda Z: np.nan, 2, "Return probabilities"),
    ],
)
def test_a_bad_propensity_is_explained(function, arms, message):
    with pytest.raises(ValueError, match=message):
        KnownPropensity(function).fit(Z, np.arange(6) % arms).predict_proba(Z)


def test_a_bad_distribution_is_explained():
    with pytest.raises(ValueError, match="Pass a function"):
        KnownDistribution().for_arm(0)
    with pytest.raises(ValueError, match=r"Return shape \(6, 2\)"):
        KnownDistribution(lambda Z, levels, arm: Z).for_arm(0).predict_quantiles(Z, [0.1, 0.2])


def one_dim_cdf(Z, values, arm):
    return norm.cdf(values, (1 + arm) * np.cos(6 * Z) + 2 * arm * Z, 1 + arm)


def test_quantiles_and_cdf_both_recover_the_truth_in_the_learner():
    data = datasets.make("one_dim", 4000, random_state=0)
    X, y0 = data.test_points(500, random_state=1)
    by_quantile, by_cdf = (
        CQCLearner(
            model_propensity=KnownPropensity(data.propensity),
            model_distribution=distribution,
            model_final="linear",
            random_state=0,
        )
        .fit(data.Y, data.T, X=data.X, inference=None)
        .comparator(X, y0=y0)
        for distribution in (KnownDistribution(data.quantile), KnownDistribution(cdf=one_dim_cdf))
    )
    assert np.abs(by_quantile - data.comparator(X, y0)).mean() < 0.25
    assert np.abs(by_quantile - by_cdf).mean() < 0.02
