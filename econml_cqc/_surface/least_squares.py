"""Weighted least squares for a score, one set of columns after another."""

import numpy as np

_LEAST_LEFT, _COLLINEAR = 1e-3, 1e-8
"""Shares of an indicator, and of some columns, below which the rest explain them entirely."""


class LeastSquares:
    """Fits f, where the score has mean weight·f(x). `residual` is score − weight·f."""

    def __init__(self, score: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None) -> None:
        self.residual, self.weight, self.cluster = score, weight, cluster
        self.basis = np.zeros((0, len(score)))
        """(k, n), as NumPy is slow along short rows. Orthonormal under the weights."""
        self.add(np.ones((len(score), 1)))

    def add(self, columns: np.ndarray) -> None:
        new = self._new_directions(columns)
        self.residual = self.residual - self.weight * np.dot(new @ self.residual, new)
        self.basis = np.vstack([self.basis, new])

    def statistic(self, columns: np.ndarray) -> float:
        """The score test of adding the columns, robust to unequal variances and to clusters."""
        new = self._new_directions(columns)
        scores = self._by_unit(new * self.residual)
        total = scores.sum(axis=1)
        return float(total @ np.linalg.pinv(scores @ scores.T, hermitian=True) @ total)

    def nested_statistics(self, rows: np.ndarray) -> np.ndarray:
        """χ² for the indicators of rows[:1], rows[:2] and so on, taking variances as equal."""
        size = np.cumsum(self.weight[rows])
        along = np.cumsum(self.basis.take(rows, axis=1) * self.weight[rows], axis=1)
        left = np.maximum(size - np.einsum("ij,ij->j", along, along), _LEAST_LEFT * size + 1e-300)
        explained = np.cumsum(self.residual[rows]) ** 2 / np.where(size > 0, left, np.inf)
        variance = np.sum(self._by_unit(self.residual[None]) ** 2) / self.weight.sum()
        return explained / max(variance, 1e-300)

    def design_effect(self) -> float:
        """By how much clusters multiply the variance of a sum of residuals; at least 1."""
        together = np.sum(self._by_unit(self.residual[None]) ** 2)
        return max(float(together / max(self.residual @ self.residual, 1e-300)), 1.0)

    def _by_unit(self, scores: np.ndarray) -> np.ndarray:
        if self.cluster is None or not len(scores):
            return scores
        return np.array([np.bincount(self.cluster, score) for score in scores])

    def _new_directions(self, columns: np.ndarray) -> np.ndarray:
        """(new, n), for columns (n, k)."""
        given = np.array(columns.T, float, order="C")
        weighted = given * self.weight
        along, gram = weighted @ self.basis.T, weighted @ given.T
        # In place, as these arrays set the peak memory of a large search.
        given -= np.dot(along, self.basis, out=weighted)
        del weighted
        sizes, axes = np.linalg.eigh(gram - along @ along.T)
        kept = sizes > _COLLINEAR * np.trace(gram)
        return np.dot((axes[:, kept] / np.sqrt(sizes[kept])).T, given)
