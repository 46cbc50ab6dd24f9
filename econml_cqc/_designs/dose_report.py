"""Which doses the data speak of, and for whom."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from econml_cqc._designs.limits import Report
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.dose_classifier import OrderedClassifier

# These decide only when to warn, and are conventional.
IMPLAUSIBLE, IMPLAUSIBLE_SHARE = 0.05, 0.1
"""A dose is implausible for a row that is this much less likely to have it than its reference."""
_FEWEST_BEYOND, _LEAST_SHARE_BEYOND, _WIDEST_GAP = 20, 0.001, 0.1
_MOST_NAMED = 6
_REMEDY = (
    "Compare doses that everyone could have had, or use CQCShift, which needs overlap only near "
    "each row's own dose."
)
_DEFAULTS = "An effect is between T0=0 and T1=1 unless you pass others."

Finding = tuple[np.ndarray, str]
"""A mask of the doses that are at fault, and what to say of them."""


@dataclass(frozen=True, kw_only=True)
class DoseReport(Report):
    """Where the doses are, and for whom. Arrays have an entry for each bin."""

    bins: DoseBins
    given_x: OrderedClassifier | None
    rows: np.ndarray
    effective_rows: np.ndarray
    implausible: np.ndarray
    """(2, bins): the share of everyone for whom the dose is implausible; and that share among rows
    whose X goes with the dose."""

    def doubt(self, doses: Any, modifiers: np.ndarray) -> str | None:
        """Why to distrust answers at these doses, (n, k), and rows of X, (n, d). Each dose is named
        under the first reason that it has."""
        asked, texts = np.unique(doses), []
        unseen_default = np.array_equal(asked, [0, 1]) and self._unseen(asked)[0].any()
        for check in (
            self._unseen,
            partial(self._implausible, by_x=modifiers.shape[1] > 0),
            partial(self._rare_at_x, doses=doses, modifiers=modifiers),
            self._near_an_end,
            self._in_a_gap,
        ):
            at_fault, reason = check(asked)
            if at_fault.any():
                texts.append(f"{_subject(asked[at_fault])} {reason}")
            if not len(asked := asked[~at_fault]):
                break
        return " ".join([*texts, _REMEDY, *[_DEFAULTS] * int(unseen_default)]) if texts else None

    def _unseen(self, asked: np.ndarray) -> Finding:
        least, most = self.bins.span
        return (asked < least) | (asked > most), (
            f"outside those seen, from {least:.4g} to {most:.4g}, so the data say nothing there "
            "and effects are NaN."
        )

    def _implausible(self, asked: np.ndarray, by_x: bool) -> Finding:
        shares = self.implausible[int(by_x), self.bins(asked)]
        return shares > IMPLAUSIBLE_SHARE, (
            f"not plausible for as many as {shares.max():.0%} of the rows: those like them hardly "
            "ever have such a dose. The outcome model extrapolates for them, and the interval may "
            "be too narrow."
        )

    def _rare_at_x(self, asked: np.ndarray, doses: np.ndarray, modifiers: np.ndarray) -> Finding:
        if not modifiers.shape[1] or self.given_x is None:
            return np.full(len(asked), False), ""
        relative = self.given_x.predict_proba(modifiers) / self.bins.shares
        rare = np.take_along_axis(relative, self.bins(doses), axis=1) < IMPLAUSIBLE
        rare &= np.isin(doses, asked)
        return np.isin(asked, doses[rare]), (
            f"not plausible at {rare.any(axis=1).sum():,} of the {len(rare):,} rows of X asked: "
            "rows like them hardly ever have such a dose, so the result there is an extrapolation."
        )

    def _near_an_end(self, asked: np.ndarray) -> Finding:
        points = self.bins.points.ravel()
        through = np.r_[0, np.repeat(self.rows, len(points) // len(self.rows)).cumsum()]
        through = through / through[-1] * self.rows.sum()
        below, above = (np.searchsorted(points, asked, side) for side in ("right", "left"))
        beyond = np.minimum(through[below], through[-1] - through[above])
        return beyond < max(_FEWEST_BEYOND, _LEAST_SHARE_BEYOND * through[-1]), (
            f"near an end of those seen, with only about {beyond.min():.0f} rows beyond, so the "
            "result there is close to an extrapolation."
        )

    def _in_a_gap(self, asked: np.ndarray) -> Finding:
        """For doses with rows on both sides."""
        points = self.bins.points.ravel()
        below, above = (np.searchsorted(points, asked, side) for side in ("right", "left"))
        gaps = np.minimum(asked - points[below - 1], points[above] - asked)
        return gaps > _WIDEST_GAP * np.ptp(self.bins.centres), (
            f"as far as {gaps.max():.3g} from nearly every row's, so the result there is "
            "interpolated across a gap."
        )


def _subject(doses: np.ndarray) -> str:
    *others, last = (f"{dose:.4g}" for dose in doses)
    if len(doses) > _MOST_NAMED:
        return f"{len(doses):,} of the doses, the least {others[0]} and the greatest {last}, are"
    return f"The doses {', '.join(others)} and {last} are" if others else f"The dose {last} is"
