"""Known shares and the check of the split; and the overlap population."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import chisquare
from sklearn.linear_model import LogisticRegression

from econml_cqc import CQCIV, CQCLearner
from econml_cqc.exceptions import CQCWarning

QUICK = {"random_state": 0, "mc_iters": None}
pytestmark = pytest.mark.filterwarnings("error::econml_cqc.exceptions.CQCWarning")


def noise(n):
    return np.random.default_rng(0).normal(size=n)


def test_known_shares_are_the_propensities_and_their_split_gets_pearsons_test():
    T, shares = np.repeat(["b", "a", "c"], [310, 480, 210]), {"c": 0.2, "a": 0.5, "b": 0.3}
    learner = CQCLearner(model_propensity=shares, categories=["a", "b", "c"], **QUICK)
    fit = learner.fit(noise(1000), T, cache_values=True)
    assert np.allclose(fit.nuisances_.propensity, [0.5, 0.3, 0.2])
    p_value = chisquare([480, 310, 210], [500, 300, 200]).pvalue
    assert f"percent of rows (p = {p_value:.2g})" in fit.summary().as_text()


def test_a_split_that_departs_gets_a_warning():
    T = np.arange(4000) < 1850
    with pytest.warns(CQCWarning, match=r"4,000 rows departs.*True has 46.25% for 50.00%"):
        CQCLearner(model_propensity=0.5, **QUICK).fit(noise(4000), T)
    with pytest.warns(CQCWarning, match="shares in model_instrument"):
        CQCIV(model_instrument=0.5, **QUICK).fit(noise(4000), T & (np.arange(4000) % 3 > 0), Z=T)


def test_the_split_is_counted_in_clusters():
    """Treated users come back twice as often, which is an effect and no fault of the split."""
    user = np.repeat(np.arange(600), np.repeat([2, 4], 300))
    learner, Y = CQCLearner(model_propensity=0.5, **QUICK), noise(len(user))
    learner.fit(Y, user >= 300, groups=user)
    with pytest.warns(CQCWarning, match="600 clusters departs"):
        learner.fit(Y, user >= 375, groups=user)
    with pytest.warns(CQCWarning, match="600 clusters departs"):  # arms mixed within clusters
        learner.fit(Y, np.arange(len(user)) % 5 < 2, groups=user)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        (1, "strictly between"),
        (True, "strictly between"),
        ({0: 0.5, 1: 0.4, 2: 0.3}, "add up to 1"),
        (0.5, "2 shares, but the arms are"),
        ({0: 0.5, 1: 0.5}, "2 shares, but the arms are"),
        ({0: 0.5, 1: 0.25, 7: 0.25}, "7"),
        ([0.3, 0.3, 0.4], "model_propensity=0.3"),
    ],
)
def test_bad_shares_are_refused(shares, message):
    with pytest.raises(ValueError, match=message):
        CQCLearner(model_propensity=shares).fit(noise(300), np.arange(300) % 3)


@pytest.fixture(scope="module")
def thin():
    rng = np.random.default_rng(0)
    w, e = rng.normal(size=(2, 6000))
    T = rng.random(6000) < expit(4 * w - 2)
    return w + e + T * (1 + w), T, w


def test_the_overlap_warning_names_the_population(thin):
    with pytest.warns(CQCWarning, match="Poor overlap.*population='overlap'"):
        CQCLearner(**QUICK).fit(*thin[:2], W=thin[2])


def test_the_overlap_population_against_its_weights_by_hand(thin):
    Y, T, w = thin
    fit = CQCLearner(population="overlap", **QUICK).fit(Y, T, W=w)
    chance = LogisticRegression(C=1e6).fit(w[:, None], T).predict_proba(w[:, None])[:, 1]
    by_hand = np.average(Y, weights=T * (1 - chance)) - np.average(Y, weights=~T * chance)
    assert fit.ate_[0] == pytest.approx(by_hand, abs=0.3 * fit.ate_stderr_[0])
    mean_w = np.average(w, weights=expit(4 * w - 2) * expit(2 - 4 * w))
    assert fit.ate_[0] == pytest.approx(1 + mean_w, abs=2.5 * fit.ate_stderr_[0])
    assert fit.effect_table().columns.name == "among the overlap population"
    (table,) = (t for t in fit.summary().tables if "in the overlap" in t.title)
    assert float(table.data[1][1]) == pytest.approx(mean_w, abs=0.03)


def test_a_streamed_fit_counts_the_split_and_lees_sums_over_every_row(tmp_path):
    pytest.importorskip("pyarrow")
    T = np.random.default_rng(1).random(60_000) < 0.49
    Y = np.where(T & (noise(60_000) > 1), np.nan, noise(60_000) + T)
    pd.DataFrame({"y": Y, "t": T}).to_parquet(tmp_path / "rows.parquet")
    learner = CQCLearner(model_propensity=0.5, missing_outcomes="at_random", n_jobs=1, **QUICK)
    with pytest.warns(CQCWarning, match=f"60,000 rows departs.*True has {T.mean():.2%}"):
        learner.fit_dataset(tmp_path / "rows.parquet", Y="y", T="t", sample_rows=5000)
        streamed = learner.attrition_bounds(alpha=0.05)
        in_memory = learner.fit(Y, T).attrition_bounds(alpha=0.05)
    assert streamed == pytest.approx(in_memory, abs=0.01)
