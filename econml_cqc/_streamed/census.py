"""The first pass: every value is checked, and rows, levels and extremes are counted."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from econml_cqc._inputs import values
from econml_cqc._inputs.limits import MAX_ARMS, MAX_LEVELS
from econml_cqc._inputs.wording import listing
from econml_cqc._rows.totals import Totals
from econml_cqc._streamed.roles import ColumnRoles

if TYPE_CHECKING:
    from econml_cqc._rows.source import Source

_FEW_VALUES, _FEW_PERIODS = 20, 150
"""A numeric column with no more is discrete, and the sample is made to hold each of its values.
A design's own column, which may hold periods, gets the larger limit."""
_TIME_BINS = 1024
_SCREENED_ROWS = 200
"""Enough to show of most numeric columns that they are not discrete."""


@dataclass(frozen=True)
class Extremes:
    """A column's least and greatest value, each with the position of a row that holds it."""

    least: tuple[float, int]
    greatest: tuple[float, int]

    @classmethod
    def of(cls, numbers: np.ndarray, positions: np.ndarray) -> "Extremes":
        low, high = np.nanargmin(numbers), np.nanargmax(numbers)
        return cls((numbers[low], positions[low]), (numbers[high], positions[high]))

    def __add__(self, other: "Extremes") -> "Extremes":
        greatest = max(self.greatest, other.greatest, key=lambda end: (end[0], -end[1]))
        return Extremes(min(self.least, other.least), greatest)


@dataclass(frozen=True)
class Tally:
    """How often each value of a column occurs. None stands for a missing one."""

    subject: str
    """How a message refers to the column, and to the last batch that was counted."""
    counts: Totals
    most_levels: int | None = None
    """None for numbers, whose values are counted only while they are few."""
    discrete: bool = True
    categorical: bool = False
    order: tuple = ()
    """The levels of an ordered category."""
    few: int = _FEW_VALUES

    def __post_init__(self) -> None:
        levels = [level for level in self.counts if level is not None]
        if self.most_levels is not None and len(levels) > self.most_levels:
            raise ValueError(
                f"{self.subject} reaches {len(levels):,} different values ({listing(levels[:3])}, "
                f"...); the limit is {self.most_levels:,}. Merge or bin them; if the column is "
                "an ID, leave it out or pass it as groups."
            )

    def __add__(self, other: "Tally") -> "Tally":
        counts, limit = self.counts + other.counts, self.most_levels or other.most_levels
        discrete = self.discrete and other.discrete and (bool(limit) or len(counts) <= self.few + 1)
        shorter, longer = sorted((self.order, other.order), key=len)
        if tuple(level for level in longer if level in shorter) != shorter:
            raise ValueError(
                f"{other.subject} has the ordered levels {listing(other.order)}, but earlier rows "
                f"have {listing(self.order)}. Write it with one list of categories throughout."
            )
        counts = counts if discrete else Totals({None: counts.get(None, 0)})
        categorical = self.categorical or other.categorical
        return Tally(other.subject, counts, limit, discrete, categorical, longer, self.few)


@dataclass(frozen=True)
class Census:
    """Of the rows with positive weight."""

    n_rows: int
    weight: float
    tallies: Totals
    """For the outcome, the treatment, each covariate and each of the design's columns."""
    extremes: Totals
    """For each numeric one; and for the outcome in each arm, under (its name, the arm)."""
    times: Totals
    """If the outcome is a time: for each arm, the rows in each of `time_bins`."""


def take_census(source: "Source", roles: ColumnRoles) -> Census:
    sums = source.inspect(partial(_count, roles))
    if not sums:
        raise ValueError(
            f"sample_weight column {roles.weight!r} is zero in every row. Give some rows a weight."
        )
    return Census(**sums)


