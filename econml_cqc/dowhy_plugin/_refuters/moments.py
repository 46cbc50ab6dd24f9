"""Doubly robust gaps between two distribution functions, and the test that they are zero."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from econml_cqc.dowhy_plugin._analysis import Analysis
from econml_cqc.dowhy_plugin._figures import draw_tolerance
from econml_cqc.dowhy_plugin._refuters.cells import (
    check_any_left,
    describe_left_out,
    locate,
    shares_of_tolerance,
    split_rows,
)
from econml_cqc.dowhy_plugin._target import in_arm

LEVELS = np.array([0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9])
_FEWEST_IN_ARM = 25
_MOST_BATCHES = 1000
_SIGN_FLIPS = 1999
_SMALLEST_PROPENSITY = 0.01


class ScoredFrame:
    """Some of the training rows, by position."""

    def __init__(self, analysis: Analysis, positions: np.ndarray) -> None:
        roles, selected = analysis.roles, analysis.target.selected
        self.frame = analysis.data.iloc[positions]
        self.modifiers = self.frame[roles.modifiers]
        self.outcomes = self.frame[roles.outcome].to_numpy(dtype=float)
        self.members = [analysis.informs(self.frame, arm) for arm in analysis.arms.values()]
        self.selected = np.ones(len(self.frame), bool)
        if selected is not None:
            self.selected = selected[positions]
        self.weights = roles.weights(self.frame) * self.selected
        self.clusters = roles.clusters(self.frame)
        self.seen = ~np.isnan(self.outcomes)
        if analysis.has_horizon:
            self.seen = in_arm(self.frame[roles.event], 1) & (self.outcomes <= analysis.horizon)


def row_scores(analysis: Analysis, *, overlap: bool, arm: int | None = None) -> Any:
    """`Scoring`, or the design's own scores where an outcome's indicator would not do."""
    if analysis.row_models.plain_aipw and not analysis.in_overlap:
        return Scoring(analysis, overlap=overlap, arm=arm)
    return analysis.row_models.scores(analysis.arm_indices, overlap)


class Scoring:
    """Doubly robust terms for the rows that have out-of-fold nuisances.

    They are for everyone, or for the members of `arm` (0 or 1). `overlap` tilts the population
    towards rows that could be in either arm, which cancels the inverse propensities; it is valid
    only for a null hypothesis that holds given both X and W.
    """

    def __init__(self, analysis: Analysis, *, overlap: bool, arm: int | None = None) -> None:
        self.nuisances, self._indices = analysis.learner.nuisances_, analysis.arm_indices
        self.rows = rows = ScoredFrame(analysis, self.nuisances.rows)
        propensity = np.maximum(self.nuisances.propensity[:, list(self._indices)], 1e-12)
        share = np.ones(len(propensity)) if arm is None else propensity[:, arm]
        weights = rows.weights
        if overlap:
            weights = weights * propensity.prod(axis=1) / propensity.sum(axis=1) / share
        else:
            propensity = np.maximum(propensity, _SMALLEST_PROPENSITY)
        # An IPW fit is noisier than a doubly robust score expects, and would be refuted for it.
        self._augmented = analysis.learner.gradient == "dr"
        self.mass = weights if arm is None else weights * rows.members[arm]
        share = share * analysis.row_models.seen_weight
        self._correction = (weights * share)[:, None] * np.column_stack(rows.members) / propensity

    def cdf(self, arm: int, values: np.ndarray, strict: bool = False) -> np.ndarray:
        """Each row's term of the estimate of P(Y(arm) <= value), shape (n, m)."""
        fitted = self._augmented * self.nuisances.cdf(self._indices[arm], values, strict=strict)
        outcomes = self.rows.outcomes[:, None]
        seen = outcomes < values if strict else outcomes <= values
        return self.mass[:, None] * fitted + self._correction[:, [arm]] * (seen - fitted)


