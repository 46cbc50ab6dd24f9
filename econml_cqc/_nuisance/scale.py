"""The scale on which the outcome is modelled: standardised, and with its ties spread out.

Each large tie becomes an interval, and a position u in (0, 1] within the tie becomes a point of
that interval. On this *unfolded* scale the outcome is continuous, so one method serves tied and
untied data. Folding back is increasing, so it carries quantiles to quantiles exactly.
"""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance.table import LEVELS, STRICTLY, cdf, trapezoid_weights
from econml_cqc._numeric.arrays import NORMAL_DECILE_RANGE, winsorise_outliers
from econml_cqc._numeric.compiled import kernel
from econml_cqc._numeric.parallel import map_chunks

_SMALLEST_TIE, _FEWEST_TIED = 0.005, 4
"""A smaller tie moves no rank by more than a table resolves, and is left whole."""
_MOST_LATTICE_VALUES, _FEWEST_LATTICE_TIES, _LATTICE_SHARE = 400, 3, 0.8
"""Outcomes are counts or scores if, beside the largest tie, most of them repeat. Conventional."""
_WIDEST_TIE, _LEAST_SHARE_OF_SD = 4, 20
"""Bounds for outcomes that are nearly all tied: on a tie's width, and on the scale."""
_FEWEST_AT_A_CEILING = 9
"""Were the greatest of some counts no ceiling, a tail that falls fourfold at each step would put a
third as many rows beyond it. By the rule of three, nine there and none beyond rule that out."""
_SAME_VALUE = 1e-6
# What is left of a tie's interval for a model that cannot see within it.
_NARROW = 1e-4


