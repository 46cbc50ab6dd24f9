"""The times at which every survival curve of a fit is held."""

import heapq
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from econml_cqc._nuisance.survival.kaplan_meier import kaplan_meier
from econml_cqc._nuisance.table import tail_dense

_MOST_BINS, _FEWEST_BINS, _ROWS_IN_A_BIN = 16, 3, 10
"""Bins come from the events and again from all the times. A curve's error within a bin enters the
score only times the other curve's, so these few suffice unless both fall steeply in a long bin."""
_TOLERATED_BIAS = 0.1
"""In standard errors of the restricted mean."""
_HEAVY_TIE = 0.015
"""A time that holds this share of the rows gets a bin to itself: about half of an average bin."""


class Spans(NamedTuple):
    """Each row's time lies beyond this many bins; and if it is `seen`, within the next."""

    passed: np.ndarray
    seen: np.ndarray


@dataclass(frozen=True)
class TimeGrid:
    edges: np.ndarray
    """(bins + 1,): the least time, then each bin's last. The last of all is the horizon."""
    single: np.ndarray
    """(bins,): whether all the times in the bin are its last."""

    @classmethod
    def build(cls, time: np.ndarray, event: np.ndarray, horizon: float) -> "TimeGrid":
        inside = time <= horizon
        distinct, counts = np.unique(time[inside], return_counts=True)
        heavy = np.flatnonzero(counts >= max(_HEAVY_TIE * inside.sum(), 2))
        ends: list = [[horizon], distinct[heavy], distinct[np.maximum(heavy - 1, 0)]]
        for times, spacing in (
            (time[inside], np.asarray),
            (time[inside & (event > 0)], tail_dense),
        ):
            size = np.clip(len(times) // _ROWS_IN_A_BIN, _FEWEST_BINS, _MOST_BINS)
            ends.append(np.quantile(times, spacing(np.arange(1, size) / size), method="lower"))
        last = _refined(np.unique(np.concatenate(ends)), time, event)
        values = np.diff(np.searchsorted(distinct, last, side="right"), prepend=0)
        return cls(np.r_[distinct[0], last], (values == 1) & np.isin(last, distinct))

    @property
    def horizon(self) -> float:
        return float(self.edges[-1])

    def locate(self, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's bin, and how far along it the time lies. The horizon stops both."""
        place = np.minimum(np.searchsorted(self.edges[1:], time), len(self.single) - 1)
        start, end = self.edges[place], self.edges[place + 1]
        return place, np.where(time >= end, 1.0, (time - start) / np.maximum(end - start, 1e-300))

    def spans(self, time: np.ndarray, event: np.ndarray, of_censoring: bool) -> Spans:
        """What is known of the time, or of the censoring time.

        A row that leaves within a bin counts as leaving at its nearer end, as in a life table.
        """
        place, along = self.locate(time)
        beyond = (time > self.horizon) | (time == self.horizon) & (event == 0)
        seen = (event != of_censoring) & ~beyond
        # At a tie the event comes first, and so is never at risk of that censoring.
        outlasts = np.where(self.single[place], not of_censoring, along >= 0.5)
        return Spans(place + (~seen & (outlasts | beyond)), seen)

    def uncensored(self, curves: np.ndarray) -> np.ndarray:
        """(n, bins): P(censoring time ≥ t) for an event in each bin, from P(> t) at their ends."""
        before = np.c_[np.ones(len(curves), curves.dtype), curves[:, :-1]]
        return np.where(self.single, before, (before + curves) / 2)


def _refined(last: np.ndarray, time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """With bins split until the restricted mean's bias is small beside its standard error.

    The score takes G as flat within a bin. If S's shape there is missed too, the mean is off by
    about the bin's share of events times their covariance of t and log G: ΔS·Δt·Δlog G / 12. The
    sum falls as 1/bins², so the bins grow as the fourth root of n.
    """
    horizon = last[-1]
    curve = kaplan_meier(np.minimum(time, horizon), event * (time <= horizon), np.ones(len(time)))
    times, survival, log_followed = curve.times, curve.survival[1:], np.log(curve.uncensored)
    rows = np.cumsum(np.bincount(curve.place))
    area_beyond = np.r_[np.cumsum((np.diff(times) * survival[:-1])[::-1])[::-1], 0]
    events, at_risk = np.bincount(curve.place, event), len(time) - np.r_[0, rows[:-1]]
    stderr = np.sqrt(np.sum(area_beyond**2 * events / at_risk**2))  # Aalen's formula

    def bias(start: Any, end: Any) -> Any:
        falls = [values[start] - values[end] for values in (survival, log_followed)]
        return falls[0] * falls[1] * (times[end] - times[start]) / 12

    def best_split(start: int, end: int) -> tuple[float, int, int, int]:
        """Minus the bias that it removes, and the three ends."""
        inner = np.arange(start + 1, end)
        inner = inner[np.minimum(rows[inner] - rows[start], rows[end - 1] - rows[inner]) >= 2]
        left = bias(start, inner) + bias(inner, end) - bias(start, end)
        return (left.min(), start, inner[left.argmin()], end) if len(inner) else (0.0, 0, 0, 0)

    ends = np.r_[0, np.searchsorted(times, last, side="right") - 1]
    splits, added = [best_split(*bounds) for bounds in pairwise(ends)], []
    heapq.heapify(splits)
    # The best split of a bin removes three quarters of its bias.
    while -sum(split[0] for split in splits) > 0.75 * _TOLERATED_BIAS * stderr:
        _, start, middle, end = heapq.heappop(splits)
        added.append(times[middle])
        heapq.heappush(splits, best_split(start, middle))
        heapq.heappush(splits, best_split(middle, end))
    return np.union1d(last, added)
