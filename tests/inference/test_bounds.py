"""Bounds under hidden confounding, against their closed forms for a normal outcome."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

from econml_cqc import CQCLearner


@pytest.fixture(scope="module", params=[False, True], ids=["no X", "X"])
def fitted(request):
    rng = np.random.default_rng(0)
    T = rng.integers(2, size=12_000)
    X, at = (rng.random((12_000, 1)), [[0.5]]) if request.param else (None, None)
    Y = rng.standard_normal(12_000) + T
    return CQCLearner(random_state=0).fit(Y, T, X=X, cache_values=True), at


@pytest.mark.study
@pytest.mark.parametrize("strength", [1.5, 4])
def test_the_bounds_are_the_sharp_ones(fitted, strength):
    learner, X = fitted
    grid = np.linspace(-5, 5, 4001)
    level = ndtr(grid)
    lowest = (level + np.maximum(level / strength, 1 - strength * (1 - level))) / 2
    highest = (level + np.minimum(level * strength, 1 - (1 - level) / strength)) / 2
    y0, levels = np.array([-0.7, 0.0, 0.7]), np.array([0.25, 0.4, 0.75])
    truth = [
        1 + np.interp(np.interp(y0, grid, untreated), treated, grid) - y0
        for untreated, treated in ((lowest, highest), (highest, lowest))
    ]
    np.testing.assert_allclose(learner.effect_bounds(X, y0=y0, strength=strength), truth, atol=0.12)
    gap = np.interp(levels, lowest, grid) - np.interp(levels, highest, grid)
    found = learner.effect_bounds(X, quantile=levels, strength=strength)
    np.testing.assert_allclose(found, [1 - gap, 1 + gap], atol=0.12)
    gap = (strength - 1 / strength) * stats.norm.pdf(stats.norm.ppf(1 / (1 + strength)))
    np.testing.assert_allclose(
        learner.ate_bounds(X, strength=strength), [1 - gap, 1 + gap], atol=0.06
    )


def test_they_close_at_strength_one_and_follow_swapped_arms(fitted):
    learner, X = fitted
    np.testing.assert_array_equal(
        learner.effect_bounds(X, y0=0, strength=1), [learner.effect(X, y0=0)] * 2
    )
    lower, upper = learner.ate_bounds(X, strength=2)
    np.testing.assert_allclose(learner.ate_bounds(X, strength=2, T0=1, T1=0), [-upper, -lower])
    with pytest.raises(ValueError, match="strength=0.5"):
        learner.effect_bounds(X, y0=0, strength=0.5)
