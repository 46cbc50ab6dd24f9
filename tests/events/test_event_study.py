"""`CQCEventStudy`, against `CQCDiD`, a slow twin, published values and known truths."""

import os
import pickle
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from causaldata import castle
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold

from econml_cqc import CQCDiD, CQCEventStudy, CQCWarning, statistics
from econml_cqc.plotting import plot_balance, plot_distributions, plot_effect, plot_event_study

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error::econml_cqc.CQCWarning")
DATA = Path(os.environ.get("CQC_DATA", Path(__file__).parents[3] / "shared" / "data"))


def panel(units=300, seed=0, starts=(3, 4, np.nan), periods=4, confounded=0.0, gain=0.5):
    """Time bends the outcome. The effect is gain·(1 + event time)·(1/2 + x)."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(units * periods), periods)
    x, w, level = rng.random(units)[unit], *rng.standard_normal((2, units))[:, unit]
    position = (rng.random(units)[unit] * len(starts) - confounded * w / 2).clip(0, len(starts) - 1)
    cohort, time = np.array(starts, float)[position.astype(int)], time + 1
    u = 0.8 * level + 0.6 * rng.standard_normal(len(unit)) - 0.1 * position.astype(int)
    y = time * np.exp(u / 4) + confounded * time**2 * w / 8
    effect = gain * np.fmax(1 + time - cohort, 0) * (0.5 + x)
    return pd.DataFrame(
        {"y": y + effect, "cohort": cohort, "time": time, "unit": unit, "x": x, "w": w}
    )


def fitted(data, X=None, W=None, fitting=None, **settings):
    columns = {"X": X and data[X], "W": W and data[W], "groups": data.get("unit")}
    learner = CQCEventStudy(**{"random_state": 0, "mc_iters": 1, "cv": 2} | settings)
    return learner.fit(data.y, cohort=data.cohort, time=data.time, **columns | (fitting or {}))


@pytest.fixture(scope="module")
def plain():
    return fitted(panel())


@pytest.fixture(scope="module")
def by_x():
    return fitted(panel(900, confounded=1.0), ["x"], ["w"])


@pytest.mark.parametrize(("X", "W"), [(None, None), (["x"], ["w"])])
@pytest.mark.parametrize("is_panel", [False, True])
def test_one_cohort_in_two_periods_is_the_two_by_two(X, W, is_panel):
    data = panel(600, starts=(2, np.nan), periods=2, confounded=0.5)
    data = data if is_panel else data.sample(900, random_state=0).drop(columns="unit")
    columns = {"X": X and data[X], "W": W and data[W], "groups": data.get("unit")}
    twin = CQCDiD(random_state=0, mc_iters=1, cv=2)
    twin.fit(data.y, data.cohort == 2, post=data.time == 2, **columns)
    fit, at = fitted(data, X, W), X and [[0.3]]
    for question in ({}, {"quantile": [0.25, 0.75]}, {"y0": 2.0}):
        expected = twin.effect_table(at, **question)
        for table in (fit.effect_table, fit.event_table, fit.cohort_table):
            ours = table(at, **question)[expected.columns]
            np.testing.assert_allclose(ours, expected, atol=0.02 * expected.stderr.min())


def counterfactuals(data, start, time, base, never_only=False):
    """Athey and Imbens's formula, for one cohort and period: its untreated and treated outcomes."""
    is_control = data.cohort.isna() | (data.cohort > max(time, base)) & (not never_only)
    controls, cohort = data[is_control & (data.cohort != start)], data[data.cohort == start]
    before, after = (np.sort(controls.y[controls.time == t]) for t in (base, time))
    ranks = np.searchsorted(before, cohort.y[cohort.time == base], side="right") / len(before)
    untreated = np.quantile(after, (ranks - 1e-9).clip(0), method="inverted_cdf")
    return untreated, cohort.y[cohort.time == time].to_numpy()


