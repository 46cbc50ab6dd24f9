"""What `statistic_effect` can compare between two arms.

A statistic is any function of a `Distribution` that returns one number:

>>> def spread_ratio(distribution):
...     return distribution.quantile(0.9) / distribution.quantile(0.1)
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from econml_cqc._inputs.settings import finite_number, one_of, proportion

__all__ = [
    "Distribution",
    "Gini",
    "Mean",
    "Quantile",
    "QuantileGap",
    "ShareBelow",
    "StandardDeviation",
    "TailMean",
]


@dataclass(frozen=True, repr=False)
class Distribution:
    """One arm's counterfactual distribution. Its CDF joins the points by straight lines.

    Attributes:
        values: Outcomes, never decreasing. One that is repeated is a tie.
        levels: The CDF at them, from 0 to 1.
    """

    # Built-in statistics get every draw at once, along a first axis.
    values: np.ndarray
    levels: np.ndarray

    def cdf(self, y: float) -> Any:
        """P(Y ≤ y)."""
        return _read(self.values, self.levels, y, np.sum(self.values <= y, axis=-1))

    def quantile(self, level: float) -> Any:
        """The least y with P(Y ≤ y) ≥ level."""
        # A sum of weights that meets the level exactly must not miss it by rounding.
        return _read(self.levels, self.values, level, np.sum(self.levels < level - 1e-9, axis=-1))

    def expectation(self, function: Any) -> Any:
        """E[function(Y)], for a function of an array. It is exact for a cubic."""
        middles = (self.values[..., 1:] + self.values[..., :-1]) / 2
        ends = function(self.values)
        simpson = (ends[..., 1:] + 4 * function(middles) + ends[..., :-1]) / 6
        return np.sum(simpson * np.diff(self.levels), axis=-1)

    def mean(self) -> Any:
        """E[Y]."""
        return self.expectation(lambda y: y)


def _read(along: np.ndarray, other: np.ndarray, at: float, passed: Any) -> Any:
    """`other` where `along` reaches `at`, which it does after `passed` points."""
    along, other = np.broadcast_arrays(along, other)
    passed = np.broadcast_to(passed, along.shape[:-1])[..., None]
    ends = np.clip(passed + np.array([-1, 0]), 0, along.shape[-1] - 1)
    (x0, x1), (y0, y1) = (np.take_along_axis(v, ends, -1).T for v in (along, other))
    return y0 + (y1 - y0) * np.clip((at - x0) / np.where(x1 > x0, x1 - x0, 1), 0, 1)


class _Statistic(ABC):
    """It takes all the draws at once."""

    _of_ranks = False
    """Whether it reads only ranks and quantiles, and so needs weight beyond the outcomes seen."""

    @abstractmethod
    def __call__(self, distribution: Distribution) -> Any: ...

    def _as_query(self) -> dict[str, float] | None:
        """The arguments with which `effect` gives the same."""
        return None

    def _check(self, least_outcome: float) -> None:  # noqa: B027 - most suit every outcome
        """Refuse an outcome for which it makes no sense."""


@dataclass(frozen=True)
class Mean(_Statistic):
    """The mean."""

    def __call__(self, distribution: Distribution) -> Any:
        return distribution.mean()

    def _as_query(self) -> dict[str, float]:
        return {}


@dataclass(frozen=True)
class Quantile(_Statistic):
    """The least outcome at which the CDF reaches `level`."""

    level: float

    def __post_init__(self) -> None:
        proportion(self.level, "level")

    def __call__(self, distribution: Distribution) -> Any:
        return distribution.quantile(self.level)

    def _as_query(self) -> dict[str, float]:
        return {"quantile": self.level}


@dataclass(frozen=True)
class QuantileGap(_Statistic):
    """The quantile at `high` less that at `low`, such as the 90–10 gap."""

    low: float
    high: float
    _of_ranks = True

    def __post_init__(self) -> None:
        if proportion(self.low, "low") >= proportion(self.high, "high"):
            raise ValueError(f"low={self.low!r} must be below high={self.high!r}. Swap them.")

    def __call__(self, distribution: Distribution) -> Any:
        return distribution.quantile(self.high) - distribution.quantile(self.low)


@dataclass(frozen=True)
class StandardDeviation(_Statistic):
    """The standard deviation."""

    def __call__(self, distribution: Distribution) -> Any:
        mean = np.asarray(distribution.mean())[..., None]
        return np.sqrt(distribution.expectation(lambda y: (y - mean) ** 2))


@dataclass(frozen=True)
class Gini(_Statistic):
    """The Gini coefficient, ∫ F·(1 − F) dy over the mean. Outcomes must not be negative."""

    def __call__(self, distribution: Distribution) -> Any:
        # A nuisance model may put a little weight below 0, where no outcome is.
        values, levels = np.maximum(distribution.values, 0), distribution.levels
        mean = Distribution(values, levels).mean()
        # With the two axes exchanged, an expectation is an integral over the outcome.
        area = Distribution(levels, values).expectation(lambda level: level * (1 - level))
        return area / np.where(mean > 0, mean, np.nan)

    def _check(self, least_outcome: float) -> None:
        if least_outcome < 0:
            raise ValueError(
                f"statistic=Gini() needs outcomes of 0 or more, but Y goes down to "
                f"{least_outcome:g}. Use QuantileGap or StandardDeviation for its spread."
            )


@dataclass(frozen=True)
class ShareBelow(_Statistic):
    """The share at or below `threshold`."""

    threshold: float
    _of_ranks = True

    def __post_init__(self) -> None:
        finite_number(self.threshold, "threshold")

    def __call__(self, distribution: Distribution) -> Any:
        return distribution.cdf(self.threshold)


@dataclass(frozen=True)
class TailMean(_Statistic):
    """The mean of the quantiles above `level`, or with `side="lower"`, of those below it."""

    level: float
    side: str = "upper"

    def __post_init__(self) -> None:
        proportion(self.level, "level")
        one_of(self.side, "side", ("upper", "lower"))

    def __call__(self, distribution: Distribution) -> Any:
        edge = np.asarray(distribution.quantile(self.level))[..., None]
        hold = np.maximum if self.side == "upper" else np.minimum
        tail = Distribution(hold(distribution.values, edge), hold(distribution.levels, self.level))
        return tail.mean() / (1 - self.level if self.side == "upper" else self.level)
