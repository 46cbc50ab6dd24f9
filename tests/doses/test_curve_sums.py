"""What keeps the curve's error falling as the rows grow."""

import importlib
from pathlib import Path

import numpy as np
import pytest

from econml_cqc._inference.dose_sums import _noise_in, _orthonormal, _pooled


@pytest.fixture
def doses(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples/benchmarks")
    return importlib.import_module("doses")


def test_the_control_variate_has_the_mean_zero(curve):
    bins, basis = curve._fitted.design.bins, curve._fitted.answers.comparators[0, 1].along.basis
    X, chance = np.array([[0.2], [0.9]]), np.random.default_rng(0).dirichlet(bins.shares * 50, 2)
    copies = bins.quantile(np.tile((np.arange(5000) + 0.5) / 5000, (2, 1)), chance)
    expected = basis.expected(X, bins.points, chance)[:, 0]
    np.testing.assert_allclose(expected, basis(X, copies).mean(axis=1), atol=2e-3)


def test_rough_noise_does_not_hide_a_smooth_error():
    """One factor for all 400 terms would take off nine tenths of the first."""
    terms, coefficients = np.eye(400), np.random.default_rng(0).standard_normal((400, 1))
    coefficients[0] = 6
    blocks = _orthonormal([terms[:, :1], terms], terms)
    kept = coefficients - _noise_in(coefficients, terms, blocks, terms)
    assert kept[0, 0] == pytest.approx(6 - 1 / 6) and np.abs(kept[1:]).max() < 0.3


def test_one_heavy_row_does_not_decide_how_the_variance_varies_with_the_rank():
    errors = np.random.default_rng(0).standard_normal((40, 4, 500))
    errors[0, 0, 0] = 1000
    np.testing.assert_allclose(_pooled(errors).by_rank, 0.25, atol=0.03)


@pytest.mark.study
def test_a_spread_that_the_outcome_model_misses_is_found_in_many_rows(doses):
    """The model has one spread at all doses, which is a bias of about 0.06 at these levels."""
    errors = []
    for seed in range(4):
        Y, T, X, W = doses.draw("normal", 100_000, np.random.default_rng(seed))
        fit = doses.unfitted("dose", seed).fit(Y, T, X=X, W=W)
        points = doses.at_points(fit, "normal", doses.PLACES, doses.compared("dose", "normal"))
        errors.append((points.effect - points.truth)[points["quantile"].isin([0.1, 0.9])])
    assert np.sqrt(np.mean(np.square(errors))) < 0.04


@pytest.mark.study
def test_a_source_gives_the_answers_of_a_fit_in_memory(doses):
    pytest.importorskip("pyarrow")
    points = doses.streamed_run("dose", "normal", 100_000, 0)
    assert points.width.between(0.6, 1.5).all() and (points.distance < 2).all()
