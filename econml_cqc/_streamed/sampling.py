"""The second pass: a Poisson sample that holds every arm, every level and every extreme value.

A row is drawn if its own uniform number is below its chance, so the sample does not depend on who
reads the row. Clusters may be cut: that keeps the sample bounded however large they are. It is the
folds and the buckets that keep them whole.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs import values
from econml_cqc._inputs.wording import listing
from econml_cqc._rows.budgets import Budget
from econml_cqc._streamed.census import Census, time_bins
from econml_cqc._streamed.roles import ColumnRoles

_MOST_WHOLE = 1_000_000
_SAMPLE, _MOST_SAMPLED = Budget(200_000, 20), 400_000
"""One row in 20 is what the search for terms sees in memory. The cap leaves room for batches."""
_MOST_CELLS, _FEWEST_ROWS = 30_000_000, 20_000
"""Wide data get fewer rows: the driver holds several copies of the encoded covariates."""
_LEVEL_ROWS = (20, 2000)
"""The rows to expect of a rare level: never so few that it could be missed, and if there is room
enough to place its distribution."""
_ARM_SHARE, _RARE_SHARE = 0.1, 0.25
"""Of the sample: the least for an arm; and the most that rare levels, or rare arms, may add."""
_AT_RISK_SHARE = 0.05
"""Of the sample: the rows of an arm that it keeps at risk at every time, while the source has them.
Late hazards would otherwise rest on a handful of rows, and their errors would bias the mean."""


def default_size(census: Census) -> int:
    """Every row if the driver may hold so many, and else a share."""
    width = sum(len(tally.counts) if tally.most_levels else 1 for tally in census.tallies.values())
    most = min(_MOST_WHOLE, max(_MOST_CELLS // width, _FEWEST_ROWS))
    return most if census.n_rows <= most else min(_SAMPLE(census.n_rows), _MOST_SAMPLED, most)


@dataclass(frozen=True)
class SamplePlan:
    """Called on a frame, it gives each row's chance of being drawn."""

    roles: ColumnRoles
    base: float
    """An ordinary row's chance."""
    level_chances: dict[str, dict[Any, float]]
    """By column, then by value."""
    time_chances: dict[Any, np.ndarray]
    """If the outcome is a time: by arm, then by bin."""
    extremes: np.ndarray
    """The positions of rows that are always drawn."""

    @classmethod
    def of(cls, census: Census, roles: ColumnRoles, size: int) -> "SamplePlan":
        counts = {
            name: {level: n for level, n in tally.counts.items() if n}
            for name, tally in census.tallies.items()
        }
        n_levels = sum(len(counts[name]) for name in roles.covariates)
        quota = dict.fromkeys(counts, np.clip(_RARE_SHARE * size / max(n_levels, 1), *_LEVEL_ROWS))
        # A rare event, offer or period matters as a rare arm does.
        for name in roles.assigned.values():
            share = min(_ARM_SHARE, _RARE_SHARE / max(len(counts[name]) - 1, 1))
            quota[name] = max(size * share, _LEVEL_ROWS[0])
        quota[roles.outcome] = _LEVEL_ROWS[0]  # so that no value, nor a missing one, goes unseen
        chances = {
            name: {level: min(quota[name] / n, 1.0) for level, n in by_level.items()}
            for name, by_level in counts.items()
        }
        ends = [end[1] for pair in census.extremes.values() for end in (pair.least, pair.greatest)]
        by_time = {
            arm: np.minimum(_AT_RISK_SHARE * size / np.maximum(rows[::-1].cumsum()[::-1], 1), 1)
            for arm, rows in census.times.items()
        }
        return cls(roles, min(size / census.n_rows, 1.0), chances, by_time, np.unique(ends))

    def __call__(self, frame: pd.DataFrame) -> np.ndarray:
        roles, chance = self.roles, self.chance_by(frame, self.level_chances)
        counted = roles.weights(frame) > 0
        for arm, by_bin in self.time_chances.items():
            rows = counted if arm is None else counted & (frame[roles.treatment] == arm).to_numpy()
            bins = time_bins(np.nan_to_num(frame[roles.outcome][rows].to_numpy(float)))
            chance[rows] = np.maximum(chance[rows], by_bin[bins])
        return np.where(np.isin(frame.index, self.extremes), 1.0, chance) * counted

    def chance_by(self, frame: pd.DataFrame, columns: Iterable[str]) -> np.ndarray:
        """Each row's chance, were only the levels of these columns looked at."""
        chance = np.full(len(frame), self.base)
        for name in columns:
            chances = self.level_chances[name]
            if max(chances.values(), default=0) > self.base:
                labels = values.read_labels(frame[name], name)
                by_level = np.array([chances.get(level, 0.0) for level in (*labels.levels, None)])
                chance = np.maximum(chance, by_level[labels.codes])
        return chance


def restore_categories(frame: pd.DataFrame, census: Census) -> pd.DataFrame:
    """With the categories that joining frames of different levels has lost."""
    categories = {}
    for name, tally in census.tallies.items():
        if tally.categorical:
            seen = sorted(level for level in tally.counts if level is not None)
            if tally.order and not set(seen) <= set(tally.order):
                raise ValueError(
                    f"The column {name!r} holds {listing(seen)}, but only {listing(tally.order)} "
                    "have an order. Write it with one list of categories throughout."
                )
            labels = frame[name].astype(object)
            categories[name] = pd.Categorical(labels, tally.order or seen, bool(tally.order))
    return frame.assign(**categories)
