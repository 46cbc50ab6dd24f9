"""`relative=True`, against Fieller's interval and a known lift."""

import numpy as np
import pytest

from econml_cqc import CQCLearner
from econml_cqc.statistics import TailMean


def trial(untreated, factor, seed=0, **arguments):
    T = np.random.default_rng(seed).integers(2, size=len(untreated))
    Y = untreated * np.where(T, factor, 1)
    return CQCLearner(random_state=0).fit(Y, T, **arguments), Y, T


def fieller(Y, T):
    (a, b), (va, vb) = np.transpose([(y.mean(), y.var() / len(y)) for y in (Y[T == 0], Y[T == 1])])
    return np.sort(np.roots([a**2 - 1.96**2 * va, -2 * a * b, b**2 - 1.96**2 * vb])) - 1


@pytest.mark.parametrize("mean", [3.0, 0.15, -0.15])
def test_the_lift_of_a_mean_has_fiellers_interval(mean):
    fit, Y, T = trial(np.random.default_rng(1).normal(mean, 1, 2000), 1.2)
    row, expected = fit.effect_table(relative=True).iloc[0], fieller(Y, T)
    assert row["effect"] == pytest.approx(Y[T == 1].mean() / Y[T == 0].mean() - 1)
    assert row[["lower", "upper"]].tolist() == pytest.approx(expected, abs=0.06 * np.ptp(expected))


def test_an_untreated_value_that_may_be_zero_leaves_no_bounds():
    fit, _, _ = trial(np.random.default_rng(1).normal(size=2000), 1.2)
    for table in (fit.effect_table(relative=True), fit.effect_table(quantile=0.5, relative=True)):
        assert table[["lower", "upper"]].iloc[0].tolist() == [-np.inf, np.inf]


def test_among_zeros_the_lift_is_undefined_but_not_below_minus_one():
    rng = np.random.default_rng(1)
    fit, _, _ = trial(rng.lognormal(size=4000) * (rng.random(4000) < 0.3), 1.5)
    zeros, spenders = fit.effect_table(quantile=[0.5, 0.9], relative=True).to_dict("records")
    assert np.isnan(zeros["effect"]) and (zeros["lower"], zeros["upper"]) == (-1, np.inf)
    assert spenders["lower"] < 0.5 < spenders["upper"] < 1.5


@pytest.fixture(scope="module")
def along_x():
    rng = np.random.default_rng(2)
    x = rng.random(4000)
    return trial(rng.lognormal(1, 0.4, 4000), 1 + x / 2, X=x[:, None])[0]


def test_every_table_gives_the_lift_of_its_own_outcomes(along_x):
    X = [[0.2], [0.8]]
    for table in (
        along_x.effect_table(X, relative=True),
        along_x.effect_table(X, quantile=0.5, relative=True, uniform=True),
        along_x.effect_table(X, y0=3, relative=True),
        along_x.statistic_effect(TailMean(0.5), X, relative=True),
    ):
        assert np.allclose(table["effect"], table["treated"] / table["untreated"] - 1)
        assert (np.abs(table["effect"] - [0.1, 0.4]) < 3 * table["stderr"]).all()
        assert (table["stderr"] < 0.06).all()
    gap = along_x.contrast({"X": X[1:]}, {"X": X[:1]}, relative=True).iloc[0]
    assert gap["effect"] == pytest.approx(np.ptp(along_x.effect_table(X, relative=True)["effect"]))
    assert 0 < gap["lower"] < 0.3 < gap["upper"]


def test_a_fit_without_intervals_has_lifts_alone():
    fit, _, _ = trial(np.random.default_rng(1).lognormal(size=500), 1.2, inference=None)
    row = fit.effect_table(quantile=0.5, relative=True).iloc[0]
    assert np.isfinite(row["effect"]) and row[["lower", "upper"]].isna().all()
    with pytest.raises(ValueError, match="relative='no'"):
        fit.effect_table(relative="no")


def test_plots_draw_the_tables_lifts(along_x):
    plotting = pytest.importorskip("econml_cqc.plotting")
    from matplotlib.figure import Figure

    levels, X = [0.25, 0.5, 0.75], [[0.5]]
    ax = plotting.plot_effect(along_x, X, quantile=levels, relative=True, ax=Figure().subplots())
    expected = along_x.effect_table(X, quantile=levels, relative=True)["effect"]
    assert np.allclose(ax.lines[0].get_ydata(), expected)
    assert ax.get_ylabel().startswith("Lift")
    ax = plotting.plot_heatmap(along_x, quantile=levels, relative=True, ax=Figure().subplots())
    assert 0.3 < ax.collections[0].get_array().max() < 0.7
