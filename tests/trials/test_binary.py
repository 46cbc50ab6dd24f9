"""Binary outcomes: risks, their difference and their ratio."""

from contextlib import nullcontext

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import beta
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCIV, CQCDiD, CQCLearner
from econml_cqc.exceptions import CQCWarning

QUICK = {"random_state": 0, "mc_iters": None}
pytestmark = pytest.mark.filterwarnings("error::econml_cqc.exceptions.CQCWarning")


@pytest.fixture(scope="module")
def data():
    """Given x, the risks are 0.2 + 0.2x and 0.2 + 0.5x."""
    rng = np.random.default_rng(0)
    x, w = rng.random((2, 8000))
    T = rng.random(8000) < expit(4 * w - 2)
    return rng.random(8000) < 0.05 + 0.3 * w + 0.2 * x + 0.3 * x * T, T, x, w


@pytest.fixture(scope="module")
def fit(data):
    return CQCLearner(**QUICK).fit(*data[:2], X=data[2], W=data[3], cache_values=True)


def test_risks_by_x(fit):
    x = np.array([0.1, 0.5, 0.9])
    table, lifts = (fit.effect_table(x[:, None], relative=relative) for relative in (False, True))
    assert table["untreated"].tolist() == pytest.approx(0.2 + 0.2 * x, abs=0.04)
    assert (np.abs(table["effect"] - 0.3 * x) < 2.5 * table["stderr"]).all()
    assert (np.abs(lifts["effect"] - 0.3 * x / (0.2 + 0.2 * x)) < 2.5 * lifts["stderr"]).all()
    at_zero = fit.distribution_table(x[:, None], y=0)["cdf"].to_numpy().reshape(3, 2)
    assert np.allclose(1 - at_zero, table[["untreated", "treated"]])
    far_out = fit.effect_table(np.linspace(-0.45, 1.45, 9)[:, None])[["untreated", "treated"]]
    assert far_out.min(axis=None) >= 0 and far_out.max(axis=None) <= 1


def test_the_nuisance_is_a_classifiers_risk(data):
    Y, T, x, w = data
    learner = CQCLearner(model_distribution=LogisticRegression(), cv=1, **QUICK)
    learner.fit(Y, T, W=np.c_[x, w], cache_values=True)
    twin = LogisticRegression().fit(np.c_[x, w][T], Y[T]).predict_proba(np.c_[x, w])[:, 0]
    assert np.allclose(learner.nuisances_.cdf(1, np.zeros((len(Y), 1)))[:, 0], twin, atol=1e-3)


def test_in_a_trial_the_difference_is_that_of_the_shares(data):
    Y, T = data[:2]
    assert CQCLearner(**QUICK).fit(Y, T).ate_[0] == pytest.approx(Y[T].mean() - Y[~T].mean())
    coded = CQCLearner(**QUICK).fit(np.where(Y, 5, 2), T)
    assert coded.ate_[0] == pytest.approx(3 * (Y[T].mean() - Y[~T].mean()))
    assert "risk ratio" not in coded.summary().as_text()


@pytest.mark.parametrize("events", [0, 3])
def test_few_events_get_jeffreys_interval(events):
    T = np.arange(400) >= 200
    Y = np.where(T, np.arange(400) % 10 == 0, np.arange(400) < events)
    with nullcontext() if events else pytest.warns(CQCWarning, match="outcome is constant"):
        fit = CQCLearner(**QUICK).fit(Y, T)
    upper = 1 - fit.distribution_table(y=0)["lower"][0]
    assert upper == pytest.approx(beta(events + 0.5, 200.5 - events).ppf(0.975), rel=0.15)
    assert (fit.effect_table(relative=True)["upper"][0] == np.inf) == (events == 0)


def test_the_other_designs():
    rng = np.random.default_rng(1)
    (Z, post), (u, w, luck) = rng.random((2, 12_000)) < 0.5, rng.random((3, 12_000))
    T = Z & (u > 0.3)
    iv = CQCIV(**QUICK).fit(luck < 0.3 * u + 0.2 * w + 0.2 * T, T, Z=Z, X=w)
    did = CQCDiD(**QUICK).fit(luck < 0.2 + 0.2 * w + 0.2 * (Z & post), Z, post=post, X=w)
    for fit, untreated in ((iv, 0.295), (did, 0.3)):
        for row in (fit.effect_table().iloc[0], fit.effect_table([[0.5]]).iloc[0]):
            assert row["effect"] == pytest.approx(0.2, abs=2.5 * row["stderr"])
            assert row["untreated"] == pytest.approx(untreated, abs=0.05)
            assert row["stderr"] < 0.05
        assert "risk ratio" in fit.summary().as_text()


def test_the_summary_shows_risks_and_other_queries_say_why(fit):
    text = fit.summary().as_text()
    assert "risk under True" in text and "quantile 0.5" not in text
    assert f"{fit.ate_[0]:.4f}" in text
    for question in ({"y0": 0}, {"quantile": 0.5}):
        with pytest.warns(CQCWarning, match="binary.*effect_table"):
            fit.effect([[0.5]], **question)
    with pytest.raises(ValueError, match="binary"):
        fit.test_hypothesis("pure_shift")


def test_risks_need_no_intervals(data, fit):
    plain = CQCLearner(**QUICK).fit(*data[:2], X=data[2], W=data[3], inference=None)
    assert plain.effect([[0.3]]) == pytest.approx(fit.effect([[0.3]]))
    assert "risk ratio" in plain.summary().as_text()


def test_plots_show_risks(fit):
    plotting = pytest.importorskip("econml_cqc.plotting")
    from matplotlib.figure import Figure

    ax = plotting.plot_effect(fit, ax=Figure().subplots())
    x, risks = ax.lines[1].get_data()
    assert np.allclose(risks, fit.effect_table(x[:, None])["treated"])
    assert ax.get_ylabel() == "Risk of Y = 1"
    ax = plotting.plot_distributions(fit, ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx([fit.effect_table()["untreated"][0]])
    assert "Lift" in plotting.plot_effect(fit, relative=True, ax=Figure().subplots()).get_ylabel()
    with pytest.raises(ValueError, match="plot_effect"):
        plotting.plot_heatmap(fit)


@pytest.mark.parametrize("setting", [{"model_final": "linear"}, {"solver": "adam"}])
def test_a_form_of_g_is_refused(data, setting):
    """A line through a binary outcome found a risk ratio of 1.01 where it was 1.7."""
    with pytest.raises(ValueError, match="binary.*interval_basis"):
        CQCLearner(**QUICK, **setting).fit(data[0][:500], data[1][:500])