@dataclass(frozen=True)
class Gaps:
    """A gap for each group and level, and last in each group their mean over the levels."""

    cells: pd.DataFrame
    """With NaN for those beyond the horizon."""
    worst: pd.Series
    levels: np.ndarray

    @property
    def table(self) -> pd.DataFrame:
        return self.cells.dropna(subset="gap").reset_index(drop=True)

    @property
    def p_value(self) -> float:
        return float(self.worst["p_value"])

    def describe_worst(self) -> str:
        gap, error = 100 * self.worst["gap"], 100 * self.worst["standard_error"]
        return (
            f"The clearest gap is {gap:.1f} percentage points, with a standard error of "
            f"{error:.1f} ({locate(self.worst)})."
        ) + describe_left_out(len(self.table), len(self.cells))

    def drawing(self, title: str, xlabel: str) -> Callable:
        return partial(
            draw_tolerance,
            levels=self.levels,
            shares=shares_of_tolerance(self.cells, "gap"),
            overall="all quantiles",
            marked=self.worst["group"],
            title=title,
            xlabel=xlabel,
            ylabel="Treated less untreated share below, over its tolerance",
        )


def measure_gaps(
    rows: ScoredFrame,
    levels: np.ndarray,
    mass: np.ndarray,
    least: np.ndarray,
    most: np.ndarray,
    rng: np.random.Generator,
    significance: float,
) -> Gaps:
    """Test that, in every cell, the mean of `least` is at most 0 and that of `most` at least 0.

    Both are (n, levels), as is `mass`, which is NaN at a point beyond the horizon. They differ only
    where ties leave a range of right answers. The statistic is the largest self-normalised sum
    over the cells. Its null distribution comes from flipping the signs of whole clusters, which
    keeps the dependence between cells and needs neither light tails nor many clusters.
    """
    arms = [members & rows.selected for members in rows.members]
    chosen = np.flatnonzero(rows.selected)
    groups = split_rows(rows.modifiers.iloc[chosen], 3, [a[chosen] for a in arms], _FEWEST_IN_ARM)
    # Sums of independent clusters are independent too, and far fewer.
    batch = (rng.permutation(rows.clusters.max() + 1) % _MOST_BATCHES)[rows.clusters]
    known = ~np.isnan(mass)
    terms = np.hstack([np.where(known, side, 0) for side in (least, -most)])
    blocks, checked = [], []
    for positions in groups.values():
        members = chosen[positions]
        fewest_known = np.min([known[members[arm[members]]].sum(axis=0) for arm in arms], axis=0)
        kept = known[members].all(axis=0) | (fewest_known >= _FEWEST_IN_ARM)
        entries = np.ones(len(members)), (batch[members], members)
        adding = sparse.csr_array(entries, (batch.max() + 1, len(batch)))
        total = np.where(kept, np.nansum(mass[members], axis=0), np.inf)
        block = (adding @ terms).reshape(-1, 2, len(levels)) / total
        blocks += [block, block.sum(axis=2, keepdims=True) / max(kept.sum(), 1)]
        checked += [*kept, kept.any()]
    check_any_left(np.array(checked))
    sums = np.concatenate(blocks, axis=2)[:, :, checked]  # (batches, side, cells)

    totals, norms = sums.sum(axis=0), np.sqrt((sums**2).sum(axis=0))
    scaled = sums / np.maximum(norms, 1e-12)
    signs = rng.choice([-1.0, 1.0], size=(_SIGN_FLIPS, len(sums)))
    largest = (signs @ scaled.reshape(len(sums), -1)).max(axis=1)
    by_side = scaled.sum(axis=0)
    side, cells = by_side.argmax(axis=0), np.arange(sums.shape[2])
    statistic = by_side[side, cells]

    places = [f"quantile {level:g}" for level in levels] + ["all quantiles"]
    every = pd.DataFrame(
        [(group, at) for group in groups for at in places], columns=["group", "at"]
    )
    table = every[checked].copy()
    table["gap"] = np.maximum(totals[side, cells], 0) * np.where(side == 0, 1, -1)
    table["standard_error"] = norms[side, cells]
    beaten = (largest[:, None] >= statistic - 1e-9).sum(axis=0)
    table["p_value"] = (1 + beaten) / (1 + _SIGN_FLIPS)
    # A cell is refuted if fewer than this many flips reach its statistic.
    fewest = np.count_nonzero(np.arange(1, 1 + _SIGN_FLIPS) / (1 + _SIGN_FLIPS) <= significance)
    critical = np.sort(largest)[-fewest] + 1e-9 if fewest else np.inf
    table["tolerance"] = critical * np.maximum(table["standard_error"], 1e-12)
    return Gaps(table.combine_first(every)[table.columns], table.iloc[statistic.argmax()], levels)
