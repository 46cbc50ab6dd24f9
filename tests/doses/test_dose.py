"""`CQCDose` against known truths."""

import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from scipy.stats import norm
from sklearn.dummy import DummyClassifier, DummyRegressor

from econml_cqc import CQCDose, CQCWarning, plotting

pytestmark = pytest.mark.filterwarnings("error::econml_cqc.CQCWarning")


def covers(table, truth, widest):
    return ((table.lower <= truth) & (truth <= table.upper) & (table.stderr < widest)).all()


def test_recovers_the_curves(curve):
    table = curve.dose_table([-1, 0, 1], [[0.2], [0.8]], quantile=[0.25, 0.75], uniform=True)
    assert list(table) == ["x", "dose", "quantile", "value", "stderr", "lower", "upper"]
    truth = (1 + table.x) * table.dose + np.sqrt(2) * norm.ppf(table["quantile"])
    assert covers(table, truth, 0.25) and np.abs(table.value - truth).max() < 0.25
    everyone = curve.dose_table([-1, 0, 1], uniform=True)
    assert covers(everyone, 1.5 * everyone.dose, 0.1)


def test_doses_may_differ_by_row(curve):
    X, T0, T1 = np.array([[0.2], [0.2], [0.8]]), np.array([0, 1, -1]), np.array([1, -1, 0.5])
    table = curve.effect_table(X, y0=0, T0=T0, T1=T1, uniform=True)
    assert covers(table, (1 + X[:, 0]) * (T1 - T0), 0.3)
    for k in range(3):
        one = curve.effect_table(X[[k]], y0=0, T0=T0[k], T1=T1[k])
        assert one.effect[0] == pytest.approx(table.effect[k])
    np.testing.assert_array_equal(curve.effect(X), curve.effect(X, T0=0, T1=1))


def test_the_comparator_inverts_and_agrees_with_the_curves(curve):
    X = [[0.5]]
    low, high = curve.dose_table([-1, 1], X, quantile=0.3).value
    assert curve.comparator(X, y0=low, T0=-1, T1=1)[0] == pytest.approx(high)
    assert curve.comparator(X, y0=high, T0=1, T1=-1)[0] == pytest.approx(low)
    assert curve.effect(X, quantile=0.3, T0=0.5, T1=0.5)[0] == 0


def test_contrasts_and_statistics_share_their_draws(curve):
    stepwise = curve.contrast(
        {"T0": -1, "T1": 1, "quantile": 0.5}, {"T0": -1, "T1": 0, "quantile": 0.5}
    )
    direct = curve.effect_table(quantile=0.5, T0=0, T1=1)
    np.testing.assert_allclose(stepwise.effect, direct.effect)
    np.testing.assert_allclose(stepwise.stderr, direct.stderr, rtol=0.1)
    spread = curve.dose_table([0], [[0.5]], statistic=lambda d: d.quantile(0.75) - d.quantile(0.25))
    assert covers(spread, 2 * np.sqrt(2) * norm.ppf(0.75), 0.2)


@pytest.mark.parametrize(
    "wrong", [{"model_distribution": DummyRegressor()}, {"model_propensity": DummyClassifier()}]
)
def test_either_nuisance_may_be_wrong(simulate, fit, wrong):
    """With no adjustment the slope would be 1.9."""
    learner = fit(CQCDose(**wrong), simulate(20_000), by_x=False)
    table = learner.dose_table([-1, 0, 1], uniform=True)
    assert covers(table, 1.5 * table.dose, 0.06)
    assert np.abs(table.value - 1.5 * table.dose).max() < 0.1


def test_the_outcome_may_jump_from_a_mass_at_zero(simulate, fit):
    data = simulate(6000, dose=lambda z: np.maximum(z + 0.6, 0))
    data["y"] += 2 * (data.t > 0)
    table = fit(CQCDose(), data, by_x=False).dose_table([0, 0.2, 1], quantile=0.5, alpha=0.001)
    assert covers(table, 1.5 * table.dose + 2 * (table.dose > 0), 0.15)


def test_tied_outcomes_and_thirteen_doses(simulate, fit):
    data = simulate(6000, dose=lambda z: np.clip(np.round(2.5 * z), -6, 6) / 2.5)
    data["y"] = np.maximum(data.y, 0)
    table = fit(CQCDose(), data).dose_table([-0.8, 0.8], [[0.5]], quantile=[0.1, 0.9], uniform=True)
    truth = np.maximum(1.5 * table.dose + np.sqrt(2) * norm.ppf(table["quantile"]), 0)
    assert covers(table, truth, 0.25) and (table.value[truth == 0] == 0).all()


def test_weights_change_the_population_and_clusters_the_errors(data, fit, curve):
    weighted = fit(CQCDose(), data, by_x=False, sample_weight=np.exp(data.w / 2))
    assert covers(weighted.dose_table([0]), 0.5, 0.1)
    some = data[:1000]
    copies = some.loc[some.index.repeat(4)]
    alone, together = (
        fit(CQCDose(), some, False),
        fit(CQCDose(), copies, False, groups=copies.index),
    )
    assert together.ate_stderr_ == pytest.approx(alone.ate_stderr_, rel=0.35)


