"""`cqc_sensitivity`, against a hidden confounder whose strength is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

NAME = "cqc_sensitivity"
STRENGTH, EFFECT = 2.0, 1.0


@pytest.fixture(scope="module")
def confounded(analyse):
    """A hidden u multiplies or divides the odds of treatment given w by exactly STRENGTH."""
    rng = np.random.default_rng(0)
    n = 4000
    w, noise = rng.standard_normal((2, n))
    propensity = expit(0.5 * w)
    low, high = (expit(0.5 * w + sign * np.log(STRENGTH)) for sign in (-1, 1))
    u = rng.random(n) < (propensity - low) / (high - low)  # so that the odds average out
    t = (rng.random(n) < np.where(u, high, low)).astype(int)
    y = w + 2 * u + rng.standard_normal(n) + EFFECT * t
    data = pd.DataFrame({"y": y, "t": t, "w": w, "noise": noise})
    run = analyse(data, causes=("w", "noise"), modifiers=(), params={"quantile": 0.5})
    return run, run.refute(NAME, strength=STRENGTH)


def test_the_bounds_close_on_the_estimate_and_widen(confounded):
    run, refutation = confounded
    for _, bounds in refutation.table.groupby("at"):
        assert (np.diff(bounds["lower"]) < 0).all() and (np.diff(bounds["upper"]) > 0).all()
    fitted = [run.learner.effect_bounds(quantile=0.5, strength=s) for s in (1, 1.3, 2)]
    assert (np.diff(np.squeeze(fitted), axis=0) * [-1, 1] > 0).all()  # with no envelope to help
    first = refutation.table.iloc[0]
    assert (first["strength"], first["at"]) == (1, "the estimate")
    assert [first["lower"], first["upper"]] == pytest.approx([run.estimate.value] * 2)


def test_the_bounds_hold_the_truth_that_the_estimate_misses(confounded):
    run, refutation = confounded
    assert run.estimate.get_confidence_intervals()[0] > EFFECT + 0.3
    assert refutation.new_effect[0] < EFFECT < refutation.new_effect[1]
    bounds = refutation.table[refutation.table["strength"] == STRENGTH]
    # This confounder is nearly the worst of its strength, and the bounds have sampling error.
    error = run.estimate.get_standard_error()
    assert ((bounds["lower"] - 2 * error < EFFECT) & (bounds["upper"] > EFFECT)).all()


def test_the_robustness_value_is_where_the_bound_reaches_zero(confounded):
    run, refutation = confounded
    value = refutation.refutation_result["robustness_value"]
    below, above = (
        run.learner.effect_bounds(quantile=0.5, strength=value * f) for f in (0.95, 1.05)
    )
    assert below[0] > 0 > above[0]
    assert f"robustness value:{value}" in str(refutation) and f"{value:.2f}" in refutation.verdict


def test_observed_covariates_give_the_scale(confounded):
    strengths = confounded[1].refutation_result["covariate_strengths"]
    assert list(strengths) == ["w", "noise"]
    assert strengths["w"] == pytest.approx(np.exp(0.5 * 1.96), rel=0.15)
    assert strengths["noise"] < 1.2
    assert "as strong as w" in confounded[1].plot().get_legend().get_texts()[2].get_text()


@pytest.mark.parametrize("units", ["att", lambda data: data["w"] > -0.5], ids=["att", "subgroup"])
def test_a_negative_effect_in_a_target_population(small, analyse, units):
    data = small.assign(y=small["t"] * (small["gain"] - 0.7) - small["y"])
    run = analyse(data, modifiers=(), target_units=units)
    refutation = run.refute(NAME, num_simulations=1)
    assert refutation.table["upper"].iloc[0] == pytest.approx(run.estimate.value)
    # With a unit normal outcome, the exact bound on a mean moves by 0.3 to 1.2 over this range.
    assert 1.5 < refutation.refutation_result["robustness_value"] < 5
    assert refutation.new_effect[1] == pytest.approx(0, abs=0.05)


def test_an_effect_that_no_strength_explains(small, analyse):
    run = analyse(small.assign(y=small["y"] + 100 * small["t"]), modifiers=())
    refutation = run.refute(NAME, num_simulations=1)
    assert not refutation.refutation_result["reaches_zero"]
    assert "the largest tried" in refutation.verdict


def test_an_insignificant_estimate_is_called_so(small, analyse):
    run = analyse(small.assign(y=small["earlier"]), modifiers=())
    assert "holds zero" in run.refute(NAME, num_simulations=1).verdict
