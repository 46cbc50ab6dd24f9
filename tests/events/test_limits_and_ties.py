"""Where changes-in-changes has only bounds: past the controls' range, and within ties."""

import numpy as np
import pytest
from scipy.special import ndtr

from econml_cqc import CQCDiD, CQCEventStudy, CQCWarning, statistics


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("with_x", [False, True])
def test_past_the_controls_range_a_share_is_bounded_by_the_rows_outside(side, with_x):
    rng = np.random.default_rng(0)
    (T, post), x = rng.random((2, 4000)) < 0.5, rng.random(4000)
    before = np.where(T, rng.normal(0.8, 0.3, 4000), rng.random(4000))  # a quarter lie above 1
    with pytest.warns(CQCWarning, match="outside the range"):
        fit = CQCDiD(random_state=0, mc_iters=1).fit(
            side * (before + post), T, post=post, X=x if with_x else None
        )
    X, y = [[0.5]] if with_x else None, np.array([1.5, 1.9, 1.97, 2.1, 2.6])
    with pytest.warns(CQCWarning, match="cannot be answered"):
        table = fit.distribution_table(X, y=side * y).iloc[:5]
        share = fit.statistic_effect(statistics.ShareBelow(side * 2.6), X)
    lower, upper = (table.lower, table.upper) if side == 1 else (1 - table.upper, 1 - table.lower)
    truth = ndtr((y - 1.8) / 0.3)
    assert ((lower < truth) & (truth <= upper)).all()
    assert (np.diff(lower) >= -1e-3).all()
    assert 0.6 < lower.iloc[-1] < ndtr(0.2 / 0.3)
    assert upper.iloc[-1] > 0.99
    assert np.isnan(share.effect[0])
    # Along a surface, the treated arm's tail is unknown too.
    assert share.upper[0] - share.lower[0] < 0.4 * (1 + with_x)


def scores(n, seed):
    """Two earlier ties end just above where a later one does, so a sample often misses that."""
    rng = np.random.default_rng(seed)
    (T, post), u = rng.random((2, n)) < 0.5, rng.random(n)
    Y = np.where(post, np.digitize(u, [0.19, 0.49, 0.7]) + T, np.digitize(u, [0.2, 0.5, 0.8]))
    shares, treated = np.array([0.2, 0.3, 0.3, 0.2]), 1 + 0.3 + 2 * 0.21 + 3 * 0.3
    return Y, T, post, (treated - shares @ [1, 2, 3, 3], treated - shares @ [0, 1, 2, 3])


@pytest.mark.parametrize("with_w", [False, True])
def test_the_interval_holds_bounds_that_the_estimated_ones_miss(with_w):
    misses = []
    for seed in range(4):
        Y, T, post, (least, most) = scores(3000, seed)
        W = np.random.default_rng(9).random(3000) if with_w else None
        fit = CQCDiD(random_state=0, mc_iters=1, cv=2).fit(Y, T, post=post, W=W)
        lower, upper = fit.tie_bounds(alpha=0.05)
        assert least - 0.3 < lower < least
        assert most < upper < most + 0.8
        misses.append(fit.tie_bounds()[0] - least)
    assert max(misses) > 0.15
    bounds, interval = (fit.tie_bounds(quantile=[0.3, 0.6], alpha=a) for a in (None, 0.05))
    assert ((interval[0] <= bounds[0]) & (bounds[1] <= interval[1])).all()
    with pytest.raises(ValueError, match="must exceed 0.005"):
        fit.tie_bounds(alpha=0.001)


def test_an_event_study_has_the_same_bounds():
    Y, T, post, _ = scores(3000, 0)
    twin = CQCDiD(random_state=0).fit(Y, T, post=post)
    fit = CQCEventStudy(random_state=0).fit(Y, cohort=2 * T, time=1 + post)
    for asked in ({}, {"alpha": 0.1}, {"quantile": 0.4, "alpha": 0.1}):
        assert fit.tie_bounds(**asked) == pytest.approx(twin.tie_bounds(**asked))


def test_without_ties_it_is_the_usual_interval():
    rng = np.random.default_rng(0)
    T, post = rng.random((2, 1000)) < 0.5
    fit = CQCDiD(random_state=0).fit(rng.normal(size=1000) + T * post, T, post=post)
    for quantile in (None, 0.5):
        usual = fit.effect_table(quantile=quantile)[["lower", "upper"]].iloc[0].tolist()
        assert fit.tie_bounds(quantile=quantile, alpha=0.05) == pytest.approx(usual)
