"""The model-free estimate in each cell of discrete X, and its Bayesian bootstrap."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from econml_cqc._stored.frozen.cdfs import CDFs, envelope, rearranged
from econml_cqc._stored.frozen.reach import Limits

MOST_BUCKETS = 512
"""Rows, or clusters, were dealt into at most this many buckets."""
DRAWS = 2000
"""Enough to place a 95% bound to 0.06 standard errors."""
_TAIL_KNOTS = 2.0 ** np.arange(-3, 4)
"""Distances past the last outcome, in units of its own distance from the median."""
_LEAST_DENOMINATOR = 1e-6


class Multipliers(NamedTuple):
    buckets: np.ndarray
    """(DRAWS, MOST_BUCKETS): exponential weights less 1, so of mean 0 and variance 1."""
    beyond: np.ndarray
    """(DRAWS, 2): the weight, in rows, that lies below and above every outcome seen."""
    extent: np.ndarray
    """(arms, DRAWS, 2): how far it is spread, in the units of `_TAIL_KNOTS`."""


@lru_cache(maxsize=1)
def multipliers() -> Multipliers:
    """The same for every cell, arm and query, so that draws can be combined.

    Half a row beyond each end is Jeffreys's prior. With it, the draws of an unweighted quantile
    give the usual distribution-free interval between order statistics.
    """
    rng = np.random.default_rng(0)
    weights = rng.exponential(size=(DRAWS, MOST_BUCKETS))
    weights = (weights - weights.mean(axis=0)) / weights.std(axis=0)
    beyond = rng.gamma(0.5, size=(DRAWS, 2))
    extent = np.minimum(rng.exponential(size=(2, DRAWS, 2)), _TAIL_KNOTS[-1])
    return Multipliers(weights.astype(np.float32), beyond, extent)


@dataclass(frozen=True)
class Arm:
    """One potential outcome's doubly robust CDF and mean in a cell, in the data's units."""

    values: np.ndarray
    """(points,): each knot twice, for P(Y < y) and P(Y ≤ y)."""
    levels: np.ndarray
    """(points,): the estimate, not yet rearranged."""
    errors: np.ndarray | None
    """(buckets, points): each bucket's sum of the influence function. None without inference."""
    mean: float
    mean_errors: np.ndarray
    """(buckets,)."""
    rows: float
    """Kish's effective number of rows."""
    bounds: tuple[float, float]
    """What the outcome cannot pass."""
    denominator_errors: np.ndarray | None = None
    """(buckets,): relative errors of the sum that divides the CDF, if its terms are signed."""

    def estimate(self) -> CDFs:
        return CDFs(self.values, rearranged(self.levels[None]))

    def draws(self, inflation: float, tails: int | None, lean: int) -> CDFs:
        """F + inflation · Σ_b multiplier_b · error_b, rearranged, or as an `envelope` if it leans.
        `tails` adds weight beyond the outcomes seen, with the first or the second set of extents.
        """
        if self.errors is None:
            raise ValueError("This fit has no intervals. Refit with inference='auto'.")
        drawn = multipliers()
        weights = drawn.buckets[:, : len(self.errors)]
        moves = inflation * (weights @ self.errors)
        if self.denominator_errors is not None:
            # As a ratio, a draw passes τ just when its numerator less τ denominators passes 0.
            denominator = 1 + inflation * (weights @ self.denominator_errors)
            moves /= np.maximum(denominator, _LEAST_DENOMINATOR)[:, None]
        levels = envelope(self.levels + moves, lean) if lean else rearranged(self.levels + moves)
        if tails is None:
            return CDFs(self.values, levels)
        beyond = drawn.beyond / self.rows * [lean <= 0, lean >= 0]
        total = 1 + beyond.sum(axis=1, keepdims=True)
        further = beyond[..., None] * np.maximum(
            1 - _TAIL_KNOTS / drawn.extent[tails, ..., None], 0
        )
        ends = self.values[[0, -1], None]
        median = self.estimate().quantile(np.array([0.5]))[0]
        low, high = np.clip(ends + (ends - median) * _TAIL_KNOTS, *self.bounds)
        levels = np.c_[further[:, 0, ::-1], beyond[:, :1] + levels, total - further[:, 1]]
        return CDFs(np.r_[low[::-1], self.values, high], levels / total)