@pytest.mark.parametrize(
    ("settings", "times"),
    [
        ({}, [-3, -2, 0, 1]),
        ({"base_period": "varying"}, [-2, -1, 0, 1]),
        ({"control_group": "never_treated"}, [-3, -2, 0, 1]),
        ({"control_group": "never_treated", "anticipation": 1}, [-3, -1, 0, 1]),
    ],
)
def test_the_distributions_are_mixed_and_then_inverted(settings, times):
    data, early = panel(900), settings.get("anticipation", 0)
    fit = fitted(data, **settings)

    def outcomes(start, time):
        base = min(start - 1 - early, time - 1 if "base_period" in settings else 9)
        return counterfactuals(data, start, time, base, "control_group" in settings)

    means, medians = fit.event_table(), fit.event_table(quantile=0.5)
    assert means.event_time.tolist() == times
    for row, cohorts in enumerate(means.cohorts):
        untreated, treated = np.hstack([outcomes(g, g + times[row]) for g in cohorts])
        assert means.effect[row] == pytest.approx(np.mean(treated - untreated), abs=0.003)
        first, second = np.quantile([untreated, treated], 0.5, axis=1, method="inverted_cdf")
        assert medians.effect[row] == pytest.approx(second - first, abs=medians.stderr[row] / 4)
    by_cohort = [np.diff(np.hstack([outcomes(g, t) for t in range(g, 5)]), axis=0) for g in (3, 4)]
    effects, sizes = [e.mean() for e in by_cohort], data.cohort.value_counts()[[3, 4]]
    assert fit.cohort_table().effect.tolist() == pytest.approx(effects, abs=0.003)
    assert fit.ate_[0] == pytest.approx(np.average(effects, weights=sizes), abs=0.003)


@pytest.mark.study
def test_errors_count_the_shared_controls_and_the_cohorts_shares():
    def overall(data):
        by_cohort = [
            np.mean([np.diff(counterfactuals(data, g, t, g - 1), axis=0) for t in range(g, 5)])
            for g in (3, 4)
        ]
        return np.average(by_cohort, weights=data.cohort.value_counts()[[3, 4]])

    samples = [panel(300, seed, gain=2) for seed in range(150)]
    stderr = np.mean([fitted(data).ate_stderr_ for data in samples[:3]])
    assert stderr == pytest.approx(np.std(list(map(overall, samples))), rel=0.2)


def test_the_minimum_wage_gives_the_published_effects():
    if not (DATA / "mpdta.csv").exists():
        pytest.skip(f"mpdta.csv is not in {DATA}; set CQC_DATA to its folder")
    names = {"lemp": "y", "first_treated": "cohort", "year": "time", "county": "unit"}
    data = pd.read_csv(DATA / "mpdta.csv").rename(columns=names)
    fit = fitted(data, base_period="varying")
    published = [0.0508, 0.0158, -0.0128, -0.0081, -0.0364, -0.1226, -0.0930]  # qte's cic
    assert fit.event_table().effect.tolist() == pytest.approx(published, abs=0.008)
    assert fit.ate_[0] == pytest.approx(-0.0197, abs=0.005)
    shown = fitted(data, control_group="never_treated").summary().tables[-1].data[-5:]
    ordinary, stderr = np.array([row[-2:] for row in shown], float).T
    assert ordinary == pytest.approx([-0.0199, -0.0510, -0.1373, -0.1008, -0.0310], abs=0.0005)
    assert stderr[0] == pytest.approx(0.0118, abs=0.001)


def test_small_cohorts_are_pooled_and_the_warnings_say_so():
    data = castle.load_pandas().data.rename(
        columns={"l_homicide": "y", "year": "time", "sid": "unit"}
    )
    data["cohort"] = data.time.where(data.post == 1).groupby(data.unit).transform("min")
    with pytest.warns(CQCWarning, match=r"fewer than 5 treated clusters.* 4 \(1\);.* 2009 \(2\)"):
        fit = fitted(data)
    table = fit.event_table(uniform=True).set_index("event_time")
    assert (table.clusters[0], len(table.cohorts[0])) == (21, 5)
    assert table.effect.notna().all()
    assert (np.isinf(table.upper) == (table.clusters == 1)).all()
    for time, clusters in table.clusters.items():
        assert np.isinf(fit._fitted.report.ordinary[time][1]) == (clusters == 1)
    assert table.columns.name == "vs not yet treated, universal base"
    assert "-10, -9" in fit.test_hypothesis("no_pre_trend").untested


