"""`CQCShift` against known truths, and a slow twin."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from econml_cqc import CQCLearner, CQCShift, CQCWarning

DOSES = {
    "normal": lambda z: z,
    "zeros": lambda z: np.maximum(z + 0.6, 0),
    "lattice": lambda z: np.round(2 * z) / 2,
    "heaped": lambda z: np.where(np.sin(1e4 * z) > -0.7, np.round(z), z),
}


def test_recovers_the_comparator(shifted):
    table = shifted.effect_table([[0.2], [0.8]], y0=[-1, 0, 1], uniform=True)
    truth = 0.5 * (1 + table.x)
    assert ((table.lower < truth) & (truth < table.upper) & (table.stderr < 0.12)).all()
    assert shifted.ate_[0] == pytest.approx(0.75, abs=3 * shifted.ate_stderr_[0])
    assert shifted.warnings_ == ()


def test_matches_a_twin_with_the_true_nuisances(shifted, data):
    residual, centred = data.y - data.w - (1 + data.x) * data.t, data.t - data.w / 2
    ratio = norm.pdf(centred - 0.5) / norm.pdf(centred)
    scores = 0.5 * (1 + data.x) + (ratio - 1) * residual
    stderr = scores.std() / np.sqrt(len(data))
    assert shifted.ate_[0] == pytest.approx(scores.mean(), abs=1.5 * stderr)
    assert shifted.ate_stderr_[0] == pytest.approx(stderr, rel=0.3)
    assert shifted.overlap()["effective_rows"] == pytest.approx(4000 / np.exp(0.25), rel=0.1)


@pytest.mark.parametrize("dose", DOSES)
@pytest.mark.parametrize(
    "wrong", [{"model_distribution": DummyRegressor()}, {"model_propensity": DummyClassifier()}]
)
def test_either_nuisance_may_be_wrong(simulate, fit, dose, wrong):
    """0.3 takes the lattice and the heaps to doses that nobody has."""
    data = simulate(12_000, dose=DOSES[dose])
    data["y"] += data.w * data.t  # or a ratio that ignored w would do
    learner = fit(CQCShift(0.3, **wrong), data, by_x=False)
    moved = data.t + 0.3 <= data.t.max()
    truth = np.mean(0.3 * moved * (1 + data.x + data.w))
    assert learner.ate_[0] == pytest.approx(truth, abs=3 * learner.ate_stderr_[0])
    assert learner.ate_stderr_[0] < 0.07  # a heap that lands between heaps has large weights


def test_a_function_that_adds_a_constant_is_that_constant(shifted, data, fit):
    same = fit(CQCShift(lambda dose, covariates: dose + 0.5), data)
    np.testing.assert_allclose(same.ate_, shifted.ate_, rtol=1e-6)


def test_a_function_sees_the_users_columns(data, fit):
    rule = CQCShift(lambda dose, rows: np.where((rows["w"] > 0) & (dose < 1), dose + 0.5, dose))
    learner, moves = fit(rule, data), (data.w > 0) & (data.t < 1)
    assert learner.overlap()["share_moved"] == pytest.approx(moves.mean())
    assert learner.overlap()["mean_ratio"] == pytest.approx(1, abs=0.03)
    truth = np.mean(0.5 * (1 + data.x) * moves)
    assert learner.ate_[0] == pytest.approx(truth, abs=3 * learner.ate_stderr_[0])


def test_rows_stay_rather_than_pass_a_ceiling(simulate, fit):
    data = simulate(8000)
    rule = CQCShift(0.5, dose_range=(None, 1), model_distribution=DummyRegressor())
    with pytest.warns(CQCWarning, match="stay as they are"):
        learner = fit(rule, data, by_x=False)
    truth = np.mean(0.5 * (1 + data.x) * (data.t <= 0.5))
    assert learner.ate_[0] == pytest.approx(truth, abs=3 * learner.ate_stderr_[0])


def test_a_shift_past_what_like_rows_have_is_warned_of(data, fit):
    tight = data.assign(t=data.w + (data.t - data.w / 2) / 10)
    with pytest.warns(CQCWarning, match="Poor overlap"):
        fit(CQCShift(0.5), tight, by_x=False)


def test_own_models_see_the_dose_last(data, fit):
    models = {"model_distribution": LinearRegression(), "model_propensity": LogisticRegression()}
    learner = fit(CQCShift(0.5, **models), data, by_x=False)
    outcome, classifier = learner.models_distribution[0][0][0], learner.models_propensity[0][0]
    assert list(outcome.feature_names_in_) == ["w", "t"]
    assert outcome.coef_ == pytest.approx([1, 1.5], abs=0.1)
    assert np.corrcoef(classifier.coef_[:, 0], classifier.classes_)[0, 1] > 0.9


def test_it_is_stored_and_cloned(shifted):
    loaded = pickle.loads(pickle.dumps(shifted))
    assert loaded.effect_table([[0.5]], y0=0).equals(shifted.effect_table([[0.5]], y0=0))
    assert clone(shifted).shift == 0.5
    assert "of rows move" in str(loaded.summary())


@pytest.mark.parametrize(
    ("settings", "change", "message"),
    [
        ({"shift": None}, {}, "shift=None"),
        ({"shift": 0}, {}, "other than 0"),
        ({"shift": 50}, {}, "moves no row"),
        ({"shift": lambda dose, rows: 1.0}, {}, r"returned shape \(\)"),
        ({"shift": lambda dose, rows: np.maximum(dose, dose.mean())}, {}, "each row by itself"),
        ({"dose_range": (2, 1)}, {}, "dose_range"),
        ({}, {"t": lambda d: d.t > 0}, "Use CQCLearner"),
        ({}, {"t": lambda d: d.t.where(d.t < 2)}, "missing"),
        ({}, {"w": lambda d: 2 * d.t}, "'w' is the dose"),
    ],
)
def test_refusals(data, fit, settings, change, message):
    with pytest.raises(ValueError, match=message):
        fit(CQCShift(**{"shift": 1, **settings}), data.assign(**change))


def test_bounds_for_arms_are_refused(shifted):
    with pytest.raises(ValueError, match="a dose has none"):
        shifted.ate_bounds([[0.5]], strength=2)


def test_the_learner_names_both_estimators(data):
    with pytest.raises(ValueError, match="CQCDose.*CQCShift"):
        CQCLearner().fit(data.y, data.t)