def _count(roles: ColumnRoles, frame: pd.DataFrame, where: str) -> Totals:
    def subject(name: str) -> str:
        return f"{roles.arguments[name]} column {name!r}, {where},"

    if roles.weight is not None:
        _check_weights(frame[roles.weight], f"sample_weight column {roles.weight!r}, {where},")
    if not len(frame := roles.counted(frame)):
        return Totals()
    outcome = values.read_numbers(frame[roles.outcome], subject(roles.outcome))
    values.check_finite(
        outcome, subject(roles.outcome), allow_missing=roles.outcome in roles.may_be_missing
    )
    tallies = Totals({roles.outcome: _tally_numbers(outcome, subject(roles.outcome), _FEW_VALUES)})
    arms = values.Labels(np.zeros(len(frame), np.intp), (None,))
    if (name := roles.treatment) is not None:
        tallies[name] = _tally(frame[name], subject(name), MAX_ARMS)
        arms = values.read_labels(frame[name], subject(name))
        _refuse_missing(arms.n_missing, subject(name))
    if roles.cluster is not None:
        clusters = values.read_labels(frame[roles.cluster], subject(roles.cluster))
        _refuse_missing(clusters.n_missing, f"groups column {roles.cluster!r}, {where},")

    positions, extremes, times = frame.index.to_numpy(), Totals(), Totals()
    for code, arm in enumerate(arms.levels):
        if not (in_arm := (arms.codes == code) & ~np.isnan(outcome)).any():
            continue
        extremes[roles.outcome, arm] = Extremes.of(outcome[in_arm], positions[in_arm])
        if roles.is_time:
            times[arm] = np.bincount(time_bins(outcome[in_arm]), minlength=_TIME_BINS)
    for name in (*roles.covariates, *roles.of_design.values()):
        column, may_lack = frame[name], name in roles.may_be_missing
        of_design = name not in roles.covariates
        if values.holds_labels(column) or (of_design and column.dtype.kind not in "biuf"):
            tallies[name] = _tally(column, subject(name), MAX_LEVELS)
            _refuse_missing(0 if may_lack else tallies[name].counts[None], subject(name))
            continue
        numbers = values.read_numbers(column, subject(name))
        if not (of_design and may_lack):
            values.check_finite(numbers, subject(name), allow_missing=may_lack)
        tallies[name] = _tally_numbers(
            numbers, subject(name), _FEW_PERIODS if of_design else _FEW_VALUES
        )
        if tallies[name].counts[None] < len(numbers):
            extremes[name] = Extremes.of(numbers, positions)
    weight = roles.weights(frame).sum()
    return Totals(n_rows=len(frame), weight=weight, tallies=tallies, extremes=extremes, times=times)


def time_bins(time: np.ndarray) -> np.ndarray:
    """Eight to a doubling, from 2⁻⁶⁴ to 2⁶⁴."""
    place = 8 * np.log2(np.maximum(time, 1e-300)) + _TIME_BINS / 2
    return np.clip(place, 0, _TIME_BINS - 1).astype(np.intp)


def _check_weights(column: pd.Series, subject: str) -> None:
    weight = values.read_numbers(column, subject)
    values.check_finite(weight, subject)
    if weight.min(initial=0) < 0:
        raise ValueError(
            f"{subject} has negative values, down to {weight.min():g}. Weights must be zero or "
            "more; zero leaves a row out."
        )


def _tally(column: pd.Series, subject: str, most_levels: int) -> Tally:
    labels, categorical = values.read_labels(column, subject), values.is_categorical(column)
    order = tuple(map(values.plain, column.cat.categories)) if labels.ordered else ()
    return Tally(subject, _counts(labels), most_levels, categorical=categorical, order=order)


def _tally_numbers(numbers: np.ndarray, subject: str, few: int) -> Tally:
    if all(len(pd.unique(some)) <= few for some in (numbers[:_SCREENED_ROWS], numbers)):
        return Tally(subject, _counts(values.read_labels(numbers, subject)), few=few)
    return Tally(subject, Totals({None: int(np.isnan(numbers).sum())}), discrete=False)


def _counts(labels: values.Labels) -> Totals:
    counts = np.bincount(labels.codes + 1, minlength=len(labels.levels) + 1)
    return Totals(zip((None, *labels.levels), counts.tolist(), strict=True))


def _refuse_missing(n_missing: int, subject: str) -> None:
    if n_missing:
        raise values.missing_error(subject, n_missing)
