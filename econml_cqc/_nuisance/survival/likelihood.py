"""A linear transformation model for grouped times (McCullagh, 1980), under a Gaussian prior.

    P(time ≤ the end of bin k | V) = Λ((h_k − η(V)) / σ(V)),    η = design·β

h is free, so with no covariates this is the life table. The link Λ makes it a lognormal accelerated
failure time model, a proportional hazards one or a proportional odds one, with any baseline.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit, ndtr, ndtri

from econml_cqc._nuisance.additive import gram
from econml_cqc._nuisance.survival.grid import Spans
from econml_cqc._numeric.shrinkage import posterior_covariance

_MOST_STEPS, _MOST_HALVINGS = 30, 20
SETTLED = 0.1
"""Newton's method stops once a step gains less log likelihood than this."""
_FAR, _RAREST = 25.0, 1e-12
_THRESHOLD_RIDGE = 1e-6


class Link(NamedTuple):
    survival: Callable[[np.ndarray], np.ndarray]
    density: Callable[[np.ndarray], np.ndarray]
    log_slope: Callable[[np.ndarray], np.ndarray]
    """Of the density."""
    inverse: Callable[[np.ndarray], np.ndarray]
    """Of `survival`."""


LINKS = {
    "probit": Link(
        lambda z: ndtr(-z), lambda z: np.exp(-z * z / 2) / np.sqrt(2 * np.pi), np.negative,
        lambda s: -ndtri(s),
    ),
    "proportional hazards": Link(
        lambda z: np.exp(-np.exp(np.minimum(z, _FAR))), lambda z: np.exp(z - np.exp(z)),
        lambda z: 1 - np.exp(z), lambda s: np.log(-np.log(s)),
    ),
    "proportional odds": Link(
        lambda z: expit(-z), lambda z: expit(z) * expit(-z), lambda z: 1 - 2 * expit(z),
        lambda s: -logit(s),
    ),
}  # fmt: skip


