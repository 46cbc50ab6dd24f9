"""Which values of X are cells, and finding a row's."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from econml_cqc._model_free.cell import Cell
from econml_cqc._numeric.arrays import spaced_rows

FEW_VALUES = 20
"""A column with no more is discrete. Years of schooling are, and age in years is not."""
FEWEST_ROWS = 25
"""Effective rows in each arm: with fewer, a quartile has too few rows beyond it for an interval."""
FEWEST_CLUSTERS = 5
"""Effective clusters in each arm: with fewer, a variance has almost no degrees of freedom."""
MOST_CELLS = 500
"""A cell holds at least one row in this many, which bounds the size of a stored fit."""


@dataclass(frozen=True)
class Cells:
    keys: np.ndarray
    """(cells, d): the features of each."""
    cells: tuple[Cell, ...]
    independent: bool
    """Whether there are no clusters, which could reach across cells."""

    def mean_loadings(self, code: int) -> np.ndarray:
        """The error of a cell's mean effect, in normals that all the cells share."""
        cell = self.cells[code]
        if self.independent:
            return cell.mean_stderr * (np.arange(len(self.cells)) == code)
        errors = cell.arms[1].mean_errors - cell.arms[0].mean_errors
        return errors * cell.mean_stderr / max(float(np.linalg.norm(errors)), 1e-300)

    def locate(self, features: np.ndarray) -> np.ndarray:
        """(n,): each row's cell, or −1."""
        codes = _number_rows(np.vstack([self.keys, features]))[len(self.keys) :]
        return np.where(codes < len(self.keys), codes, -1)


def number_values(features: np.ndarray) -> np.ndarray | None:
    """(n,): a number for each distinct row of X, or None if some column is not discrete."""
    for rows in (spaced_rows(len(features), 200), slice(None)):  # a few rows settle most data
        if any(len(pd.unique(column)) > FEW_VALUES for column in features[rows].T):
            return None
    return _number_rows(features)


def find_cells(
    codes: np.ndarray, inverses: list[np.ndarray], cluster: np.ndarray | None
) -> np.ndarray:
    """(n,): each row's cell, or −1, from its number. `inverses` has each arm's weights."""
    n = len(codes)
    large = np.bincount(codes) * MOST_CELLS >= n
    for inverse in inverses:
        large &= _effective_sizes(codes, inverse) >= FEWEST_ROWS - 1e-6
        if cluster is not None:
            part, labels = pd.factorize(codes * (cluster.max() + 1) + cluster)
            clusters = _effective_sizes(labels // (cluster.max() + 1), np.bincount(part, inverse))
            large &= clusters >= FEWEST_CLUSTERS - 1e-6
    return np.where(large, np.cumsum(large) - 1, -1)[codes]


def members(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The positions that hold each code, for the codes that occur."""
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[rows[0]]): rows for rows in groups if len(rows)}


def _effective_sizes(codes: np.ndarray, weight: np.ndarray) -> np.ndarray:
    return np.bincount(codes, weight) ** 2 / np.maximum(np.bincount(codes, weight**2), 1e-300)


def _number_rows(matrix: np.ndarray) -> np.ndarray:
    """Equal rows get equal numbers, counted from 0 as they first appear."""
    codes = np.zeros(len(matrix), dtype=np.intp)
    for column in matrix.T:
        own, values = pd.factorize(column)
        codes = pd.factorize(codes * len(values) + own)[0]
    return codes
