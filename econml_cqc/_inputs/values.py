"""One column's values, read as numbers or as labels."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from econml_cqc._inputs.limits import MAX_MAGNITUDE
from econml_cqc._inputs.tables import RawColumn
from econml_cqc._inputs.wording import count, listing, quote

_NUMBER = re.compile(r"[-+−(]?[$€£¥]? ?-?[.,]?\d[\d,.' _\xa0]*([eE][-+]?\d+)? ?[%$€£)]?")
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_BLANKS = frozenset({"", ".", "-", "?", "na", "n/a", "nan", "null", "none", "missing"})
_TIMES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_NUMERIC = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")
_DATE_REMEDY = (
    "Turn them into numbers, such as days since a start: "
    "(pd.to_datetime(column) - start).dt.days, or column.dt.total_seconds() for durations."
)


@dataclass(frozen=True)
class Labels:
    """A column as codes into the levels that occur in it; -1 marks a missing value."""

    codes: np.ndarray
    levels: tuple
    ordered: bool = False  # the user gave the levels their order

    @property
    def n_missing(self) -> int:
        return int(np.count_nonzero(self.codes < 0))

    def recode(self, levels: Sequence, where: str, remedy: str) -> np.ndarray:
        """Codes into `levels`, which must hold every level of this column."""
        position = {level: code for code, level in enumerate(levels)}
        unknown = [level for level in self.levels if level not in position]
        if unknown:
            raise ValueError(
                f"{where} holds {listing(unknown, 5)}, not among {listing(levels)}. {remedy}"
            )
        return np.array([*(position[level] for level in self.levels), -1], np.intp)[self.codes]

    def in_order(self) -> tuple:
        """The user's order, else sorted, so that no result depends on the container."""
        if self.ordered:
            return self.levels
        try:
            return tuple(sorted(self.levels))
        except TypeError:
            return tuple(sorted(self.levels, key=str))


def plain(value: Any) -> Any:
    """A NumPy scalar as the Python value that prints and pickles plainly."""
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.timedelta64):
        return pd.Timedelta(value)
    return value.item() if isinstance(value, np.generic) else value


def as_word(label: Any) -> str:
    """A label as lower-case text, to be compared with words whose meaning is known."""
    return (label.decode("latin-1") if isinstance(label, bytes) else str(label)).strip().lower()


