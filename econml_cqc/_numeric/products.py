"""A scan of every product of two columns, for a pattern that no single column shows."""

import numpy as np
from scipy import sparse


def product_scores(
    factors: np.ndarray, residual: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
) -> np.ndarray:
    """(d, d): for each product φ of two columns, z = Σ (φ − φ̄)·r / √Σ ((φ − φ̄)·r)².

    φ̄ is the weighted mean. With clusters, the squares are of their sums. A product that does not
    vary gets NaN.
    """
    by_column = np.ascontiguousarray(factors.T)  # NumPy is slow along short rows

    def total(weights: np.ndarray, values: np.ndarray = by_column) -> np.ndarray:
        return (values * weights) @ values.T

    mean = total(weight) / weight.sum()
    score = total(residual) - mean * residual.sum()
    squares = residual**2
    size = total(squares, by_column**2)
    variance = size - 2 * mean * total(squares) + mean**2 * squares.sum()
    varies = variance > 1e-9 * size
    if cluster is not None:
        members = sparse.csr_array((residual, (cluster, np.arange(len(cluster)))))
        whole = members.sum(axis=1)[:, None]
        for k, column in enumerate(factors.T):
            sums = members @ (factors * column[:, None]) - whole * mean[k]
            variance[k] = np.einsum("gd,gd->d", sums, sums)
    return np.where(varies, score / np.sqrt(np.maximum(variance, 1e-300)), np.nan)
