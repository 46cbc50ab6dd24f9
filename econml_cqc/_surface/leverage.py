"""Subsamples that stand for all the rows in Σ w·φφᵀ, however rare a level or a product is.

A regression here takes its right-hand side from every row. If its matrix missed the few rows that
carry a term, that term would get all their pull and none of their precision. So half of a sample
is drawn in proportion to the leverage φᵀG⁻¹φ, where G is that matrix from evenly spaced rows. A
direction that those rows lack has the largest leverage there is, and so is drawn whole.
"""

from functools import cached_property

import numpy as np

from econml_cqc._rows import budgets
from econml_cqc._rows.store import LARGE_SHARD, RowStore
from econml_cqc.models.curves import Expansion

_PROBES = 6
"""For random signs u and G⁻¹ = L Lᵀ, (φᵀL u)² has the leverage as its mean. A chance of being drawn
need only be right to a factor of a few, as the row is reweighted by it."""
_RIDGE = 1e-6
"""The terms have a variance of about 1, and are in single precision."""


class LeverageSampler:
    def __init__(
        self, expansion: Expansion, features: np.ndarray, weight: np.ndarray, store: RowStore
    ) -> None:
        self.expansion, self.features, self.weight, self.store = expansion, features, weight, store

    def __call__(self, weight: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
        """At most `size` rows, and weights under which they stand for all with this `weight`."""
        rows = np.flatnonzero(weight > 0)
        if len(rows) <= size:
            return rows, weight[rows]
        unusual = weight * self._leverage
        importance = weight / weight.sum() + unusual / unusual.sum()
        chance = np.minimum(importance * (size / importance.sum()), 1)
        # Systematic sampling: a row is drawn where the running total passes a whole number.
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chance) + 0.5), prepend=0))
        return rows, weight[rows] / chance[rows]

    @cached_property
    def _leverage(self) -> np.ndarray:
        """(n,): φᵀG⁻¹φ. A row's weight times this is at most 1, as it would be with all of G."""
        size = budgets.LEVERAGE(len(self.weight), self.expansion.width)
        rows = self.store.spaced_sample(self.weight, size)
        terms = self.expansion(self.features[rows]).astype(float)
        total = self.weight.sum()
        share = self.weight[rows] / self.weight[rows].sum()
        centre = share @ terms
        terms -= centre
        terms *= np.sqrt(share)[:, None]
        gram = total * (terms.T @ terms + _RIDGE * np.eye(len(centre)))
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(centre), _PROBES))
        probes = np.linalg.solve(np.linalg.cholesky(gram).T, signs).T.copy()

        def of_shard(x: np.ndarray) -> np.ndarray:
            along = self.expansion.weigh(x, probes) - (probes @ centre)[:, None]
            return np.mean(along**2, axis=0) + 1 / total

        leverage = self.store.stack(of_shard, self.features, size=LARGE_SHARD)
        return leverage / np.maximum(self.weight * leverage, 1)