@dataclass(frozen=True)
class OutcomeScale:
    """One arm's map between outcomes and the unfolded scale."""

    centre: float
    scale: float
    values: np.ndarray
    """The tied outcomes, increasing, in the data's units."""
    bottoms: np.ndarray
    tops: np.ndarray
    """The interval of each, unfolded."""
    isolated: np.ndarray
    """Whether a tie's interval fills the whole gap down to the outcome below it, as for counts."""
    below: float = 0.0
    """What unfolding adds to a standardised outcome below every tie."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    """A tie at either end of the data is a bound of the outcome: nothing lies beyond it."""
    capped: bool = False
    """Whether the upper bound is a horizon, which the unfolded scale runs on past."""

    @property
    def is_linear(self) -> bool:
        return not (len(self.values) or self.capped)

    @property
    def is_binary(self) -> bool:
        return self.bounds == tuple(self.values) and bool(self.isolated.all()) and not self.capped

    def capped_at(self, floor: float, ceiling: float) -> "OutcomeScale":
        """The scale of min(outcome, ceiling), for an outcome that is never below the floor."""
        return replace(self, bounds=(max(self.bounds[0], floor), ceiling), capped=True)

    def plain(self) -> "OutcomeScale":
        """The same standardisation, with ties left whole."""
        empty = np.zeros(0)
        plain = OutcomeScale(self.centre, self.scale, empty, empty, empty, empty > 0)
        return plain.capped_at(*self.bounds) if self.capped else plain

    def interval(self, outcome: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where each outcome lies, unfolded: (low, high), equal unless it is tied."""
        standard = (outcome - self.centre) / self.scale
        if not len(self.values):
            return standard, standard
        last = np.searchsorted(self.values, outcome, side="right") - 1
        tie = np.maximum(last, 0)
        above_tie = self.tops[tie] + (outcome - self.values[tie]) / self.scale
        high = np.where(last < 0, standard + self.below, above_tie)
        tied = outcome == self.values[tie]
        # An outcome in the gap below an isolated tie has the rank of the gap's lower end.
        high = np.where(tied, high, np.minimum(high, np.r_[self.bottoms, np.inf][last + 1]))
        return np.where(tied, self.bottoms[tie], high), high

    def unfold(self, outcome: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Each outcome at a random position within its tie."""
        low, high = self.interval(outcome)
        return high - (high - low) * rng.random(high.shape) if len(self.values) else high

    def fold(self, unfolded: np.ndarray) -> np.ndarray:
        """Back to the data's units."""
        unfolded = np.asarray(unfolded, dtype=float)
        if not len(self.values):
            outcome = self.centre + self.scale * unfolded
            return np.clip(outcome, *self.bounds) if self.capped else outcome
        last = np.searchsorted(self.bottoms, unfolded, side="left") - 1
        tie = np.maximum(last, 0)
        above_tie = self.values[tie] + self.scale * np.maximum(unfolded - self.tops[tie], 0)
        outcome = np.where(last < 0, self.centre + self.scale * (unfolded - self.below), above_tie)
        return np.clip(outcome, *self.bounds)

    def mean(self, table: np.ndarray) -> np.ndarray:
        """Each row's expected outcome, in the data's units."""
        weights = trapezoid_weights(LEVELS)
        if self.is_binary:
            return self.values[1] - np.ptp(self.values) * cdf(table, self.tops[:1])[:, 0]
        if self.is_linear:
            return self.fold(table @ weights.astype(table.dtype))
        return np.concatenate(map_chunks(lambda r: self.fold(table[r]) @ weights, len(table), 1))

    def integral(self, unfolded: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(n,): the mean outcome, if `steps`, which add up to 1, lie between each row's points."""
        if self.is_linear:
            return self.fold(unfolded @ trapezoid_weights(np.r_[0, steps.cumsum()]))
        return self.averages(unfolded) @ steps

    def averages(self, unfolded: np.ndarray) -> np.ndarray:
        """(n, k − 1): the mean outcome between each row's k increasing points."""
        unfolded = unfolded.astype(float)
        middles = self.fold((unfolded[:, 1:] + unfolded[:, :-1]) / 2)
        if not len(self.values):
            return middles  # a horizon is always one of the points
        # Folding is straight between these corners, so the midpoint rule integrates it exactly.
        ends = self.interval(np.array([b for b in self.bounds if np.isfinite(b)]))[1]
        corners = np.unique(np.r_[unfolded.min(), self.bottoms, self.tops, ends])
        steps = np.diff(corners) * (self.fold((corners[1:] + corners[:-1]) / 2) - self.centre)
        last = np.searchsorted(corners, unfolded, side="right") - 1
        rest = (unfolded - corners[last]) * (
            self.fold((unfolded + corners[last]) / 2) - self.centre
        )
        areas, widths = np.diff(np.r_[0, steps.cumsum()][last] + rest), np.diff(unfolded)
        wide = widths > _SAME_VALUE
        return np.where(wide, self.centre + areas / np.where(wide, widths, 1), middles)

    def narrow(self, unfolded: np.ndarray) -> np.ndarray:
        """To the plain scale, keeping just enough of each tie's interval to order its rows."""
        if not len(self.values):
            return unfolded
        whole = replace(self, bounds=(self.bounds[0], np.inf)) if self.capped else self
        standard = (whole.fold(unfolded) - self.centre) / self.scale
        return (standard + _NARROW * (unfolded - standard)).astype(unfolded.dtype)

    def step_width(self, unfolded: np.ndarray) -> np.ndarray:
        """The width of the isolated tie that each point lies in; 0 where there is none."""
        if not self.isolated.any():
            return np.zeros(np.shape(unfolded))
        tie = np.maximum(np.searchsorted(self.bottoms, unfolded, side="left") - 1, 0)
        inside = self.isolated[tie] & (unfolded <= self.tops[tie])
        return np.where(inside, (self.tops - self.bottoms)[tie], 0.0)

    def unfold_table(self, quantiles: np.ndarray) -> np.ndarray:
        """A table from quantiles in the data's units, spreading each run of ties in order."""
        quantiles = np.sort(np.clip(quantiles, *self.bounds), axis=1)
        if len(self.values):
            nearest = np.searchsorted((self.values[1:] + self.values[:-1]) / 2, quantiles)
            width = (
                np.where(self.isolated, (self.tops - self.bottoms) / 2, _SAME_VALUE) * self.scale
            )
            snap = np.abs(quantiles - self.values[nearest]) <= width[nearest]
            quantiles = np.maximum.accumulate(np.where(snap, self.values[nearest], quantiles), 1)
        low, high = (np.ascontiguousarray(end) for end in self.interval(quantiles))
        return _spread_runs(low, high, LEVELS)


def build_scales(outcome: np.ndarray, arm: np.ndarray, n_arms: int) -> tuple[OutcomeScale, ...]:
    """Each arm's scale. Arms that share a tie give it one width, so no effect is the identity."""
    ordered = np.sort(outcome)
    centre = float(ordered[len(ordered) // 2])
    firsts = np.flatnonzero(np.r_[True, ordered[1:] != ordered[:-1]])
    distinct, counts = ordered[firsts], np.diff(np.r_[firsts, len(ordered)])
    scale = _spread(ordered, distinct)
    if len(distinct) == 2:
        tops, bounds = (distinct - centre) / scale, (distinct[0], distinct[1])
        known = distinct, tops - np.ptp(tops), tops, np.full(2, True)
        return (OutcomeScale(centre, scale, *known, bounds=bounds),) * n_arms
    sizes = np.bincount(arm, minlength=n_arms)
    common = np.flatnonzero(counts >= max(_FEWEST_TIED, _SMALLEST_TIE * sizes.min()))
    if len(common):
        lattice = len(distinct) <= _MOST_LATTICE_VALUES and (
            len(common) >= _FEWEST_LATTICE_TIES
            and counts[counts > 1].sum() - counts.max() > _LATTICE_SHARE * (len(arm) - counts.max())
        )
        common = np.arange(len(distinct)) if lattice else common
        place = np.minimum(np.searchsorted(distinct[common], outcome), len(common) - 1)
        tied = distinct[common][place] == outcome
        by_arm = np.bincount(arm[tied] * len(common) + place[tied], None, n_arms * len(common))
        by_arm = by_arm.reshape(n_arms, -1)
        least = np.maximum(_FEWEST_TIED, _SMALLEST_TIE * sizes)
        large = lattice | (by_arm >= least[:, None]).any(axis=0)
        common, present = common[large], by_arm[:, large] > 0
    if not len(common):
        empty = np.zeros(0)
        return (OutcomeScale(centre, scale, empty, empty, empty, empty > 0),) * n_arms

    gaps = np.diff(distinct, prepend=distinct[0]) / scale
    natural = np.array([_natural_width(ordered, firsts[k], counts[k]) for k in common]) / scale
    isolated = np.full(len(common), True) if lattice else natural <= 2 * gaps[common]
    widths = np.where(isolated, gaps[common], natural)
    if lattice:
        widths[0] = gaps[1]
    ceiling = distinct[-1] if counts[-1] >= _FEWEST_AT_A_CEILING else np.inf
    scales = []
    for own in range(n_arms):
        keep = isolated | present[own]
        values, width = distinct[common][keep], widths[keep]
        stretch = np.where(isolated[keep], 0, width)
        # Outcomes just above the centre keep their place; ties below them stretch downward.
        below = -stretch[values <= centre].sum()
        tops = (values - centre) / scale + below + np.cumsum(stretch)
        in_arm = outcome[arm == own] if sizes[own] else outcome  # an arm may have no events
        lowest, highest = in_arm.min(), in_arm.max()
        low = lowest if lowest in values and (not lattice or lowest == distinct[0]) else -np.inf
        high = highest if highest in values[~isolated[keep]] else np.inf
        bounds = (distinct[0], ceiling) if lattice else (low, high)
        scales.append(
            OutcomeScale(centre, scale, values, tops - width, tops, isolated[keep], below, bounds)
        )
    return tuple(scales)


def _spread(ordered: np.ndarray, distinct: np.ndarray) -> float:
    """A robust standard deviation, which is positive however much of the outcome is tied."""
    for values in (ordered, distinct):
        width = values[(9 * len(values)) // 10] - values[len(values) // 10]
        if width > 0:
            least = winsorise_outliers(ordered).std() / _LEAST_SHARE_OF_SD
            return float(max(width / NORMAL_DECILE_RANGE, least))
    return 1.0


def _natural_width(ordered: np.ndarray, first: int, count: int) -> float:
    """The width that a tie would take at the density of the outcomes round it."""
    if count == len(ordered):
        return 1.0  # one unit of the scale, which is 1 for a constant
    wanted = min(count, max((len(ordered) - count) // 2, 1))
    below = ordered[max(first - wanted, 0) : first]
    above = ordered[first + count : first + count + wanted]
    distance = np.abs(np.r_[below, above] - ordered[first])
    radius = np.partition(distance, wanted - 1)[wanted - 1]
    sides = 1 + (len(below) >= wanted / 2 and len(above) >= wanted / 2)
    return float(sides * radius * min(count / wanted, _WIDEST_TIE))


@kernel
def _spread_runs(low: np.ndarray, high: np.ndarray, levels: np.ndarray) -> np.ndarray:
    out = np.empty(high.shape, np.float32)
    last = levels.shape[0] - 1
    for i in range(high.shape[0]):
        first = 0
        while first <= last:
            end = first
            while end < last and high[i, end + 1] == high[i, first]:
                end += 1
            # The tie begins and ends somewhere in the cells beside its run: take their middles.
            bottom = (levels[max(first - 1, 0)] + levels[first]) / 2
            top = (levels[min(end + 1, last)] + levels[end]) / 2
            for k in range(first, end + 1):
                position = (levels[k] - bottom) / (top - bottom)
                spread = low[i, k] + position * (high[i, k] - low[i, k])
                out[i, k] = spread + STRICTLY * (levels[k] - 0.5)
            first = end + 1
    return out
