"""The two-by-two comparisons that staggered starts allow (Callaway and Sant'Anna, 2021).

Periods are counted by their position among those in the data. Each cohort g and period t make one
comparison, against a base period and the cohorts that are untreated in both. A *slot* is the rows
of one cohort in one period, and is numbered cohort·periods + period.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from econml_cqc._inputs import Dataset
from econml_cqc._inputs.limits import MIN_ARM_ROWS, check_cells

FEWEST_ROWS = 2 * MIN_ARM_ROWS
"""Of the controls in each period, as in any two-by-two; and of a cohort that has its own models."""
_NUMBERS_PER_ROW = 100
"""Roughly what the nuisances and the time map take for a stacked row, in double precision."""


@dataclass(frozen=True)
class Calendar:
    periods: np.ndarray
    """Increasing."""
    anticipation: int

    @property
    def never(self) -> int:
        """The start of a cohort that does not even anticipate its treatment within the data."""
        return len(self.periods) + self.anticipation

    def start_of(self, cohort: np.ndarray) -> np.ndarray:
        """The first period from each date on. Past the last, periods go on at its spacing."""
        periods, is_never = self.periods, np.isnan(cohort) | (cohort == np.inf)
        is_never |= (cohort == 0) & (0 not in periods)
        cohort = np.where(is_never, np.inf, cohort)
        ahead = np.maximum(np.round((cohort - periods[-1]) / (periods[-1] - periods[-2])), 1)
        later = np.minimum(len(periods) - 1 + ahead, self.never)
        start = np.where(cohort > periods[-1], later, np.searchsorted(periods, cohort))
        return start.astype(np.intp)


@dataclass(frozen=True)
class Schedule(Calendar):
    starts: np.ndarray
    """(cohorts,), increasing."""
    cohort: np.ndarray
    period: np.ndarray
    base: np.ndarray
    """(comparisons,) each. Those from a cohort's start on come first, by cohort, then placebos."""
    controls: np.ndarray
    """(comparisons, cohorts): whether each cohort is among the controls."""

    @classmethod
    def plan(cls, data: Dataset, never_only: bool, varying: bool, anticipation: int) -> "Schedule":
        """Every comparison that has rows of its cohort, and enough controls, in both periods."""
        calendar = Calendar(np.unique(data.extras["time"]), anticipation)
        starts, none = np.unique(calendar.start_of(data.extras["cohort"])), np.zeros(0, np.intp)
        empty = cls(calendar.periods, anticipation, starts, none, none, none, none)
        sizes, least, most = empty.census(data)
        planned = []
        for cohort, period in np.ndindex(sizes.shape):
            start = starts[cohort]
            base = start - 1 - anticipation
            base = min(base, period - 1) if varying else base
            if base < 0 or base == period or not sizes[cohort, [base, period]].all():
                continue
            both = np.s_[:, [base, period]]
            controls = starts > (
                calendar.never - 1 if never_only else max(base, period) + anticipation
            )
            controls &= (starts != start) & sizes[both].all(axis=1)
            if sizes[both][controls].sum(axis=0).min() < FEWEST_ROWS:
                continue
            if (least[both][controls].min(axis=0) < most[both][controls].max(axis=0)).all():
                planned.append((period < start, cohort, period, base, controls))
        # A cohort with no effect to estimate is only a control, and has no placebos.
        treated = {cohort for is_early, cohort, *_ in planned if not is_early}
        planned = sorted((p for p in planned if p[1] in treated), key=lambda p: p[:3])
        if not planned:
            return empty
        _, *columns = map(np.array, zip(*planned, strict=True))
        return cls(calendar.periods, anticipation, starts, *columns)

    def __len__(self) -> int:
        return len(self.cohort)

    @property
    def event_time(self) -> np.ndarray:
        return self.period - self.starts[self.cohort]

    @property
    def overall_weight(self) -> np.ndarray:
        """ω: one over the cohort's number of treated periods, so that each unit counts once."""
        is_treated = self.event_time >= 0
        return is_treated / np.bincount(self.cohort, is_treated)[self.cohort]

    def by_event_time(self) -> dict[int, tuple[int, ...]]:
        """The comparisons that each event time mixes."""
        times = self.event_time
        return {int(e): tuple(np.flatnonzero(times == e).tolist()) for e in np.unique(times)}

    def by_cohort(self) -> dict[int, tuple[int, ...]]:
        """Likewise for each cohort, by its start."""
        start = np.where(self.event_time >= 0, self.starts[self.cohort], -1)
        return {
            int(g): tuple(np.flatnonzero(start == g).tolist()) for g in np.unique(start[start >= 0])
        }

    @cached_property
    def cells(self) -> np.ndarray:
        """(comparisons, slots): each slot's cell in the two-by-two, or −1."""
        cells = np.full((len(self), len(self.starts), len(self.periods)), -1, np.int8)
        for k, own in enumerate(cells):
            for after, period in enumerate((self.base[k], self.period[k])):
                own[self.controls[k], period], own[self.cohort[k], period] = after, 2 + after
        return cells.reshape(len(self), -1)

    def slots(self, data: Dataset) -> np.ndarray:
        """(n,)."""
        start, time = self.start_of(data.extras["cohort"]), data.extras["time"]
        if not (np.isin(start, self.starts).all() and np.isin(time, self.periods).all()):
            raise ValueError(
                "Some rows have a cohort or a period that the rows of the fit did not. Leave them "
                "out; or in fit_dataset, raise sample_rows."
            )
        cohort = np.searchsorted(self.starts, start)
        return cohort * len(self.periods) + np.searchsorted(self.periods, time)

    def census(self, data: Dataset) -> tuple[np.ndarray, ...]:
        """(cohorts, periods) each: a slot's rows, and the least and the greatest of their units."""
        slot, shape = self.slots(data), (len(self.starts), len(self.periods))
        unit = np.arange(len(slot)) if data.cluster is None else data.cluster
        least, most = np.full(np.prod(shape), len(slot)), np.full(np.prod(shape), -1)
        np.minimum.at(least, slot, unit)
        np.maximum.at(most, slot, unit)
        return tuple(a.reshape(shape) for a in (np.bincount(slot, None, len(least)), least, most))

    def stack(self, data: Dataset) -> Dataset:
        """A copy of each row for every comparison that it serves, in the comparisons' order.

        Its arm is its cell. The copies of a row are one cluster, unless it is in a larger one.
        """
        slot = self.slots(data)
        size = int((self.cells >= 0).sum(axis=0)[slot].sum())
        what = f"The {len(self):,} comparisons of cohorts and periods"
        remedy = "Merge or drop some periods, or use fit_dataset with a smaller sample_rows."
        check_cells(size, _NUMBERS_PER_ROW, what, remedy)
        members = [np.flatnonzero(cells[slot] >= 0) for cells in self.cells]
        source = np.concatenate(members)
        comparison = np.repeat(np.arange(len(self)), list(map(len, members)))
        if data.cluster is None and np.bincount(source).max(initial=0) > 1:
            data = replace(data, cluster=np.arange(len(slot)))
        cell = self.cells[comparison, slot[source]].astype(np.intp)
        stacked = replace(data.with_extras(slot=slot).take(source), arm=cell, n_arms=4)
        return stacked.with_extras(cell=cell, comparison=comparison, source=source)

    def tables(self, data: Dataset) -> np.ndarray:
        """(comparisons, 4): the distribution model of each cell, which cells of the same rows
        share. A cohort that is too small for its own takes the controls'."""
        sizes, least, most = self.census(data)
        is_large = (sizes >= FEWEST_ROWS) & (least < most)
        numbers: dict[tuple[int, bytes], int] = {}
        tables = np.empty((len(self), 4), np.intp)
        for k, cell in np.ndindex(tables.shape):
            slots = self.cells[k] == cell
            if cell < 2 or is_large.ravel()[slots].all():
                tables[k, cell] = numbers.setdefault((cell, slots.tobytes()), len(numbers))
            else:
                tables[k, cell] = tables[k, cell - 2]
        return tables
