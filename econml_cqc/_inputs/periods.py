"""Columns of periods, which may be numbers, dates or pandas periods. All are held as numbers."""

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs import values
from econml_cqc._inputs.extras import ExtraCoding, ExtraColumn
from econml_cqc._inputs.rows import Rows
from econml_cqc._inputs.wording import quote

_EPOCH = datetime.datetime(1970, 1, 1)
_DATES = (datetime.date, pd.Period)


@dataclass(frozen=True)
class PeriodCoding(ExtraCoding):
    """A date is held as seconds since 1970 by its own clock, and a pandas period by its start."""

    dated: bool = False
    frequency: str | None = None
    """Of pandas periods."""

    def encode(self, rows: Rows, argument: str) -> np.ndarray:
        where, labels = _labels(rows, argument)
        if self.finite and labels.n_missing:
            raise values.missing_error(where, labels.n_missing)
        numbers = np.array([*(self._number(level, where) for level in labels.levels), np.nan])
        if self.finite:
            values.check_finite(numbers[labels.codes], where)
        return numbers[labels.codes]

    def label(self, number: float) -> Any:
        """A period in the user's own form."""
        if not self.dated:
            return int(number) if float(number).is_integer() else float(number)
        date = pd.Timestamp(_EPOCH + datetime.timedelta(seconds=float(number)))
        return date if self.frequency is None else date.to_period(self.frequency)

    def text(self, number: float) -> str:
        return str(self.label(number)).removesuffix(" 00:00:00")

    def _number(self, level: Any, where: str) -> float:
        if isinstance(level, _DATES):
            date = level.start_time if isinstance(level, pd.Period) else pd.Timestamp(level)
            return (date.tz_localize(None).to_pydatetime(warn=False) - _EPOCH).total_seconds()
        if isinstance(level, Real) and not self.dated:
            return float(level)
        if isinstance(level, Real) and level in (0, np.inf):
            return np.nan  # among dates, these can only mean "never"
        raise ValueError(
            f"{where} holds {quote(level)}, but periods must be all numbers, all dates or all "
            "pandas periods. Convert text with pd.to_numeric, pd.to_datetime or pd.PeriodIndex."
        )


@dataclass(frozen=True)
class PeriodColumn(ExtraColumn):
    finite: bool = True
    """Whether a missing or infinite period is refused."""

    def learn(self, rows: Rows) -> PeriodCoding:
        levels = _labels(rows, self.argument)[1].levels
        date = next((level for level in levels if isinstance(level, _DATES)), None)
        frequency = date.freqstr if isinstance(date, pd.Period) else None
        name = rows.name(self.argument)
        return PeriodCoding(name, None, self.finite, date is not None, frequency)


def _labels(rows: Rows, argument: str) -> tuple[str, values.Labels]:
    table = rows.tables[argument]
    return table.where(0), values.read_labels(table.columns[0], table.where(0))
