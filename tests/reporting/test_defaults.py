"""What the summary and the plots show when nothing is asked."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

from econml_cqc import CQCLearner
from econml_cqc.plotting import plot_distributions, plot_effect

matplotlib.use("Agg")
RNG, N = np.random.default_rng(0), 20_000
T, BUYS = RNG.integers(2, size=N), RNG.random(N) < 0.08
PRICES = np.array([5.0, 10, 15, 20, 30, 50, 80, 100])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def fitted(outcome, **covariates):
    return CQCLearner(cv=2, mc_iters=1, random_state=0).fit(outcome, T, **covariates)


def drawn_outcomes(ax):
    return next(line for line in ax.lines if line.get_label() == "effect").get_xdata()


def test_the_summary_leads_with_everyone_and_each_table_has_its_own_mean():
    common = RNG.random(N) < 0.6
    fit = fitted(RNG.standard_normal(N) + T * np.where(common, 5, -5), X=pd.Series(common))
    everyone, typical = (np.array(t.data)[[3, -1], 2] for t in fit.summary().tables[:2])
    median = fit.effect_table(quantile=0.5)["effect"][0]
    np.testing.assert_allclose(everyone.astype(float), [median, fit.ate_[0]], atol=1e-3)
    np.testing.assert_allclose(typical.astype(float), 5, atol=0.1)


@pytest.mark.parametrize("sign", [1, -1])
def test_default_levels_lie_where_the_outcome_varies(sign):
    rows = fitted(sign * BUYS * np.exp(RNG.standard_normal(N) + T)).summary().tables[0].data[1:6]
    assert len({row[0] for row in rows}) == 5
    assert all(sign * float(row[2]) > 0 for row in rows[1:-1])


def test_rare_purchases_are_drawn_at_their_prices():
    points = drawn_outcomes(plot_effect(fitted(BUYS * RNG.choice(PRICES, N))))
    assert set(points) <= {0, *PRICES} and len(points) >= 7


def test_with_enough_rows_plots_reach_the_last_percentile():
    outcome = np.exp(RNG.standard_normal(N))
    fit, last = fitted(outcome), np.quantile(outcome[T == 0], 0.989)
    assert max(drawn_outcomes(plot_effect(fit))) >= last
    assert max(plot_distributions(fit).lines[0].get_xdata()) >= last
