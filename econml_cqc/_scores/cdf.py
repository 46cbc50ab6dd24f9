"""CDF scores: each row's doubly robust estimate of one potential outcome's distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._numeric.arrays import take_rows
from econml_cqc._scores import kernels, line_kernels
from econml_cqc._scores.knots import CellKnots, model_grid

Rows = slice | np.ndarray


class CDFScore(ABC):
    """A function ψ_i(t) for each row, whose mean given X is the target weight times F(t | X).

    Solvers and inference see a design only through two of these. Outcomes are on the unfolded
    scale. `values` and `levels` are (n, m), or one row for all.

    A new score is a frozen dataclass with these fields, `cdf` and `mean`. The other methods follow
    from those, and may be overridden for speed.
    """

    table: np.ndarray
    """(n, levels): the nuisance distribution, from which starts and curvature are taken."""
    low: np.ndarray
    high: np.ndarray
    """(n,): each row's outcome. The two differ where a tie is spread between them."""
    target_weight: np.ndarray
    """(n,): ψ(∞), the row's weight in the population that is compared."""
    inverse_weight: np.ndarray
    """(n,): the weight on the row's own outcome; 0 where it says nothing of this arm."""
    rms_weight: np.ndarray
    """(n,): the root mean square of `inverse_weight`, given the row's covariates."""
    augmented: bool = True
    """False gives inverse probability weighting, which leaves the nuisance out of ψ."""

    weights: ClassVar[tuple[str, ...]] = ("target_weight", "inverse_weight", "rms_weight")
    """The fields that ψ is proportional to."""
    has_integral = False
    """Whether it has `integral`: a loss, and not only its derivative."""
    has_kernel = False
    """Whether it has `kernel_arguments`."""
    odds = 1.0
    """The most by which it multiplies or divides the nuisance's probabilities."""

    def __len__(self) -> int:
        return len(self.table)

    @property
    def population_weight(self) -> np.ndarray:
        """(n,): stands in for `target_weight` where a weight must not be negative."""
        return self.target_weight

    @property
    def samples_outcome(self) -> np.ndarray:
        """(n,): whether the row's outcome is a draw from the distribution that the table models."""
        return self.inverse_weight > 0

    def take(self: Any, rows: Rows) -> Any:
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: a for name, a in columns.items() if isinstance(a, np.ndarray)}
        return replace(self, **{name: take_rows(a, rows) for name, a in arrays.items()})

    @abstractmethod
    def cdf(self, values: np.ndarray) -> np.ndarray:
        """ψ at each row's own values: (n, m)."""

    @abstractmethod
    def mean(self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """(n,): ∫ y dψ in the data's units, given the rows' outcomes and their tables' means."""

    def densities(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope of ψ, over windows at least that wide: by the nuisance, and doubly robustly."""
        modelled, robust = self._slopes(values, narrowest)
        return self.population_weight[:, None] * modelled, robust

    def _slopes(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        """Of the table's CDF, and of ψ."""
        half = np.maximum(line_kernels.half_windows(self.table, values), narrowest)
        modelled, robust = (
            cdf(values + half) - cdf(values - half) for cdf in (self.model_cdf, self.cdf)
        )
        return modelled / (2 * half), robust / (2 * half)

    # In a cell, ψ is a sum of terms, and the estimate is Σ_terms (Σ_rows term)/(Σ_rows weight).
    # There is one term, ψ itself, unless a score gains by normalising its parts apart. `alike` says
    # that the rows of the cell share every covariate.
    def term_weights(self) -> np.ndarray:
        """(terms, n). The last is that of the term which holds the outcomes."""
        return self.target_weight[None]

    def term_means(
        self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray, alike: np.ndarray
    ) -> np.ndarray:
        """(terms, n): `mean`, by term. Here `alike` is a mask over the rows."""
        return self.mean(scale, outcome, expected)[None]

    def term_sums(
        self, knots: CellKnots, outcome: np.ndarray, bucket: np.ndarray, size: int, alike: bool
    ) -> np.ndarray:
        """(terms, size, columns): each bucket's sum of each term, at the knots' columns."""
        points = knots.unfolded()
        points[::2] = np.nextafter(points[::2], -np.inf)
        sums = np.column_stack([np.bincount(bucket, self.cdf(t)[:, 0], size) for t in points])
        return sums[None]

    def jumps(self, outcome: np.ndarray) -> np.ndarray:
        """The outcomes, in the data's units, at which some row's ψ jumps."""
        return outcome[self.inverse_weight > 0]

    def model_grid(self, alike: bool) -> np.ndarray:
        """Unfolded values over which ψ varies between its jumps; none if it does not."""
        return model_grid(self.table, self.population_weight)

    def integral(self, target: np.ndarray, anchor: np.ndarray, values: np.ndarray) -> np.ndarray:
        """(n,): each row's mean over its points of ∫ (ψ − target), from its anchor to the value."""
        raise NotImplementedError

    def kernel_arguments(self) -> tuple:
        """For compiled loops: the table, its levels, `low`, `high`, and the weights on the row's
        outcome and on its nuisance."""
        raise NotImplementedError

    def narrowed(self, scale: OutcomeScale, low: np.ndarray, high: np.ndarray) -> "CDFScore":
        """On the plain scale, where the rows' outcomes are `low` and `high`."""
        raise NotImplementedError

    def mean_parts(
        self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """w and r, (n,) each, where `mean` is the target weight·expected + w·r."""
        residual = self.mean(scale, outcome, expected) - self.target_weight * expected
        size = np.where(self.inverse_weight > 0, self.inverse_weight, self.rms_weight)
        return size, residual / np.maximum(size, 1e-300)

    def scaled(self: Any, factor: float) -> Any:
        """ψ, and every weight, times a positive number."""
        return replace(self, **{name: getattr(self, name) * float(factor) for name in self.weights})

    def with_nuisance(self) -> "CDFScore":
        """The doubly robust form, if this is inverse probability weighting."""
        return self

    def model_quantile(self, levels: np.ndarray) -> np.ndarray:
        """Plug-in quantiles, by the nuisance alone."""
        return tables.quantile(self.table, levels)

    def model_cdf(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `model_quantile`."""
        return tables.cdf(self.table, values)

    def total_cdf(self, values: np.ndarray) -> np.ndarray:
        """The sum of `cdf` over rows, at increasing values that are the same for all."""
        return self.cdf(values).sum(axis=0)

    def total_cdf_at(self, table: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The sum of `cdf` over rows, at those columns of a table."""
        return self.cdf(table[:, columns]).sum(axis=0)


@dataclass(frozen=True)
class AIPWScore(CDFScore):
    """ψ(t) = s·F(t) + w·(1{y ≤ t} − F(t)), for the target weight s, the inverse-propensity weight
    w and the nuisance F (Robins, Rotnitzky and Zhao, 1994)."""

    table: np.ndarray
    low: np.ndarray
    high: np.ndarray
    target_weight: np.ndarray
    inverse_weight: np.ndarray
    rms_weight: np.ndarray
    augmented: bool = True

    has_integral = has_kernel = True

    def mean(self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray) -> np.ndarray:
        return self.target_weight * expected + self.inverse_weight * (outcome - expected)

    # The terms s·F and w·(1{y ≤ t} − F) are normalised apart, which is Hájek's estimator. Where the
    # rows are alike F is left out, and that is the weighted empirical distribution.
    def term_weights(self) -> np.ndarray:
        return np.array([self.target_weight, self.inverse_weight])

    def term_means(
        self, scale: OutcomeScale, outcome: np.ndarray, expected: np.ndarray, alike: np.ndarray
    ) -> np.ndarray:
        expected = np.where(alike, 0, expected)
        return self.term_weights() * np.array([expected, outcome - expected])

    def term_sums(
        self, knots: CellKnots, outcome: np.ndarray, bucket: np.ndarray, size: int, alike: bool
    ) -> np.ndarray:
        observed = knots.step_sums(outcome, self.inverse_weight, bucket, size)
        if alike or not self.augmented:
            return np.array([np.zeros_like(observed), observed])
        weights = self.term_weights()
        on_grid = kernels.table_sums(self.table, tables.LEVELS, knots.grid, *weights, bucket, size)
        position = np.interp(knots.unfolded(), knots.grid, np.arange(len(knots.grid)))
        below, along = position.astype(np.intp), position % 1
        above = np.minimum(below + 1, len(knots.grid) - 1)
        modelled = on_grid[..., below] * (1 - along) + on_grid[..., above] * along
        modelled[1] = observed - modelled[1]
        return modelled

    def model_grid(self, alike: bool) -> np.ndarray:
        return super().model_grid(alike) if self.augmented and not alike else np.zeros(0)

    def narrowed(self, scale: OutcomeScale, low: np.ndarray, high: np.ndarray) -> "AIPWScore":
        return replace(self, table=scale.narrow(self.table), low=low, high=high)

    def with_nuisance(self) -> "AIPWScore":
        return replace(self, augmented=True)

    def kernel_arguments(self) -> tuple:
        on_nuisance = (self.target_weight - self.inverse_weight) * self.augmented
        return self.table, tables.LEVELS, self.low, self.high, self.inverse_weight, on_nuisance

    def cdf(self, values: np.ndarray) -> np.ndarray:
        values = tables.as_points(values, len(self.table))
        return kernels.robust_cdf(*self.kernel_arguments(), values)

    def integral(self, target: np.ndarray, anchor: np.ndarray, values: np.ndarray) -> np.ndarray:
        values = tables.as_points(values, len(self.table))
        return kernels.robust_cdf_integral(*self.kernel_arguments(), target, anchor, values)

    def densities(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        weights = self.target_weight[:, None], self.inverse_weight[:, None]
        return self.weighted_densities(values, narrowest, *weights)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        """1{y ≤ t} − F(t)."""
        ones = np.ones(len(self))
        return kernels.robust_cdf(
            self.table, tables.LEVELS, self.low, self.high, ones, -ones, values
        )

    def observed(self, function: Callable, scale: OutcomeScale, outcome: np.ndarray) -> np.ndarray:
        """(n,): a function of each row's outcome. It takes and gives (n, m) values."""
        return function(outcome[:, None])[:, 0]

    def weighted_densities(
        self, values: np.ndarray, narrowest: float, target: np.ndarray, inverse: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`densities`, under other weights."""
        modelled, observed = kernels.window_densities(
            self.table, tables.LEVELS, self.low, self.high, values, narrowest
        )
        plug_in = target * modelled
        return plug_in, plug_in + inverse * (observed - modelled)

    def total_cdf(self, values: np.ndarray) -> np.ndarray:
        return kernels.robust_cdf_sorted(*self.kernel_arguments(), values.astype(float))

    def total_cdf_at(self, table: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if not self.augmented or not np.may_share_memory(table, self.table):
            return super().total_cdf_at(table, columns)
        # At its own quantiles the table's CDF is known without a search.
        errors = kernels.own_rank_errors(*self.kernel_arguments()[:5], columns)
        return errors + self.target_weight.sum() * tables.LEVELS[columns]
