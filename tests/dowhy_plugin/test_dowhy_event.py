"""`backdoor.cqc` on censored times, where the treatment multiplies each time by 1.5."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.dummy import DummyClassifier

from econml_cqc import CQCLearner
from econml_cqc.exceptions import CQCWarning

EVENT = {"fit_params": {"event": "died"}}
PLACEBO, PLANTED = "cqc_placebo_refuter", "cqc_planted_effect_refuter"
CALIBRATION, NEGATIVE = "cqc_calibration_refuter", "cqc_negative_control_refuter"
HORIZON = 3


def follow(n, seed=0, factor=1.5):
    """w confounds, and shortens the follow-up too. `spell` is a time that t does not change."""
    rng = np.random.default_rng(seed)
    x, w = rng.random(n), rng.standard_normal(n)
    t = (rng.random(n) < expit(w)).astype(int)
    untreated, spell = np.exp(0.5 * w + 0.3 * x + 0.5 * rng.standard_normal((2, n)))
    time = untreated * factor**t
    end = np.minimum(rng.exponential(3 * np.exp(-0.3 * w - 0.4 * t)), HORIZON)
    spell_end = rng.exponential(4 * np.exp(-t))
    return pd.DataFrame(
        {
            "y": np.minimum(time, end),
            "died": (time <= end).astype(int),
            "t": t,
            "x": x,
            "w": w,
            "gain": np.minimum(factor * untreated, HORIZON) - np.minimum(untreated, HORIZON),
            "earlier": w + rng.standard_normal(n),
            "spell": np.minimum(spell, spell_end),
            "ended": spell <= spell_end,
        }
    )


def refuted(refutation):
    return refutation.refutation_result["is_statistically_significant"]


@pytest.fixture(scope="module")
def times():
    return follow(800)


@pytest.fixture(scope="module")
def run(times, analyse):
    return analyse(times, params=EVENT)


def test_the_truth_is_recovered_only_with_the_event(analyse):
    data = follow(5000)
    options = {"modifiers": (), "causes": ("w", "x")}
    run = analyse(data, params=EVENT, **options)
    lower, upper = run.estimate.get_confidence_intervals()
    assert lower < data["gain"].mean() < upper < lower + 0.15
    assert run.learner.comparator(y0=1).item() == pytest.approx(1.5, abs=0.1)
    assert analyse(data, **options).estimate.value < lower - 0.2


def test_the_mean_is_labelled_as_restricted(run, capsys):
    run.estimate.interpret()
    for text in (str(run.estimate), run.estimate._repr_html_(), capsys.readouterr().out):
        assert "restricted mean of y up to a horizon of 3" in " ".join(text.split())


def test_the_wrapper_takes_the_event(run, times):
    wrapped = CQCLearner(random_state=0, n_jobs=1).dowhy.fit(
        times["y"], times["t"], X=times[["x"]], W=times[["w"]], event=times["died"]
    )
    assert wrapped.estimate_.value == pytest.approx(run.estimate.value)


def test_the_unadjusted_effect_is_kaplan_and_meiers(run, times):
    lifelines = pytest.importorskip("lifelines", reason="`pip install --no-deps lifelines`")
    means = [
        lifelines.utils.restricted_mean_survival_time(
            lifelines.KaplanMeierFitter().fit(arm["y"], arm["died"]).survival_function_, HORIZON
        )
        for _, arm in times.groupby("t")
    ]
    naive = run.estimate.estimator.estimate_effect_naive().value
    assert naive == pytest.approx(means[1] - means[0], abs=0.02)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("dead", "event 'dead' names 0 columns"),
        ("w", "event 'w' is also"),
        (np.ones(800), "pass its column name"),
    ],
)
def test_a_wrong_event_names_the_remedy(times, analyse, event, message):
    with pytest.raises(ValueError, match=message):
        analyse(times, params={"fit_params": {"event": event}})


@pytest.mark.parametrize(
    ("name", "options"),
    [
        (PLACEBO, {"num_simulations": 5}),
        (PLANTED, {"num_simulations": 5}),
        (CALIBRATION, {}),
        (NEGATIVE, {"negative_outcome": "earlier", "num_simulations": 1}),
    ],
)
def test_a_sound_analysis_stands(run, name, options):
    refutation = run.refute(name, **options)
    assert not refuted(refutation) and "horizon of 3" in refutation.verdict
    assert not refutation.table.isna().any(axis=None)
    if "error" in refutation.table:
        assert abs(refutation.table.set_index("at").loc["the estimate", "error"]) < 0.1
    assert "Not refuted" in refutation.plot().get_title()


def test_estimates_and_refutations_pickle(run):
    refutation = run.refute(CALIBRATION, num_simulations=2)
    estimate, copy = pickle.loads(pickle.dumps((run.estimate, refutation)))
    assert estimate.get_confidence_intervals() == run.estimate.get_confidence_intervals()
    assert str(estimate) == str(run.estimate) and copy.verdict == refutation.verdict


@pytest.mark.parametrize("name", [PLACEBO, PLANTED])
def test_models_that_ignore_the_confounder_are_refuted(times, analyse, name):
    sksurv = pytest.importorskip("sksurv.linear_model", reason="it comes with the test extra")
    cox = sksurv.CoxPHSurvivalAnalysis(alpha=1e9)
    blind = {"model_propensity": DummyClassifier(), "model_distribution": cox, "cv": 2}
    run = analyse(times, modifiers=(), params=EVENT, init=blind)
    assert refuted(run.refute(name, num_simulations=8))


def test_a_shift_is_not_calibrated_to_a_stretch(analyse):
    data = follow(2500, factor=0.4)
    run = analyse(data, modifiers=(), params=EVENT, init={"model_final": "shift"})
    assert refuted(run.refute(CALIBRATION))


def test_a_censored_negative_control_needs_its_own_event(analyse):
    data, spell = follow(2000), {"negative_outcome": "spell", "num_simulations": 1}
    run = analyse(data, modifiers=(), params=EVENT)
    assert not refuted(run.refute(NEGATIVE, negative_event="ended", **spell))
    assert refuted(run.refute(NEGATIVE, **spell))  # the treated are followed for less long
    confounded = analyse(data, causes=("x",), modifiers=(), params=EVENT)
    assert refuted(confounded.refute(NEGATIVE, negative_event="ended", **spell))


def test_the_bounds_hold_the_truth_at_the_true_strength(analyse):
    """With no effect, a hidden u moves the odds of treatment by a factor of 3."""
    rng, n = np.random.default_rng(0), 2000
    u = rng.random(n) < 0.5
    time, end = np.exp(u + 0.3 * rng.standard_normal(n)), rng.uniform(0, 8, n)
    t = (rng.random(n) < np.where(u, 0.75, 0.25)).astype(int)
    data = pd.DataFrame({"y": np.minimum(time, end), "died": time <= end, "t": t})
    run = analyse(data, causes=(), modifiers=(), params=EVENT)
    assert run.estimate.get_confidence_intervals()[0] > 0.5
    result = run.refute("cqc_sensitivity", strength=3.5)
    assert result.new_effect[0] < 0 < result.new_effect[1]
    assert result.refutation_result["robustness_value"] == pytest.approx(3, abs=0.5)


def test_dowhys_refuters_keep_the_event_with_its_rows(times, analyse):
    """Without it the estimate is under half as large."""
    run = analyse(times.sample(frac=1, random_state=0), modifiers=(), params=EVENT)
    for name in ("random_common_cause", "data_subset_refuter", "bootstrap_refuter"):
        new = run.refute(name, num_simulations=2).new_effect
        assert new == pytest.approx(run.estimate.value, abs=0.12)
    placebo = run.refute("placebo_treatment_refuter", placebo_type="permute", num_simulations=2)
    (dummy,) = run.refute("dummy_outcome_refuter", num_simulations=2)
    assert abs(placebo.new_effect) < 0.2 and abs(dummy.new_effect) < 0.2
    with pytest.warns(CQCWarning, match="negative, and they count as 0"):
        hidden = run.refute(
            "add_unobserved_common_cause",
            confounders_effect_on_treatment="binary_flip",
            effect_strength_on_treatment=0.01,
            effect_strength_on_outcome=0.05,
        )
    assert hidden.new_effect == pytest.approx(run.estimate.value, abs=0.12)


@pytest.mark.filterwarnings("ignore:.*cannot be answered")
def test_a_point_beyond_the_follow_up_has_no_number(times, analyse, capsys):
    with pytest.warns(CQCWarning, match="cannot be answered"):
        run = analyse(times, params={**EVENT, "quantile": 0.97})
    assert np.isnan(run.estimate.value) and run.estimate.conditional_estimates.isna().all()
    assert run.estimate.get_confidence_intervals()[1] == np.inf
    assert "beyond the follow-up for 800 of its 800 rows" in str(run.estimate)
    run.estimate.interpret(plot=False)
    assert "is unknown" in " ".join(capsys.readouterr().out.split())

    verdict = run.refute(PLACEBO, num_simulations=2).verdict
    assert "are checked" in verdict and "own value is one of those left out" in verdict
    with pytest.raises(ValueError, match="no estimate to bound"):
        run.refute("cqc_sensitivity")
    with pytest.raises(ValueError, match="A refit has no answer"):
        run.refute("data_subset_refuter", num_simulations=2)
