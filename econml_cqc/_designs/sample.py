"""The rows of the final stage, and the weights with which they compare two arms."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np

from econml_cqc._inputs import Dataset
from econml_cqc._inputs.limits import MIN_ARM_ROWS
from econml_cqc._nuisance.crossfit import CrossFit, Nuisances
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._nuisance.table import cdf, quantile
from econml_cqc._numeric.arrays import spaced_rows

Pair = tuple[int, int]
Rows = slice | np.ndarray
AnySample = TypeVar("AnySample", bound="Sample")

_LONG_TAIL = 2.5
"""Interquartile ranges from a quartile to the outer 0.5%: 1.4 if normal, and 3.3 for t₃."""
_FLOOR_FACTOR, _HIGHEST_FLOOR = 5, 0.05
"""Propensities are clipped at 5/(√n·log n) (Gruber and others, 2022), or the conventional 0.05."""


def propensity_floor(n: int) -> float:
    return float(min(_FLOOR_FACTOR / np.sqrt(n) / np.log(n), _HIGHEST_FLOOR))


@dataclass(frozen=True)
class Whole:
    """What a score may use of all the training rows. A design's subclass holds more.

    These are fixed when the nuisances are fitted, so that no row's score depends on its batch.
    """

    n_rows: int
    arm_shares: np.ndarray

    @staticmethod
    def of(data: Dataset) -> "Whole":
        totals = np.bincount(data.arm, data.weight, data.n_arms)
        return Whole(len(data.arm), totals / totals.sum())


@dataclass(frozen=True)
class Sample:
    """Rows with their out-of-fold nuisances. Every array, in a subclass too, has a row for each."""

    data: Dataset
    propensity: np.ndarray
    tables: tuple[np.ndarray, ...]
    scales: tuple[OutcomeScale, ...]
    fold: np.ndarray
    selected: np.ndarray | None = None
    """The rows that make up the population, if not all do."""
    own_ranks: np.ndarray | None = None
    """(n,): each outcome's rank in the model that was fitted to it, if that is not its table."""
    whole: Any = None
    """A `Whole`. If none is given, these rows are the whole, and it is measured on them."""
    seed_noise: float = 0.0
    """The standard deviation of an estimate over seeds, as a share of its standard error."""
    tables_given_covariates: ClassVar[bool] = True
    """Whether a row's tables depend on its X and W alone, and not on its own treatment too."""

    def __post_init__(self) -> None:
        if self.whole is None:
            vars(self)["whole"] = self._measure()

    def _measure(self) -> Whole:
        return Whole.of(self.data)

    def __len__(self) -> int:
        return len(self.fold)

    def take(self: AnySample, rows: Rows) -> AnySample:
        """Some of the rows, as a part of the same whole."""
        return replace(
            self, **{f.name: _rows_of(getattr(self, f.name), rows) for f in fields(self)}
        )

    def shared_with(self: AnySample, models: CrossFit) -> tuple[AnySample, CrossFit]:
        """This sample and its models, which from now on carry its `whole` to new rows."""
        for fold in models.all_models:
            fold.whole = self.whole
        return self, models

    @property
    def has_x(self) -> bool:
        return self.data.modifiers.shape[1] > 0

    @property
    def has_w(self) -> bool:
        return self.data.controls.shape[1] > 0

    @property
    def counted_weight(self) -> np.ndarray:
        """The sampling weights, which are 0 outside the population."""
        return self.data.weight if self.selected is None else self.data.weight * self.selected

    def rows_seen_in(self, arm: int) -> np.ndarray:
        """The rows whose outcomes inform that arm's distribution."""
        return np.flatnonzero((self.data.arm == arm) & self.data.seen)

    @property
    def n_groups(self) -> int | None:
        """The clusters that the user gave."""
        return None if self.data.cluster is None else int(self.data.cluster.max()) + 1

    def from_given(self, values: np.ndarray) -> np.ndarray:
        """From a value for each row that the design was given, to one for each of these. They
        differ where a design copies its rows."""
        return values

    def ranks(self, arm: int, rows: np.ndarray) -> np.ndarray:
        """Of these outcomes of that arm, out of fold. They are uniform if the models are right."""
        if self.own_ranks is not None:
            return self.own_ranks[rows]
        low, high = (end[rows] for end in self.outcome)
        within_tie = np.arange(len(rows)) * (np.sqrt(5) - 1) / 2 % 1
        return cdf(self.tables[arm][rows], (high - within_tie * (high - low))[:, None])[:, 0]

    @cached_property
    def outcome(self) -> tuple[np.ndarray, np.ndarray]:
        return unfolded_intervals(self.data, self.scales)

    @cached_property
    def means(self) -> list[np.ndarray]:
        """Each row's expected outcome under each arm."""
        return [scale.mean(table) for table, scale in zip(self.tables, self.scales, strict=True)]

    @cached_property
    def long_tailed(self) -> bool:
        """Whether a typical row's outcome reaches far beyond its quartiles, in some arm."""
        rows, levels = spaced_rows(len(self), 500), np.array([0.005, 0.25, 0.75, 0.995])
        least, low, high, greatest = quantile(np.vstack([t[rows] for t in self.tables]), levels).T
        beyond = np.maximum(greatest - high, low - least) > _LONG_TAIL * (high - low)
        return bool(beyond.reshape(len(self.tables), -1).mean(axis=1).max() > 0.5)

    @property
    def arm_shares(self) -> np.ndarray:
        return self.whole.arm_shares

    def selecting(self, rows: Any) -> "Sample":
        """With the population cut down to a mask over the rows given to `fit`; None for all."""
        if rows is None:
            return replace(self, selected=None)
        mask = np.asarray(rows)
        if mask.dtype != bool or mask.shape != (self.data.n_given,):
            raise ValueError(
                f"rows has shape {mask.shape} and type {mask.dtype}. Pass one True or False for "
                f"each of the {self.data.n_given:,} rows given to fit."
            )
        counts = np.bincount(self.data.arm[mask[self.data.kept]], minlength=self.data.n_arms)
        if counts.min() < MIN_ARM_ROWS:
            raise ValueError(
                f"rows selects {counts.tolist()} rows of the arms, but each needs at least "
                f"{MIN_ARM_ROWS}. Select more rows."
            )
        return replace(self, selected=mask[self.data.kept])

    def nuisances(self) -> Nuisances:
        return Nuisances(self.data.kept, self.propensity, self.tables, self.scales)


def _rows_of(value: Any, rows: Rows) -> Any:
    if isinstance(value, np.ndarray):
        return value[rows]
    if isinstance(value, tuple):
        return tuple(_rows_of(part, rows) for part in value)
    return value.take(rows) if hasattr(value, "take") else value


def unfolded_intervals(
    data: Dataset, scales: tuple[OutcomeScale, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's outcome on its own arm's unfolded scale."""
    alike = len({(scale.centre, scale.scale) for scale in scales}) == 1
    if alike and not any(len(scale.values) for scale in scales):
        return scales[0].interval(data.outcome)
    low, high = np.empty((2, len(data.arm)))
    for arm, scale in enumerate(scales):
        rows = data.arm == arm
        low[rows], high[rows] = scale.interval(data.outcome[rows])
    return low, high
