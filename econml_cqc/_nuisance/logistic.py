"""Logistic regression under a Gaussian prior.

scikit-learn's has one penalty for all coefficients, and does not give the precision from which the
prior is chosen. Its Newton solver takes 1.5 to 2 times as long, on 41 columns.
"""

import numpy as np
from scipy.special import expit

from econml_cqc._nuisance.additive import gram
from econml_cqc._numeric.shrinkage import posterior_covariance

LEAST_VARIANCE = 1e-6
"""Of a label, so that a confident row still has a Newton step."""
_MOST_STEPS, _MOST_HALVINGS, _LONGEST_STEP = 30, 20, 2
_LOSS_ROUNDING, _SETTLED = 1e-3, 0.05
"""Steps are in log odds. After one this short, the next would be about its square."""


def fit_logistic(
    design: np.ndarray, label: np.ndarray, weight: np.ndarray, prior: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Logistic regression under a diagonal prior, by Newton steps kept to a safe length."""

    def loss(coefficients: np.ndarray) -> float:
        log_odds = design @ coefficients
        softplus = np.maximum(log_odds, 0) + np.log1p(np.exp(-np.abs(log_odds)))
        penalty = np.sum(coefficients**2 / np.maximum(np.diag(prior), 1e-12)) / 2
        return float(weight @ (softplus - label * log_odds) + penalty)

    coefficients, current = start, loss(start)
    for _ in range(_MOST_STEPS):
        precision, score = logistic_likelihood(design, label, weight, coefficients)
        step = posterior_covariance(prior, precision) @ score - coefficients
        movement = np.sqrt(max(step @ precision @ step, 0) / precision[0, 0])
        step /= max(1, movement / _LONGEST_STEP)
        # A far row that is confidently wrong pulls with no curvature, and a step can overshoot.
        halvings = 0
        while (
            reached := loss(coefficients + step)
        ) > current + _LOSS_ROUNDING and halvings < _MOST_HALVINGS:
            step, halvings = step / 2, halvings + 1
        coefficients, current = coefficients + step, reached
        if movement < _SETTLED and not halvings:
            break
    return coefficients


def logistic_likelihood(
    design: np.ndarray, label: np.ndarray, weight: np.ndarray, coefficients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The precision and score of its Gaussian approximation at these coefficients."""
    chance = expit(design @ coefficients)
    precision = gram(design, weight * np.maximum(chance * (1 - chance), LEAST_VARIANCE))
    return precision, precision @ coefficients + design.T @ (weight * (label - chance))
