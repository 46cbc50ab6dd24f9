"""Estimates and intervals, written slowly from `docs/method.md`."""

import numpy as np
from scipy.optimize import root
from scipy.special import expit, ndtri

from econml_cqc import CQCLearner


def test_a_slow_version_of_the_model_free_estimate_and_interval_agrees():
    rng = np.random.default_rng(0)
    w = rng.standard_normal(1000)
    T = 1 * (rng.random(1000) < expit(w / 2))
    Y = np.maximum(np.exp((w + rng.standard_normal(1000)) / 2 + 0.3 * T), 0.6)
    learner = CQCLearner(random_state=0).fit(Y, T, W=w, cache_values=True)
    grid, levels = np.unique(Y), np.array([0.3, 0.5, 0.75])
    multipliers = rng.exponential(size=(4000, 1000)) - 1
    quantiles = []
    for arm in (0, 1):
        weight = (arm == T) / learner.nuisances_.propensity[:, arm]
        weight /= weight.sum()
        model = learner.nuisances_.cdf(arm, grid[None])
        residual = (Y[:, None] <= grid) - model
        cdf = model.mean(axis=0) + weight @ residual
        influence = (model - model.mean(axis=0)) / 1000
        influence += weight[:, None] * (residual - weight @ residual)
        curves = np.sort(np.vstack([cdf, cdf + multipliers @ influence]), axis=1)
        quantiles.append([grid[np.sum(curves < level, axis=1)] for level in levels])
    effects = np.subtract(quantiles[1], quantiles[0])
    bounds = np.quantile(effects[:, 1:], [0.025, 0.975], axis=1)

    # The package reads the CDFs on a grid, and has 512 buckets in place of 1,000 rows.
    stderr = (bounds[1] - bounds[0]) / 3.92
    assert (np.abs(learner.effect(quantile=levels) - effects[:, 0]) < 0.2 * stderr).all()
    assert (np.abs(learner.effect_interval(quantile=levels) - bounds) < 0.5 * stderr).all()


def test_a_slow_solution_of_the_estimating_equation_and_its_sandwich_agrees():
    rng, n = np.random.default_rng(0), 3000
    x = rng.uniform(-1, 1, (n, 1))
    T = 1 * (rng.random(n) < expit(x[:, 0]))
    Y = x[:, 0] + rng.standard_normal(n)
    Y = np.where(T, 1 + x[:, 0] + 1.5 * Y, Y)
    learner = CQCLearner(random_state=0).fit(Y, T, X=x, cache_values=True)
    chance = learner.nuisances_.propensity
    overlap = chance[:, :1] * chance[:, 1:]
    points = x + ndtri((np.arange(16) + rng.random((n, 1))) / 16)

    def basis(y0, x):
        return np.stack(np.broadcast_arrays(1.0, x, y0, x * y0), axis=-1)

    def score(arm, t):
        model = learner.nuisances_.cdf(arm, t)
        return model + ((arm == T) / chance[:, arm])[:, None] * ((Y[:, None] <= t) - model)

    def moments(theta):
        h = score(1, points + basis(points, x) @ theta) - score(0, points)
        return np.mean((overlap * h)[..., None] * basis(points, x), axis=1)

    def slope(theta):
        steps = 0.1 * np.eye(len(theta))
        changes = [moments(theta + s) - moments(theta - s) for s in steps]
        return np.mean(changes, axis=1).T / 0.2

    def sandwich(theta):
        sensitivity = basis(y0, at[:, 0]) @ np.linalg.inv(slope(theta))
        return np.sqrt(np.diag(sensitivity @ np.cov(moments(theta).T) @ sensitivity.T) / n)

    theta = root(lambda theta: moments(theta).mean(axis=0), [0.8, 0.8, 0.4, 0], jac=slope).x
    at, y0 = np.array([[-0.5], [0.0], [0.5]]), np.array([-1.0, 0.0, 1.0])
    effect, stderr = basis(y0, at[:, 0]) @ theta, sandwich(theta)

    # The same basis gives the same answer, up to the draw of the test points.
    linear = CQCLearner(model_final="linear", random_state=0).fit(Y, T, X=x)
    assert (np.abs(linear.effect(at, y0=y0) - effect) < 0.3 * stderr).all()
    np.testing.assert_allclose(linear.effect_inference(at, y0=y0).stderr, stderr, rtol=0.1)
    # The default chooses those terms.
    assert (np.abs(learner.effect(at, y0=y0) - effect) < stderr).all()
