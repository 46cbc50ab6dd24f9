"""One arm's doubly robust CDF in one cell (see `_model_free.sums`), summed batch by batch.

The estimate is summed on as many knots as in memory. Its errors vary slowly with the rank, so each
bucket's sum is taken at a few hundred of them only, which bounds what a task returns.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from econml_cqc._model_free import sums as in_memory
from econml_cqc._model_free.cell import Arm
from econml_cqc._model_free.sums import ArmInCell, Buckets
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import LEVELS, tail_dense
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._rows.totals import Totals
from econml_cqc._scores.kernels import table_sums

_TRACKED_KNOTS = 192
"""Even in the log odds. Straight lines between them lose at most 2% of a standard error."""
_BEYOND_THE_SAMPLE = 2.0 ** np.arange(-12, 0, 0.5)
"""Knots from the sample's last outcome to the source's, as shares of the way."""
_PLAIN_KNOTS, _NEGLIGIBLE = 1024, 0.15
"""Beyond so many, a knot is stored only if leaving it out would move the CDF by that many standard
errors. So heaped outcomes keep their steps, and smooth ones give a small fit and quick queries."""


@dataclass(frozen=True)
class CDFGrid:
    """Its points are the knots, each twice: for P(Y < y) and P(Y ≤ y)."""

    knots: np.ndarray
    tracked: np.ndarray
    """The knots at which errors are summed."""
    model_grid: np.ndarray | None
    """Where the nuisance CDF is summed, if it is used."""
    scale: OutcomeScale

    @classmethod
    def place(cls, sampled: ArmInCell, n_rows: float, of_arm: np.ndarray) -> "CDFGrid":
        """The arm has `n_rows` in the cell. `of_arm` has its sampled outcomes in any cell, in
        order, among which are the least and the greatest of the whole source."""
        ordered, ends = np.sort(sampled.outcome[sampled.inverse > 0]), of_arm[[0, -1]]
        if len(ordered) < in_memory._FEWEST_KNOTS:
            # Too few to place knots by. The cell's other arms and the arm's other cells help.
            others = (np.sort(sampled.outcome), of_arm)
            some = [own[spaced_rows(len(own), in_memory._FEWEST_KNOTS)] for own in others]
            ordered = np.sort(np.concatenate([ordered, *some]))
        last = len(ordered) - 1
        count = max(in_memory._FEWEST_KNOTS, int(in_memory._KNOTS_PER_ROOT_ROW * np.sqrt(n_rows)))
        ranks = np.round(tail_dense(np.linspace(0, 1, count)) * last).astype(np.intp)
        few = np.count_nonzero(np.diff(ordered)) < count
        odds = np.linspace(-1, 1, _TRACKED_KNOTS) * np.log(2 * len(ordered))
        tracked = [ordered[np.round(expit(odds) * last).astype(np.intp)], ends]
        for seen, end in zip(ordered[[0, -1]], ends, strict=True):
            tracked.append(seen + (end - seen) * _BEYOND_THE_SAMPLE)
        grid = None
        if sampled.table is not None:
            grid = in_memory.model_grid(sampled.table, sampled.share)
            tracked += [sampled.scale.fold(grid), sampled.scale.values]
        values = np.unique(np.concatenate(tracked))
        knots = np.union1d(ordered if few else ordered[ranks], values)
        return cls(knots, np.searchsorted(knots, values), grid, sampled.scale)

    def __call__(self, rows: ArmInCell, bucket: Buckets) -> Totals:
        """`rows` has weights that sum to 1 over the whole cell, and not over this batch."""
        own = np.flatnonzero(rows.inverse)
        outcome, inverse, points = rows.outcome[own], rows.inverse[own], self._tracked_points
        knot = np.searchsorted(self.knots, outcome)
        point = 2 * knot + (self.knots[knot] == outcome)
        next_tracked = np.searchsorted(points, np.arange(2 * len(self.knots)))
        slot = bucket.of[own] * len(points) + next_tracked[point]
        sums = Totals(
            mass=np.bincount(point, inverse, 2 * len(self.knots)),
            by_bucket=np.bincount(slot, inverse, bucket.size * len(points)),
            share=np.bincount(bucket.of, rows.share, bucket.size),
        )
        if self.model_grid is not None and rows.table is not None:
            weights = rows.share, rows.inverse
            sums["model"] = table_sums(rows.table, LEVELS, self.model_grid, *weights, *bucket)
        return sums

    def arm(
        self, sums: Totals, mean: float, mean_errors: np.ndarray, rows: float, errors: bool
    ) -> Arm:
        points = self._tracked_points
        residual = sums["by_bucket"].reshape(len(sums["share"]), -1).cumsum(axis=1)
        weights = np.array([sums["share"], residual[:, -1]])
        levels, modelled = np.cumsum(sums["mass"]), np.zeros_like(residual)
        first, last = 0, len(self.knots) - 1
        if self.model_grid is None:
            # The knots reach the whole source's extremes, and this cell's outcomes may not.
            held = np.flatnonzero(sums["mass"])
            first, last = (held[0] - 1) // 2, held[-1] // 2
        else:
            totals = sums["model"].sum(axis=1), weights.sum(axis=1)
            levels += np.subtract(*self._model_at(*totals, np.arange(len(levels))))
            modelled, fitted = self._model_at(sums["model"], weights, points)
            residual = residual - fitted
        influence = sum(
            part - np.outer(weight, part.sum(axis=0))
            for part, weight in zip((modelled, residual), weights, strict=True)
        )
        kept = _both_points(first + _telling(self.knots, levels, rows, self.tracked, first, last))
        # Between tracked points the errors are straight in the rank.
        rank = np.sort(levels) + np.finfo(np.float32).eps * np.linspace(0, 1, len(levels))
        spread = _interpolated(np.asarray(influence), rank[points], rank[kept])
        return Arm(
            values=np.repeat(self.knots, 2)[kept],
            levels=np.r_[0, levels[kept][1:-1], 1],
            errors=spread.astype(np.float32) if errors else None,
            mean=mean,
            mean_errors=mean_errors,
            rows=rows,
            bounds=self.scale.bounds,
        )

    @property
    def _tracked_points(self) -> np.ndarray:
        return _both_points(self.tracked)

    def _model_at(self, sums: np.ndarray, weights: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The nuisance's sums at points that include both ends, where its CDF is 0 and 1."""
        unfolded = np.column_stack(self.scale.interval(self.knots)).ravel()
        found = _interpolated(sums, np.asarray(self.model_grid), unfolded[points])
        found[..., 0], found[..., -1] = 0, weights
        return found