@dataclass(frozen=True)
class Cell:
    """Two arms, earlier then later, among rows that share their X."""

    arms: tuple[Arm, Arm]
    inflation: float
    """The small-sample factor on every error."""
    mean_stderr: float
    """Of the difference of means, from the rows or clusters themselves, with its own factor."""
    limits: Limits | None = None

    @property
    def is_ratio(self) -> bool:
        return self.arms[0].denominator_errors is not None

    @property
    def leans(self) -> tuple[int, ...]:
        """The ways in which its draws are made increasing: −1 for the least effect, 1 the greatest.

        A ratio of signed sums stays noisy where it should be flat, as over the outcomes of
        always-takers. Sorting would drag the quantiles there, in the estimate and again in a draw.
        """
        return (-1, 1) if self.is_ratio else (0,)

    def draws(self, reverse: bool, tails: bool = True, lean: int = 0) -> list[CDFs]:
        """Each arm's CDFs. The extent beyond the outcomes seen is drawn apart for the two, by a
        rule that does not depend on their labels."""
        swap = self.arms[0].mean > self.arms[1].mean
        return [
            self.arms[k].draws(self.inflation, int(k != swap) if tails else None, side * lean)
            for k, side in zip((1, 0) if reverse else (0, 1), (-1, 1), strict=True)
        ]

    def outcomes(
        self, kind: str, values: np.ndarray, reverse: bool, drawn: bool = False, lean: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The matching outcomes in the first and second arm: (1, m) each, or (DRAWS, m)."""
        arms = self.arms[::-1] if reverse else self.arms
        if kind == "mean":
            means = [self._mean(arm, drawn) + np.zeros(len(values)) for arm in arms]
            return means[0], means[1]
        first, second = self.draws(reverse, lean=lean) if drawn else (a.estimate() for a in arms)
        if kind == "quantile":
            return first.quantile(values), second.quantile(values)
        # Beyond the outcomes seen, the effect is carried on unchanged; its slope is anyone's guess.
        excess = values - np.clip(values, *arms[0].values[[0, -1]])
        slope = np.maximum(1 + multipliers().buckets[:, :1], 0) if drawn else 1.0
        matched = second.quantile(first.cdf(values)) + slope * excess
        return np.broadcast_to(values, matched.shape), np.clip(matched, *arms[1].bounds)

    def _mean(self, arm: Arm, drawn: bool) -> np.ndarray:
        if not drawn:
            return np.full((1, 1), arm.mean)
        errors = multipliers().buckets[:, : len(arm.mean_errors)] @ arm.mean_errors
        return arm.mean + self.inflation * errors[:, None]


@dataclass(frozen=True)
class Cells:
    keys: np.ndarray
    """(cells, d): the features of each."""
    cells: tuple[Cell, ...]
    independent: bool
    """Whether there are no clusters, which could reach across cells."""

    def mean_loadings(self, code: int) -> np.ndarray:
        """The error of a cell's mean effect, in normals that all the cells share."""
        cell = self.cells[code]
        if self.independent:
            return cell.mean_stderr * (np.arange(len(self.cells)) == code)
        errors = cell.arms[1].mean_errors - cell.arms[0].mean_errors
        return errors * cell.mean_stderr / max(float(np.linalg.norm(errors)), 1e-300)

    def locate(self, features: np.ndarray) -> np.ndarray:
        """(n,): each row's cell, or −1."""
        codes = _number_rows(np.vstack([self.keys, features]))[len(self.keys) :]
        return np.where(codes < len(self.keys), codes, -1)


def members(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The positions that hold each code, for the codes that occur."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[rows[0]]): rows for rows in groups if len(rows)}


def _number_rows(matrix: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, counted from 0 as they first appear."""
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes
