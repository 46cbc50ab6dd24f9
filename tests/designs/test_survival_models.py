"""The default model of a censored time, and the score's term R, against slow versions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import ndtr

from econml_cqc._nuisance.scaler import Scaler
from econml_cqc._nuisance.survival import residuals
from econml_cqc._nuisance.survival.default import AutoSurvival
from econml_cqc._nuisance.survival.grid import TimeGrid
from econml_cqc._nuisance.survival.likelihood import LINKS, Estimate, Likelihood


def censor(time, rng):
    censoring = rng.exponential(2 * np.median(time), len(time))
    seen, event = np.minimum(time, censoring), 1 * (time <= censoring)
    return seen, event, TimeGrid.build(seen, event, np.quantile(seen, 0.95))


@pytest.mark.parametrize("link", LINKS)
def test_newton_finds_the_mode_that_scipy_does(link):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(60), rng.standard_normal(60)]
    time, event, grid = censor(np.exp(design[:, 1] + rng.standard_normal(60)), rng)
    spans = grid.spans(time, event, False)
    model = Likelihood.of(link, design, spans, rng.uniform(20, 40, 60), len(grid.single))
    start = model.start(np.zeros(2))
    found = model.maximised(1e4 * np.eye(2), start)

    def loss(free):
        return -model.log_likelihood(Estimate(np.sort(free[1:]), np.array([0, free[0]])))

    best = minimize(loss, np.r_[0, start.thresholds])
    assert found.coefficients[1] == pytest.approx(best.x[0], abs=0.01)
    assert model.log_likelihood(found) == pytest.approx(-best.fun, abs=0.02)


@pytest.mark.parametrize(
    ("index", "hazards", "name"),
    [
        (lambda v: v[:, 0], True, "proportional hazards"),
        (lambda v: np.sin(2 * v[:, 0]), False, "additive probit"),
        (lambda v: 1.0 * np.sign(v[:, 0] * v[:, 1]), False, "trees"),
    ],
)
def test_the_default_finds_the_link_a_curve_and_an_interaction(index, hazards, name):
    rng = np.random.default_rng(0)
    covariates = rng.standard_normal((4000, 3))
    error = np.log(rng.exponential(size=4000)) if hazards else rng.standard_normal(4000)
    time, event, grid = censor(np.exp(index(covariates) + error), rng)
    known = covariates, np.c_[time, event], np.ones(4000)
    model = (
        AutoSurvival(grid, False, Scaler.build(covariates), 0).chosen(*known, None).fitted(*known)
    )
    fresh = rng.standard_normal((1000, 3))
    gaps = np.log(grid.edges[1:]) - index(fresh)[:, None]
    truth = np.exp(-np.exp(gaps)) if hazards else ndtr(-gaps)
    assert name in repr(model)
    assert np.abs(model.curves(fresh) - truth).mean() < (0.08 if name == "trees" else 0.025)


@pytest.mark.parametrize("link", LINKS)
def test_the_slope_in_the_spread_is_the_finite_difference(link):
    rng = np.random.default_rng(0)
    design = np.c_[np.ones(60), rng.standard_normal(60)]
    time, event, grid = censor(np.exp(design[:, 1] + rng.standard_normal(60)), rng)
    spans, spread = grid.spans(time, event, False), rng.uniform(0.8, 2, 60)
    model = Likelihood.of(link, design, spans, rng.uniform(1, 2, 60), len(grid.single))
    at, move = model.start(np.array([0, 0.5])), 1e-6 * rng.standard_normal(60)
    up, down = (replace(model, spread=spread * np.exp(side * move)) for side in (1, -1))
    slope = replace(model, spread=spread).in_log_spread(at)[0]
    rise = up.log_likelihood(at) - down.log_likelihood(at)
    assert slope @ move == pytest.approx(rise / 2, rel=1e-4)


@pytest.mark.parametrize(
    ("spread", "varies"),
    [
        (lambda v: np.exp(0.5 * v[:, 1]), True),
        (lambda v: 0.4 + np.abs(v[:, 0]), True),
        (lambda v: np.ones(len(v)), False),
    ],
)
def test_the_default_follows_a_spread_only_if_it_varies(spread, varies):
    rng = np.random.default_rng(0)
    covariates, fresh = rng.standard_normal((2, 4000, 3))
    logs = covariates[:, 0] + spread(covariates) * rng.standard_normal(4000)
    time, event, grid = censor(np.exp(logs), rng)
    known = covariates, np.c_[time, event], np.ones(4000)
    model = (
        AutoSurvival(grid, False, Scaler.build(covariates), 0).chosen(*known, None).fitted(*known)
    )
    truth = ndtr((fresh[:, :1] - np.log(grid.edges[1:])) / spread(fresh)[:, None])
    assert ("varying spread" in repr(model)) == varies
    assert np.abs(model.curves(fresh) - truth).mean() < 0.02


def test_the_line_is_the_published_integral():
    rng = np.random.default_rng(0)
    time, event, grid = censor(rng.exponential(size=40), rng)
    time, event = np.minimum(time, grid.horizon), event * (time <= grid.horizon)
    survival, followed = (np.exp(-np.outer(rng.uniform(0.3, 1, 40), grid.edges[1:])) for _ in "SG")
    jump, line, _ = residuals.on_grid(grid, time, event, survival, followed)
    for i in np.flatnonzero(time > grid.edges[1]):
        fine = np.linspace(grid.edges[0] - 1e-9, grid.horizon, 20_001)

        def S(t, i=i, start=fine[0]):
            return np.interp(t, np.r_[start, grid.edges[1:]], np.r_[1, survival[i]])

        def G(t, i=i):
            return followed[i, np.searchsorted(grid.edges[1:], t)]

        steps = np.diff(1 / S(fine)) / G((fine[1:] + fine[:-1]) / 2)
        for k, t in enumerate(grid.edges[1:], start=1):
            seen = event[i] * (time[i] <= t)
            term = seen / S(time[i]) / G(time[i]) - steps[fine[1:] <= min(t, time[i])].sum()
            assert line[i, k] + jump[i] * (time[i] <= t) == pytest.approx(S(t) * term, abs=2e-3)
