"""What a fit says of the seed, of confounding that is left, and of thin data."""

import re

import numpy as np
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_cqc import CQCDiD, CQCEventStudy, CQCLearner, datasets
from econml_cqc._designs import seed_noise

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")


def text_of(summary):
    return " ".join(str(summary).split())


def confounded_by_a_product(n=3000):
    rng = np.random.default_rng(0)
    W = rng.normal(size=(n, 5))
    T = rng.random(n) < expit(0.6 * W[:, 1] * W[:, 3])
    return {"Y": 0.4 * W[:, 1] * W[:, 3] + W[:, 0] + T + rng.normal(size=n), "T": T, "W": W}


@pytest.mark.parametrize("population", ["all", "treated"])
def test_linear_nuisances_are_told_of_the_product_and_of_its_bias(population):
    learner = CQCLearner(
        model_propensity=LogisticRegression(),
        model_distribution=LinearRegression(),
        population=population,
        random_state=0,
    ).fit(**confounded_by_a_product())
    (warning,) = learner.warnings_
    assert "a function of W1 and W3" in warning
    bias = float(re.search(r"by about ([\d.]+),", warning)[1])
    assert bias > 4 * learner.ate_stderr_[0]
    assert learner.ate_[0] - bias == pytest.approx(1, abs=2 * learner.ate_stderr_[0])


def test_the_default_nuisances_fit_it_and_are_silent():
    assert not CQCLearner(random_state=0).fit(**confounded_by_a_product()).warnings_


def test_the_summary_gives_the_repeats_and_a_cap_that_was_hit(monkeypatch):
    data = datasets.make("ten_dim", 300, random_state=0)
    learner = CQCLearner(mc_iters=2, random_state=0).fit(data.Y, data.T, W=data.X)
    assert re.search(
        r"split: 2; the seed moves an estimate by about 0\.\d\d", text_of(learner.summary())
    )
    monkeypatch.setattr(seed_noise, "_MOST_REPEATS", 2)
    monkeypatch.setattr(seed_noise, "TOLERATED_NOISE", 0.01)
    monkeypatch.setattr(seed_noise, "_MATERIAL_NOISE", 0.01)
    learner.set_params(mc_iters="auto").fit(data.Y, data.T, W=data.X)
    assert "split: 2, the most that is automatic" in text_of(learner.summary())
    assert any("stopped at its cap of 2" in warning for warning in learner.warnings_)


def test_the_overlap_warning_has_the_summary_s_sizes():
    data = datasets.make("ten_dim", 1000, random_state=0)
    learner = CQCLearner(model_final="shift", mc_iters=None, random_state=0)
    text = text_of(learner.fit(data.Y, data.T, X=data.X).summary())
    treated, untreated = re.search(r"1 \((\d+) rows\) against 0 \((\d+) rows\)", text).groups()
    assert f"worth {untreated} and {treated} rows" in text


def test_cells_that_use_no_nuisance_get_no_noise():
    rng = np.random.default_rng(0)
    X, T = rng.integers(2, size=(2, 200))
    Y = X + T + rng.normal(size=200)
    errors = [
        CQCLearner(mc_iters=repeats, random_state=0).fit(Y, T, X=X).effect_table([[0]]).stderr[0]
        for repeats in (None, "auto")
    ]
    assert errors[0] == pytest.approx(errors[1], rel=1e-9)


def test_follow_up_that_ends_just_before_the_horizon_is_no_cause_for_a_warning():
    rng = np.random.default_rng(0)
    late, T = rng.integers(2, size=(2, 2000))
    time, end = rng.exponential(20 + 20 * late), np.where(late, 7.5, 10)
    learner = CQCLearner(horizon=8, random_state=0)
    assert not learner.fit(np.minimum(time, end), T, event=time <= end, W=late).warnings_


def test_the_period_s_model_can_be_the_user_s_own():
    rng = np.random.default_rng(0)
    W, T = rng.normal(size=600), rng.integers(2, size=600)
    rows = {"Y": rng.normal(size=600), "T": T, "post": rng.random(600) < expit(W), "W": W}
    learner = CQCDiD(model_period=DummyClassifier(), mc_iters=None, random_state=0).fit(**rows)
    assert "DummyClassifier" in learner.diagnostics_.propensity_model.split("then")[1]
    with pytest.raises(ValueError, match="model_period='logit' is not valid"):
        CQCDiD(model_period="logit").fit(**rows)


def test_an_event_study_fits_the_user_s_model_of_the_period():
    class Refuses(DummyClassifier):
        def fit(self, X, y, sample_weight=None):
            raise RuntimeError(f"asked for {len(set(y))} periods")

    rng = np.random.default_rng(0)
    time = rng.integers(1, 4, 1500)
    rows = {
        "cohort": rng.choice([3, np.nan], 1500),
        "time": time,
        "W": time + rng.normal(size=1500),
    }
    with pytest.raises(Exception, match="asked for 3 periods"):
        CQCEventStudy(model_period=Refuses(), random_state=0).fit(rng.normal(size=1500), **rows)
