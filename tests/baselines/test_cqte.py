import numpy as np
import pytest
from scipy.stats import norm

from econml_cqc import datasets
from econml_cqc.baselines import DRCQTE
from econml_cqc.nuisance import KnownDistribution, KnownPropensity

DATA = datasets.make("doubling", 3000, random_state=0)
X = np.linspace(0.05, 0.95, 40)[:, None]


def density(X, values, arm):
    return norm.pdf(values, (1 + arm) * np.sin(10 * X), 1 + arm)


def fit(**settings):
    return DRCQTE(cv=2, random_state=0, **settings).fit(DATA.Y, DATA.T, X=DATA.X)


def test_matches_the_formula():
    fitted = fit(
        bandwidth=0.2,
        model_propensity=KnownPropensity(DATA.propensity),
        model_distribution=KnownDistribution(DATA.quantile),
        density=density,
    )
    # By symmetry, a table's median is exact.
    pseudo = 0
    for arm, sign in ((0, -1), (1, 1)):
        median = DATA.quantile(DATA.X, 0.5, arm)
        correction = (arm == DATA.T) / 0.5 * (0.5 - (median >= DATA.Y)) * (1 + arm) / norm.pdf(0)
        pseudo = pseudo + sign * (median + correction)
    weights = np.exp(-(((X - DATA.X.T) / DATA.X.std() / 0.2) ** 2) / 2)
    expected = weights @ pseudo / weights.sum(axis=1)
    np.testing.assert_allclose(fitted.effect(X, quantile=0.5), expected, atol=1e-5)


@pytest.mark.parametrize("given", [density, None])
def test_recovers_the_quantile_effects(given):
    levels = np.array([[0.25, 0.75]])
    # Y(1) = 2·Y(0), so the effect is the untreated quantile.
    misses = fit(density=given).effect(X, quantile=levels) - DATA.quantile(X, levels)
    assert np.abs(misses).mean() < 0.3


def test_a_bad_density_is_explained():
    with pytest.raises(ValueError, match="positive values of shape"):
        fit(density=lambda X, values, arm: 0 * values)