def _telling(
    knots: np.ndarray, levels: np.ndarray, rows: float, tracked: np.ndarray, first: int, last: int
) -> np.ndarray:
    """The knots from `first` to `last` that are worth storing, counted from `first`."""
    kept = np.isin(np.arange(len(knots)), tracked)[first : last + 1]
    knots, levels = knots[first : last + 1], levels.reshape(-1, 2)[first : last + 1]
    kept[:: max(len(knots) // _PLAIN_KNOTS, 1)] = kept[-1] = True
    limit = _NEGLIGIBLE * np.sqrt(np.maximum(levels * (1 - levels), 1 / rows) / rows)
    while True:
        line = np.interp(knots, np.repeat(knots[kept], 2), levels[kept].ravel())
        missed = ~kept & (np.abs(levels - line[:, None]) > limit).any(axis=1)
        if not missed.any():
            return np.flatnonzero(kept)
        kept |= missed


def _both_points(knots: np.ndarray) -> np.ndarray:
    return (2 * knots[:, None] + np.arange(2)).ravel()


def _interpolated(values: np.ndarray, known: np.ndarray, at: np.ndarray) -> np.ndarray:
    """`np.interp` along the last axis."""
    position = np.interp(at, known, np.arange(len(known)))
    below = position.astype(np.intp)
    above, along = np.minimum(below + 1, len(known) - 1), position - below
    return values[..., below] * (1 - along) + values[..., above] * along
