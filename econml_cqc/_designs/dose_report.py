"""Which doses the data speak of, and for whom."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._designs.limits import Report
from econml_cqc._nuisance.dose_bins import DoseBins
from econml_cqc._nuisance.dose_classifier import OrderedClassifier

# These decide only when to warn, and are conventional.
IMPLAUSIBLE, IMPLAUSIBLE_SHARE = 0.05, 0.1
"""A dose is implausible for a row that is this much less likely to have it than its reference."""
_FEWEST_BEYOND, _WIDEST_GAP = 20, 0.1
_REMEDY = (
    "Compare doses that everyone could have had, or use CQCShift, which needs overlap only near "
    "each row's own dose."
)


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
        """The first reason to distrust answers at these doses, (n, k), and rows of X, (n, d)."""
        bins, (least, most), asked = self.bins, self.bins.span, np.unique(doses)
        if len(outside := asked[(asked < least) | (asked > most)]):
            return (
                f"The dose {outside[0]:.4g} lies outside those seen, from {least:.4g} to "
                f"{most:.4g}, so the data say nothing of it and effects there are NaN. {_REMEDY} "
                "An effect is between T0=0 and T1=1 unless you pass others."
            )
        shares = self.implausible[int(modifiers.shape[1] > 0), bins(asked)]
        if shares.max() > IMPLAUSIBLE_SHARE:
            return (
                f"The dose {asked[shares.argmax()]:.4g} is not plausible for {shares.max():.0%} of "
                "the rows: those like them hardly ever have it. The outcome model extrapolates for "
                f"them, and the interval may be too narrow. {_REMEDY}"
            )
        if modifiers.shape[1] and self.given_x is not None:
            relative = self.given_x.predict_proba(modifiers) / bins.shares
            rare = np.take_along_axis(relative, bins(doses), axis=1) < IMPLAUSIBLE
            if rare.any():
                return (
                    f"The dose {doses[rare][0]:.4g} is not plausible at {rare.any(axis=1).sum():,} "
                    f"of the {len(rare):,} rows of X asked: rows like them hardly ever have it, so "
                    f"the result there is an extrapolation. {_REMEDY}"
                )
        return self._about_few_rows(asked)

    def _about_few_rows(self, asked: np.ndarray) -> str | None:
        points = self.bins.points.ravel()
        through = np.r_[0, np.repeat(self.rows, len(points) // len(self.rows)).cumsum()]
        through = through / through[-1] * self.rows.sum()
        below, above = (np.searchsorted(points, asked, side) for side in ("right", "left"))
        beyond = np.minimum(through[below], through[-1] - through[above])
        if beyond.min() < _FEWEST_BEYOND:
            return (
                f"The dose {asked[beyond.argmin()]:.4g} has only about {beyond.min():.0f} rows "
                f"beyond it, so the result there is close to an extrapolation. {_REMEDY}"
            )
        gaps = np.minimum(asked - points[below - 1], points[above] - asked)
        if gaps.max() > _WIDEST_GAP * np.ptp(self.bins.centres):
            return (
                f"Hardly any row has a dose within {gaps.max():.3g} of {asked[gaps.argmax()]:.4g}, "
                f"so the result there is interpolated across a gap. {_REMEDY}"
            )
        return None
