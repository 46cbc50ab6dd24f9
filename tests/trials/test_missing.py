"""Missing outcomes, against known truths, complete-case twins and Lee's bounds by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCIV, CQCDiD, CQCLearner
from econml_cqc.exceptions import CQCWarning

AT_RANDOM = {"missing_outcomes": "at_random", "random_state": 0, "mc_iters": None}
pytestmark = pytest.mark.filterwarnings("ignore:.*outside the range of the controls")


def hidden(Y, chance, rng):
    return np.where(rng.random(len(Y)) < chance, Y, np.nan)


def dropout(n, seed=0):
    """The mean effect is 0.5, and x at x."""
    rng = np.random.default_rng(seed)
    x, (w, e) = rng.random(n), rng.normal(size=(2, n))
    T = 1 * (rng.random(n) < expit(w))
    Y = hidden(np.where(T, 1.5 * (w + e) + x, w + e), expit(1.5 - w + T * w), rng)
    return pd.DataFrame({"Y": Y, "T": T, "x": x, "w": w})


def other_design(estimator, n):
    """The effect is 1 at every rank. The treated go missing where w, and so Y, is high."""
    rng = np.random.default_rng(1)
    (w, e), (first, second) = rng.normal(size=(2, n)), rng.random((2, n)) < 0.5
    if estimator is CQCIV:
        treated = T = (first & (e > -1)) | (e > 1.3)
        Y, extra = w + e + T, {"Z": first}
    else:
        T, treated = first, first & second
        Y, extra = w + e + 0.5 * second + treated, {"post": second}
    return hidden(Y, expit(1 - 1.2 * w * treated + 0.5 * w * ~treated), rng), T, w, extra


@pytest.fixture(scope="module")
def fit():
    data = dropout(8000)
    return CQCLearner(**AT_RANDOM).fit(data.Y, data["T"], X=data[["x"]], W=data[["w"]])


def test_the_default_refuses_and_names_the_option():
    data = dropout(200)
    with pytest.raises(ValueError, match="can bias.*missing_outcomes='at_random'.*assumes"):
        CQCLearner().fit(data.Y, data["T"])


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        ({"missing_outcomes": "drop"}, {}, "missing_outcomes='drop'"),
        ({"model_missing": LogisticRegression()}, {}, "set missing_outcomes"),
        (AT_RANDOM, {"event": np.ones(200)}, "does not work with event"),
        (AT_RANDOM, {"Y": np.where(dropout(200)["T"], np.nan, dropout(200).w)}, "Among.*0 rows"),
        (AT_RANDOM, {"Y": np.full(200, np.nan)}, "Among the 0 of 200"),
    ],
)
def test_refusals(settings, arguments, message):
    data = dropout(200)
    with pytest.raises(ValueError, match=message):
        CQCLearner(**settings).fit(**{"Y": data.Y, "T": data["T"]} | arguments)


def test_the_effect_is_recovered_where_dropping_the_rows_is_biased(fit):
    assert abs(fit.ate_[0] - 0.5) < 2.5 * fit.ate_stderr_[0]
    table = fit.effect_table({"x": [0.2, 0.8]}, quantile=0.5)
    assert (np.abs(table["effect"] - [0.2, 0.8]) < 2.5 * table["stderr"]).all()
    # The effect is w/2 + x, so among the rows that are seen it is lower by half their gap in w.
    data = dropout(8000)
    seen = data.dropna()
    dropped = CQCLearner(**AT_RANDOM).fit(seen.Y, seen["T"], W=seen[["x", "w"]])
    bias = (seen.w.mean() - data.w.mean()) / 2
    assert bias < -0.025 and dropped.ate_ - fit.ate_ == pytest.approx(bias, abs=0.02)


@pytest.mark.parametrize("estimator", [CQCIV, CQCDiD])
def test_other_designs_recover_the_effect(estimator):
    Y, T, w, extra = other_design(estimator, 12_000)
    fitted = estimator(**AT_RANDOM).fit(Y, T, W=w, **extra)
    table = fitted.effect_table(quantile=[0.25, 0.5, 0.75])
    assert (np.abs(table["effect"] - 1) < 2.5 * table["stderr"]).all()
    assert table["stderr"].max() < 0.12
    assert abs(fitted.balance_table()["after"]).max() < 0.05
    assert "Missing outcomes" in fitted.summary().as_text()


def test_with_no_covariates_an_instrument_gives_walds_ratio_of_the_seen_means():
    Y, T, _, extra = other_design(CQCIV, 3000)
    filled = pd.Series(Y).fillna(pd.Series(Y).groupby([extra["Z"], T]).transform("mean"))
    gaps = pd.DataFrame({"Y": filled, "T": T}).groupby(extra["Z"]).mean().diff().iloc[1]
    fitted = CQCIV(**AT_RANDOM).fit(Y, T, **extra)
    assert fitted.ate_[0] == pytest.approx(gaps["Y"] / gaps["T"], abs=1e-4)


@pytest.mark.parametrize("estimator", [CQCLearner, CQCDiD])
def test_with_no_covariates_the_fit_is_that_of_the_rows_seen(estimator):
    Y, T, _, extra = other_design(CQCDiD, 3000)
    extra, seen = extra if estimator is CQCDiD else {}, ~np.isnan(Y)
    whole = estimator(**AT_RANDOM).fit(Y, T, **extra)
    twin = estimator(random_state=0).fit(Y[seen], T[seen], **{k: extra[k][seen] for k in extra})
    assert whole.ate_ == pytest.approx(twin.ate_, abs=1e-4)
    assert whole.ate_stderr_ == pytest.approx(twin.ate_stderr_, rel=0.02)


def test_the_option_changes_nothing_if_no_outcome_is_missing():
    data = dropout(800).dropna()
    one, other = (
        CQCLearner(**AT_RANDOM | {"missing_outcomes": choice}).fit(data.Y, data["T"], W=data.w)
        for choice in ("refuse", "at_random")
    )
    assert one.effect_table(quantile=0.5).equals(other.effect_table(quantile=0.5))
    assert other.attrition_bounds() == pytest.approx((other.ate_[0],) * 2)
    assert other.attrition_bounds(alpha=0.05) == pytest.approx(other.ate_interval())


def test_a_fit_reports_scores_and_is_stored(fit):
    data, text = dropout(8000), fit.summary().as_text()
    for count in data.Y.isna().groupby(data["T"]).sum():
        assert f"{count:,}" in text
    assert abs(fit.balance_table().loc["w", "after"]) < 0.1
    new = dropout(500, seed=1)
    assert np.isfinite(fit.score(new.Y, new["T"], new[["x"]], new[["w"]]))
    assert pickle.loads(pickle.dumps(fit)).attrition_bounds(0.5) == fit.attrition_bounds(0.5)


def test_the_balance_table_shows_what_dropout_does_to_a_trial():
    Y, _, w, extra = other_design(CQCDiD, 4000)
    T = extra["post"]
    Y = hidden(w + np.nan_to_num(Y), expit(1 - 1.5 * w * T), np.random.default_rng(0))
    before, after = CQCLearner(**AT_RANDOM).fit(Y, T, W=w).balance_table().iloc[0]
    assert before < -0.3 and abs(after) < 0.1


def test_rows_that_are_hardly_ever_seen_get_a_warning():
    data = dropout(2000)
    with pytest.warns(CQCWarning, match="chance that their outcome is seen"):
        CQCLearner(**AT_RANDOM).fit(data.Y.where(data.x < 0.7), data["T"], W=data.x)


def selected(n, seed, confounded):
    """The treatment adds 1, and hides the outcomes that would be highest. So the always seen are
    the lowest untreated, and the upper bound is sharp."""
    rng = np.random.default_rng(seed)
    w, e = rng.normal(size=(2, n))
    T = 1 * (rng.random(n) < expit(w * confounded))
    return np.where(T * (w + e) > 1, np.nan, w + e + T), T, w


def test_lees_bounds_match_trimming_by_hand():
    Y, T, _ = selected(400, 0, confounded=False)
    Y[::7] = np.nan
    untreated, treated = (np.sort(Y[(arm == T) & ~np.isnan(Y)]) for arm in (0, 1))
    kept = len(treated) / T.sum() * (1 - T).sum()
    weights = np.clip(kept - np.arange(len(untreated)), 0, 1)
    by_hand = [treated.mean() - np.average(untreated, weights=w) for w in (weights[::-1], weights)]
    fitted = CQCLearner(**AT_RANDOM).fit(Y, T)
    assert fitted.attrition_bounds() == pytest.approx(by_hand, abs=1e-5)
    assert fitted.attrition_bounds(T0=1, T1=0) == pytest.approx(-np.array(by_hand)[::-1], abs=1e-5)
    median = np.quantile(treated, 0.5, method="inverted_cdf")
    upper = median - untreated[int(np.ceil(kept / 2)) - 1]
    assert fitted.attrition_bounds([0.5])[1] == pytest.approx([upper])
    lower, upper = fitted.attrition_bounds(alpha=0.05)
    assert lower < by_hand[0] < by_hand[1] < upper


@pytest.mark.filterwarnings("ignore:.*chance that their outcome is seen")
def test_lees_bounds_adjust_for_confounding():
    Y, T, w = selected(12_000, 0, confounded=True)
    fitted = CQCLearner(**AT_RANDOM).fit(Y, T, W=w)
    assert fitted.attrition_bounds()[1] == pytest.approx(1, abs=0.08)
    assert fitted.attrition_bounds([0.25, 0.75])[1] == pytest.approx([1, 1], abs=0.1)


def test_nhefs_with_its_missing_weights():
    data = pytest.importorskip("causaldata").nhefs.load_pandas().data
    names = [
        "sex",
        "race",
        "age",
        "education",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
        "wt71",
    ]
    fitted = CQCLearner(**AT_RANDOM).fit(data["wt82_71"], data["qsmk"], W=data[names])
    assert fitted.ate_[0] == pytest.approx(3.50, abs=1.5 * 0.53)  # Hernán and Robins, 12.7
