"""The inverting doubly robust estimator of Givens et al. (2024)."""

from typing import Any

import numpy as np

from econml_cqc._nuisance.table import LEVELS
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._numeric.compiled import kernel
from econml_cqc._numeric.parallel import single_threaded_blas
from econml_cqc.baselines._base import BaselineQuery
from econml_cqc.baselines._smoother import SmoothedBaseline

_CELLS = 2**25
_SEARCH_LEVELS = (np.arange(8) + 0.5) / 8


class InvertingCQC(SmoothedBaseline):
    """Estimates F1(y1 | x) − F0(y0 | x) at every treated outcome y1, and finds its zero.

    The doubly robust pseudo-outcomes of held-out rows are averaged with RBF weights round x, and
    made increasing in y1 by isotonic regression. g is the first y1 at which they reach zero, so
    it is always an observed outcome. Each query costs rows × treated outcomes; beyond about 30
    million such pairs, the candidates for y1 are thinned evenly.

    The nuisances see X and W; the smoother sees X alone.

    Args:
        bandwidth: The smoother's, in standard deviations of each column of X. "auto" minimises the
            leave-one-out squared error of the pseudo-outcomes.
        model_propensity: "auto" is an L2 logistic regression. Any classifier will do, and
            `KnownPropensity` gives the exact one.
        model_distribution: "kernel" or one model object, as in `CQCLearner`. `KnownDistribution`
            gives the exact one.
        min_propensity: Propensities below this are raised to it.
        cv: "split" fits the nuisances on one half and averages over the other. A number of folds
            cross-fits, and averages over every row.
        categories: As in `CQCLearner`.
        random_state: Likewise.

    Attributes:
        bandwidth_ (float): The one that was used.
    """

    _takes_controls = True

    def __init__(
        self,
        *,
        bandwidth: float | str = "auto",
        model_propensity: Any = "auto",
        model_distribution: Any = "kernel",
        min_propensity: float = 0.01,
        cv: Any = "split",
        categories: Any = "auto",
        random_state: Any = None,
    ) -> None:
        self.bandwidth = bandwidth
        self.model_propensity = model_propensity
        self.model_distribution = model_distribution
        self.min_propensity = min_propensity
        self.cv = cv
        self.categories = categories
        self.random_state = random_state

    def comparator(
        self,
        X: Any = None,
        *,
        y0: Any,
        T0: Any = None,
        T1: Any = None,
        bandwidth: float | None = None,
    ) -> np.ndarray:
        """g(y0 | x), shaped as in `CQCLearner`. `bandwidth` tries another without a refit."""
        query = self._read_query(X, y0, "y0", T0, T1)
        return self._invert(query, bandwidth).reshape(query.shape)

    def effect(
        self,
        X: Any = None,
        *,
        y0: Any,
        T0: Any = None,
        T1: Any = None,
        bandwidth: float | None = None,
    ) -> np.ndarray:
        """g(y0 | x) − y0."""
        query = self._read_query(X, y0, "y0", T0, T1)
        return (self._invert(query, bandwidth) - query.values).reshape(query.shape)

    def _invert(self, query: BaselineQuery, bandwidth: float | None) -> np.ndarray:
        if query.base == query.target:
            return query.values.copy()
        outcomes = self._outcomes[query.target]
        candidates = outcomes[spaced_rows(len(outcomes), max(256, _CELLS // len(self._rows.arm)))]
        score = self._sides[query.target]
        treated = _along_grid(
            score.table, LEVELS, score.high, score.inverse_weight, self._standardise(candidates)
        )
        g = np.empty(query.values.shape)
        with single_threaded_blas():
            for at, weights in self._weights(query, bandwidth):
                # An isotonic regression is the slope of the convex hull of the cumulative sums,
                # so it first reaches a level where the sums, less that level each, are lowest.
                sums = np.zeros((len(weights), len(candidates) + 1))
                np.cumsum(weights @ treated, axis=1, out=sums[:, 1:])
                for m, y0 in enumerate(query.values[at].T):
                    untreated = self._sides[query.base].cdf(self._standardise(y0))
                    level = np.einsum("qi,iq->q", weights, untreated)
                    first = (sums - level[:, None] * np.arange(sums.shape[1])).argmin(axis=1)
                    g[at, m] = candidates[np.minimum(first, len(candidates) - 1)]
        return g

    def _search_targets(self, arm: int) -> np.ndarray:
        treated, untreated = (
            self._sides[k].cdf(self._standardise(np.quantile(self._outcomes[k], _SEARCH_LEVELS)))
            for k in (arm, 0)
        )
        return treated - untreated


@kernel
def _along_grid(
    table: np.ndarray,
    levels: np.ndarray,
    outcome: np.ndarray,
    inverse: np.ndarray,
    grid: np.ndarray,
) -> np.ndarray:
    """Each row's doubly robust CDF on one increasing grid, in a single walk along its table."""
    out = np.zeros((len(table), len(grid)))
    for i in range(len(table)):
        row, edges = out[i], np.searchsorted(grid, table[i])
        for cell in range(len(levels) - 1):
            start = np.float64(table[i, cell])
            slope = (levels[cell + 1] - levels[cell]) / (table[i, cell + 1] - start)
            for k in range(edges[cell], edges[cell + 1]):
                row[k] = (1 - inverse[i]) * (levels[cell] + slope * (grid[k] - start))
        row[edges[-1] :] = 1 - inverse[i]
        row[np.searchsorted(grid, outcome[i]) :] += inverse[i]
    return out
