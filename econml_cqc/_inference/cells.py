"""Cells: sets of rows whose two distributions are estimated with no model of the effect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from econml_cqc._designs.limits import Limits
from econml_cqc._inference.cdfs import CDFs
from econml_cqc._inference.draws import Compared
from econml_cqc._inference.sites import MeansAtSites, Sites
from econml_cqc._numeric.arrays import spaced_rows
from econml_cqc._surface.query import Query

FEW_VALUES = 20
"""A column with no more is discrete. Years of schooling are, and age in years is not."""
FEWEST_ROWS = 25
"""Effective rows in each arm: with fewer, a quartile has too few rows beyond it for an interval."""
FEWEST_CLUSTERS = 5
"""Effective clusters in each arm: with fewer, a variance has almost no degrees of freedom."""
MOST_CELLS = 500
"""A cell holds at least one row in this many, which bounds the size of a stored fit."""


@dataclass(frozen=True)
class Cell:
    """One site, whose basis is the constant and whose thresholds are the outcomes seen."""

    site: Sites
    means: MeansAtSites
    limits: Limits | None = None
    binary: bool = False
    """A risk is read from the CDF, whose draws stay right where an arm has few events, or none."""
    reported: "Cell | None" = None
    """The cell that gives the estimates, if the draws are not centred on them. See `rounding`."""

    is_chained = False

    @property
    def rows(self) -> float:
        """The effective rows of the smaller arm."""
        return min(float(arm.rows[0]) for arm in self.site.arms)

    def outcomes(self, query: Query) -> np.ndarray:
        """(2, n, m). The query's X is not read."""
        return (self.reported or self).corrected(query)

    def corrected(self, query: Query) -> np.ndarray:
        """What the draws are centred on."""
        if query.kind == "mean" and not self.binary:
            means = self.means.values.cumsum(axis=0)[query.order, :, None]
            return np.broadcast_to(means, (2, *query.values.shape))
        row, place = _distinct_values(query)
        return self.site.outcomes(row)[:, 0, place].reshape(2, *query.values.shape)

    def cdfs(self, row: Query) -> list[CDFs]:
        return [(self.reported or self).site.estimate(arm) for arm in (0, 1)]

    def tested_sites(self, modifiers: np.ndarray) -> tuple[Sites, np.ndarray]:
        return self.site, np.ones((1, 1))

    def drawn_distributions(self, row: Query, tails: bool) -> tuple[list, np.ndarray]:
        return self.site.distributions(tails)

    def draws(self, query: Query, estimates: np.ndarray, pooled: bool) -> Compared:
        """Of `outcomes`, flattened."""
        row, place = _distinct_values(query)
        if query.kind == "mean" and not self.binary:
            return self.means.draws(query.reverse)[place]
        return self.site.draws(row)[place]

    def ranks(self, query: Query) -> np.ndarray:
        cdf = self.cdfs(query)[query.reverse].cdf(query.values.reshape(1, -1))
        return cdf.reshape(query.values.shape)


def _distinct_values(query: Query) -> tuple[Query, np.ndarray]:
    values, place = np.unique(query.values, return_inverse=True)
    return Query(query.modifiers[:1], query.kind, values[None], query.pair), place.ravel()


def locate(keys: np.ndarray, features: np.ndarray) -> np.ndarray:
    """(n,): the key that equals each row of the features, or −1."""
    if not len(keys):
        return np.full(len(features), -1)
    codes = number_rows(np.vstack([keys, features]))[len(keys) :]
    return np.where(codes < len(keys), codes, -1)


def number_values(features: np.ndarray) -> np.ndarray | None:
    """(n,): a number for each distinct row of X, or None if some column is not discrete."""
    for rows in (spaced_rows(len(features), 200), slice(None)):  # a few rows settle most data
        if any(len(pd.unique(column)) > FEW_VALUES for column in features[rows].T):
            return None
    return number_rows(features)


def find_cells(
    codes: np.ndarray, weights: list[np.ndarray], cluster: np.ndarray | None
) -> np.ndarray:
    """(n,): each row's cell, or −1. A code is a cell if it has enough rows under every weight."""
    large = np.bincount(codes) * MOST_CELLS >= len(codes)
    for weight in weights:
        large &= _effective_sizes(codes, weight) >= FEWEST_ROWS - 1e-6
        if cluster is not None:
            part, labels = pd.factorize(codes * (cluster.max() + 1) + cluster)
            clusters = _effective_sizes(labels // (cluster.max() + 1), np.bincount(part, weight))
            large &= clusters >= FEWEST_CLUSTERS - 1e-6
    return np.where(large, np.cumsum(large) - 1, -1)[codes]


def members(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The positions that hold each code, for the codes that occur."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[rows[0]]): rows for rows in groups if len(rows)}


def number_rows(matrix: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, counted from 0 as they first appear."""
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        numbers, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + numbers)[0]
        if len(values) == len(matrix):
            break
    return codes


def _effective_sizes(codes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(codes, weight) ** 2 / np.maximum(np.bincount(codes, weight**2), 1e-300)