def is_categorical(column: RawColumn) -> bool:
    """Whether the column's type declares its values to be labels."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    return isinstance(column.dtype, pd.CategoricalDtype) or hasattr(arrow_type, "index_type")


def holds_labels(column: RawColumn) -> bool:
    if is_categorical(column):
        return True
    if column.dtype.kind in "biufcmM":
        return False
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind in ("string", "bytes"):
        return True
    # NaT among strings, or an Arrow string type, hides the kind from pandas.
    return kind not in _NUMERIC and all(
        isinstance(value, str) for value in np.asarray(column, object)[~np.asarray(pd.isna(column))]
    )


def read_labels(column: RawColumn, where: str) -> Labels:
    if is_categorical(column):
        series = pd.Series(column)
        if not isinstance(series.dtype, pd.CategoricalDtype):
            series = series.array.__arrow_array__().to_pandas()
        codes, used = pd.factorize(series.array, sort=True)
        return Labels(codes, tuple(plain(level) for level in used), bool(series.cat.ordered))
    if isinstance(column.dtype, np.dtype) and not column.dtype.isnative:
        column = column.astype(column.dtype.newbyteorder("="))
    try:
        codes, found = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise ValueError(
            f"{where} holds values that cannot be labels, such as "
            f"{quote(next(iter(column)))}. Give each row one number or one string."
        ) from error
    values = found.tolist() if found.dtype.kind in "biuf" else map(plain, found)
    return Labels(codes, tuple(values))


def read_numbers(column: RawColumn, where: str) -> np.ndarray:
    """The column as float64, with NaN for missing values; a view where it can be."""
    kind = column.dtype.kind
    if kind in "biuf" and not is_categorical(column):
        if isinstance(column, pd.Series) and not isinstance(column.dtype, np.dtype):
            return column.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.asarray(column, dtype=np.float64)
    if kind in "mM":
        raise ValueError(f"{where} holds dates or times ({column.dtype}). {_DATE_REMEDY}")
    objects = np.asarray(column, dtype=object)
    present = ~pd.isna(objects)
    if pd.api.types.infer_dtype(objects[present]) not in _NUMERIC:
        _check_real(objects[present], where)
    numbers = np.full(len(objects), np.nan)
    try:
        numbers[present] = objects[present]
    except OverflowError as error:
        raise ValueError(f"{where} holds an integer too large for a float. Rescale it.") from error
    return numbers


def check_finite(numbers: np.ndarray, where: str, *, allow_missing: bool = False) -> None:
    if all_ordinary(numbers):
        return
    n_missing = int(np.isnan(numbers).sum())
    if n_missing and not allow_missing:
        raise missing_error(where, n_missing)
    n_infinite = int(np.isinf(numbers).sum())
    if n_infinite:
        raise ValueError(
            f"{where} has {count(n_infinite, 'infinite value')}, as a division by zero or log(0) "
            "gives. Correct them, or leave those rows out."
        )
    huge = numbers[np.abs(numbers) > MAX_MAGNITUDE]
    if huge.size:
        raise ValueError(
            f"{where} holds {huge[0]:.3g}, beyond the limit of ±{MAX_MAGNITUDE:g}. Rescale it; "
            "or, if that is a code for a missing value, leave those rows out."
        )


def all_ordinary(numbers: np.ndarray) -> bool:
    """Whether nothing is missing, infinite or huge; it takes no memory."""
    return numbers.size == 0 or bool(
        numbers.min() >= -MAX_MAGNITUDE and numbers.max() <= MAX_MAGNITUDE
    )


def missing_error(where: str, n_missing: int) -> ValueError:
    remedy = "Leave those rows out, or fill them in"
    if where.startswith("Y"):
        remedy = (
            "Dropping or filling those rows can bias the effect. Set missing_outcomes='at_random' "
            "to adjust for them, which assumes that being missing is unrelated to the outcome "
            "among rows with the same arm, X and W. The estimators of doses and event studies do "
            "not have that setting, and need complete rows"
        )
    elif where.startswith("W"):
        remedy += ", or set allow_missing=True"
    elif where.startswith("X"):
        remedy += "; allow_missing=True covers W only"
    return ValueError(f"{where} has {count(n_missing, 'missing value')} (NaN or null). {remedy}.")


def check_text_is_labels(levels: Sequence, where: str) -> None:
    """Refuse text that spells numbers or dates: one-hot encoding would lose their order."""
    texts = [level.strip() for level in levels[:1000] if isinstance(level, str)]
    texts = [text for text in texts if text.lower() not in _BLANKS]
    otherwise = "If they are labels, say so with .astype('category')."
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if dates and len(dates) >= 0.9 * len(texts):
        raise ValueError(
            f"{where} holds dates as text, such as {quote(dates[0])}. {_DATE_REMEDY} {otherwise}"
        )
    numbers = [text for text in texts if _NUMBER.fullmatch(text)]
    if numbers and len(numbers) >= 0.9 * len(texts):
        raise ValueError(f"{_numbers_as_text(where, max(numbers, key=len))} {otherwise}")


def _numbers_as_text(where: str, example: str) -> str:
    return (
        f"{where} holds numbers as text, such as {quote(example)}. Convert them with "
        "pd.to_numeric, after removing any separators or symbols."
    )


def _check_real(objects: np.ndarray, where: str) -> None:
    for value in objects:
        if isinstance(value, (*_TIMES, pd.Period)):
            raise ValueError(f"{where} holds dates or times, such as {value}. {_DATE_REMEDY}")
        if isinstance(value, Real | Decimal | np.bool_):
            continue
        if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
            raise ValueError(_numbers_as_text(where, plain(value)))
        raise ValueError(
            f"{where} must hold real numbers, but holds {quote(plain(value))} "
            f"({type(value).__name__}). Replace such values, or convert with pd.to_numeric."
        )