class Estimate(NamedTuple):
    thresholds: np.ndarray
    """h, for the bins that hold an event."""
    coefficients: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    link: Link
    design: np.ndarray
    """(n, terms). The first is the constant, which moves all of h at once."""
    weight: np.ndarray
    steps: np.ndarray
    """(bins,): how many bins hold an event, up to and with each."""
    lower: np.ndarray
    upper: np.ndarray
    """(n,): the time lies between these two of (−∞, h, ∞)."""
    offset: np.ndarray | float = 0.0
    spread: np.ndarray | float = 1.0
    """σ, which is held fixed here."""

    @classmethod
    def of(
        cls, link: str, design: np.ndarray, spans: Spans, weight: np.ndarray, n_bins: int
    ) -> "Likelihood":
        steps = np.cumsum(np.bincount(spans.passed[spans.seen], minlength=n_bins) > 0)
        lower = np.r_[0, steps][spans.passed]
        upper = np.where(spans.seen, lower + 1, steps[-1] + 1)
        return cls(LINKS[link], design, weight, steps, lower, upper)

    def start(self, coefficients: np.ndarray) -> Estimate:
        """The life table, stretched by the spread of η."""
        size, seen = self.steps[-1], self.upper == self.lower + 1
        # Beside one huge weight, the other rows' steps would round to nothing.
        weight = np.maximum(self.weight, 1e-9 * self.weight.sum())
        events = np.bincount(self.lower, weight * seen, size + 1)[:size]
        later = np.cumsum(np.bincount(self.lower, weight, size + 1)[::-1])[::-1][1:]
        # Half an average row is added, so that the table never reaches 0.
        survival = np.cumprod(1 - events / (events + later + self.weight.mean() / 2))
        index = self.design @ coefficients + self.offset
        return Estimate(
            self.link.inverse(survival) * np.hypot(1, index.std()) + index.mean(), coefficients
        )

    def log_likelihood(self, at: Estimate) -> float:
        return float(self.weight @ np.log(self._chances(*self._ends(at))))

    def maximised(self, prior: np.ndarray, at: Estimate) -> Estimate:
        """The posterior mode, by Newton steps that are halved until they climb."""
        precision = 1 / np.maximum(np.diag(prior), 1e-12)

        def height(at: Estimate) -> float:
            if (np.diff(at.thresholds) <= 0).any():
                return -np.inf
            return self.log_likelihood(at) - precision @ at.coefficients**2 / 2

        current = height(at)
        for _ in range(_MOST_STEPS):
            information, score, thresholds_for = self.profile(at)
            step = posterior_covariance(prior, information) @ score - at.coefficients
            moves = thresholds_for(step), step
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                trial = Estimate(at.thresholds + length * moves[0], at.coefficients + length * step)
                if (reached := height(trial)) >= current:
                    break
            else:
                break
            at, gain, current = trial, reached - current, reached
            if gain < SETTLED:
                break
        return at

    def profile(self, at: Estimate) -> tuple[np.ndarray, np.ndarray, Callable]:
        """The precision and score of β's Gaussian approximation, with h profiled out; and the step
        in h that goes with a step in β."""
        (low, high), (low_low, high_high, low_high) = self._derivatives(at)
        size, n = self.steps[-1] + 2, len(low)
        among = np.diag(
            np.bincount(self.lower, low_low, size) + np.bincount(self.upper, high_high, size)
        )
        across = np.bincount(self.lower * size + self.upper, low_high, size**2).reshape(size, size)
        gradient = np.bincount(self.lower, low, size) + np.bincount(self.upper, high, size)
        entries = np.column_stack([low_low + low_high, high_high + low_high]).ravel()
        places = np.column_stack([self.lower, self.upper]).ravel()
        mixed = -(
            sparse.csc_array((entries, places, 2 * np.arange(n + 1)), (size, n)) @ self.design
        )
        # One threshold is held, as the constant stands for it.
        free = np.delete(np.arange(1, size - 1), (size - 2) // 2)
        among = (among + across + across.T)[np.ix_(free, free)] + _THRESHOLD_RIDGE * np.eye(
            len(free)
        )
        solved = np.linalg.solve(among, np.c_[gradient[free], mixed[free]])
        curvature = np.maximum(low_low + high_high + 2 * low_high, _RAREST)
        information = gram(self.design, curvature) - mixed[free].T @ solved[:, 1:]
        score = -self.design.T @ (low + high) - mixed[free].T @ solved[:, 0]

        def thresholds_for(step: np.ndarray) -> np.ndarray:
            moves = np.zeros(size)
            moves[free] = solved[:, 0] - solved[:, 1:] @ step
            return moves[1:-1]

        return information, information @ at.coefficients + score, thresholds_for

    def working(self, at: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The response and weights, (n,) each, whose regression is a Newton step in η."""
        (low, high), (low_low, high_high, low_high) = self._derivatives(at)
        curvature = low_low + high_high + 2 * low_high
        # A row with almost no curvature would otherwise ask for an enormous step.
        curvature = np.maximum(curvature, np.abs(low + high) / (4 * self.spread) + _RAREST)
        return self.design @ at.coefficients - (low + high) / curvature, curvature

    def in_log_spread(self, at: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each row's log likelihood in log σ, and its Gauss-Newton curvature."""
        (low, high), (low_low, high_high, low_high) = self._derivatives(at)
        below, above = (end * self.spread for end in self._ends(at))
        curvature = low_low * below**2 + high_high * above**2 + 2 * low_high * below * above
        return -(low * below + high * above), np.maximum(curvature, 0)

    def _ends(self, at: Estimate) -> tuple[np.ndarray, np.ndarray]:
        index = self.design @ at.coefficients + self.offset
        ends = np.r_[-np.inf, at.thresholds, np.inf]
        low, high = ((ends[k] - index) / self.spread for k in (self.lower, self.upper))
        return np.clip(low, -_FAR, _FAR), np.clip(high, -_FAR, _FAR)

    def _chances(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        return np.maximum(self.link.survival(low) - self.link.survival(high), _RAREST)

    def _derivatives(self, at: Estimate) -> tuple[np.ndarray, np.ndarray]:
        """Of each row's log likelihood in its two ends, h − η: the first, and minus the second."""
        ends = self._ends(at)
        chance = self._chances(*ends)
        # A row that the model all but rules out is left out, as rounding hides its slope.
        weight = self.weight * (chance > _RAREST)
        low, high = -self.link.density(ends[0]) / chance, self.link.density(ends[1]) / chance
        second = [r * (r - self.link.log_slope(z)) for r, z in zip((low, high), ends, strict=True)]
        weight = weight / self.spread
        return weight * np.array([low, high]), weight / self.spread * [*second, low * high]
