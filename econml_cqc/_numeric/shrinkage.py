"""Choosing a ridge for each group of coefficients, from a Gaussian likelihood and without refits.

The coefficients are θ = Σ_g D_g γ_g with γ_g ~ N(0, v_g I). A priori each v_g is 0, or else the
square of a heavy-tailed scale. Groups are visited in turn. Given the others, the posterior of
v_g is exact on a grid, and v_g is set to the value that shrinks as much as that posterior does
on average. So the choice is deterministic and moves smoothly with the data, and a group for
which there is no evidence is all but switched off.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import softmax

from econml_cqc._numeric.sweep import sweep

_MOST_DROPPED, _IN_USE, _NEGLIGIBLE = 6, 0.85, 0.005
"""Model averaging drops up to six groups that are likelier than this, and keeps the models whose
probability is not negligible. These bound its time."""
_SCALES = np.geomspace(1e-3, 1e3, 31)
# Half-t with 3 degrees of freedom, as masses on a grid that is even in the logarithm.
_SLAB = _SCALES / (1 + _SCALES**2 / 3) ** 2
_GRID = np.r_[0.0, _SCALES**2]
_LOG_SLAB = np.log(_SLAB / _SLAB.sum())


@dataclass(frozen=True)
class Group:
    """Directions in coefficient space that share one prior scale."""

    columns: np.ndarray
    """The coefficients that it touches."""
    directions: np.ndarray
    """(len(columns), k): D, scaled so that v = 1 is an ordinary size if the group matters."""
    inclusion: float
    """The prior probability that it matters."""

    @classmethod
    def diagonal(cls, columns: ArrayLike, scale: np.ndarray | float, inclusion: float) -> "Group":
        columns = np.atleast_1d(columns)
        return cls(columns, np.eye(len(columns)) * scale, inclusion)


class GroupPrior:
    """Groups, on top of a fixed variance for coefficients that are always in the model."""

    def __init__(self, groups: list[Group], fixed: np.ndarray) -> None:
        self.fixed = fixed
        self.sizes = np.array([group.directions.shape[1] for group in groups], dtype=np.intp)
        self.starts = np.r_[0, np.cumsum(self.sizes)].astype(np.intp)
        self.inclusion = np.array([group.inclusion for group in groups], dtype=float)
        self.directions = np.zeros((self.starts[-1], len(fixed)))
        for group, start, size in zip(groups, self.starts, self.sizes, strict=False):
            self.directions[start : start + size, group.columns] = group.directions.T

    def covariance(self, variances: np.ndarray) -> np.ndarray:
        """The prior covariance of θ, given each group's v."""
        scaled = self.directions * np.repeat(np.sqrt(variances), self.sizes)[:, None]
        return scaled.T @ scaled + np.diag(self.fixed)

    def variance(self, variances: np.ndarray) -> np.ndarray:
        """The diagonal of `covariance`."""
        return np.repeat(variances, self.sizes) @ self.directions**2 + self.fixed

    def choose(
        self,
        precision: np.ndarray,
        score: np.ndarray,
        start: np.ndarray | None = None,
        without: int | None = None,
    ) -> "Shrinkage":
        """The ridges for the log likelihood θ·score − θᵀ·precision·θ / 2."""
        variances = np.zeros(len(self.sizes)) if start is None else start.copy()
        inclusion = self.inclusion.copy()
        if without is not None:
            variances[without] = inclusion[without] = 0
        # The sweep needs only the coefficients that some group moves.
        moved = np.flatnonzero(self.directions.any(axis=0))
        both = np.column_stack([precision[:, moved], score])
        if start is None:
            held = np.flatnonzero(self.fixed)
            posterior = posterior_covariance(
                np.diag(self.fixed[held]), precision[np.ix_(held, held)]
            )
            both = both[moved] - precision[np.ix_(moved, held)] @ (posterior @ both[held])
        else:
            spread_out = np.eye(len(score)) + precision @ self.covariance(variances)
            both = np.linalg.solve(spread_out, both)[moved]
        residual = both[:, :-1]
        variances, included, log_priors, effective_df = sweep(
            (residual + residual.T) / 2,
            both[:, -1].copy(),
            np.ascontiguousarray(self.directions[:, moved]),
            self.starts,
            inclusion,
            _GRID,
            _LOG_SLAB,
            variances,
        )
        log_prior = log_priors.sum() + (
            0 if without is None else np.log1p(-self.inclusion[without])
        )
        return Shrinkage(self, precision, score, variances, effective_df.sum(), included, log_prior)

    def model_average(
        self, precision: np.ndarray, score: np.ndarray, chosen: "Shrinkage"
    ) -> list[tuple[float, "Shrinkage"]]:
        """The choice and other explanations of the same data, with their probabilities.

        Visiting groups in turn cannot find that one could stand in for another, so each group
        that is in use is taken out, and the rest chosen again.
        """
        candidates = np.flatnonzero((chosen.posterior_inclusion > _IN_USE) & (self.inclusion < 1))
        found = [chosen] + [
            self.choose(precision, score, chosen.variances, group)
            for group in candidates[:_MOST_DROPPED]
        ]
        chances = softmax([choice.log_evidence for choice in found])
        kept = chances > _NEGLIGIBLE
        chances /= chances[kept].sum()
        return [(chances[k], found[k]) for k in np.flatnonzero(kept)]


@dataclass(frozen=True)
class Shrinkage:
    """The variances that were chosen for one likelihood, and what follows from them."""

    prior: GroupPrior
    precision: np.ndarray
    score: np.ndarray
    variances: np.ndarray
    effective_df: float
    """The degrees of freedom that the groups use."""
    posterior_inclusion: np.ndarray
    """The posterior probability that each group matters, given the others."""
    log_prior: float

    @cached_property
    def covariance(self) -> np.ndarray:
        """The prior covariance of θ."""
        return self.prior.covariance(self.variances)

    @cached_property
    def posterior(self) -> np.ndarray:
        """The posterior mean is this times the score."""
        return posterior_covariance(self.covariance, self.precision)

    @cached_property
    def log_evidence(self) -> float:
        covariance = self.covariance
        spread_out = np.eye(len(self.score)) + covariance @ self.precision
        fit = self.score @ np.linalg.solve(spread_out, covariance @ self.score)
        return float(fit - np.linalg.slogdet(spread_out)[1]) / 2 + self.log_prior


def posterior_covariance(prior: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """(prior⁻¹ + precision)⁻¹, where either may be singular."""
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ precision, prior)
    return (posterior + posterior.T) / 2
