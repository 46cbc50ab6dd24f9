"""A spread for the transformation model that varies with the covariates, where the data ask.

    log σ(V) = design·γ

The design and its ridges are chosen as those of η are, from the score for γ at one spread for all.
"""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance.additive import Terms, gram
from econml_cqc._nuisance.survival.likelihood import SETTLED, Estimate, Likelihood
from econml_cqc._numeric.shrinkage import posterior_covariance

_SHAPES_PER_CURVE, _TERM_SCALE = 4, 0.3
"""A spread is known less well than a location, and seldom varies more than twofold."""
_LEAST_EVIDENCE = 3.0
"""The log Bayes factor that a varying spread needs: "strong", for Kass and Raftery (1995)."""
_WIDEST = 1.5
"""Of log σ, so that a far value in a skewed column cannot make a curve a step."""
_MOST_ROUNDS, _MOST_HALVINGS = 6, 8


@dataclass(frozen=True)
class Spread:
    terms: Terms
    coefficients: np.ndarray

    @classmethod
    def chosen(
        cls,
        likelihood: Likelihood,
        at: Estimate,
        data: np.ndarray,
        cluster: np.ndarray | None,
        inflation: float,
    ) -> "Spread | None":
        """Its terms, as yet at 0; or None if one spread serves all the rows."""
        slope, curvature = likelihood.in_log_spread(at)
        offered = Terms.offer(data, slope, likelihood.weight, _SHAPES_PER_CURVE)
        design = offered.design(data)
        precision, score = gram(design, curvature), design.T @ slope
        weight = likelihood.weight
        by_term = offered.design_effects(design, slope / weight, weight, cluster) / inflation
        terms, kept = offered.select(precision, score, _TERM_SCALE, by_term)
        precision, score = precision[np.ix_(kept, kept)], score[kept]
        whole, constant = (
            _evidence(terms.covariance[:k, :k], precision[:k, :k], score[:k]) for k in (None, 1)
        )
        return cls(terms, np.zeros(len(kept))) if whole - constant > _LEAST_EVIDENCE else None

    def fitted(
        self, likelihood: Likelihood, prior: np.ndarray, at: Estimate, data: np.ndarray
    ) -> tuple["Spread", Likelihood, Estimate]:
        """The joint posterior mode: a Gauss-Newton step in γ, then h and β again, in turn."""
        design, gamma = self.terms.design(data), self.coefficients
        ridge = 1 / np.maximum(np.diag(self.terms.covariance), 1e-12)

        def under(gamma: np.ndarray) -> Likelihood:
            return replace(likelihood, spread=_from_log(design @ gamma))

        def height(gamma: np.ndarray) -> float:
            return under(gamma).log_likelihood(at) - ridge @ gamma**2 / 2

        at = under(gamma).maximised(prior, at)
        for _ in range(_MOST_ROUNDS):
            slope, curvature = under(gamma).in_log_spread(at)
            precision, current = gram(design, curvature), height(gamma)
            score = precision @ gamma + design.T @ slope
            step = posterior_covariance(self.terms.covariance, precision) @ score - gamma
            trials = (gamma + length * step for length in 0.5 ** np.arange(_MOST_HALVINGS))
            gamma = next((trial for trial in trials if height(trial) >= current), gamma)
            if height(gamma) - current < SETTLED:
                break
            at = under(gamma).maximised(prior, at)
        return replace(self, coefficients=gamma), under(gamma), at

    def __call__(self, data: np.ndarray) -> np.ndarray:
        return _from_log(self.terms.model(self.coefficients)(data))


def _from_log(log_spread: np.ndarray) -> np.ndarray:
    return np.exp(np.clip(log_spread, -_WIDEST, _WIDEST))


def _evidence(prior: np.ndarray, precision: np.ndarray, score: np.ndarray) -> float:
    """log ∫ exp(γ·s − γᵀPγ/2) dN(γ; 0, Λ) = (sᵀ(P + Λ⁻¹)⁻¹s − log|I + ΛP|) / 2."""
    size = np.linalg.slogdet(np.eye(len(score)) + prior @ precision)[1]
    return float(score @ posterior_covariance(prior, precision) @ score - size) / 2
