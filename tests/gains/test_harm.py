"""Bounds on the share harmed, against a linear programme and known shares."""

import numpy as np
import pytest
from scipy.optimize import linprog

from econml_cqc import CQCLearner

RNG, N = np.random.default_rng(0), 120
T = np.arange(N) % 2
OUTCOMES = {
    "continuous": RNG.standard_normal(N) * (1 + T) + T / 2,
    "counts": RNG.poisson(2 + T),
    "zeros": np.maximum(RNG.standard_normal(N) + T / 2, 0),
    "binary": np.arange(N) % 5 < 2 + T * (np.arange(N) < 60),
    "tenths": RNG.integers(1, 6, N) / 10,
}


def fitted(outcome, arm=T, **covariates):
    learner = CQCLearner(cv=2, random_state=0, mc_iters=1, n_jobs=1)
    return learner.fit(outcome, arm, cache_values=True, **covariates)


def by_linear_programme(harmed):
    """The least and the most weight on the harmed pairs, over all couplings of the two arms."""
    n = len(harmed)
    margins = np.vstack([np.kron(np.eye(n), np.ones(n)), np.kron(np.ones(n), np.eye(n))])
    constraints = {"A_eq": margins, "b_eq": np.full(2 * n, 1 / n)}
    return [sign * linprog(sign * harmed.ravel(), **constraints).fun for sign in (1, -1)]


@pytest.mark.parametrize("name", OUTCOMES)
def test_with_no_covariates_the_bounds_are_a_linear_programmes(name):
    outcome = OUTCOMES[name].astype(float)
    fit, gain = fitted(outcome), outcome[T == 1] - outcome[T == 0][:, None]
    for margin, maximize in ((0, True), (0, False), (0.1, True), (1, False)):
        harmed = np.round(-gain if maximize else gain, 9) > margin
        row = fit.share_harmed(margin, maximize).iloc[0]
        np.testing.assert_allclose(row[["least", "most"]], by_linear_programme(harmed), atol=1e-6)
        assert row["lower"] <= row["least"] <= row["if_ranks_kept"] + 0.01
        assert row["if_ranks_kept"] - 0.01 <= row["most"] <= row["upper"]


def test_covariates_tighten_the_bounds():
    arm, w = RNG.integers(2, size=4000), RNG.standard_normal(4000)
    outcome = w + 0.2 * RNG.standard_normal(4000) + arm * np.where(w > 0.5, -1, 1)
    plain, adjusted = (fitted(outcome, arm, **W).share_harmed().iloc[0] for W in ({}, {"W": w}))
    assert plain["most"] - plain["least"] > 0.4
    assert adjusted["lower"] < np.mean(w > 0.5) < adjusted["upper"] < adjusted["lower"] + 0.2


def test_the_most_that_job_training_can_harm():
    data = pytest.importorskip("causaldata").nsw_mixtape.load_pandas().data
    assert fitted(data["re78"], data["treat"]).share_harmed()["most"][0] == pytest.approx(
        0.646, abs=0.001
    )
