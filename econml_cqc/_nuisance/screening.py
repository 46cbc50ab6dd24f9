"""Which of many columns get a curve, or a ridge of their own.

The counts here are floors, not caps: a column with clear evidence is always taken.
"""

import numpy as np
from scipy.special import chdtri

from econml_cqc._numeric.arrays import RANK_DECIMALS, column_ranges

_USUAL_CURVES = 12
_USUAL_SLOPES = 40
"""So many are offered without evidence. The time to choose ridges grows as their cube."""
_FALSE_ALARMS = 0.01
"""The chance that any irrelevant column is taken beyond those, by Bonferroni's bound."""
_MOST_FITTED_NOISE = 0.05
"""The share of the noise that curves may explain merely because they were picked for it."""
_BIN_EDGES = np.array([0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97])
"""As ranks. Bins are narrow at the ends, where a curve departs most from a line."""


def many_valued(data: np.ndarray) -> np.ndarray:
    """The columns with more than two values."""
    lowest, highest = column_ranges(data).T
    return np.flatnonzero(((data > lowest) & (data < highest)).any(axis=0))


def curved_columns(data: np.ndarray, signal: np.ndarray) -> np.ndarray:
    """The columns of `data` (n, d) in which the mean of `signal` (n,) may bend.

    A column's evidence is χ² = Σ_bins (Σ r)² / (count · var r), for the residuals r of a linear
    fit. Clear curves are taken out of r as they are found, so that a strong one hides no other.
    Places that are left go to the largest sums of that χ² and the slope's.
    """
    (n, d), candidates = data.shape, many_valued(data)
    if len(candidates) <= _USUAL_CURVES:
        return candidates
    centred = data - data.mean(axis=0)
    inverse = np.linalg.inv(centred.T @ centred + d * np.eye(d))
    slopes = inverse @ (centred.T @ signal)
    residual = signal - signal.mean() - centred @ slopes
    edges = (_BIN_EDGES * n).astype(np.intp)
    bins = [np.searchsorted(np.sort(x)[edges], x) for x in data.T[candidates]]
    counts = [np.maximum(np.bincount(own), 1) for own in bins]

    def evidence(c: int) -> tuple[float, np.ndarray]:
        sums = np.bincount(bins[c], residual)
        return sums**2 @ (1 / counts[c]) * n / max(residual @ residual, 1e-300), sums / counts[c]

    threshold = chdtri(len(edges), _FALSE_ALARMS / len(candidates))
    strength = np.array([evidence(c)[0] for c in range(len(candidates))])
    clear = np.full(len(candidates), False)
    for _ in range(2 if strength.max() > threshold else 0):
        for c in np.argsort(-strength):
            strength[c], means = evidence(c)
            if strength[c] > threshold:
                clear[c] = True
                residual = residual - means[bins[c]]
    strength += (slopes**2 / np.diag(inverse))[candidates] / max(residual.var(), 1e-300)
    order = np.lexsort((-strength, ~clear))
    # The best k of many idle columns fit noise, with χ² beyond the quantile at k / candidates.
    sizes = np.arange(1, _USUAL_CURVES + 1)
    fitted_noise = sizes * (chdtri(len(edges), sizes / len(candidates)) - len(edges))
    usual = sizes[fitted_noise <= _MOST_FITTED_NOISE * n].max(initial=0)
    return np.sort(candidates[order[: max(usual, clear.sum() + usual // 2)]])


def strongest_slopes(precision: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Coefficients in the order of forward selection, for the log likelihood θ·s − θᵀPθ / 2.

    Each step takes the largest χ² = s_j² / P_jj given those before it, so that many copies of one
    signal cannot crowd out another.

    Args:
        precision: P, (d, d).
        score: s, (d,).
    """
    d = len(score)
    threshold = chdtri(1, _FALSE_ALARMS / max(d, 1))
    # A unit prior precision keeps collinear columns, such as a category's, well defined.
    left, score = np.diag(precision) + 1, score.copy()
    taken: list[int] = []
    cholesky = np.zeros((d, d))
    for step in range(d):
        evidence = score**2 / np.maximum(left, 1)
        evidence[taken] = -1
        best = int(np.argmax(evidence.round(RANK_DECIMALS)))
        if step >= _USUAL_SLOPES and evidence[best] < threshold:
            break
        root = np.sqrt(max(left[best], 1))
        cholesky[step] = (precision[best] - cholesky[:step, best] @ cholesky[:step]) / root
        score -= cholesky[step] * (score[best] / root)
        left -= cholesky[step] ** 2
        taken.append(best)
    return np.array(taken, dtype=np.intp)
