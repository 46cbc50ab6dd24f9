"""All that the queries, tables and summaries ask of a fit.

`ScoreAnswers` implements it for fits of this release. Fits in earlier formats have a frozen reader.
A query's two arms differ, except where a method says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri

from econml_cqc._designs.limits import Limits
from econml_cqc._designs.sample import Pair
from econml_cqc._surface.query import Query
from econml_cqc.statistics import Distribution

Z95 = float(-ndtri(0.025))
Bounds = tuple[np.ndarray, np.ndarray]
Columns = dict[str, np.ndarray]


def critical_value(alpha: float) -> float:
    if isinstance(alpha, bool) or not isinstance(alpha, float | np.floating) or not 0 < alpha < 1:
        raise ValueError(f"alpha={alpha!r} must lie strictly between 0 and 1; 0.05 gives 95%.")
    return float(-ndtri(alpha / 2))


@dataclass(frozen=True)
class Measure:
    """Numbers that are read off a distribution."""

    function: Callable[[Distribution], np.ndarray]
    """From a batch of distributions to (batch, m) numbers."""
    of_ranks: bool
    """Whether it reads only ranks and quantiles, and so needs weight beyond the outcomes seen."""
    is_share: bool = False
    """Whether it is a CDF's value, which a tail that the data do not reach leaves bounded."""


Side = tuple[Query, Measure | None]
"""The effects at a query's points; or with a measure of one number, its effect at each row."""


class Uncertainty(ABC):
    """Of the effects at a query's points, (n, m); or of their weighted means over rows, (1, m)."""

    query: Query

    @abstractmethod
    def averaged(self, row_weight: np.ndarray) -> "Uncertainty": ...

    @abstractmethod
    def estimate(self) -> np.ndarray: ...

    @abstractmethod
    def interval(self, alpha: float, uniform: bool = False) -> Bounds: ...

    @abstractmethod
    def zscore(self, value: Any) -> np.ndarray:
        """The z at which the interval reaches `value`: positive if it lies below the estimate."""

    def stderr(self) -> np.ndarray:
        """What makes a normal 95% interval as wide as this one."""
        lower, upper = self.interval(0.05)
        return (upper - lower) / (2 * Z95)

    def stderr_and_interval(self, alpha: float, uniform: bool) -> tuple[np.ndarray, ...]:
        return self.stderr(), *self.interval(alpha, uniform)


class Answers(ABC):
    @property
    @abstractmethod
    def has_intervals(self) -> bool: ...

    @abstractmethod
    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m): the matching outcomes, or their means, under the query's first and second
        arm. Those that a design's limits leave unknown are NaN."""

    def effects(self, query: Query) -> np.ndarray:
        """(n, m). The arms may be the same."""
        if query.pair[0] == query.pair[1]:
            return np.zeros(query.values.shape)
        return self.effect_between(*self.outcomes(query))

    def effect_between(self, untreated: np.ndarray, treated: np.ndarray) -> np.ndarray:
        return treated - untreated

    def as_lifts(self) -> "Answers":
        """The same answers, with treated/untreated − 1 for every effect."""
        raise ValueError(
            "relative=True needs draws of both outcomes, which a fit stored by an earlier release "
            "does not hold. Fit it again, or call refit_final() if it has cache_values=True."
        )

    @abstractmethod
    def ranks(self, query: Query) -> np.ndarray:
        """(n, m): the CDF of the query's first arm at its y0."""

    @abstractmethod
    def uncertainty(self, query: Query) -> Uncertainty:
        """Only if `has_intervals`. The arms may be the same. It keeps no training rows alive."""

    @abstractmethod
    def average_interval(self, arm: int, alpha: float) -> tuple[float, float]:
        """For `ate_` of that arm. Every fit has it."""

    # The next three give NaN for `stderr`, `lower` and `upper` if the fit has no intervals.
    @abstractmethod
    def statistic(self, query: Query, measure: Measure, alpha: float) -> Columns:
        """`untreated`, `treated`, `effect`, `stderr`, `lower` and `upper`: (n,) each."""

    @abstractmethod
    def contrast(self, first: Side, second: Side, alpha: float) -> Columns:
        """`effect`, `stderr`, `lower` and `upper` of the first's flattened effects less the
        second's. They are equally many, or either is one. A side's arms may be the same."""

    @abstractmethod
    def distributions(
        self, query: Query, pairs: list[Pair], alpha: float, uniform: bool
    ) -> np.ndarray:
        """(3, n, arms, m): the CDF at the query's y0, or the quantile at its levels, which are the
        same in every row; and its lower and upper bounds. The pairs share their first arm, which
        is given once."""

    @abstractmethod
    def can_test(self, name: str, pair: Pair) -> bool: ...

    @abstractmethod
    def test(self, name: str, pair: Pair) -> Any:
        """A `HypothesisTest`. Only if `can_test`; the pair is in increasing order."""

    @abstractmethod
    def in_cells(self, query: Query) -> np.ndarray:
        """(n,): whether each row is answered in a cell, with no model."""

    @abstractmethod
    def has_cells(self, query: Query) -> bool:
        """Whether any row of X would be."""

    @abstractmethod
    def cell_rows(self, query: Query) -> np.ndarray:
        """(n,): the effective rows of the smaller arm in each row's cell; NaN outside the cells."""

    @abstractmethod
    def limits(self, row: Query) -> Limits | None:
        """The design's limits at the query's first row. With `answered_by="everyone"`, those of
        the population, which are None for a fit that has none anywhere."""

    def uninformed(self, query: Query) -> np.ndarray:
        """(n,): whether the data say nothing of one arm at each row of X."""
        return np.full(len(query.values), False)

    def interpolated(self, query: Query) -> np.ndarray:
        """(n,): whether each row of X lies between cells, with no surface to answer it."""
        return np.full(len(query.values), False)

    @property
    def has_population(self) -> bool:
        """Whether it answers for everyone. The earliest stored fits answer only at an x."""
        return True

    @abstractmethod
    def population(self, pair: Pair) -> tuple[Distribution, Distribution]:
        """The two model-free distributions over everyone, whose knots are each given twice."""

    @abstractmethod
    def surface(self, pair: Pair) -> Any:
        """For a model that is always fitted: an object with `curve`, `features` and `scales`."""

    @abstractmethod
    def loss_points(self, query: Query, guide: "Answers | None") -> tuple[np.ndarray, np.ndarray]:
        """For `score`, at a query of quantiles in increasing arms: test points y0, standardised
        with ties left whole, and g at them in the data's units. With a guide, the points are its
        quantiles. No limits apply."""
