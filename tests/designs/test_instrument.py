"""`CQCIV`, against known truths, Wald's ratio and the ordinary learner."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtri
from sklearn.base import clone
from sklearn.dummy import DummyClassifier, DummyRegressor

from econml_cqc import CQCIV, CQCLearner, CQCWarning, statistics

pytestmark = pytest.mark.filterwarnings("error::econml_cqc.CQCWarning")
LEVELS = np.array([0.25, 0.5, 0.75])
EFFECTS = 0.5 * np.sqrt(2) * ndtri(LEVELS) + 1


def offers(n, seed=0, always=0.2, never=0.2, gain=lambda x: 1, direct=0.0):
    """Compliers have Y(0) ~ N(0, 2) and g = 1.5·y + gain. Those who choose are better off."""
    rng = np.random.default_rng(seed)
    x, kind, (w, e) = rng.random(n), rng.random(n), rng.standard_normal((2, n))
    keen, unwilling, Z = kind < always, kind > 1 - never, rng.random(n) < expit(0.8 * w)
    T, y = keen | Z & ~unwilling, w + e + 2 * keen - 2 * unwilling
    Y = np.where(T, 1.5 * y + gain(x) + 3 * keen, y) + direct * Z
    return {"Y": Y, "T": T, "Z": Z, "W": w}, x


def errors(fit):
    table = fit.effect_table(quantile=LEVELS)
    return np.abs(table.effect - EFFECTS) / table.stderr


@pytest.fixture(scope="module")
def fitted():
    return CQCIV(random_state=0).fit(**offers(4000)[0])


@pytest.mark.parametrize("always", [0.2, 0.002, 0.0])
def test_the_compliers_comparator_is_recovered_where_adjustment_fails(always):
    data, x = offers(6000, always=always, gain=lambda x: 2 * x)
    fit = CQCIV(random_state=0).fit(**data, X=x)
    X, y0 = np.array([[0.2], [0.8]]), np.array([[-1.0, 0.0, 1.0]])
    truth, (lower, upper) = 1.5 * y0 + 2 * X, fit.comparator_interval(X, y0=y0, uniform=True)
    assert ((lower < truth) & (truth < upper) & (upper - lower < 2)).all()
    assert fit.complier_share_ == pytest.approx(0.8 - always, abs=0.03)
    lower, upper = fit.effect_interval(X, uniform=True)
    assert ((lower < 2 * X[:, 0]) & (2 * X[:, 0] < upper)).all()
    adjusted = CQCLearner(random_state=0).fit(data["Y"], data["T"], X=x, W=data["W"])
    assert np.abs(adjusted.comparator(X, y0=y0) - truth).mean() > 0.5


@pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")
@pytest.mark.parametrize(
    ("wrong", "recovered"),
    [
        ({"model_instrument": DummyClassifier()}, True),
        ({"model_distribution": DummyRegressor(), "model_propensity": DummyClassifier()}, True),
        ({"model_instrument": DummyClassifier(), "model_distribution": DummyRegressor()}, False),
    ],
)
def test_it_is_doubly_robust(wrong, recovered):
    fit = CQCIV(random_state=0, cv=2, **wrong).fit(**offers(20_000)[0])
    assert (errors(fit).max() < 3) == recovered


def test_full_compliance_gives_the_ordinary_answer():
    data, x = offers(3000, always=0, never=0, gain=lambda x: x)
    fit = CQCIV(random_state=0).fit(**data, X=x)
    plain = CQCLearner(random_state=0).fit(data["Y"], data["T"], X=x, W=data["W"])
    assert fit.complier_share_ == pytest.approx(1)
    for X in (None, [[0.2], [0.8]]):
        ours, theirs = (own.effect_table(X, quantile=LEVELS) for own in (fit, plain))
        assert (np.abs(ours.effect - theirs.effect) < 0.6 * theirs.stderr).all()
        assert ours.stderr.to_numpy() == pytest.approx(theirs.stderr, rel=0.25)


def test_in_cells_it_is_walds_ratio_with_its_standard_error():
    data, x = offers(4000)
    Y, T, Z, group = np.maximum(data["Y"].round(), -1), data["T"], data["Z"], x > 0.5
    fit = CQCIV(random_state=0).fit(Y, T, Z=Z, X=group)
    Y, T, Z = Y[group], T[group], Z[group]

    def across(values):
        return values[Z].mean() - values[~Z].mean()

    effect = across(Y) / across(T)
    residual = Y - effect * T
    stderr = np.sqrt(sum(residual[own].var() / own.sum() for own in (Z, ~Z))) / across(T)
    table = fit.effect_table([[True]])
    assert table.effect.item() == pytest.approx(effect, rel=1e-5)
    assert table.stderr.item() == pytest.approx(stderr, rel=0.03)
    expected = [across((Y <= 0) & (arm == T)) / across(arm == T) for arm in (False, True)]
    assert fit.distribution_table([[True]], y=0.0).cdf.tolist() == pytest.approx(expected, abs=1e-5)


def test_the_instruments_coding_does_not_matter(fitted):
    data = offers(4000)[0]
    other = clone(fitted).fit(**data | {"Z": np.where(data["Z"], "a: offered", "b: not")})
    ours, theirs = (fit.effect_table(quantile=LEVELS) for fit in (fitted, other))
    pd.testing.assert_frame_equal(ours, theirs, atol=1e-3)
    assert other.complier_share_ == pytest.approx(fitted.complier_share_)
    assert "Z = a: offered raises the chance of T = True" in str(other.summary())


def test_every_result_is_about_compliers_and_survives_storage(fitted):
    fit = pickle.loads(pickle.dumps(fitted))
    tables = [
        fit.effect_table(),
        fit.distribution_table(),
        fit.statistic_effect(statistics.StandardDeviation()),
        fit.contrast({"quantile": 0.75}, {"quantile": 0.25}),
    ]
    assert {table.columns.name for table in tables} == {"among compliers"}
    assert tables[2].lower.item() < 0.5 * np.sqrt(2) < tables[2].upper.item()
    assert all(text in str(fit.summary()) for text in ("among compliers", "first-stage F"))
    assert abs(fit.balance_table().after.item()) < 0.1 < 0.5 < fit.balance_table().before.item()
    with pytest.raises(ValueError, match="CQCLearner alone"):
        fit.effect_bounds(strength=2)


def test_the_summary_says_who_the_compliers_are():
    rng = np.random.default_rng(0)
    w, Z = rng.standard_normal(6000), rng.random(6000) < 0.5
    T = Z & (w > 0)
    fit = CQCIV(random_state=0).fit(w + T + rng.standard_normal(6000), T, Z=Z, W={"age": w})
    name, compliers, everyone = fit.summary().tables[-1].data[1]
    assert name == "age"
    assert [float(compliers), float(everyone)] == pytest.approx([np.sqrt(2 / np.pi), 0], abs=0.05)


@pytest.mark.study
def test_a_weak_instrument_is_named_and_its_intervals_hold():
    covered, unbounded = [], []
    for seed in range(12):
        with pytest.warns(CQCWarning, match=r"weak: it moves .*% .* F of \d"):
            fit = CQCIV(cv=2, random_state=seed).fit(**offers(1500, seed, 0.48, 0.48)[0])
        with pytest.warns(CQCWarning, match="quantile of"):
            lower, upper = fit.effect_interval(quantile=LEVELS)
        mean = fit.ate_interval()
        covered += [*((lower < EFFECTS) & (upper > EFFECTS)), mean[0] < 1 < mean[1]]
        unbounded.append(np.isinf(mean[1]))
        assert unbounded[-1] == (fit.first_stage_f_ < ndtri(0.975) ** 2)
    assert np.mean(covered) >= 0.9
    assert any(unbounded)


def accepted_quantiles(Y, T, Z, level, z):
    """The treated outcomes y at which Z does not move T·(1{Y ≤ y} − level): Anderson and Rubin."""
    tried = np.sort(Y[T])[::5]
    moment = T[:, None] * ((Y[:, None] <= tried) - level)
    variance = sum(moment[side].var(axis=0) / side.sum() for side in (Z, ~Z))
    return tried[np.abs(moment[Z].mean(axis=0) - moment[~Z].mean(axis=0)) < z * np.sqrt(variance)]


@pytest.mark.parametrize("seed", range(4))
def test_the_noise_of_always_takers_does_not_drag_an_outer_quantile(seed):
    rng = np.random.default_rng(seed)
    kind, Z = rng.random(3000), rng.random(3000) < 0.5
    T = (kind < 0.44) | Z & (kind < 0.56)
    # The untreated outcome is all but known, so the effect has the treated quantile's interval.
    Y = np.where(T, rng.standard_normal(3000) + 6 * (kind < 0.44), 1e-6 * rng.random(3000))
    fit, levels = CQCIV(random_state=0).fit(Y, T, Z=Z), [0.75, 0.9, 0.95]
    # A little inside 1.96, as the intervals come from draws.
    accepted = [accepted_quantiles(Y, T, Z, level, 1.8) for level in levels]
    far = accepted_quantiles(Y, T, Z, levels[0], 3.0)
    with pytest.warns(CQCWarning, match="quantile of"):
        effects, arms = fit.effect_table(quantile=levels), fit.distribution_table(quantile=levels)
    for table in (effects, arms.iloc[len(levels) :]):
        assert (table.lower <= [own.min() for own in accepted]).all()
        assert (table.upper >= [own.max() for own in accepted]).all()
        # Every fifth outcome was tried, so the accepted set may run on to the next of those.
        last = np.sort(Y[T & (far.max() < Y)])[4]
        assert far.min() < table.lower.iloc[0] < table.upper.iloc[0] <= last


def test_an_instrument_that_acts_on_the_outcome_is_rejected(fitted):
    assert fitted.instrument_table().p_value.min() > 0.05
    direct = CQCIV(random_state=0).fit(**offers(4000, direct=-2.0)[0]).instrument_table()
    assert direct.p_value.iloc[0] < 0.01
    assert direct.probability.iloc[0] < 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: {"Z": d["W"] + d["Z"]}, "Cut it in two"),
        (lambda d: {"Z": np.c_[d["Z"], d["W"] > 0]}, "Choose one"),
        (lambda d: {"Z": np.ones(300)}, "instrument that varies"),
        (lambda d: {"Z": None}, "Z is None"),
        (lambda d: {"Z": np.arange(300) < 2}, "Z is True in 2 rows"),
        (lambda d: {"T": np.arange(300) % 3}, "binary treatment"),
        (lambda d: {"W": np.c_[d["W"], d["Z"]]}, "is Z under another name"),
    ],
)
def test_bad_input_is_refused(change, message):
    data = offers(300)[0]
    with pytest.raises(ValueError, match=message):
        CQCIV().fit(**data | change(data))
