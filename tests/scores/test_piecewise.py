"""A jump and a broken line, against NumPy on a fine grid."""

import numpy as np
import pytest

from econml_cqc._nuisance.scale import build_scales
from econml_cqc._scores.line_kernels import line_sums
from econml_cqc._scores.piecewise import PiecewiseScore

FINE = np.linspace(-8, 8, 32_001)


@pytest.fixture(params=range(3))
def case(request):
    rng, n = np.random.default_rng(request.param), 200
    outcome = np.clip(rng.standard_normal(n), -0.5, None).round(3 * request.param)
    scale = build_scales(outcome, np.zeros(n, dtype=int), 1)[0]
    knots = np.sort(rng.standard_normal((n, 6)), axis=1).astype(np.float32)
    values = np.c_[np.zeros(n), rng.standard_normal((n, 5))].astype(np.float32)
    (low, high), jump, ones = scale.interval(outcome), rng.standard_normal(n), np.ones(n)
    total = jump + values[:, -1]
    score = PiecewiseScore(knots, outcome, low, high, jump, knots, values, total, ones, ones, ones)
    lines = np.array([np.interp(FINE, *points) for points in zip(knots, values, strict=True)])
    ramps = np.clip((FINE - low[:, None]) / np.maximum(high - low, 1e-12)[:, None], 0, 1)
    return score, scale, lines, lines + jump[:, None] * ramps


def test_values_and_sums(case):
    score, _, lines, expected = case
    at, group = slice(7, None, 101), np.arange(len(score)) % 3
    assert score.cdf(FINE[at]) == pytest.approx(expected[:, at], abs=1e-5)
    sums = [lines[group == k, at].sum(axis=0) for k in range(3)]
    found = line_sums(score.knots, score.values, FINE[at].copy(), group, 3)
    assert found == pytest.approx(np.array(sums), abs=1e-4)


def test_the_integral_and_the_mean(case):
    score, scale, _, expected = case
    ones, inside = np.ones((len(score), 1)), (FINE > -1) & (FINE < 2)
    area = np.trapezoid(expected[:, inside] - 0.3, FINE[inside])
    assert score.integral(0.3 * ones, -ones[:, 0], 2 * ones) == pytest.approx(area, abs=0.01)
    mean = np.diff(expected) @ scale.fold(FINE[1:] - 1e-4)
    assert score.mean(scale, score.outcome, np.zeros(len(score))) == pytest.approx(mean, abs=0.03)
