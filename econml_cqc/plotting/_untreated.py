"""The untreated outcomes that a plot runs along: their range, and their ties."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from econml_cqc._queries.estimator import BaseCQC
from econml_cqc.plotting._asking import arms, probe

_POINTS = 80
_DRAWN_TAIL = 0.05
FADED_TAIL = 0.02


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
    def _percentiles(self) -> np.ndarray:
        """Censored times heap where follow-up ends, which says nothing of the outcome."""
        if not self._censored:
            return self._recorded
        asked = {"quantile": np.arange(1, 100) / 100, **arms(self.learner, self.pair)}
        found = probe(self.learner.effect_table, None, **asked)["untreated"]
        return np.r_[self._recorded[0], found.dropna()]

    @cached_property
    def ties(self) -> np.ndarray:
        # In a small arm a single row fills several percentiles.
        most = 1 + 100 // (self.learner.diagnostics_.arm_sizes[self.pair[0]] - 1)
        # So does one late event, which is why a tie must show in the recorded times too.
        counted = (
            np.unique(own, return_counts=True) for own in (self._percentiles, self._recorded)
        )
        return np.intersect1d(*(values[counts > most] for values, counts in counted))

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
        lows = self.ends(FADED_TAIL if self._censored else _DRAWN_TAIL)[0]
        low, high = np.clip([lows.min(), self.ends(_DRAWN_TAIL)[1].max()], seen[0], seen[-1])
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
        # Percentiles put points where a skewed outcome is dense, and on every tie.
        return np.union1d(np.linspace(low, high, _POINTS), landmarks)
