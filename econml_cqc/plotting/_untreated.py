"""The untreated outcomes that a plot runs along: their range, and their ties."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting._asking import arms, probe

_POINTS = 80
_ROWS_BEYOND, _DRAWN_TAILS = 50, (0.01, 0.05)
"""An axis leaves out this many rows of the smaller arm at each end, within these shares."""
_FADED = 0.4
"""The share of those rows over which a curve is faint, if it is asked to go there."""


def drawn_tail(fewest: int) -> float:
    return float(np.clip(_ROWS_BEYOND / fewest, *_DRAWN_TAILS))


@dataclass(frozen=True)
class Untreated:
    learner: BaseCQC
    rows: pd.DataFrame | None
    pair: tuple[int, int]

    @property
    def fewest(self) -> int:
        """Rows in the smaller arm."""
        return int(self.learner.diagnostics_.arm_sizes[list(self.pair)].min())

    @property
    def _censored(self) -> bool:
        return self.learner.diagnostics_.horizon is not None

    @property
    def _recorded(self) -> np.ndarray:
        return self.learner.diagnostics_.outcome_quantiles[self.pair[0]]

    @cached_property
    def _main_tie(self) -> tuple[float, float]:
        """The ranks of an outcome that most rows share, such as no spending; (0, 0) if none."""
        tie = self._recorded[50]
        known = self.learner._fitted.answers.has_population and not self._censored
        if not known or not np.mean(self._recorded == tie) > 0.5:
            return 0.0, 0.0
        return self._population.cdf(np.nextafter(tie, -np.inf)), self._population.cdf(tie)

    @property
    def _population(self) -> Any:
        earlier, later = sorted(self.pair)
        return self.learner._fitted.answers.population((earlier, later))[self.pair[0] == later]

    @property
    def _varying(self) -> float:
        """The share of the rows outside the main tie."""
        return max(1 - float(np.ptp(self._main_tie)), 1 / self.fewest)

    @property
    def _drawn_tail(self) -> float:
        return min(drawn_tail(self.fewest), self._varying / 10)

    @property
    def faded_tail(self) -> float:
        return _FADED * self._drawn_tail

    @cached_property
    def _percentiles(self) -> np.ndarray:
        """Beside a main tie, they are those of the other rows. Censored times heap where follow-up
        ends, which says nothing of the outcome."""
        if self._varying < 1:
            (first, last), levels = self._main_tie, (np.arange(100) + 0.5) / 100 * self._varying
            levels = np.where(levels <= first, levels, levels + last - first)
            others = [self._population.quantile(level) for level in levels]
            return np.sort(np.r_[others, np.full(101, self._recorded[50])])
        if not self._censored:
            return self._recorded
        asked = {"quantile": np.arange(1, 100) / 100, **arms(self.learner, self.pair)}
        found = probe(self.learner.effect_table, None, **asked)["untreated"]
        return np.r_[self._recorded[0], found.dropna()]

    @cached_property
    def ties(self) -> np.ndarray:
        # In a small arm a single row fills several percentiles.
        rows = self.learner.diagnostics_.arm_sizes[self.pair[0]] * self._varying
        most = 1 + 100 // max(rows - 1, 1)
        # So does one late event, which is why a tie must show in the recorded times too.
        recorded = self._recorded if self._censored else self._percentiles
        counted = (np.unique(own, return_counts=True) for own in (self._percentiles, recorded))
        estimated, seen = (values[counts > most] for values, counts in counted)
        return np.intersect1d(estimated, seen)

    @property
    def heaped(self) -> bool:
        """Whether most outcomes are ties, apart from the commonest, such as zero pay."""
        values, counts = np.unique(self._percentiles, return_counts=True)
        tied, largest = counts[np.isin(values, self.ties)].sum(), counts.max()
        return bool(tied - largest > (counts.sum() - largest) / 2)

    def ends(self, tail: float) -> np.ndarray:
        """(2, rows): of each row's outcomes, no further out than the data reach.

        An end that has no answer is infinite.
        """
        tail = max(tail, 0.6 / self.fewest)
        asked = {"quantile": [[tail, 1 - tail]], **arms(self.learner, self.pair)}
        ends = probe(self.learner.untreated_quantile, self.rows, **asked).T
        unknown = [[np.inf if self._censored else -np.inf], [np.inf]]
        return np.where(np.isnan(ends), unknown, ends)

    def default_points(self) -> np.ndarray:
        """The bulk of these rows' outcomes: a long tail would squash all the rest."""
        seen = self._recorded
        # Where few have the event, the first twentieth is much of what is known.
        lows = self.ends(self.faded_tail if self._censored else self._drawn_tail)[0]
        low, high = np.clip([lows.min(), self.ends(self._drawn_tail)[1].max()], seen[0], seen[-1])
        if low == high:
            low, high = seen[0], seen[-1]
        points = self._between(low, high)
        effects = probe(
            self.learner.effect, self.rows, y0=points[None], **arms(self.learner, self.pair)
        )
        known = np.flatnonzero(~np.isnan(effects).all(axis=0))
        if not 0 < len(known) < len(points):
            return points
        # One point past the answers, to show that it is they that stop, and not the axis.
        return self._between(*points[np.clip(known[[0, -1]] + [-1, 1], 0, len(points) - 1)])

    def _between(self, low: float, high: float) -> np.ndarray:
        seen = self._percentiles
        landmarks = np.unique(seen[(seen >= low) & (seen <= high)])
        if self.heaped and len(landmarks) > 1:
            # Counts and scores: nobody has the outcomes in between.
            return landmarks
        if self._varying < 1 and len(landmarks) > 1:
            # An even grid would fall in the gaps between the few other outcomes.
            return np.union1d(landmarks, high)
        # Percentiles put points where a skewed outcome is dense, and on every tie.
        return np.union1d(np.linspace(low, high, _POINTS), landmarks)
