"""CDF scores: each row's doubly robust estimate of one potential outcome's distribution."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance import table as tables
from econml_cqc._nuisance.scale import OutcomeScale
from econml_cqc._numeric.arrays import take_rows
from econml_cqc._scores import kernels

Rows = slice | np.ndarray


class CDFScore(ABC):
    """A function ψ_i(t) for each row, whose mean given X is the target weight times F(t | X).

    Solvers and inference see a design only through two of these. Outcomes are on the unfolded
    scale. `values` and `levels` are (n, m), or one row for all.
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
    augmented: bool
    """False gives inverse probability weighting, which leaves the nuisance out of ψ."""

    has_integral = True
    """Whether it has `integral`: a loss, and not only its derivative."""
    has_kernel = True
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

    @abstractmethod
    def take(self, rows: Rows) -> "CDFScore": ...

    @abstractmethod
    def cdf(self, values: np.ndarray) -> np.ndarray:
        """ψ at each row's own values: (n, m)."""

    @abstractmethod
    def densities(self, values: np.ndarray, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
        """The slope of ψ, over windows at least that wide: by the nuisance, and doubly robustly."""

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
        """w and r, (n,) each, where ∫ y dψ = target weight·expected + w·r in the data's units."""
        return self.inverse_weight, outcome - expected

    def scaled(self, factor: float) -> "CDFScore":
        """ψ, and every weight, times a positive number."""
        raise NotImplementedError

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

    def __setstate__(self, state: dict) -> None:
        """Baselines in format 1 hold scores, under the fields' earlier names."""
        names = {"share": "target_weight", "inverse": "inverse_weight", "noise": "rms_weight"}
        self.__dict__.update({names.get(name, name): value for name, value in state.items()})

    def take(self, rows: Rows) -> "AIPWScore":
        names = ("table", "low", "high", "target_weight", "inverse_weight", "rms_weight")
        return replace(self, **{name: take_rows(getattr(self, name), rows) for name in names})

    def narrowed(self, scale: OutcomeScale, low: np.ndarray, high: np.ndarray) -> "AIPWScore":
        return replace(self, table=scale.narrow(self.table), low=low, high=high)

    def scaled(self, factor: float) -> "AIPWScore":
        names = ("target_weight", "inverse_weight", "rms_weight")
        return replace(self, **{name: getattr(self, name) * factor for name in names})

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
