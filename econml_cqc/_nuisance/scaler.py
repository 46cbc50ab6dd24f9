"""Covariates as the default nuisance models see them."""

from dataclasses import dataclass, replace

import numpy as np

from econml_cqc._nuisance.budget import SUMMARY_ROWS
from econml_cqc._nuisance.products import Products, find_products
from econml_cqc._numeric.arrays import spaced_rows, standardise
from econml_cqc._numeric.levels import dropped_levels
from econml_cqc._numeric.splines import long_tail_fences

_WINSORISED_SHARE = 0.01
"""Of a long tail: too few rows to learn a slope from, and enough to get enormous weights."""
_FLAG = 2.0
"""The flag of a missing value has unit variance if half of the values are missing."""


@dataclass(frozen=True)
class Scaler:
    """Standardises covariates, and fills gaps with the mean.

    It appends, in order: the indicator of each category's omitted level, so that no level is a
    baseline; a flag for each column with gaps; the indexes; and the products. `StandardScaler`
    would do the first step alone, and refuses data with no columns.
    """

    centre: np.ndarray
    scale: np.ndarray
    gappy: np.ndarray
    indexes: np.ndarray
    """(columns, k): linear combinations that get curves of their own."""
    limits: np.ndarray | None = None
    """(2, columns): standardised values are held between these."""
    omitted: np.ndarray | None = None
    """(columns, categories): maps standardised columns to the omitted levels' indicators."""
    products: tuple[Products, ...] = ()

    @classmethod
    def build(cls, covariates: np.ndarray) -> "Scaler":
        missing = np.isnan(covariates)
        count = np.maximum((~missing).sum(axis=0), 1)
        centre = np.where(missing, 0, covariates).sum(axis=0) / count
        centred = np.where(missing, 0, covariates - centre)
        scale = np.sqrt(np.einsum("ij,ij->j", centred, centred) / count)
        scale = np.where(scale > 1e-13 * np.abs(centre), scale, np.inf)
        gappy = np.flatnonzero(missing.any(axis=0))
        omitted = _omitted_levels(centred / scale)
        width = len(centre) + len(gappy) + (0 if omitted is None else omitted.shape[1])
        return cls(centre, scale, gappy, np.zeros((width, 0)), omitted=omitted)

    def winsorising(self, covariates: np.ndarray) -> "Scaler":
        """With the outermost part of each long tail drawn in to where that part begins."""
        data = self(covariates)[:, : len(self.centre)]
        ordered = np.sort(data[spaced_rows(len(data), SUMMARY_ROWS)], axis=0)
        levels = [_WINSORISED_SHARE, 0.5, 1 - _WINSORISED_SHARE]
        least, median, most = np.quantile(ordered, levels, axis=0)
        low, high = long_tail_fences(ordered)
        limits = np.array([np.minimum(least, low), np.maximum(most, high)])
        # A rare value, such as an indicator's, is no tail.
        limits = np.where(limits == median, [[-np.inf], [np.inf]], limits)
        beyond = (data < limits[0]) | (data > limits[1])
        return replace(self, limits=limits) if beyond.any() else self

    def with_indexes(self, indexes: np.ndarray, covariates: np.ndarray) -> "Scaler":
        """With these indexes and no winsorising.

        Each is signed to be skewed to the right, as its own sign depends on the arms' order.
        """
        scaler = replace(self, indexes=indexes, limits=None)
        data = scaler(covariates[spaced_rows(len(covariates), SUMMARY_ROWS)])
        values = data[:, self.width : self.width + indexes.shape[1]]
        return replace(scaler, indexes=indexes * np.where((values**3).sum(axis=0) < 0, -1, 1))

    def ignoring(self, columns: np.ndarray) -> "Scaler":
        """With these covariates held at their means."""
        scale = self.scale.copy()
        scale[columns] = np.inf
        return replace(self, scale=scale)

    @property
    def width(self) -> int:
        """The number of columns that come before the indexes."""
        return len(self.indexes)

    def with_products(
        self, data: np.ndarray, score: np.ndarray, weight: np.ndarray, cluster: np.ndarray | None
    ) -> "Scaler | None":
        """With any products that a model of `data`, this scaler's output, has clearly missed."""
        products = find_products(data[:, : self.width], score, weight, cluster, self.products)
        return replace(self, products=(*self.products, products)) if products else None

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        d, width = len(self.centre), self.width
        first_flag = width - len(self.gappy)
        data = np.empty((len(covariates), width + self.indexes.shape[1]))
        data[:, :d] = standardise(covariates, self.centre, self.scale)
        if np.isnan(covariates.sum()):
            data[:, :d][np.isnan(covariates)] = 0
        if self.omitted is not None:
            # Rounded, or a tree could split on the rounding error of the sum.
            data[:, d:first_flag] = (data[:, :d] @ self.omitted).round(9)
        if self.limits is not None:
            np.clip(data[:, :d], *self.limits, out=data[:, :d])
        data[:, first_flag:width] = _FLAG * np.isnan(covariates[:, self.gappy])
        data[:, width:] = data[:, :width] @ self.indexes
        return np.hstack([data, *(each(data) for each in self.products)]) if self.products else data


def _omitted_levels(standardised: np.ndarray) -> np.ndarray | None:
    """The omitted indicator is 1 − Σ_j d_j, so when centred it is −Σ_j z_j / range(z_j)."""
    if not standardised.shape[1]:
        return None
    # Most numeric data show a third value in a few rows, which spares the search.
    first = np.sort(standardised[:50], axis=0)
    if np.sum((np.diff(first, axis=0) > 0).sum(axis=0) < 2) < 2:
        return None
    ranges, maps = np.ptp(standardised, axis=0), []
    for run in dropped_levels(standardised):
        if len(present := run[ranges[run] > 0]) > 1:
            weights = np.zeros(len(ranges))
            weights[present] = -1 / ranges[present]
            maps.append(weights / (standardised @ weights).std())
    return np.column_stack(maps) if maps else None
