"""`cqc_calibration_refuter`: out of sample, F1(g(y0)) must equal F0(y0)."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._quiet import quietly
from econml_cqc.dowhy_plugin._refuters.base import Refutation, Refuter
from econml_cqc.dowhy_plugin._refuters.cells import levels_in_reach, spread
from econml_cqc.dowhy_plugin._refuters.moments import LEVELS, ScoredFrame, measure_gaps, row_scores

# A value that this share of the treated hold is a large tie; a fitted g within this many
# spreads of one may be aiming at it.
_LARGE_TIE = 0.02
_REACH = 0.25


class CalibrationRefuter(Refuter):
    """Checks that g matches ranks on rows that it was not fitted on.

    The rows are cut into `num_simulations` folds, and the final stage is refitted without each.
    """

    name = "cqc_calibration_refuter"
    takes_doses = True
    default_simulations = 5
    fewest_simulations = 2
    of_comparator = True

    def _refute(self, rng: np.random.Generator) -> Refutation:
        analysis, roles = self.analysis, self.analysis.roles
        arm = None if analysis.target.arm is None else int(analysis.target.arm == analysis.treated)
        scoring = row_scores(analysis, overlap=not roles.controls, arm=arm)
        positions, levels = analysis.learner.nuisances_.rows, levels_in_reach(analysis, LEVELS)
        rows = ScoredFrame(analysis, positions)
        untreated, treated = (rows.outcomes[members & rows.seen] for members in rows.members)
        # Like the weights, the points may depend on X but not on W.
        asked = {"quantile": levels[None, :], **analysis.arms}
        y0 = quietly(analysis.learner.untreated_quantile, roles.features(rows.frame), **asked)
        y0 = np.broadcast_to(y0, (len(rows.frame), len(levels)))
        beyond, y0 = np.isnan(y0), _nearest(np.unique(untreated), np.nan_to_num(y0))

        folds = self._folds(rows, rng)
        shared = _HeldOut(analysis, positions, folds, y0)
        runs = self._run(_predict_fold, shared, range(self.num_simulations))
        matched = y0.copy()  # rows outside the target have no weight
        for fold, (predictions, _) in enumerate(runs):
            matched[folds == fold] = predictions
        # Which points are left out depends on X and on other folds alone, so the rest stay valid.
        mass = np.where(beyond | np.isnan(matched), np.nan, scoring.mass[:, None])

        # With ties F1 jumps, and all that the true g satisfies is F1(g-) <= F0(y0) <= F1(g).
        below, above = _across_ties(treated, np.nan_to_num(matched))
        rank = scoring.cdf(0, y0)
        least, most = scoring.cdf(1, below, strict=True) - rank, scoring.cdf(1, above) - rank
        gaps = measure_gaps(rows, levels, mass, least, most, rng, self.significance_level)

        result, opening = self._judge(gaps.p_value)
        finding = (
            f"does not match the ranks of {roles.outcome} in the two arms. Try a more flexible "
            "model_final, if the gap is large enough to matter."
            if result["is_statistically_significant"]
            else f"matches the ranks of {roles.outcome} in the two arms."
        )
        title = f"Check the calibration of the comparator for {roles.outcome}{analysis.among()}"
        return Refutation(
            self.estimate.value,
            float(np.mean([value for _, value in runs])),
            f"Refute: {title}",
            result=result,
            verdict=f"{opening}: on held-out rows the comparator {finding} {gaps.describe_worst()}",
            table=gaps.table,
            draw=gaps.drawing(
                f"{title}\n{opening}", f"Quantile of untreated {roles.outcome}{analysis.within()}"
            ),
        )

    def _folds(self, rows: ScoredFrame, rng: np.random.Generator) -> np.ndarray:
        """Each row's fold, with clusters kept whole; -1 outside the target."""
        clusters, position = np.unique(rows.clusters[rows.selected], return_inverse=True)
        if len(clusters) < self.num_simulations:
            raise ValueError(
                f"num_simulations={self.num_simulations} is the number of folds, but there are "
                f"only {len(clusters)} rows or groups to share out. Lower it."
            )
        folds = np.full(len(rows.selected), -1)
        folds[rows.selected] = (rng.permutation(len(clusters)) % self.num_simulations)[position]
        return folds


@dataclass(frozen=True)
class _HeldOut:
    analysis: Analysis
    positions: np.ndarray
    folds: np.ndarray
    y0: np.ndarray


def _predict_fold(shared: _HeldOut, fold: int) -> tuple[np.ndarray, float]:
    """g at the fold's points, and the estimate, from a final stage that never saw the fold."""
    analysis, held = shared.analysis, shared.folds == fold
    kept = np.zeros(len(analysis.data), bool)
    kept[shared.positions] = (shared.folds >= 0) & ~held
    learner = copy.copy(analysis.learner).set_params(use_ray=False, verbose=0)
    learner.refit_final(inference=None, rows=kept)
    X, y0 = analysis.roles.features(analysis.data.iloc[shared.positions[held]]), shared.y0[held]
    predictions = learner.comparator(X, y0=y0[:1] if X is None else y0, **analysis.arms)
    return predictions, replace(analysis, learner=learner).estimated().value


def _nearest(support: np.ndarray, values: np.ndarray) -> np.ndarray:
    return support[np.searchsorted((support[1:] + support[:-1]) / 2, values)]


def _across_ties(treated: np.ndarray, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The fitted g, widened to the tie that it may be aiming at.

    A smooth fit never lands on a tie exactly, and missing one by a hair misses all of its mass.
    """
    support, counts = np.unique(treated, return_counts=True)
    aim = _nearest(support, matched)
    aim = np.where(np.isin(aim, support[counts > 1]), aim, matched)
    below, above = np.minimum(matched, aim), np.maximum(matched, aim)
    large = support[(counts > 1) & (counts >= _LARGE_TIE * len(treated))]
    if len(large):
        aim = _nearest(large, matched)
        aim = np.where(np.abs(aim - matched) <= _REACH * spread(treated), aim, matched)
        below, above = np.minimum(below, aim), np.maximum(above, aim)
    return below, above
