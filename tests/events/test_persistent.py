"""Panels whose units change little, where the gaps between controls outweigh the noise."""

import numpy as np
import pytest
from scipy import stats

from econml_cqc import CQCDiD, CQCEventStudy

pytestmark = pytest.mark.filterwarnings("ignore::econml_cqc.CQCWarning")


def test_the_interval_is_centred_on_the_map_that_is_straight_between_controls():
    rng, T = np.random.default_rng(0), np.arange(120) >= 40
    before = np.r_[np.linspace(0, 10, 40), rng.uniform(0, 10, 80)]
    after = before + 1 + rng.normal(0, 0.01, 120)
    fit = CQCDiD().fit(
        np.r_[before, after], np.r_[T, T], post=np.arange(240) >= 120, groups=np.arange(240) % 120
    )
    straight = np.mean(after[T] - np.interp(before[T], before[~T], after[~T]))
    stepped = np.mean(after[T] - after[~T][np.searchsorted(before[~T], before[T]) - 1])
    table = fit.effect_table().iloc[0]
    assert stepped > 10 * table.stderr
    assert (table.lower + table.upper) / 2 == pytest.approx(straight, abs=1e-6)
    assert table.effect == pytest.approx(straight + 1.5 * table.stderr, rel=1e-2)
    assert f"Without that bias it is {straight:.3g}," in " ".join(str(fit.summary()).split())


@pytest.mark.study
@pytest.mark.parametrize("units", [50, 400])
def test_no_effect_and_no_pre_trend_are_found_where_there_is_none(units):
    (unit, time), wrong = np.divmod(np.arange(8 * units), 8), []
    for seed in range(100, 160):
        rng = np.random.default_rng(seed)
        cohort = rng.permutation(np.resize([3, 5, np.nan, np.nan], units))[unit]
        Y = rng.normal(size=units)[unit] + 0.02 * time + rng.normal(0, 0.05, len(unit))
        fit = CQCEventStudy(random_state=0).fit(Y, cohort=cohort, time=time, groups=unit)
        lower, upper = fit.effect_interval()
        wrong.append(
            [not lower[0] <= 0 <= upper[0], fit.test_hypothesis("no_pre_trend").pvalue < 0.05]
        )
    assert np.sum(wrong, axis=0).max() <= stats.binom.ppf(0.99, 60, 0.05)
