"""Cells whose untreated outcomes were rounded to outcomes that other rows have.

Athey and Imbens's (2006) estimate maps an earlier outcome to that of the control next below it. So
it is too low by half the gap between controls, on average. In cross-sections that is small beside
the standard error, but in a panel of persistent outcomes it can be several times as large. The
draws and the tests are therefore centred on the outcomes as they would be unrounded. The estimate
stays the published one, held within `HELD_WITHIN` standard errors of that.
"""

from dataclasses import replace

import numpy as np

from econml_cqc._inference.cells import Cell
from econml_cqc._inference.holding import HELD_WITHIN


def unrounded(cell: Cell, rounded: np.ndarray, exact: np.ndarray, share: np.ndarray) -> Cell:
    """From some rows' untreated outcomes, both ways, and their shares of the cell."""
    moved = np.flatnonzero((rounded != exact) & (share != 0))
    if not len(moved):
        return cell
    rounded, exact, share = rounded[moved], exact[moved], share[moved]
    untreated, treated = cell.site.arms
    outcomes = untreated.thresholds[0, ::2]
    of_cdf = _steps(outcomes, exact, share) - _steps(outcomes, rounded, share)
    of_cdf[[0, -1]], of_mean = 0, float(share @ (exact - rounded))

    def corrected_by(part: float) -> Cell:
        arms = replace(untreated, numerator=part * of_cdf[None]), treated
        values = cell.means.values + part * of_mean * np.array([[1], [-1]])
        return replace(
            cell, site=replace(cell.site, arms=arms), means=replace(cell.means, values=values)
        )

    tolerated = HELD_WITHIN * float(cell.means.stderr[1, 0])
    part = 1 - tolerated / abs(of_mean) if abs(of_mean) > tolerated else 0.0
    return replace(corrected_by(1.0), reported=corrected_by(part))


def _steps(outcomes: np.ndarray, values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The shares of the values that are below each outcome, and up to it, in turn."""
    order = np.argsort(values)
    passed = [np.searchsorted(values[order], outcomes, side) for side in ("left", "right")]
    return np.r_[0, share[order].cumsum()][np.column_stack(passed).ravel()]