def test_effects_follow_x_and_event_time_with_one_band(by_x):
    X = pd.DataFrame({"x": [0.2, 0.8]})
    table = pickle.loads(pickle.dumps(by_x)).event_table(X, quantile=[0.3, 0.7], uniform=True)
    truth = 0.5 * np.maximum(1 + table.event_time, 0) * (0.5 + table.x)
    assert ((table.lower < truth) & (truth < table.upper)).all()
    assert table.stderr.median() < 0.1
    pointwise = by_x.event_table(X, quantile=[0.3, 0.7])
    ratio = (table.upper - table.lower) / (pointwise.upper - pointwise.lower)
    assert 1.3 < ratio.median() < 1.8  # Bonferroni's is 1.5
    assert by_x.test_hypothesis("no_pre_trend").pvalue > 0.05
    assert fitted(panel(900, confounded=1.0)).test_hypothesis("no_pre_trend").pvalue < 0.01


def test_the_folds_store_one_copy_of_each_chosen_model(by_x):
    folds = pickle.loads(pickle.dumps(by_x))._fitted.models.all_models
    first, second = (fold.distributions[0].models[0] for fold in folds)
    assert first.index_choice is second.index_choice
    assert not np.array_equal(*(model.table(np.zeros((1, 2))) for model in (first, second)))


def test_a_drift_in_the_spread_alone_is_found():
    data = panel(1500, starts=(4, np.nan))
    rows = (data.cohort == 4) & (data.time == 1)
    data.loc[rows, "y"] = data.y[rows].mean() + 0.7 * (data.y[rows] - data.y[rows].mean())
    fit = fitted(data)
    means = fit.event_table(uniform=True).query("event_time < 0")
    assert ((means.lower < 0) & (means.upper > 0)).all()
    assert fit.test_hypothesis("no_pre_trend").pvalue < 0.01
    spreads = fit.event_table(statistic=statistics.StandardDeviation(), uniform=True)
    assert (spreads.upper < 0).tolist() == [True, False, False]


@pytest.mark.parametrize(
    "labels",
    [
        [1990, 1991, 1995, 2004],
        pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01", "2021-01-01"]),
        pd.period_range("2019Q3", periods=4, freq="Q"),
    ],
)
def test_periods_may_be_uneven_years_dates_or_pandas_periods(plain, labels):
    data, named = panel(), pd.Series(labels, [1, 2, 3, 4])
    fit = fitted(data.assign(time=data.time.map(named), cohort=data.cohort.map(named)))
    fit = pickle.loads(pickle.dumps(fit))
    assert fit.event_table().effect.tolist() == plain.event_table().effect.tolist()
    assert fit.cohort_table().cohort.tolist() == list(labels[2:])


@pytest.mark.parametrize("never", [0, np.inf, 9])
def test_ways_to_say_never(plain, never):
    assert fitted(panel().fillna({"cohort": never})).ate_ == plain.ate_


def test_weights_count_as_copies_and_a_panel_may_be_unbalanced():
    data = panel(600).sample(frac=0.8, random_state=0)
    weight = 1 + (data.x > 0.5) * 2
    weighted, copied = (
        fitted(data, fitting={"sample_weight": weight}),
        data.loc[data.index.repeat(weight)],
    )
    assert weighted.ate_ == pytest.approx(fitted(copied).ate_, abs=0.01)
    assert weighted.ate_ > fitted(data).ate_ + 0.04


def test_own_models_folds_and_refits():
    data = panel(450, confounded=0.5)
    models = {"model_propensity": LogisticRegression(), "model_distribution": LinearRegression()}
    fit = fitted(data, W=["w"], fitting={"cache_values": True}, cv=GroupKFold(2), **models)
    table = fit.event_table()
    assert (abs(table.effect - 0.5 * np.maximum(1 + table.event_time, 0)) < 3 * table.stderr).all()
    high = fit.refit_final(rows=(data.x > 0.5).to_numpy()).event_table()
    assert high.effect.iloc[-1] == pytest.approx(1.25, abs=3 * high.stderr.iloc[-1])
    assert (high.clusters < 0.7 * table.clusters).all()


