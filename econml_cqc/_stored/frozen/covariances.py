"""The stored covariances: of the curve with the untreated ranks, and of the mean effect."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from econml_cqc.models.curves import Expansion

Extreme = tuple[float, int]
"""The largest |z| among the products of two columns, and how many there are."""

_SPREAD_COLUMNS = (3, -4)
"""Of a table: about the ranks 0.02 and 0.98."""
_SPREAD_RANGE, _WIDEST_TERM = (0.1, 10.0), 2.0
"""The limits of the relative spread s, and where it stops as a term."""


@dataclass(frozen=True)
class RankTerms:
    """How the rank's error varies with x: ρ(τ, x) = f(z)·[φ(x)·β + z·x·γ], for z = Φ⁻¹(τ), the
    normal density f and the model's centred terms φ."""

    expansion: Expansion
    centre: np.ndarray

    def __call__(self, features: np.ndarray, shift: np.ndarray, stretch: np.ndarray) -> np.ndarray:
        """(n, terms + d): φ(x) times `shift`, then x times `stretch`."""
        terms = self.expansion(features) - self.centre
        return np.hstack([terms * shift[:, None], terms[:, : features.shape[1]] * stretch[:, None]])

    def at(self, features: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """The derivative of ρ in (β, γ), at one level for each row."""
        return self(features, *_shapes(levels).T)


@dataclass(frozen=True)
class Sandwich:
    root: np.ndarray
    """L, where L Lᵀ is the covariance of theta followed by the errors at `rank_levels`, and
    then by the coefficients of any `rank_terms`."""
    band_root: np.ndarray
    """The same, but wider: a band has to hold at the worst of its points."""
    rank_levels: np.ndarray
    hessian: np.ndarray
    score: np.ndarray
    score_covariance: np.ndarray
    """Free of shrinkage and of selection, score ~ N(hessian · true theta, score_covariance)."""
    null_scores: dict[str, np.ndarray] | None = None
    """For a hypothesis, a `score` that leans less on the Hessian being right if it holds."""
    products: dict[str, Extreme] | None = None
    debiased: np.ndarray | None = None
    """For chosen ridges: the values round which that covariance holds, in the same order."""
    rank_terms: RankTerms | None = None
    unseen: float = 0.0
    """The variance of what selection missed, as a share of a point's own."""


def rank_weights(known: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Weights that interpolate the rank's error, which shrinks like a square root at the ends."""
    weights = np.column_stack([np.interp(levels, known, unit) for unit in np.eye(len(known))])
    tail = np.minimum(levels / known[0], (1 - levels) / max(1 - known[-1], 1e-12))
    return weights * np.sqrt(np.minimum(tail, 1))[:, None]


@dataclass(frozen=True)
class MeanTerms:
    expansion: Expansion
    typical_spread: float

    def spread(self, table: np.ndarray) -> np.ndarray:
        """s, from the untreated distribution's table: (n,)."""
        return np.clip(_width(table) / self.typical_spread, *_SPREAD_RANGE)

    def __call__(self, features: np.ndarray, spread: np.ndarray) -> np.ndarray:
        """φ: (n, 2 + terms)."""
        terms = np.ones((len(features), 2 + self.expansion.width))
        terms[:, 1], terms[:, 2:] = np.minimum(spread, _WIDEST_TERM), self.expansion(features)
        return terms

    def weigh(self, features: np.ndarray, spread: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """φ·β, without the cost of making φ."""
        free = beta[0] + beta[1] * np.minimum(spread, _WIDEST_TERM)
        return free + self.expansion.weigh(features, beta[None, 2:].copy())[0]


@dataclass(frozen=True)
class MeanCorrection:
    """The CATE is the mean that g implies plus s(x)·φ(x)·β, for the untreated outcome's relative
    spread s, and φ a constant, min(s, 2) and the model's terms."""

    terms: MeanTerms
    coefficients: np.ndarray
    """β, in the outcome's units."""
    debiased: np.ndarray
    root: np.ndarray
    """L, where L Lᵀ is the covariance of the debiased β."""
    unseen: float
    """The variance of what selection missed, as a share of a point's own."""

    def __call__(self, features: np.ndarray, table: np.ndarray) -> np.ndarray:
        spread = self.terms.spread(table)
        return spread * self.terms.weigh(features, spread, self.coefficients)

    def errors(self, features: np.ndarray, table: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the debiased CATE lies above the estimate, (n,), and its loadings, (n, k)."""
        spread = self.terms.spread(table)
        terms = self.terms(features, spread) * spread[:, None]
        return terms @ (self.debiased - self.coefficients), terms @ self.root


def _width(table: np.ndarray) -> np.ndarray:
    return table[:, _SPREAD_COLUMNS[1]].astype(float) - table[:, _SPREAD_COLUMNS[0]]


def _shapes(levels: np.ndarray) -> np.ndarray:
    z = ndtri(np.clip(levels, 1e-12, 1 - 1e-12))
    return (
        np.column_stack([np.ones_like(z), z]) * (np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi))[:, None]
    )