class TestImplausibleDoses:
    def test_one_that_was_not_seen_is_nan(self, curve):
        with pytest.warns(CQCWarning, match="outside those seen.*CQCShift"):
            table = curve.effect_table(quantile=0.5, T0=0, T1=[1, 9])
        assert np.isfinite(table.effect[0]) and np.isnan(table.effect[1])
        assert (table.lower[1], table.upper[1]) == (-np.inf, np.inf)

    def test_every_doubtful_one_is_named(self, curve, data):
        edge = round(data.t.nlargest(5).min(), 2)
        expected = f"The doses -50 and 500 are outside those seen.* The dose {edge:g} is "
        with pytest.warns(CQCWarning, match=expected):
            table = curve.dose_table([-50, 0, edge, 500])
        assert list(table.value.isna()) == [True, False, False, True]

    def test_one_that_some_never_have(self, data, fit):
        confounded = data.assign(t=data.t + 2.5 * data.w)
        with pytest.warns(CQCWarning, match="not plausible for .*CQCShift"):
            learner = fit(CQCDose(), confounded, by_x=False)
        assert (learner.overlap_table().implausible > 0.1).all()

    def test_one_that_is_unknown_at_an_x(self, data, fit):
        with pytest.warns(CQCWarning, match="not plausible for"):  # not for everyone
            learner = fit(CQCDose(), data.assign(t=data.t + 8 * data.x))
        learner.effect([[0.1]], T0=0.5, T1=1.5)
        with pytest.warns(CQCWarning, match="not plausible at 1 of the 1 rows"):
            learner.effect([[0.1]], T0=0.5, T1=7)

    def test_one_in_a_gap(self, data, fit):
        learner = fit(CQCDose(), data.assign(t=data.t + 20 * (data.index % 2)), by_x=False)
        with pytest.warns(CQCWarning, match="across a gap"):
            learner.dose_table([10])


def test_tests_summary_and_storage(curve):
    assert curve.test_hypothesis("no_effect", T0=0, T1=1).pvalue < 0.001
    assert "doses other than 0 and 1" in str(curve.test_hypothesis("pure_shift", T0=0, T1=1))
    low, high = curve.arms_
    assert curve.ate_[0] == pytest.approx(curve.effect_table(T0=low, T1=high).effect[0])
    assert f"{high} against {low}" in str(curve.summary())
    loaded = pickle.loads(pickle.dumps(curve))
    assert loaded.dose_table([0, 1], [[0.5]]).equals(curve.dose_table([0, 1], [[0.5]]))
    before, after = curve.balance_table().loc["w"]
    assert abs(after) < 0.1 < before


def test_plots_draw_the_tables_numbers(curve):
    doses = [-1, 0, 1]
    ax = plotting.plot_dose_response(curve, quantile=[0.1, 0.9], doses=doses)
    assert ax.get_title() == "Response of y to t"
    top = next(line for line in ax.lines if line.get_label() == "quantile 0.9")
    np.testing.assert_allclose(top.get_ydata(), curve.dose_table(doses, quantile=0.9).value)
    ax = plotting.plot_effect(curve, {"x": 0.5}, quantile=[0.25, 0.5], T0=-1, T1=1)
    effects = curve.effect([[0.5]], quantile=[0.25, 0.5], T0=-1, T1=1)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), effects)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.effect([[0.1], [0.2]], T1=[1, 2, 3]), "one for each row of X"),
        (lambda fit: fit.effect([[0.1]], T1="high"), "T1"),
        (lambda fit: fit.dose_table([np.nan]), "doses"),
        (lambda fit: fit.const_marginal_effect([[0.1]]), "no control arm"),
        (lambda fit: fit.test_hypothesis("no_effect", T0=0, T1=9), "outside the doses seen"),
    ],
)
def test_refusals(curve, call, message):
    with pytest.raises(ValueError, match=message):
        call(curve)


@pytest.mark.study
@pytest.mark.parametrize("seed", range(10))
def test_nhefs_matches_hernan_and_robinss_quadratic(seed):
    data = pytest.importorskip("causaldata").nhefs_complete.load_pandas().data
    data = data[data.smokeintensity <= 25]
    controls = "sex race age education smokeintensity smokeyrs exercise active wt71"
    learner = CQCDose(random_state=seed)
    with pytest.warns(CQCWarning, match="-10 (is|and .* are) not plausible"):
        learner.fit(data.wt82_71, data.smkintensity82_71, W=data[controls.split()])
        means = learner.dose_table([-10, 0, 10]).value
    assert list(means) == pytest.approx([3.36, 2.00, 1.18], abs=1)


def test_a_binary_outcome_gives_risks(data, fit):
    learner = fit(CQCDose(), data.assign(y=data.y > 0))
    table = learner.dose_table([-1, 0, 1], [[0.5]], uniform=True)
    assert covers(table, norm.cdf(1.5 * table.dose / np.sqrt(2)), 0.05)
    assert "risk ratio" in str(learner.summary())
