"""Where a design has no answer, and what it has to say of a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inputs import Dataset, Schema

_JUST_BEYOND = 1e-9


def ceiling_of(horizon: float) -> float:
    """The value that stands for every time beyond the horizon, so that one at it is still seen."""
    return horizon * (1 + 2 * _JUST_BEYOND)


def horizon_under(ceiling: float) -> float:
    """A time between the horizon and its ceiling that does not yet count as beyond it."""
    return ceiling * (1 - 1.5 * _JUST_BEYOND)


@dataclass(frozen=True)
class Limits:
    """Of the answers in one cell, or on the curve."""

    horizon: float = np.inf
    """Nothing is known of outcomes above it."""
    outside: tuple[Any, Any] = (0.0, 0.0)
    """The shares of the untreated ranks, at the bottom and at the top, that have no answer:
    numbers, or classifiers of X."""
    has_mean: bool = True
    first_stage: float = np.inf
    """The z-score of the denominator, where the two CDFs are ratios."""

    def is_beyond(self, outcomes: np.ndarray) -> np.ndarray:
        return outcomes > self.horizon * (1 + _JUST_BEYOND)

    def ranks(self, modifiers: np.ndarray) -> np.ndarray:
        """(n, 2): the least and the greatest untreated rank with an answer."""
        below, above = (
            np.full(len(modifiers), side)
            if isinstance(side, float)
            else side.predict_proba(modifiers)[:, 1]
            for side in self.outside
        )
        return np.column_stack([below, 1 - above])

    def widened(self, z: Any) -> Any:
        return widened_for_ratio(z, self.first_stage)


def widened_for_ratio(z: Any, denominator: Any) -> Any:
    """z/(1 − z²/t²), for a ratio whose denominator lies t standard errors from 0.

    That is the half-width of Fieller's (1954) interval, which inverts the test of h = 0, when the
    two errors are perfectly correlated. Like that interval, it is infinite from z = t on.
    """
    left = 1 - (z / np.maximum(denominator, 1e-12)) ** 2
    return np.where(left > 0, z / np.maximum(left, 1e-12), np.inf)


@dataclass(frozen=True)
class Listing:
    """A small table for the summary."""

    title: str
    columns: tuple[str, ...]
    rows: dict[str, tuple]


def covariate_means(
    title: str, weights: dict[str, np.ndarray], data: Dataset, schema: Schema
) -> tuple[Listing, ...]:
    """With a column for each way of weighting the rows; or nothing, if there are no covariates."""
    weights = {name: weight for name, weight in weights.items() if weight.any()}
    rows: dict[str, tuple] = {}
    stacked = np.array(list(weights.values()))
    for matrix, columns in ((data.modifiers, schema.modifiers), (data.controls, schema.controls)):
        with np.errstate(invalid="ignore"):
            means = stacked @ np.nan_to_num(matrix) / (stacked @ ~np.isnan(matrix))
        rows |= dict(zip(columns.feature_names, map(tuple, means.T.tolist()), strict=True))
    return (Listing(title, tuple(weights), rows),) if rows else ()


@dataclass(frozen=True)
class Report:
    """What a design adds to a fit's summary and warnings."""

    lines: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    listings: tuple[Listing, ...] = ()
    population: str | None = None
    """Whom the results are about, where the design decides that."""
    horizon: float | None = None
    sizes: str | None = None
    """A line on the rows, where their count in each arm would mislead."""
    sides: tuple | None = None
    """What the weights make alike, if not the arms."""

    def doubt(self, doses: Any, modifiers: np.ndarray) -> str | None:
        """The design's own reason to distrust answers at a query's doses and rows of X."""
        return None