def test_what_is_left_out_is_named():
    with pytest.warns(CQCWarning) as caught:
        fit = fitted(panel(starts=(1, 3, 4)))
    assert "treated from the first period are left out" in str(caught[0].message)
    assert "No effect is estimated for those who start in 4" in str(caught[1].message)
    assert fit.cohort_table().cohort.tolist() == [3]
    with pytest.warns(CQCWarning, match="such as 2.5, fall between"):
        fitted(panel(starts=(2.5, np.nan)))
    data = panel(900)
    with pytest.warns(CQCWarning, match="mix of cohorts among the controls differs"):
        fitted(data[(data.cohort != 4) | (data.time != 3) | (data.x < 0.3)])


def test_a_cohort_too_small_for_x_still_has_its_effect():
    data = panel(400, starts=(3, np.nan))
    data.loc[data.unit.isin(data.unit[data.cohort.isna()].unique()[:6]), "cohort"] = 4
    fit = fitted(data, ["x"])
    assert fit.cohort_table().effect.notna().all()
    with pytest.warns(CQCWarning, match="At cohort 4, there are too few treated rows"):
        assert fit.cohort_table([[0.5]], quantile=0.5).effect.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda d: {"cohort": 1 * (d.time >= d.cohort)}, {}, r"varies within.*transform\('min'\)"),
        (lambda d: {"cohort": d.time >= d.cohort, "unit": d.unit // 9}, {}, "only 0 and 1"),
        (lambda d: {"cohort": 1 * (d.time == d.cohort)}, {}, "switches off for .* first in 4"),
        (lambda d: {"cohort": d.cohort.where(d.time < 4)}, {}, "switches off"),
        (lambda d: {"cohort": d.cohort.where(d.index > 0, 2)}, {}, "varies within 1 unit"),
        (lambda d: {"cohort": 3}, {}, "no usable controls"),
        (lambda d: {"cohort": d.cohort.fillna(4)}, {"control_group": "never_treated"}, "Try"),
        (lambda d: {"cohort": np.nan}, {}, "no row is treated"),
        (
            lambda d: {"cohort": d.cohort.fillna(1) - 1, "time": d.time - 1},
            {},
            "0 is also a period",
        ),
        (lambda d: {"cohort": np.where(d.unit == 0, 3, np.nan)}, {}, "in one cluster"),
        (lambda d: {"time": 1}, {}, "time is 1 in every row"),
        (lambda d: {"time": d.time.astype(str)}, {}, "pd.to_datetime"),
        (lambda d: {"time": d.time.where(d.index > 0)}, {}, "missing"),
        (lambda d: {"time": pd.to_datetime(d.time, unit="D")}, {}, "numbers and time holds dates"),
        (lambda d: {}, {"anticipation": 3}, "With anticipation=3"),
        (lambda d: {}, {"anticipation": -1}, "whole number"),
        (lambda d: {}, {"model_propensity": 0.3}, "models the cohort"),
        (lambda d: {}, {"base_period": "first"}, "'universal', 'varying'"),
    ],
)
def test_bad_input_is_refused(change, settings, message):
    data = panel(90)
    with pytest.raises(ValueError, match=message):
        fitted(data.assign(**change(data)), **settings)


def test_the_plot_draws_the_table(plain, by_x):
    ax = plot_event_study(plain, quantile=[0.25, 0.75])
    table, lines = plain.event_table(quantile=0.75), {line.get_label(): line for line in ax.lines}
    times, effects = lines["quantile 0.75"].get_data()
    assert effects[np.isin(times, table.event_time)].tolist() == table.effect.tolist()
    assert np.isnan(effects[times == -1]).all()
    assert [patch.get_gid() for patch in ax.patches] == ["placebos"]
    assert "not yet treated controls, universal base" in ax.texts[0].get_text()
    assert "x = 0.8" in plot_event_study(by_x, {"x": [0.8]}, y0=3, relative=True).get_title()
    assert all(plot(by_x).has_data() for plot in (plot_effect, plot_distributions, plot_balance))
    pyplot.close("all")
